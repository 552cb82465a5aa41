//! The record of the rotations that have ended, and of what became of each one's old key.

use keyroll_proto::owner_api::RotationRecord;
use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;

/// An entry of the history.
#[derive(Clone, Serialize, Deserialize)]
pub struct PastRotation {
    pub epoch: u64,
    pub requested_by: String,
    pub started: Timestamp,
    pub finished: Timestamp,
    pub token_bytes: u64,
    pub blocks: u64,
    pub bytes: u64,
    pub blocks_opened: u64,
    pub verified_all: bool,
    pub refreshed_objects: u64,
    pub damaged_objects: u64,
    pub old_key: OldKey,
}

/// What became of the key that a rotation led from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OldKey {
    /// It went when the rotation finished.
    Destroyed,
    /// It is still kept, for damaged blocks.
    Retained,
    /// It was retained, and went at this time, which formats 1 and 2 did not record.
    DestroyedLater(Option<Timestamp>),
}

impl PastRotation {
    pub fn record(&self) -> RotationRecord {
        let destroyed_at = match self.old_key {
            OldKey::Destroyed => Some(self.finished),
            OldKey::Retained => None,
            OldKey::DestroyedLater(at) => at,
        };
        RotationRecord {
            epoch: self.epoch,
            requested_by: self.requested_by.clone(),
            started: self.started.rfc3339(),
            finished: self.finished.rfc3339(),
            seconds: self.finished.0.saturating_sub(self.started.0) as f64 / 1000.0,
            token_bytes: self.token_bytes,
            blocks: self.blocks,
            bytes: self.bytes,
            blocks_opened: self.blocks_opened,
            verified_all: self.verified_all,
            refreshed_objects: self.refreshed_objects,
            damaged_objects: self.damaged_objects,
            old_key_retained: self.old_key != OldKey::Destroyed,
            old_key_destroyed: self.old_key != OldKey::Retained,
            old_key_destroyed_at: destroyed_at.map(Timestamp::rfc3339),
        }
    }
}
