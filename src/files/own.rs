//! Recognises a store's own files and secrets, which a tree must not carry into the store.
//!
//! Whoever has a `read` token could fetch them there, and the kit alone opens everything.

use std::{
    fs::{self, File, Metadata},
    io::Read,
    os::unix::fs::MetadataExt,
    path::Path,
    sync::LazyLock,
};

use keyroll_owner::Kit;
use memchr::memmem::Finder;
use zeroize::Zeroizing;

const KEYRING_MAGIC: &[u8] = b"KRKR";
const HOST_IDENTITY_LABEL: &[u8] = b"keyroll store: ";
/// The longest file that keyroll reads as a kit.
const MAX_KIT_LEN: usize = 64 << 10;
/// An API token is `keyroll_`, its id, `_` and its secret.
const TOKEN_ID_LEN: usize = 12;
const TOKEN_SECRET_LEN: usize = 43;

/// Why a directory or a file must be left out, as far as its place and its status tell.
pub fn by_place(path: &Path, metadata: &Metadata) -> Option<&'static str> {
    if metadata.is_dir() {
        return if is_owner_dir(path) {
            Some("it is the directory of a keyroll owner, and holds its keys")
        } else if is_host_dir(path) {
            Some("it is the directory of a keyroll host; `keyroll host backup` copies it")
        } else {
            None
        };
    }
    static PASSPHRASE: LazyLock<Option<FileId>> =
        LazyLock::new(|| named("KEYROLL_PASSPHRASE_FILE"));
    static TOKEN: LazyLock<Option<FileId>> = LazyLock::new(|| named("KEYROLL_TOKEN_FILE"));
    let id = Some(file_id(metadata));
    if id == *PASSPHRASE || (metadata.is_file() && is_passphrase_beside_owner(path)) {
        Some("it holds a keyroll passphrase")
    } else if id == *TOKEN {
        Some("it holds a keyroll API token")
    } else {
        None
    }
}

/// Why a file with this content must be left out.
pub fn by_content(path: &Path, content: &[u8]) -> Option<&'static str> {
    // A word of the kit's first line, in UTF-8 and in UTF-16 of either byte order.
    static WORDS: LazyLock<[Finder; 2]> =
        LazyLock::new(|| [Finder::new("KEYROLL"), Finder::new("K\0E\0Y\0R\0O\0L\0L")]);
    let may_be_kit =
        content.len() <= MAX_KIT_LEN && WORDS.iter().any(|word| word.find(content).is_some());
    if may_be_kit && Kit::read(path).is_ok() {
        Some("it is a keyroll recovery kit, which belongs offline")
    } else if content.starts_with(KEYRING_MAGIC) && path.ends_with("keyring") {
        Some("it is a keyroll keyring")
    } else if is_api_token(content.trim_ascii()) {
        Some("it holds a keyroll API token")
    } else {
        None
    }
}

/// Why a regular file would be left out of a tree.
pub fn of_file(path: &Path) -> Option<&'static str> {
    let metadata = path.metadata().ok().filter(Metadata::is_file)?;
    by_place(path, &metadata).or_else(|| {
        let (file, mut start) = (File::open(path).ok()?, Zeroizing::new(Vec::new()));
        start.reserve(MAX_KIT_LEN + 1);
        file.take(MAX_KIT_LEN as u64 + 1)
            .read_to_end(&mut start)
            .ok()?;
        by_content(path, &start)
    })
}

type FileId = (u64, u64);

fn file_id(metadata: &Metadata) -> FileId {
    (metadata.dev(), metadata.ino())
}

fn named(variable_name: &str) -> Option<FileId> {
    Some(file_id(
        &fs::metadata(std::env::var_os(variable_name)?).ok()?,
    ))
}

fn is_owner_dir(dir: &Path) -> bool {
    starts_with(&dir.join("keyring"), KEYRING_MAGIC)
}

fn is_host_dir(dir: &Path) -> bool {
    let identity = dir.join("identity.pem");
    identity.exists()
        && (dir.join("epochs").is_dir() || starts_with(&identity, HOST_IDENTITY_LABEL))
}

/// The manual puts the passphrase there, and the variable that names it may not be set here.
fn is_passphrase_beside_owner(path: &Path) -> bool {
    let name = path.file_name().and_then(|name| name.to_str());
    name.is_some_and(|name| name.contains("passphrase"))
        && fs::read_dir(path.with_file_name("."))
            .is_ok_and(|beside| beside.flatten().any(|entry| is_owner_dir(&entry.path())))
}

fn is_api_token(text: &[u8]) -> bool {
    let rest = text.strip_prefix(b"keyroll_");
    let Some((id, [b'_', secret @ ..])) = rest.and_then(|rest| rest.split_at_checked(TOKEN_ID_LEN))
    else {
        return false;
    };
    secret.len() == TOKEN_SECRET_LEN && id.iter().all(u8::is_ascii_hexdigit)
}

fn starts_with(path: &Path, expected: &[u8]) -> bool {
    let mut start = vec![0; expected.len()];
    // Opening a named pipe would wait for its writer.
    path.is_file()
        && File::open(path).is_ok_and(|mut file| file.read_exact(&mut start).is_ok())
        && start == expected
}
