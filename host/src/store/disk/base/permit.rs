//! The permission to remove a block's bytes, which each function that removes any takes.
//!
//! There are two reasons: someone asked, and the request is on record; or a successor is durable.
//! Bytes that never were a stored block need neither.

use super::reading::{self, Intact};

/// A value that only a successful write or check can make, and that shows some bytes to be needless.
/// Each `impl` says which bytes, and `docs/design/disk.md` lists them all.
pub trait Proof {}

/// The body that the block's record names has just been read, so other copies are needless.
impl Proof for Intact {}

#[derive(Clone, Copy)]
pub struct DeletePermit(());

impl DeletePermit {
    pub fn from_proof(_: &impl Proof) -> Self {
        Self(())
    }

    /// Quarantine has these very bytes, damaged as they are.
    pub fn if_same(stray: &[u8], in_quarantine: &[u8]) -> Option<Self> {
        (stray == in_quarantine).then_some(Self(()))
    }

    /// Bytes without a record were read to their end, and are less than a block.
    pub fn if_torn(bytes: &[u8]) -> Option<Self> {
        reading::is_torn(bytes).then_some(Self(()))
    }
}
