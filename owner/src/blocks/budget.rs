//! The failure budget: how often the host may learn that a ciphertext of its making did not open.
//!
//! Opening is deterministic, so a ciphertext that has failed before tells nothing new, and is free.

use std::collections::{HashMap, HashSet};

use keyroll_proto::{
    ids::{KeyId, KeyRef},
    limits::{FAILURE_BUDGET, FAILURE_CEILING, LIFETIME_FAILURE_CEILING},
};
use parking_lot::Mutex;

use super::error::{BlockError, Result};
use crate::catalog::Fingerprint;

/// On whose account a block is opened, which decides how many failures its key may have had.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Allowance {
    Ordinary,
    /// Another look at known damage, which must never spend a key that serves sound blocks too.
    Recheck,
    /// The same under a key that is retained for damaged blocks, and serves no others.
    RetainedKey,
    /// A rotation is the way out of a spent key, and it cannot be checked without opening blocks.
    Rotation,
    /// A recovery, up to as many failures as its admin has allowed.
    Recovery(u32),
}

pub enum Attempt<T> {
    Opened(T),
    /// This failure has been counted, and must be made durable.
    Failed(Fingerprint),
    FailedAgain,
}

/// The catalog holds the durable copy of the counts.
pub struct Budget(Mutex<Counts>);

struct Counts {
    failures: HashMap<KeyId, u32>,
    failed: HashSet<Fingerprint>,
    /// Failures under all keys. A host that keeps its tokens can aim them all at one old key.
    lifetime: u32,
    lifetime_ceiling: u32,
    /// Further failures that an admin has granted to a rotation. A restart forfeits them.
    overdraft: u32,
    /// Whether each key has a budget of its own, besides the ceiling.
    limits_keys: bool,
}

impl Counts {
    fn ensure_below_ceiling(&self) -> Result<()> {
        match self.lifetime < self.lifetime_ceiling {
            true => Ok(()),
            false => Err(BlockError::FailureCeiling(self.lifetime)),
        }
    }

    fn admit(&self, key: KeyRef, allowance: Allowance) -> Result<()> {
        self.ensure_below_ceiling()?;
        if !self.limits_keys {
            return Ok(());
        }
        let limit = match allowance {
            Allowance::Rotation if self.overdraft > 0 => FAILURE_CEILING,
            Allowance::Ordinary | Allowance::Rotation => FAILURE_BUDGET,
            Allowance::Recheck => FAILURE_BUDGET - 1,
            Allowance::RetainedKey => FAILURE_CEILING,
            Allowance::Recovery(limit) => limit,
        };
        match self
            .failures
            .get(&key.id)
            .is_some_and(|&count| count >= limit)
        {
            true => Err(BlockError::Tampering { epoch: key.epoch }),
            false => Ok(()),
        }
    }
}

impl Budget {
    pub(super) fn new(
        failures: HashMap<KeyId, u32>,
        failed: Vec<Fingerprint>,
        lifetime: u32,
    ) -> Self {
        Self(Mutex::new(Counts {
            failures,
            failed: failed.into_iter().collect(),
            lifetime,
            lifetime_ceiling: LIFETIME_FAILURE_CEILING,
            overdraft: 0,
            limits_keys: true,
        }))
    }

    pub fn failures(&self, key: KeyRef) -> u32 {
        self.0.lock().failures.get(&key.id).copied().unwrap_or(0)
    }

    pub fn lifetime_failures(&self) -> u32 {
        self.0.lock().lifetime
    }

    pub fn lifetime_ceiling(&self) -> u32 {
        self.0.lock().lifetime_ceiling
    }

    /// Takes an admin's ceiling on lifetime failures. It is never below the usual one.
    pub fn set_ceiling(&self, allowed: u32) {
        self.0.lock().lifetime_ceiling = allowed.max(LIFETIME_FAILURE_CEILING);
    }

    /// Replaces all limits with one, for the reader of a backup, whose keys no rotation can change.
    pub fn limit_only_the_total(&self, allowed: u32) {
        let mut counts = self.0.lock();
        (counts.lifetime_ceiling, counts.limits_keys) = (allowed, false);
    }

    pub fn ensure_below_ceiling(&self) -> Result<()> {
        self.0.lock().ensure_below_ceiling()
    }

    /// Whether ordinary reads may go on under `key`.
    pub fn ensure_unspent(&self, key: KeyRef) -> Result<()> {
        self.0.lock().admit(key, Allowance::Ordinary)
    }

    /// Whether no admin can have anything more opened under `key`.
    pub fn is_exhausted(&self, key: KeyRef) -> bool {
        self.failures(key) >= FAILURE_CEILING
    }

    pub fn grant_overdraft(&self) {
        self.0.lock().overdraft = FAILURE_BUDGET;
    }

    /// Runs `open` and counts a `None`. Attempts run side by side, so one that ends after the
    /// budget has run out is refused whatever its result, and tells the host nothing.
    pub(super) fn attempt<T>(
        &self,
        key: KeyRef,
        allowance: Allowance,
        fingerprint: impl FnOnce() -> Fingerprint,
        open: impl FnOnce() -> Option<T>,
    ) -> Result<Attempt<T>> {
        let admitted = self.0.lock().admit(key, allowance);
        if let Some(opened) = admitted.is_ok().then(open).flatten() {
            self.0.lock().admit(key, allowance)?;
            return Ok(Attempt::Opened(opened));
        }
        let fingerprint = fingerprint();
        let counts = &mut *self.0.lock();
        if counts.failed.contains(&fingerprint) {
            return Ok(Attempt::FailedAgain);
        }
        admitted.and(counts.admit(key, allowance))?;
        counts.failed.insert(fingerprint);
        counts.lifetime = counts.lifetime.saturating_add(1);
        let failures = counts.failures.entry(key.id).or_default();
        let overdrawn = *failures >= FAILURE_BUDGET;
        counts.overdraft = counts.overdraft.saturating_sub(overdrawn.into());
        *failures = failures.saturating_add(1);
        Ok(Attempt::Failed(fingerprint))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fresh_key() -> KeyRef {
        KeyRef {
            epoch: 0,
            id: KeyId::random(),
        }
    }

    fn unspent() -> Budget {
        Budget::new(HashMap::new(), Vec::new(), 0)
    }

    fn failures_admitted(budget: &Budget, key: KeyRef, allowance: Allowance) -> u32 {
        let fails = |_: &_| {
            budget
                .attempt(key, allowance, rand::random, || None::<()>)
                .is_ok()
        };
        (0..100).take_while(fails).count() as u32
    }

    #[test]
    fn only_an_admins_grant_opens_more_under_a_spent_key_and_only_for_the_rotation() {
        let (budget, key) = (unspent(), fresh_key());
        assert_eq!(
            failures_admitted(&budget, key, Allowance::Recheck),
            FAILURE_BUDGET - 1
        );
        assert_eq!(failures_admitted(&budget, key, Allowance::Ordinary), 1);
        assert_eq!(failures_admitted(&budget, key, Allowance::Rotation), 0);
        budget.grant_overdraft();
        assert_eq!(failures_admitted(&budget, key, Allowance::Ordinary), 0);
        assert_eq!(
            failures_admitted(&budget, key, Allowance::Rotation),
            FAILURE_BUDGET
        );
    }

    #[test]
    fn repeated_grants_end_at_the_ceiling() {
        let (budget, key) = (unspent(), fresh_key());
        for _ in 0..FAILURE_CEILING {
            budget.grant_overdraft();
            failures_admitted(&budget, key, Allowance::Rotation);
        }
        assert_eq!(budget.failures(key), FAILURE_CEILING);
    }

    #[test]
    fn a_success_that_ends_after_the_budget_is_spent_is_withheld() {
        let (budget, key) = (unspent(), fresh_key());
        let spend = || Some(failures_admitted(&budget, key, Allowance::Ordinary));
        let late = budget.attempt(key, Allowance::Ordinary, rand::random, spend);
        assert!(matches!(late, Err(BlockError::Tampering { epoch: 0 })));
    }

    #[test]
    fn one_ciphertext_is_counted_once_however_often_it_fails() {
        let (budget, key) = (unspent(), fresh_key());
        for _ in 0..100 {
            assert!(
                budget
                    .attempt(key, Allowance::Ordinary, || [1; 16], || None::<()>)
                    .is_ok()
            );
        }
        assert_eq!((budget.failures(key), budget.lifetime_failures()), (1, 1));
    }

    #[test]
    fn failures_add_up_across_keys_until_an_admin_raises_the_ceiling() {
        let budget = unspent();
        let spend_keys = || {
            let one = |_| failures_admitted(&budget, fresh_key(), Allowance::Recheck);
            (0..100).map(one).sum::<u32>()
        };
        assert_eq!(spend_keys(), LIFETIME_FAILURE_CEILING);
        assert!(budget.ensure_unspent(fresh_key()).is_err());
        budget.set_ceiling(LIFETIME_FAILURE_CEILING + 10);
        assert_eq!(spend_keys(), 10);
    }
}
