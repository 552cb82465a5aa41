//! How the owner stands with its host: whether either is out of date, and whether it is there at all.

mod term;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use keyroll_proto::{bundle::SealedBundle, host_api::StoreInfo, problem::Code};
use parking_lot::Mutex;
use tokio::{
    sync::OnceCell,
    time::{Instant, sleep},
};

use self::term::{Claimed, LastCheck, Tenure};
use super::error::{BlockError, Result};
use crate::{
    catalog::Catalog,
    failure::Failure,
    host::Host,
    keys::{
        Keyring, SharedKeyring,
        bundle::{self, Findings},
    },
};

const DAMAGE_IN_BUNDLE: usize = 16 << 10;
const BETWEEN_WARNINGS: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// A disk that has not read a block for this long is not waited for any longer.
const UNREADABLE_TIMEOUT: Duration = Duration::from_secs(4);

/// Whether to wait for a host that is away.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retry {
    /// Nothing is lost by asking again later, so the caller hears of it at once.
    Never,
    /// Work is under way, and would have to start again.
    UntilTimeout,
}

pub struct HostLink {
    host: Arc<dyn Host>,
    keyring: Arc<SharedKeyring>,
    catalog: Arc<Catalog>,
    timeout: Duration,
    has_skipped: OnceCell<()>,
    tenure: Mutex<Tenure>,
    /// Held for a claim of the store.
    claiming: tokio::sync::Mutex<()>,
    last_check: Mutex<Option<LastCheck>>,
    round_trip: Mutex<Option<Duration>>,
    /// A write may still be on its way though its call has ended, so the next delete needs a fence.
    needs_fence: AtomicBool,
    /// When a wait for an unreadable block last ran out. The next blocks are not waited for in turn.
    gave_up_reading: Mutex<Option<Instant>>,
    said_waiting: Mutex<Option<Instant>>,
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
            timeout,
            has_skipped: OnceCell::new(),
            tenure: Mutex::default(),
            claiming: Default::default(),
            last_check: Mutex::default(),
            round_trip: Mutex::default(),
            // An earlier process may have left a write in flight.
            needs_fence: true.into(),
            gave_up_reading: Mutex::default(),
            said_waiting: Mutex::default(),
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
        mut attempt: impl FnMut() -> F,
    ) -> Result<T, E> {
        let mut since = None;
        loop {
            let error = match attempt().await {
                Err(error) if error.is_outage() && retry == Retry::UntilTimeout => error,
                result => return result,
            };
            let waited = since.get_or_insert_with(Instant::now).elapsed();
            if waited >= self.timeout
                || (error.code() == Code::Unreadable && self.gives_up_reading(waited))
            {
                return Err(error);
            }
            self.say_waiting(&error);
            drop(error);
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Many calls wait out one outage, and share a line in the log.
    fn say_waiting(&self, error: &impl Failure) {
        let mut last = self.said_waiting.lock();
        if last.is_none_or(|last| last.elapsed() >= BETWEEN_WARNINGS) {
            *last = Some(Instant::now());
            tracing::warn!("waiting for the host: {error}");
        }
    }

    fn gives_up_reading(&self, waited: Duration) -> bool {
        let mut last = self.gave_up_reading.lock();
        let gives_up = waited >= UNREADABLE_TIMEOUT
            || last.is_some_and(|at| at.elapsed() < UNREADABLE_TIMEOUT);
        if gives_up {
            *last = Some(Instant::now());
        }
        gives_up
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
