//! Keeps a call that was meant for the store as it was from landing on a backup of it.
//!
//! An owner checks the host's sequence number before it settles or replaces the bundle. But a call
//! can be delayed or repeated, and the host restored meanwhile. Settling would then raise the number
//! and hide the rollback, and a new bundle could replace the only copy of a root.

use keyroll_proto::problem::{Code, Problem};
use serde::Deserialize;

use super::{Call, Result};
use crate::store::Watermarks;

/// The query of such a call.
#[derive(Clone, Copy, Default, Deserialize)]
pub struct Seen {
    /// The host's sequence number at the owner's check. The last release sends none.
    seen: Option<u64>,
}

impl Seen {
    pub fn admit(self, watermarks: Watermarks) -> Result<(), Problem> {
        let Some(seen) = self.seen.filter(|&seen| seen > watermarks.sequence) else {
            return Ok(());
        };
        let detail = format!(
            "the host's sequence number has gone back from {seen} to {}: see `keyroll status`",
            watermarks.sequence
        );
        Err(Problem::new(Code::Fenced, detail))
    }

    /// The same, for a change that does not read the watermarks itself.
    pub async fn check(self, call: &Call) -> Result<()> {
        if self.seen.is_some() {
            self.admit(call.read(|call| call.api.store.usage()).await?.watermarks)?;
        }
        Ok(())
    }
}
