//! The catalog's counters: sequence numbers, what the host has confirmed, and failures to open.

use std::{collections::HashMap, ops::Bound::Unbounded};

use keyroll_proto::ids::KeyId;

use super::{
    error::Result,
    schema::*,
    table::{Change, Readable, View},
};

impl<T: Readable> View<T> {
    pub fn totals(&self) -> Result<Totals> {
        Ok(self.get(TOTALS, &())?.unwrap_or_default())
    }

    pub fn sync_state(&self) -> Result<HostSyncState> {
        Ok(self.get(SYNC_STATE, &())?.unwrap_or_default())
    }

    /// Whether this owner's sequence number has ever been `sequence`.
    pub fn has_had(&self, sequence: u64) -> Result<bool> {
        let skipped = self
            .last_in(SKIPPED, &0, &sequence)?
            .is_some_and(|(start, end)| start < sequence && sequence < end);
        Ok(!skipped && sequence <= self.totals()?.sequence)
    }

    pub fn failures(&self) -> Result<HashMap<KeyId, u32>> {
        self.scan(FAILURES, Unbounded)?.collect()
    }

    pub fn failed_ciphertexts(&self) -> Result<Vec<Fingerprint>> {
        self.keys(FAILED, Unbounded, usize::MAX)
    }
}

impl Change<'_> {
    pub(super) fn update_totals(&mut self, update: impl FnOnce(&mut Totals)) -> Result<()> {
        let mut totals = self.totals()?;
        update(&mut totals);
        self.put(TOTALS, &(), &totals)
    }

    pub fn update_sync_state(&mut self, update: impl FnOnce(&mut HostSyncState)) -> Result<()> {
        let before = self.sync_state()?;
        let mut sync_state = before;
        update(&mut sync_state);
        match sync_state == before {
            true => Ok(()),
            false => self.put(SYNC_STATE, &(), &sync_state),
        }
    }

    /// Takes the sequence number past both its own value and `seen`.
    pub fn advance_sequence(&mut self, seen: u64) -> Result<()> {
        self.update_totals(|totals| totals.sequence = totals.sequence.max(seen).saturating_add(1))
    }

    /// Advances the sequence number for a change of heads, which the host must not forget.
    pub fn note_change(&mut self, seen: u64) -> Result<()> {
        self.advance_sequence(seen)?;
        let sequence = self.totals()?.sequence;
        self.update_sync_state(|sync_state| sync_state.changed = sequence)
    }

    pub fn skip_sequence(&mut self, count: u64) -> Result<()> {
        let start = self.totals()?.sequence;
        let end = start.saturating_add(count);
        self.put(SKIPPED, &start, &end)?;
        self.update_totals(|totals| totals.sequence = end)
    }

    pub fn count_failure(&mut self, key: KeyId, ciphertext: Fingerprint) -> Result<()> {
        self.put(FAILED, &ciphertext, &())?;
        let failures = self.get(FAILURES, &key)?.unwrap_or(0);
        self.put(FAILURES, &key, &failures.saturating_add(1))?;
        self.update_sync_state(|sync_state| {
            sync_state.lifetime_failures = sync_state.lifetime_failures.saturating_add(1);
            sync_state.bundle_changes = sync_state.bundle_changes.saturating_add(1);
        })
    }

    /// Takes over the counts of a lost owner, or of an interrupted recovery.
    pub fn inherit_failures(
        &mut self,
        failures: impl IntoIterator<Item = (KeyId, u32)>,
        ciphertexts: &[Fingerprint],
    ) -> Result<()> {
        for (key, count) in failures {
            let known = self.get(FAILURES, &key)?.unwrap_or(0);
            self.put(FAILURES, &key, &known.max(count))?;
        }
        let mut ciphertexts = ciphertexts.iter();
        ciphertexts.try_for_each(|ciphertext| self.put(FAILED, ciphertext, &()))
    }
}
