//! How the owner stands with its host: whether either is out of date, and whether it is there at all.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use keyroll_proto::{
    bundle::{BundleHeader, SealedBundle},
    host_api::StoreInfo,
    problem::Code,
};
use parking_lot::Mutex;
use tokio::{
    sync::OnceCell,
    time::{Instant, sleep},
};

use super::error::{BlockError, Result};
use crate::{
    catalog::{Catalog, Rollback},
    clock::Timestamp,
    failure::Failure,
    host::{Host, HostError},
    keys::{
        Keyring, SharedKeyring,
        bundle::{self, Findings},
    },
};

/// Each process skips a random run of sequence numbers before its first change. Two copies of one
/// owner then share none, and each can tell that the other has been at the host.
const SEQUENCE_SKIP: std::ops::Range<u64> = 1 << 24..1 << 36;
const DAMAGE_IN_BUNDLE: usize = 16 << 10;
/// How long a check of the host stands for writes that no name depends on yet.
const CHECK_LIFE: Duration = Duration::from_secs(1);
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
    last_check: Mutex<Option<LastCheck>>,
    /// A write may still be on its way though its call has ended, so the next delete needs a fence.
    needs_fence: AtomicBool,
    /// When a wait for an unreadable block last ran out. The next blocks are not waited for in turn.
    gave_up_reading: Mutex<Option<Instant>>,
    said_waiting: Mutex<Option<Instant>>,
}

#[derive(Clone, Copy)]
struct LastCheck {
    at: Instant,
    round_trip: Duration,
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
            last_check: Mutex::default(),
            // An earlier process may have left a write in flight.
            needs_fence: true.into(),
            gave_up_reading: Mutex::default(),
            said_waiting: Mutex::default(),
        }
    }

    pub fn host(&self) -> &dyn Host {
        &*self.host
    }

    /// The host's state, if it fits this owner's. Whatever writes, collects or rotates asks first.
    pub async fn ensure_current_owner(&self) -> Result<StoreInfo> {
        let info = self.checked(self.host.info()).await?;
        let skip = || {
            let count = rand::random_range(SEQUENCE_SKIP);
            self.catalog
                .write(move |change| change.skip_sequence(count))
        };
        self.has_skipped.get_or_try_init(skip).await?;
        Ok(info)
    }

    /// The same for a caller that would rather hear of trouble than wait it out.
    pub async fn probe(&self) -> Result<StoreInfo> {
        self.checked(self.host.probe()).await
    }

    /// [`Self::ensure_current_owner`], unless that has just passed.
    pub(super) async fn ensure_lately_current(&self) -> Result<()> {
        let last = *self.last_check.lock();
        match self.has_skipped.initialized()
            && last.is_some_and(|last| last.at.elapsed() < CHECK_LIFE)
        {
            true => Ok(()),
            false => self.ensure_current_owner().await.map(drop),
        }
    }

    /// About the time that a short call takes on an idle link.
    pub fn round_trip(&self) -> Duration {
        self.last_check
            .lock()
            .map_or(Duration::ZERO, |last| last.round_trip)
    }

    async fn checked(
        &self,
        info: impl Future<Output = Result<StoreInfo, HostError>>,
    ) -> Result<StoreInfo> {
        // This owner moves on during the call, so the floors are read before it and the ceilings after.
        let (epoch, confirmed) = (self.keyring.get().epoch(), self.catalog.confirmed());
        let sync_state = self.catalog.read(|view| view.sync_state())?;
        let asked = Instant::now();
        let info = info.await?;
        let took = asked.elapsed();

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
            return Err(BlockError::Outdated);
        }
        if info.sequence >= sync_state.changed {
            self.catalog.confirm(sync_state.changed);
        } else if info.sequence < confirmed && sync_state.rollback.is_none() {
            // On record before the next write raises the host's number and hides it.
            tracing::error!("{}", BlockError::HostWentBack);
            let rollback = Some(Rollback {
                noticed: Timestamp::now(),
            });
            self.catalog
                .write(move |change| {
                    change.update_sync_state(|sync_state| sync_state.rollback = rollback)
                })
                .await?;
        }

        let mut last = self.last_check.lock();
        // A queue or a handshake only ever adds to the time, so the estimate rises slowly.
        let round_trip = last.map_or(took, |last| took.min(last.round_trip * 17 / 16));
        *last = Some(LastCheck {
            at: Instant::now(),
            round_trip,
        });
        Ok(info)
    }

    /// Refuses while the host has gone back, or is of a release that knows only format 1.
    pub async fn ensure_keys_may_change(&self) -> Result<StoreInfo> {
        let info = self.ensure_current_owner().await?;
        self.ensure_no_rollback()?;
        ensure_host_is_upgraded(self.host(), &info).await?;
        Ok(info)
    }

    /// An admin's choice to go on with a host that has gone back.
    pub async fn accept_rollback(&self) -> Result<()> {
        self.catalog.forget_confirmed();
        let accept = self
            .catalog
            .write(|change| change.update_sync_state(|it| it.rollback = None));
        Ok(accept.await?)
    }

    fn ensure_no_rollback(&self) -> Result<()> {
        match self.catalog.read(|view| view.sync_state())?.rollback {
            Some(_) => Err(BlockError::HostWentBack),
            None => Ok(()),
        }
    }

    /// The bundle that follows the host's. None is made for a host that has gone back: its own may
    /// hold the only copy of a root.
    pub fn next_bundle(&self, keyring: &Keyring, host: &StoreInfo) -> Result<SealedBundle> {
        self.ensure_no_rollback()?;
        let findings = self.catalog.read(|view| {
            let (sync_state, failures) = (view.sync_state()?, view.failures()?);
            let counted = |key: keyroll_proto::ids::KeyRef| Some((key.id, *failures.get(&key.id)?));
            Ok(Findings {
                damage: view.damage_summary(DAMAGE_IN_BUNDLE)?,
                failures: keyring.keys.names().filter_map(counted).collect(),
                lifetime_failures: sync_state.lifetime_failures,
                allowed_failures: sync_state.allowed_failures,
                proven_time: view.proven_time()?.map(|time| time.proven),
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

/// Refuses a host that cannot keep a bundle of this format, and changes nothing on it.
pub async fn ensure_host_is_upgraded(host: &dyn Host, info: &StoreInfo) -> Result<()> {
    // No host installs a bundle of revision 0 over its own. Its reason tells its release.
    let header = BundleHeader {
        store: info.spec.id,
        key: info.key,
        revision: 0,
    };
    match host.set_bundle(SealedBundle::new(&header, &[])).await {
        Err(error) if error.is_refusal(Code::BadRequest) => Err(BlockError::HostTooOld),
        Err(error) if error.code() == Code::HostUnavailable => Err(error.into()),
        Ok(()) | Err(HostError::Refused(_)) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
