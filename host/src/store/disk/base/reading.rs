//! The outcomes of reading a block. Only `Sound` proves anything: the others are doubt.

use std::io;

use keyroll_proto::{
    block::{self, Block, HEADER_LEN, Header},
    codec::{self, PREFIX_LEN},
    ids::BlockName,
    limits::MAX_BLOCK_LEN,
};

use crate::store::{Result, StoreError};

/// How every block starts.
pub const MAGIC: &[u8] = b"KRBL";

/// What came of asking the disk for a block's bytes.
#[must_use]
pub enum Fetched {
    /// The bytes are in the caller's buffer, unchecked.
    Present,
    /// The file is not there, or ends early. It may come back.
    Absent,
    /// The disk would not say. The bytes may be perfectly sound.
    Unreadable(io::Error),
}

/// The same, after the checks that need no key.
#[must_use]
pub enum Reading {
    Sound(Intact),
    /// The bytes fail their checksum, or are another block's.
    Damaged,
    Absent,
    Unreadable(io::Error),
}

impl Reading {
    pub fn is_sound(&self) -> bool {
        matches!(self, Self::Sound(_))
    }
}

/// Shows that a block was read whole under its own name. Only [`Fetched::check`] makes one.
pub struct Intact(Header);

impl Intact {
    pub fn header(&self) -> &Header {
        &self.0
    }
}

impl Fetched {
    pub fn of(read: io::Result<()>) -> Self {
        match read {
            Ok(()) => Self::Present,
            Err(error) if error.kind() == io::ErrorKind::NotFound => Self::Absent,
            Err(error) => Self::Unreadable(error),
        }
    }

    pub fn check(self, name: BlockName, body: &[u8]) -> Reading {
        let decode = |claimed: Header| Block::decode(body, claimed.suite.0).ok();
        match self {
            Self::Present => match claimed_header(body).and_then(decode) {
                Some(block) if block.header.name == name => Reading::Sound(Intact(block.header)),
                _ => Reading::Damaged,
            },
            Self::Absent => Reading::Absent,
            Self::Unreadable(error) => Reading::Unreadable(error),
        }
    }

    /// Whether the bytes are there, or an error if that is unknown.
    pub fn into_presence(self, name: BlockName) -> Result<bool> {
        match self {
            Self::Present => Ok(true),
            Self::Absent => Ok(false),
            Self::Unreadable(error) => Err(unreadable(name, &error)),
        }
    }
}

pub fn unreadable(name: BlockName, error: &impl ToString) -> StoreError {
    let reason = error.to_string();
    StoreError::Unreadable { name, reason }
}

/// The header that `bytes` start with. No checksum has vouched for it yet.
pub fn claimed_header(bytes: &[u8]) -> Option<Header> {
    let fields = bytes.get(PREFIX_LEN..HEADER_LEN)?;
    let header: Header = codec::decode("block", fields).ok()?;
    let is_plausible = header.payload_len as usize <= MAX_BLOCK_LEN && bytes.starts_with(MAGIC);
    is_plausible.then_some(header)
}

/// The length of the whole block that has this header.
pub fn claimed_len(header: &Header) -> usize {
    block::encoded_len(header.suite.0, header.payload_len as usize)
}

/// Whether `bytes` are the start of a block whose write was cut short.
pub fn is_torn(bytes: &[u8]) -> bool {
    let is_longer = |header| claimed_len(&header) > bytes.len();
    bytes.len() < HEADER_LEN || claimed_header(bytes).is_some_and(is_longer)
}
