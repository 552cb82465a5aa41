//! Running totals over records, and the room that their blocks need.

use crate::store::Count;
use crate::store::disk::{
    base::{BlocksIn, Place, Record},
    sled_db::{RECORD_ROOM, SLED_ROOM_FACTOR},
};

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
