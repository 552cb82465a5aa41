//! Locks on block names, by which a put, a delete and a sweep of one block exclude each other.

use std::{
    collections::BTreeSet,
    sync::{Condvar, Mutex, PoisonError},
};

use keyroll_proto::ids::BlockName;

use crate::sync::lock;

#[derive(Default)]
pub struct Claims {
    taken: Mutex<BTreeSet<BlockName>>,
    released: Condvar,
}

pub struct Claim<'a> {
    claims: &'a Claims,
    names: BTreeSet<BlockName>,
}

impl Claims {
    /// Takes all the names at once, so that two claims never wait for each other.
    pub fn take(&self, names: impl IntoIterator<Item = BlockName>) -> Claim<'_> {
        let names = BTreeSet::from_iter(names);
        let mut taken = self
            .released
            .wait_while(lock(&self.taken), |taken| !taken.is_disjoint(&names))
            .unwrap_or_else(PoisonError::into_inner);
        taken.extend(&names);
        Claim {
            claims: self,
            names,
        }
    }
}

impl Claim<'_> {
    /// Each name once, heads first.
    pub fn names(&self) -> impl Iterator<Item = BlockName> {
        self.names.iter().copied()
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut taken = lock(&self.claims.taken);
        for name in &self.names {
            taken.remove(name);
        }
        self.claims.released.notify_all();
    }
}
