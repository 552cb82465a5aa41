//! How the owner stands with its host: whether either is out of date, and whether it is there at all.

mod term;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use keyroll_proto::{bundle::SealedBundle, host_api::StoreInfo};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use self::term::{Claimed, LastCheck, Tenure};
use super::error::{BlockError, Result};
use crate::{
    catalog::Catalog,
    failure::Failure,
    host::{Host, Outages, Retry},
    keys::{
        Keyring, SharedKeyring,
        bundle::{self, Findings},
    },
};

const DAMAGE_IN_BUNDLE: usize = 16 << 10;

pub struct HostLink {
    host: Arc<dyn Host>,
    keyring: Arc<SharedKeyring>,
    catalog: Arc<Catalog>,
    outages: Outages,
    has_skipped: OnceCell<()>,
    tenure: Mutex<Tenure>,
    /// Held for a claim of the store.
    claiming: tokio::sync::Mutex<()>,
    last_check: Mutex<Option<LastCheck>>,
    round_trip: Mutex<Option<Duration>>,
    /// A write may still be on its way though its call has ended, so the next delete needs a fence.
    needs_fence: AtomicBool,
}

impl HostLink {
    pub(super) fn new(
        host: Arc<dyn Host>,
        keyring: Arc<SharedKeyring>,
        catalog: Arc<Catalog>,
        timeout: Duration,
    ) -> Self {
        Self {
            host,
            keyring,
            catalog,
            outages: Outages::new(timeout),
            has_skipped: OnceCell::new(),
            tenure: Mutex::default(),
            claiming: Default::default(),
            last_check: Mutex::default(),
            round_trip: Mutex::default(),
            // An earlier process may have left a write in flight.
            needs_fence: true.into(),
        }
    }

    pub fn host(&self) -> &dyn Host {
        &*self.host
    }

    /// About the time that a short call takes on an idle link.
    pub fn round_trip(&self) -> Duration {
        self.round_trip.lock().unwrap_or_default()
    }

    /// A queue or a handshake only ever adds to the time, so the estimate rises slowly.
    fn note_round_trip(&self, took: Duration) {
        let mut estimate = self.round_trip.lock();
        *estimate = Some(estimate.map_or(took, |last| took.min(last * 17 / 16)));
    }

    /// Refuses while the host has gone back, or is of an earlier release.
    pub async fn ensure_keys_may_change(&self) -> Result<Claimed> {
        let info = self.ensure_current_owner().await?;
        self.ensure_no_rollback()?;
        ensure_host_is_upgraded(&info)?;
        Ok(info)
    }

    /// An admin's choice to go on with a host that has gone back.
    pub async fn accept_rollback(&self) -> Result<()> {
        self.catalog.forget_confirmed();
        Ok(self.catalog.write(|it| it.accept_rollback()).await?)
    }

    /// Whether the host has gone back, and no admin has chosen yet.
    pub fn has_rollback(&self) -> Result<bool> {
        let sync_state = self.catalog.read(|view| view.sync_state())?;
        Ok(sync_state.rollback.is_some())
    }

    fn ensure_no_rollback(&self) -> Result<()> {
        match self.has_rollback()? {
            true => Err(BlockError::HostWentBack),
            false => Ok(()),
        }
    }

    /// The bundle that follows the host's. None is made for a host that has gone back: its own may
    /// hold the only copy of a root.
    pub fn next_bundle(&self, keyring: &Keyring, host: &StoreInfo) -> Result<SealedBundle> {
        self.ensure_no_rollback()?;
        let findings = self.catalog.read(|view| {
            let (counters, failures) = (view.counters()?, view.failures()?);
            let counted = |key: keyroll_proto::ids::KeyRef| Some((key.id, *failures.get(&key.id)?));
            Ok(Findings {
                damage: view.damage_summary(DAMAGE_IN_BUNDLE)?,
                failures: keyring.keys.names().filter_map(counted).collect(),
                proven_time: view.proven_time()?.map(|time| time.proven),
                lifetime_failures: counters.lifetime_failures,
                allowed_failures: counters.allowed_failures,
            })
        })?;
        Ok(bundle::seal(keyring, findings, host.bundle_revision + 1)?)
    }

    /// Repeats `attempt` while the host is away, until the timeout.
    pub async fn retrying<T, E: Failure, F: Future<Output = Result<T, E>>>(
        &self,
        retry: Retry,
        attempt: impl FnMut() -> F,
    ) -> Result<T, E> {
        self.outages.wait_out(retry, attempt).await
    }

    pub(super) fn require_fence(&self) {
        self.needs_fence.store(true, SeqCst);
    }

    /// Whether a fence is due. A caller that then fails to raise one must require it again.
    pub(super) fn take_fence_request(&self) -> bool {
        self.needs_fence.swap(false, SeqCst)
    }
}

/// Refuses a host that cannot keep a bundle of this release's format.
pub fn ensure_host_is_upgraded(host: &StoreInfo) -> Result<()> {
    match host.features.bundle_version >= SealedBundle::VERSION {
        true => Ok(()),
        false => Err(BlockError::HostTooOld),
    }
}
