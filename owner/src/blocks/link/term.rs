//! Checks that neither the owner nor the host is out of date, and claims the term that lets this
//! process, and no copy of it, change the host's store.

use std::{ops::Deref, time::Duration};

use keyroll_proto::{
    host_api::{Claim, Guard, StoreInfo, TermStatus},
    ids::Term,
    limits::MAX_BLOCKS_PER_CALL,
    problem::Code,
};
use keyroll_runtime::crash;
use tokio::time::Instant;

use super::HostLink;
use crate::{
    blocks::error::{BlockError, Result},
    clock::Timestamp,
    host::HostError,
};

/// Each process skips a random run of sequence numbers before its first change. Two copies of one
/// owner then share none, and each can tell that the other has been at the host.
const SEQUENCE_SKIP: std::ops::Range<u64> = 1 << 24..1 << 36;
/// How long a check of the host stands for writes that no name depends on yet.
const CHECK_LIFE: Duration = Duration::from_secs(1);
/// Each time, the store has changed between our reading and claiming it.
const MAX_CLAIMS: u32 = 4;

/// The host's state at a moment when this process could change it. Only a check makes one.
pub struct Claimed {
    info: StoreInfo,
    term: Option<Term>,
}

impl Claimed {
    /// Has the host refuse a change if it has been claimed by another, or restored, since.
    pub fn guard(&self) -> Guard {
        Guard {
            term: self.term,
            seen: self.info.sequence,
        }
    }
}

impl Deref for Claimed {
    type Target = StoreInfo;

    fn deref(&self) -> &StoreInfo {
        &self.info
    }
}

/// This process's right to change the host's store.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Tenure {
    #[default]
    NotClaimed,
    /// With no term, at a host that knows none.
    Held(Option<Term>),
    /// A copy of this owner has claimed the store since. This is final.
    Lost,
}

#[derive(Clone, Copy)]
pub(super) struct LastCheck {
    at: Instant,
    guard: Guard,
}

impl HostLink {
    /// The host's state, if it fits this owner's. Claims the store if this process does not hold it.
    /// Whatever writes, collects or rotates asks first.
    pub async fn ensure_current_owner(&self) -> Result<Claimed> {
        let mut claims = 0;
        let claimed = loop {
            let tenure = *self.tenure.lock();
            let info = self.check().await?;
            let term = info.features.term.claimed();
            if tenure == Tenure::Held(term) && info.features.term != TermStatus::Unclaimed {
                break Claimed { info, term };
            }
            let _turn = self.claiming.lock().await;
            if *self.tenure.lock() != tenure {
                continue;
            }
            claims += 1;
            match self.claim(info).await {
                Err(BlockError::Host(error)) if error.is_guard_refusal() && claims < MAX_CLAIMS => {
                }
                result => break result?,
            }
        };
        let (at, guard) = (Instant::now(), claimed.guard());
        *self.last_check.lock() = Some(LastCheck { at, guard });
        Ok(claimed)
    }

    /// The guard from [`Self::ensure_current_owner`], which is not asked again if it has just passed.
    pub(in crate::blocks) async fn ensure_lately_current(&self) -> Result<Guard> {
        let last = *self.last_check.lock();
        match last.filter(|last| last.at.elapsed() < CHECK_LIFE) {
            Some(last) => Ok(last.guard),
            None => Ok(self.ensure_current_owner().await?.guard()),
        }
    }

    /// Spares the next write from asking for a number that the host has just been given.
    pub(in crate::blocks) fn note_raised(&self, guard: Guard) {
        let mut last = self.last_check.lock();
        if let Some(last) = last.as_mut().filter(|last| last.guard.term == guard.term) {
            last.guard.seen = last.guard.seen.max(guard.seen);
        }
    }

    /// The host's state, if it fits this owner's. It claims nothing, so a copy can look harmlessly.
    pub async fn check(&self) -> Result<StoreInfo> {
        self.checked(self.host.info()).await
    }

    /// The same for a caller that would rather hear of trouble than wait it out.
    pub async fn probe(&self) -> Result<StoreInfo> {
        self.checked(self.host.probe()).await
    }

    /// Takes the store over from the term that `info` shows. Its holder did nothing that this owner
    /// does not know, since the check has found the host's number among this owner's own.
    async fn claim(&self, mut info: StoreInfo) -> Result<Claimed> {
        let is_first = !self.has_skipped.initialized();
        let skip = || {
            let count = rand::random_range(SEQUENCE_SKIP);
            self.catalog
                .write(move |change| change.skip_sequence(count))
        };
        self.has_skipped.get_or_try_init(skip).await?;
        let term = (info.features.term != TermStatus::Unsupported).then(Term::random);
        if let Some(term) = term {
            if !is_first {
                let advanced = self.catalog.write(|change| change.advance_sequence(0));
                advanced.await?;
            }
            let confirmed = self.catalog.confirmed();
            let (sequence, unconfirmed) = self.catalog.read(|view| {
                let unconfirmed = view.unconfirmed(confirmed, MAX_BLOCKS_PER_CALL)?;
                Ok((view.totals()?.sequence, unconfirmed))
            })?;
            let read = Guard {
                term: info.features.term.claimed(),
                seen: info.sequence,
            };
            let claim = Claim {
                term,
                sequence,
                bundle_revision: info.bundle_revision,
                stored: unconfirmed.names,
            };
            let claimed = self.host.claim(read, &claim).await;
            if (claimed.as_ref()).is_err_and(|error| error.is_refusal(Code::HostWentBack)) {
                // A copy that has taken over may have deleted the blocks.
                self.check().await?;
                self.record_rollback().await?;
            }
            claimed?;
            crash::point("term.claimed");
            self.catalog.confirm(unconfirmed.changed);
            info.sequence = sequence;
        }
        let mut tenure = self.tenure.lock();
        if *tenure == Tenure::Lost {
            return Err(BlockError::Superseded);
        }
        *tenure = Tenure::Held(term);
        Ok(Claimed { info, term })
    }

    /// Finds out why the host has refused a change, and puts what it finds on record.
    pub(in crate::blocks) async fn explain(&self, refusal: HostError) -> BlockError {
        let explained = async {
            if refusal.is_guard_refusal() {
                *self.last_check.lock() = None;
                self.check().await?;
            }
            if refusal.is_refusal(Code::HostWentBack) {
                self.record_rollback().await?;
                return Err(BlockError::HostWentBack);
            }
            Ok(())
        };
        explained.await.err().unwrap_or(refusal.into())
    }

    async fn checked(
        &self,
        info: impl Future<Output = Result<StoreInfo, HostError>>,
    ) -> Result<StoreInfo> {
        let tenure = *self.tenure.lock();
        if tenure == Tenure::Lost {
            return Err(BlockError::Superseded);
        }
        // This owner moves on during the call, so the floors are read before it and the ceilings after.
        let (epoch, confirmed) = (self.keyring.get().epoch(), self.catalog.confirmed());
        let changed = self.catalog.read(|view| view.counters())?.changed;
        let had_rollback = self.has_rollback()?;
        let asked = Instant::now();
        let info = info.await?;
        self.note_round_trip(asked.elapsed());

        let keyring = self.keyring.get();
        let own = keyring.keys.spec();
        if (info.spec.id, info.spec.seed) != (own.id, own.seed)
            || info.spec.scheme().latest() != own.scheme().latest()
        {
            let (url, reason) = (self.host.url().into(), "it keeps another store");
            return Err(HostError::Untrusted { url, reason }.into());
        }
        if info.key.epoch < epoch {
            let (host, owner) = (info.key.epoch, epoch);
            return Err(BlockError::HostBehind { host, owner });
        }
        let unknown_key = info.key.epoch >= keyring.epoch() && keyring.keys.key(info.key).is_none();
        if unknown_key || !self.catalog.read(|view| view.has_had(info.sequence))? {
            *self.last_check.lock() = None;
            let (Tenure::Held(ours), TermStatus::Claimed(term)) = (tenure, info.features.term)
            else {
                return Err(BlockError::Outdated);
            };
            if ours == Some(term) {
                return Err(BlockError::Outdated);
            }
            tracing::error!("{}", BlockError::Superseded);
            *self.tenure.lock() = Tenure::Lost;
            return Err(BlockError::Superseded);
        }
        if info.sequence >= changed {
            self.catalog.confirm(changed);
        } else if info.sequence < confirmed && !had_rollback {
            self.record_rollback().await?;
        }
        Ok(info)
    }

    /// Comes before the next write, which would raise the host's number and hide the rollback.
    async fn record_rollback(&self) -> Result<()> {
        tracing::error!("{}", BlockError::HostWentBack);
        let noticed = Timestamp::now();
        let recorded = (self.catalog).write(move |change| change.record_rollback(noticed));
        Ok(recorded.await?)
    }
}
