//! The proof that some bytes are no longer needed. Each function that removes a block takes one.
//!
//! There are two reasons: someone asked, and the request is on record; or a successor is durable.
//! Bytes that never were a stored block need neither.

use keyroll_proto::ids::BlockName;

use super::{
    database::Database,
    epoch::{Batch, Committed},
    journal::Journaled,
    reading::{self, Intact},
    survey::Emptied,
    view::Swept,
};
use crate::store::Result;

#[derive(Clone, Copy)]
pub struct DeletePermit(());

impl DeletePermit {
    /// The block's delete has just reached the journal.
    pub fn deleted(_: &Journaled) -> Self {
        Self(())
    }

    /// The block's delete is on record in `database`.
    pub fn if_deleted(database: &Database, name: BlockName) -> Result<Option<Self>> {
        Ok(database.was_deleted(name)?.then_some(Self(())))
    }

    /// The block has a new body, which is durable and on record.
    pub fn superseded(_: &Committed) -> Self {
        Self(())
    }

    /// The same holds for every block of the old epoch.
    pub fn swept(_: &Swept) -> Self {
        Self(())
    }

    /// The body that the block's record names has just been read, and it is sound.
    pub fn duplicate_of(_: &Intact) -> Self {
        Self(())
    }

    /// Quarantine has these very bytes, damaged as they are.
    pub fn if_same(stray: &[u8], in_quarantine: &[u8]) -> Option<Self> {
        (stray == in_quarantine).then_some(Self(()))
    }

    /// The batch wrote these bytes itself, and has failed before it wrote a record.
    pub fn abandoned(_: &Batch) -> Self {
        Self(())
    }

    /// Bytes without a record were read to their end, and are less than a block.
    pub fn if_torn(bytes: &[u8]) -> Option<Self> {
        reading::is_torn(bytes).then_some(Self(()))
    }

    /// Every body in an ended epoch's database has been judged, one by one.
    pub fn emptied(_: &Emptied) -> Self {
        Self(())
    }

    /// Every body in a stretch of an inline file has been read and judged, one by one.
    pub fn judged(_: &super::gaps::Searched) -> Self {
        Self(())
    }
}
