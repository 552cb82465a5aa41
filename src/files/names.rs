//! How paths map to object names, and names back to paths that stay inside a target.

use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
};

use keyroll_proto::limits::MAX_NAME_LEN;

/// Names are UTF-8, and paths need not be. This sign and two hex digits stand for a stray byte,
/// as in `caf␚E9`.
const ESCAPE: char = '\u{241a}';

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unmappable {
    #[error("its name would be longer than {MAX_NAME_LEN} bytes")]
    TooLong,
    #[error("its name has an empty part, which a path cannot have")]
    EmptyPart,
    #[error("its name has a part `.` or `..`, which could lead out of the target")]
    Dots,
    #[error("its name has a NUL character, which a path cannot have")]
    Nul,
}

/// What the names in the tree `name` start with. The empty name is the whole store.
pub fn tree_prefix(name: &str) -> String {
    if name.is_empty() || name.ends_with('/') {
        name.to_owned()
    } else {
        format!("{name}/")
    }
}

/// A name without the parts `.` and the doubled slashes that mean nothing in a path. One that
/// stands for a directory ends in a slash. A URL is left as it is.
pub fn tidy(typed: &str) -> String {
    if typed.contains("://") {
        return typed.to_owned();
    }
    let is_filler = |part: &str| matches!(part, "" | ".");
    let parts: Vec<_> = typed.split('/').filter(|part| !is_filler(part)).collect();
    let root = if typed.starts_with('/') { "/" } else { "" };
    let name = format!("{root}{}", parts.join("/"));
    match typed.rsplit('/').next().is_some_and(is_filler) {
        true => tree_prefix(&name),
        false => name,
    }
}

/// Any path as text, from which [`unescape`] gives it back. UTF-8 stays as it is, unless it looks
/// like an escape.
pub fn escape(path: &OsStr) -> String {
    let escaped =
        |bytes: &[u8]| String::from_iter(bytes.iter().map(|byte| format!("{ESCAPE}{byte:02X}")));
    let mut text = String::with_capacity(path.len());
    for chunk in path.as_bytes().utf8_chunks() {
        let mut pieces = chunk.valid().split(ESCAPE);
        text.extend(pieces.next());
        for piece in pieces {
            match escaped_byte(piece) {
                Some(_) => text += &escaped(ESCAPE.to_string().as_bytes()),
                None => text.push(ESCAPE),
            }
            text += piece;
        }
        text += &escaped(chunk.invalid());
    }
    text
}

fn unescape(text: &str) -> OsString {
    let mut pieces = text.split(ESCAPE);
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        match escaped_byte(piece) {
            Some(byte) => bytes.extend([byte].iter().chain(&piece.as_bytes()[2..])),
            None => bytes.extend(format!("{ESCAPE}{piece}").bytes()),
        }
    }
    OsString::from_vec(bytes)
}

/// It is never ASCII, so no escape can stand for a slash, a dot or NUL.
fn escaped_byte(after_escape: &str) -> Option<u8> {
    let digits = after_escape.get(..2)?;
    let byte = u8::from_str_radix(digits, 16).ok()?;
    (!byte.is_ascii() && digits == digits.to_ascii_uppercase()).then_some(byte)
}

/// The name of what lies at `relative` in a tree. A directory's name ends in a slash.
pub fn unbounded_name(prefix: &str, relative: &Path, is_dir: bool) -> String {
    let name = format!("{prefix}{}", escape(relative.as_os_str()));
    if is_dir { tree_prefix(&name) } else { name }
}

/// The same, if an object can have it.
pub fn object_name(prefix: &str, relative: &Path, is_dir: bool) -> Result<String, Unmappable> {
    let name = unbounded_name(prefix, relative, is_dir);
    if name.len() > MAX_NAME_LEN {
        return Err(Unmappable::TooLong);
    }
    Ok(name)
}

/// The path of a name below its tree's prefix: relative, and made of plain parts only.
pub fn relative_path(rest: &str) -> Result<PathBuf, Unmappable> {
    rest.split_terminator('/').map(plain_part).collect()
}

/// The file or directory that a name is restored to when the user gives none.
pub fn last_part(name: &str) -> Result<PathBuf, Unmappable> {
    plain_part(name.rsplit_terminator('/').next().unwrap_or(""))
}

fn plain_part(part: &str) -> Result<PathBuf, Unmappable> {
    match part {
        "" => Err(Unmappable::EmptyPart),
        "." | ".." => Err(Unmappable::Dots),
        _ if part.contains('\0') => Err(Unmappable::Nul),
        _ => Ok(unescape(part).into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_come_back_from_their_names() {
        for path in ["a", "a b/ç?#%", "...", "a\\b/\n", ".hidden/..x", ""] {
            for tree in ["t", "t/", "/", ""] {
                let prefix = tree_prefix(tree);
                for is_dir in [false, true] {
                    let name = object_name(&prefix, Path::new(path), is_dir).unwrap();
                    let rest = name.strip_prefix(&prefix).unwrap();
                    assert_eq!(relative_path(rest).unwrap().as_os_str(), path);
                }
            }
        }
        assert_eq!(object_name("t/", Path::new("d"), true).unwrap(), "t/d/");
        assert_eq!(object_name("t/", Path::new(""), true).unwrap(), "t/");
    }

    #[test]
    fn names_are_tidied_as_paths_are() {
        for (typed, name) in [
            ("backup/.", "backup/"),
            ("./a//b", "a/b"),
            ("//a/./", "/a/"),
            (".", ""),
            ("./", ""),
            ("/.", "/"),
            ("a/../.b", "a/../.b"),
            ("https://a.example/", "https://a.example/"),
        ] {
            assert_eq!(tidy(typed), name);
        }
    }

    #[test]
    fn no_name_leads_out_of_the_target() {
        for rest in ["..", "../x", "a/../../x", "a/..", "./a", "../"] {
            assert_eq!(relative_path(rest), Err(Unmappable::Dots), "{rest}");
        }
        for rest in ["/etc/passwd", "/", "a//b", "a//"] {
            assert_eq!(relative_path(rest), Err(Unmappable::EmptyPart), "{rest}");
        }
        assert_eq!(relative_path("a\0b"), Err(Unmappable::Nul));
    }

    #[test]
    fn any_bytes_come_back_from_a_name() {
        assert_eq!(escape(OsStr::from_bytes(b"caf\xe9")), "caf␚E9");
        assert_eq!(escape("café ␚ ␚2F ␚e9".as_ref()), "café ␚ ␚2F ␚e9");
        assert_eq!(unescape("␚2E␚2E␚2F"), "␚2E␚2E␚2F");
        let pieces: [&[u8]; 7] = [
            "␚".as_bytes(),
            b"E9",
            b"E",
            b"\xe9",
            b"\xe2\x90",
            b"\x9a",
            b"",
        ];
        for mut choice in 0..pieces.len().pow(5) {
            let mut bytes = Vec::new();
            for _ in 0..5 {
                bytes.extend(pieces[choice % pieces.len()]);
                choice /= pieces.len();
            }
            let path = OsStr::from_bytes(&bytes);
            assert_eq!(unescape(&escape(path)), path);
        }
    }

    #[test]
    fn paths_that_no_name_can_hold_are_refused() {
        let longest = PathBuf::from("x".repeat(MAX_NAME_LEN - 2));
        assert!(object_name("t/", &longest, false).is_ok());
        assert_eq!(object_name("t/", &longest, true), Err(Unmappable::TooLong));
    }

    #[test]
    fn the_default_target_is_the_last_part() {
        assert_eq!(last_part("a/b.txt"), Ok("b.txt".into()));
        assert_eq!(last_part("a/b/"), Ok("b".into()));
        assert_eq!(last_part("a/.."), Err(Unmappable::Dots));
        assert_eq!(last_part("/"), Err(Unmappable::EmptyPart));
    }
}
