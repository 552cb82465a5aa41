//! Text that people wrote: read as any editor saves it, and shown so that it cannot act.

use std::{
    fs::File,
    io::{self, ErrorKind, Read},
    path::Path,
};

use zeroize::Zeroizing;

use crate::durable::{at, too_long};
pub use crate::printable::printable;

/// Reads a passphrase or a kit from a file or a pipe, and leaves no copy of it in memory.
///
/// The text is UTF-8 or UTF-16. A byte-order mark and the final line ends are dropped, and CRLF
/// becomes LF. A NUL is a sign of another encoding, and is refused.
pub fn read_typed_file(path: &Path, max_len: usize) -> io::Result<Zeroizing<String>> {
    let text = File::open(path).and_then(|file| read_typed(file, max_len));
    text.map_err(at("read", path))
}

/// The same for a source that is already open, such as a command's output.
pub fn read_typed(source: impl Read, max_len: usize) -> io::Result<Zeroizing<String>> {
    let text = decode(&read_stream(source, max_len)?).filter(|text| !text.contains('\0'));
    let text = text.ok_or_else(|| {
        io::Error::new(ErrorKind::InvalidData, "it is not text: save it as UTF-8")
    })?;
    Ok(with_plain_line_ends(&text))
}

/// A pipe has no length to ask for, so the buffer is as large as the limit.
fn read_stream(mut source: impl Read, max_len: usize) -> io::Result<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(vec![0; max_len + 1]);
    let mut len = 0;
    while len <= max_len {
        match source.read(&mut bytes[len..]) {
            Ok(0) => {
                bytes.truncate(len);
                return Ok(bytes);
            }
            Ok(count) => len += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Err(too_long(max_len))
}

fn decode(bytes: &[u8]) -> Option<Zeroizing<String>> {
    // Without a mark, UTF-16 is certain only where every other byte is zero.
    let zero_from = |start| bytes.len() > 1 && bytes[start..].iter().step_by(2).all(|&b| b == 0);
    match bytes {
        [0xff, 0xfe, rest @ ..] => decode_utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => decode_utf16(rest, u16::from_be_bytes),
        _ if zero_from(1) => decode_utf16(bytes, u16::from_le_bytes),
        _ if zero_from(0) => decode_utf16(bytes, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => {
            Some(Zeroizing::new(str::from_utf8(rest).ok()?.to_owned()))
        }
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<Zeroizing<String>> {
    let (pairs, []) = bytes.as_chunks() else {
        return None;
    };
    // A unit takes at most three bytes of UTF-8, so the string never moves.
    let mut text = Zeroizing::new(String::with_capacity(3 * pairs.len()));
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.ok()?);
    }
    Some(text)
}

fn with_plain_line_ends(text: &str) -> Zeroizing<String> {
    let mut plain = Zeroizing::new(String::with_capacity(text.len()));
    for (index, line) in text.trim_end_matches(['\r', '\n']).lines().enumerate() {
        if index > 0 {
            plain.push('\n');
        }
        plain.push_str(line);
    }
    plain
}
