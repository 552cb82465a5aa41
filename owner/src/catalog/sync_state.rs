//! The catalog's counters: sequence numbers, what the host has confirmed, and failures to open.

use std::{
    collections::HashMap,
    ops::Bound::{Excluded, Unbounded},
};

use keyroll_proto::ids::{BlockName, KeyId};

use super::{
    error::Result,
    schema::*,
    table::{Change, Readable, View},
};
use crate::clock::Timestamp;

/// Blocks that the host has yet to confirm, and the numbers that it has reached once it has.
pub struct Unconfirmed {
    pub names: Vec<BlockName>,
    pub sequence: u64,
    /// The last change up to `sequence` that the host must not lose.
    pub changed: u64,
    /// Whether no further blocks wait, so that `sequence` is the catalog's own.
    pub is_all: bool,
}

impl<T: Readable> View<T> {
    pub fn totals(&self) -> Result<Totals> {
        Ok(self.get(TOTALS, &())?.unwrap_or_default())
    }

    pub fn counters(&self) -> Result<Counters> {
        Ok(self.get(COUNTERS, &())?.unwrap_or_default())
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

    /// The first blocks that were stored after `confirmed`, and are still wanted.
    pub fn unconfirmed(&self, confirmed: u64, limit: usize) -> Result<Unconfirmed> {
        let mut names = Vec::new();
        for row in self.scan(UNCONFIRMED, Excluded(&confirmed))? {
            let (sequence, name) = row?;
            names.extend(self.block(name)?.map(|_| name));
            if names.len() == limit {
                return Ok(Unconfirmed {
                    names,
                    sequence,
                    changed: sequence,
                    is_all: false,
                });
            }
        }
        Ok(Unconfirmed {
            names,
            sequence: self.totals()?.sequence,
            changed: self.counters()?.changed,
            is_all: true,
        })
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

    pub fn update_counters(&mut self, update: impl FnOnce(&mut Counters)) -> Result<()> {
        let mut counters = self.counters()?;
        update(&mut counters);
        self.put(COUNTERS, &(), &counters)
    }

    /// Notes that the catalog has something which the host's bundle lacks.
    pub fn outdate_bundle(&mut self) -> Result<()> {
        self.update_sync_state(|it| it.bundle_changes = it.bundle_changes.saturating_add(1))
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

    /// Advances the sequence number for a change that the host must not lose.
    pub fn note_change(&mut self, seen: u64) -> Result<()> {
        self.advance_sequence(seen)?;
        let sequence = self.totals()?.sequence;
        self.update_counters(|counters| counters.changed = sequence)
    }

    /// Records blocks that the host has just stored, and forgets those that it has confirmed.
    pub fn note_stored(&mut self, names: impl IntoIterator<Item = BlockName>) -> Result<()> {
        self.forget_stored(self.sync_state()?.confirmed)?;
        names.into_iter().try_for_each(|name| {
            self.note_change(0)?;
            self.put(UNCONFIRMED, &self.totals()?.sequence, &name)
        })
    }

    fn forget_stored(&mut self, through: u64) -> Result<()> {
        while let Some(first) = self.keys(UNCONFIRMED, Unbounded, 1)?.pop()
            && first <= through
        {
            self.take(UNCONFIRMED, &first)?;
        }
        Ok(())
    }

    /// The garbage is no longer to be deleted, since the host may have lost what replaced it. A
    /// reconciliation finds it among the blocks that the catalog does not know.
    pub fn record_rollback(&mut self, noticed: Timestamp) -> Result<()> {
        self.forget_stored(u64::MAX)?;
        self.forget(&self.garbage(usize::MAX)?)?;
        self.update_sync_state(|it| _ = it.rollback.get_or_insert(Rollback { noticed }))
    }

    pub fn accept_rollback(&mut self) -> Result<()> {
        self.forget_stored(u64::MAX)?;
        self.update_sync_state(|it| it.rollback = None)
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
        self.update_counters(|it| it.lifetime_failures = it.lifetime_failures.saturating_add(1))?;
        self.outdate_bundle()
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
