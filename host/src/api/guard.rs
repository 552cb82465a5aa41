//! Keeps a change from landing if a copy of the owner has taken over, or the host has been restored.
//!
//! An owner checks the host before it changes anything, but either can happen between that check
//! and the call. So the call states what the check showed, and the engine compares it in the step
//! that decides the change.

use axum::{extract::Query, http::Uri};
use keyroll_proto::{
    host_api::Guard,
    ids::BlockName,
    limits::MAX_BLOCKS_PER_CALL,
    problem::{Code, Problem},
};
use serde::Deserialize;

use super::{Call, bad_request, blocks::predecessor, require_at_most};
use crate::{
    state::State,
    store::{StoreError, Watermarks},
};

/// The guard in the query of `uri`. The last release sends no term, and `seen` only with some calls.
pub fn parse(uri: &Uri) -> Result<Guard, Problem> {
    #[derive(Deserialize)]
    struct Fields {
        term: Option<String>,
        #[serde(default)]
        seen: u64,
    }

    let Query(Fields { term, seen }) = Query::try_from_uri(uri).map_err(bad_request)?;
    let term = term.map(|term| term.parse()).transpose();
    let term = term.map_err(bad_request)?;
    Ok(Guard { term, seen })
}

impl Call {
    /// Whether this call may change a store that is in `state` and at `watermarks`.
    pub(super) fn admit(&self, state: &State, watermarks: Watermarks) -> Result<(), Problem> {
        state.admit(self.caller)?;
        state.require_term(self.caller, self.guard.term)?;
        if self.guard.seen > watermarks.sequence {
            let detail = format!(
                "the host's sequence number has gone back from {} to {}: see `keyroll status`",
                self.guard.seen, watermarks.sequence
            );
            return Err(Problem::new(Code::Fenced, detail));
        }
        Ok(())
    }

    /// [`Self::admit`] for the store as it is now. Blocks.
    pub(super) fn admit_now(&self) -> Result<(), StoreError> {
        let usage = self.api.store.usage()?;
        Ok(self.admit(&usage.state, usage.watermarks)?)
    }

    /// Refuses if the store lacks one of the blocks that it has acknowledged to the caller. Blocks.
    pub(super) fn require_stored(&self, names: &[BlockName]) -> Result<(), StoreError> {
        require_at_most("blocks", names.len(), MAX_BLOCKS_PER_CALL)?;
        if names.is_empty() {
            return Ok(());
        }
        let found = match self.api.store.locate(names) {
            // A block that does not read is not known to be gone, and must not hold up writes.
            Err(StoreError::Unreadable { .. } | StoreError::Away { .. }) => return Ok(()),
            found => found?,
        };
        for (&name, _) in names.iter().zip(found).filter(|(_, it)| it.is_none()) {
            // A block whose record is left is damage, which a read reports. A backup lacks both.
            if (self.api.store.list_through(predecessor(name), name, 1)?).is_empty() {
                // An owner that has taken over deletes what its predecessor left unconfirmed.
                self.admit_now()?;
                let detail = format!("the host lacks {name}, which it had stored");
                return Err(Problem::new(Code::HostWentBack, detail).into());
            }
        }
        Ok(())
    }
}
