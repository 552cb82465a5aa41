//! What the database holds for each block, and running totals over such records.

use keyroll_proto::{
    block::Header,
    codec::{self, FormatError},
    host_api::BlockState,
    ids::BlockName,
};
use serde::{Deserialize, Serialize};

use super::{BlocksIn, inline::Extent};
use crate::store::Count;

const WHAT: &str = "block record";
const VERSION: u8 = 1;

/// Bytes of log that sled may keep for a record, since it rewrites pages as they split.
const RECORD_ROOM: u64 = 512;
/// The same for each byte of a body.
pub const SLED_ROOM_FACTOR: u64 = 4;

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

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub count: Count,
    pub inline_bytes: u64,
    pub file_bytes: u64,
    pub sled_bytes: u64,
    /// Blocks that were left in the inline files of an earlier epoch.
    pub left_inline: u64,
}

impl Totals {
    pub fn of(records: impl IntoIterator<Item = Record>) -> Self {
        let mut totals = Self::default();
        records.into_iter().for_each(|record| totals.add(record));
        totals
    }

    pub fn add(&mut self, record: Record) {
        self.apply(record, u64::saturating_add);
    }

    pub fn remove(&mut self, record: Record) {
        self.apply(record, u64::saturating_sub);
    }

    fn apply(&mut self, record: Record, step: fn(u64, u64) -> u64) {
        let len = record.len.into();
        self.count.blocks = step(self.count.blocks, 1);
        self.count.bytes = step(self.count.bytes, len);
        match record.place {
            Place::Inline { .. } => self.inline_bytes = step(self.inline_bytes, len),
            Place::File => self.file_bytes = step(self.file_bytes, len),
            Place::Sled => self.sled_bytes = step(self.sled_bytes, len),
            Place::Quarantine => {}
            Place::LeftInline { .. } => self.left_inline = step(self.left_inline, 1),
        }
    }

    /// Room that a sweep of these blocks takes until its rotation ends.
    pub fn lasting_room(&self, blocks_in: BlocksIn) -> u64 {
        let kept = self.inline_bytes + self.sled_bytes;
        let bodies = match blocks_in {
            BlocksIn::Files => kept,
            BlocksIn::Sled => (kept + self.file_bytes) * SLED_ROOM_FACTOR,
        };
        bodies + self.count.blocks * RECORD_ROOM
    }

    /// Room that these blocks may take in all.
    pub fn room(&self) -> u64 {
        let bodies = self.inline_bytes + self.file_bytes + self.sled_bytes * SLED_ROOM_FACTOR;
        bodies + self.count.blocks * RECORD_ROOM
    }
}

/// The totals of a store, counted once at start and kept up to date after.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// Blocks on record in the current epoch's database.
    pub current: Totals,
    /// Blocks on record only in the old epoch's.
    pub unswept: Totals,
    pub swept: Totals,
}
