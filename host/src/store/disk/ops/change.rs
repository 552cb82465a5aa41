//! Changes of state, among them the two that open and close an epoch.

use std::sync::Arc;

use keyroll_proto::{host_api::Settle, ids::Term};
use keyroll_runtime::crash;

use crate::store::disk::{
    epochs::{Epoch, Tally, Totals, View},
    files::state_file,
    shared::DiskStore,
    survey::{self, Survey, Swept},
};
use crate::{
    state::State,
    store::{Admit, Change, Result, state_codec},
    sync::lock,
};

impl DiskStore {
    pub(super) fn change_state(&self, admit: Admit, change: Change) -> Result<()> {
        self.require_writable()?;
        let _changing = lock(&self.changing);
        let gate = self.close_gate();
        let (replaced, swept) = self.replace_state(admit, change)?;
        drop(gate);
        // This may be the last handle on the old epoch, which then closes with the gate open again.
        drop(replaced);
        let view = self.view();
        match view.state.rotation {
            Some(_) => Ok(state_file::write_copy(&view.dir, &view.state)?),
            None => {
                // What stays may only have failed to read once.
                if survey::clear_up(self, swept.as_ref())?
                    && swept.is_some()
                    && survey::clear_up(self, None)?
                {
                    tracing::warn!(
                        "the old epoch's folder stays, with bytes that did not read or that no \
                         record accounts for: the host keeps trying to empty it"
                    );
                }
                Ok(())
            }
        }
    }

    /// The term comes first. With the number alone, the old term's holder could go on, and the
    /// claimant would take its changes for its own.
    pub(super) fn start_term(&self, term: Term, sequence: u64, admit: Admit) -> Result<()> {
        let _changing = lock(&self.changing);
        let gate = self.close_gate();
        let term = Some(term);
        self.replace_state(admit, &|state| Ok(State { term, ..state }))?;
        crash::point("host.claim.term-written");
        let (view, fence, delete) = (self.view(), false, Vec::new());
        let raise = Settle {
            sequence,
            fence,
            delete,
        };
        self.write_journal(&view, &raise, &[])?;
        drop(gate);
        Ok(state_file::write_copy(&view.dir, &view.state)?)
    }

    /// Returns the view that was replaced, and for the end of a rotation the proof that it may end.
    /// The caller has closed the gate.
    fn replace_state(&self, admit: Admit, change: Change) -> Result<(View, Option<Swept>)> {
        let before = self.admitted(admit)?;
        let next = change(State::clone(&before.state))?;
        let digest = |state: &State| state.rotation.as_ref().map(|rotation| rotation.digest);
        let new_token = digest(&next) != digest(&before.state);
        let new_state = state_codec::encode(&next) != state_codec::encode(&before.state);
        if !new_token && !new_state {
            return Ok((before, None));
        }
        self.space.require_floor()?;

        let mut after = View {
            state: Arc::new(next),
            ..before.clone()
        };
        let mut swept = None;
        match (&before.old, &after.state.rotation) {
            (None, Some(_)) => {
                self.require_no_backup()?;
                // An earlier call may have failed after it made the new epoch's folder.
                let mut survey = Survey::new(self, &before);
                let retired = survey.retire_epochs(None);
                survey.recount()?;
                retired?;
                let epoch = Epoch::create(&before.dir, after.state.key.epoch, self.watermarks())?;
                after.old = Some(std::mem::replace(&mut after.current, Arc::new(epoch)));
            }
            (Some(old), None) => {
                swept = Some(survey::prove_swept(self, &before, old)?);
                after.old = None;
            }
            _ => {}
        }
        if let Some(rotation) = after.state.rotation.as_ref().filter(|_| new_token) {
            state_file::write_token(&before.dir, &rotation.token)?;
        }
        if let Err(error) = state_file::write(&before.dir, &after.state) {
            // Once the file is renamed, a restart may find either state. Only a restart can tell.
            return Err(match state_file::holds(&before.dir, &before.state) {
                true => error.into(),
                false => before.current.database.halt(error),
            });
        }
        if !Arc::ptr_eq(&before.current, &after.current) {
            lock(&self.doubtful).clear();
        }
        let live = &mut *lock(&self.live);
        match (&before.old, &after.old) {
            (None, Some(_)) => {
                live.tally = Tally {
                    unswept: live.tally.current,
                    ..Tally::default()
                };
            }
            (Some(_), None) => {
                (live.tally.swept, live.tally.unswept) = (Totals::default(), Totals::default());
            }
            _ => {}
        }
        live.view = after;
        Ok((before, swept))
    }
}
