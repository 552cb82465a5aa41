//! What the database holds for each block: its key's epoch, its length, and where its body lies.

use std::ops::Range;

use keyroll_proto::{
    block::Header,
    codec::{self, FormatError},
    host_api::BlockState,
    ids::BlockName,
};
use serde::{Deserialize, Serialize};

use crate::store::Result;

const WHAT: &str = "block record";
const VERSION: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Place {
    /// In the epoch's file of small bodies. The offset is known once the body is written.
    Inline { offset: u64 },
    /// In a file of its own in the epoch.
    File,
    /// In a file of the quarantine, which no rotation removes.
    Quarantine,
    /// In quarantine by its record only: the sweep could not read the body, which is still in the
    /// inline files of the record's epoch. New in format 2.
    LeftInline { offset: u64 },
    /// In the epoch's database of bodies. New in format 2.
    Sled,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub epoch: u64,
    pub age: u16,
    pub len: u32,
    pub place: Place,
}

impl Record {
    pub fn new(header: &Header, len: usize, place: Place) -> Self {
        Self {
            epoch: header.key.epoch,
            age: header.age,
            len: len as u32,
            place,
        }
    }

    /// For bytes whose header cannot be trusted.
    pub fn of_damaged(epoch: u64, len: usize, place: Place) -> Self {
        Self {
            epoch,
            age: 0,
            len: len as u32,
            place,
        }
    }

    pub fn is_quarantined(&self) -> bool {
        matches!(self.place, Place::Quarantine | Place::LeftInline { .. })
    }

    pub fn at(&self, offset: u64) -> Extent {
        let len = self.len;
        Extent { offset, len }
    }

    /// Where the body lies, if it is inline in the epoch that has this record.
    pub fn extent(&self) -> Option<Extent> {
        match self.place {
            Place::Inline { offset } => Some(self.at(offset)),
            _ => None,
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        codec::encode(&(VERSION, self))
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        match codec::decode_prefix(WHAT, bytes)? {
            (VERSION, fields) => codec::decode(WHAT, fields),
            (0, _) => Err(FormatError::malformed(WHAT, "there is no version 0")),
            (found, _) => Err(FormatError::Newer {
                what: WHAT,
                found: found.into(),
                known: VERSION.into(),
                intact: true,
            }),
        }
    }

    pub fn state(&self, name: BlockName) -> BlockState {
        BlockState {
            name,
            epoch: self.epoch,
            age: self.age,
            stored_len: self.len,
            quarantined: self.is_quarantined(),
        }
    }
}

/// Where an inline body lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Extent {
    pub offset: u64,
    pub len: u32,
}

impl Extent {
    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.len.into())
    }

    pub fn range(self) -> Range<u64> {
        self.offset..self.end()
    }
}
