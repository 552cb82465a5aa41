//! Rebuilds a lost owner from the kit and the host.

mod credentials;
mod kit;

use std::{path::Path, sync::Arc};

use keyroll_proto::{
    limits::{FAILURE_BUDGET, LIFETIME_FAILURE_CEILING, MAX_RECOVERY_FAILURES},
    owner_api::{DamagedObject, RotationProgress},
    problem::Code,
    tls::{ApiCertificate, Identity},
};
use keyroll_runtime::{crash, durable, lock::DirLock, ownership};
use serde::Serialize;

use self::kit::{connect, fetch_keys};
pub use self::{
    credentials::CredentialList,
    kit::{KitReport, StoreFound, check_kit, find_store},
};
use super::{
    context::{Jobs, Tuning},
    error::{JobError, Result},
    init,
    rotation::{self, Rotator},
};
use crate::{
    audit::{AuditLog, Event},
    blocks::{Allowance, BlockError, ensure_host_is_upgraded, scrub::Sweep},
    catalog::{Catalog, FailureCounts},
    clock::{ProvenTime, Timestamp},
    directory::{self, DirectoryError, RECOVERED_MARKER, RECOVERY_MARKER},
    failure::Failure,
    host::{Host, HttpHost},
    keys::{
        Keyring, Kit, Passphrase, Pending, RotationPlan, SharedKeyring,
        bundle::{Bundle, Findings},
    },
    objects::{AbsentHeads, ObjectError},
};

/// A host on a bucket answers `busy` to the first request of a later recovery.
const SET_OWNER_ATTEMPTS: u32 = 3;

#[derive(Clone, Debug, Default)]
pub struct RecoveryOptions {
    /// Host names or addresses for the API's certificate, besides the loopback ones.
    pub api_names: Vec<String>,
    /// Raises the failure budget while the heads are read.
    pub allowed_failures: Option<u32>,
    /// The credentials to bring back, as [`find_store`] has listed them.
    pub keep_credentials: Option<CredentialList>,
}

pub enum RecoveryEvent {
    Heads { opened: u64 },
    Rotating(RotationProgress),
}

#[derive(Debug, Serialize)]
pub struct RecoveryReport {
    pub found_epoch: u64,
    pub sealed_at: String,
    pub epoch: u64,
    pub objects: u64,
    pub bytes: u64,
    pub damaged: Vec<DamagedObject>,
    /// Older versions that the host held beside newer ones, by the names that they are kept under.
    pub set_aside: Vec<String>,
    /// The name under which sound blocks that belong to no object are kept.
    pub unclaimed: Option<String>,
    pub kept_credentials: Option<CredentialList>,
    pub kept_certificate: bool,
}

/// Fills `dir`, which must be empty or hold an interrupted recovery, locks the lost owner out, and rotates.
pub async fn recover(
    dir: &Path,
    host_url: &str,
    kit: &Kit,
    passphrase: &Passphrase,
    options: &RecoveryOptions,
    on_event: impl Fn(RecoveryEvent),
) -> Result<RecoveryReport> {
    let host_url = directory::parse_host_url(host_url)?;
    // A name that no certificate can have is refused before anything changes.
    ApiCertificate::generate(&options.api_names)?;
    require_vacant(dir)?;
    let host = connect(&host_url, kit)?;
    ensure_host_is_upgraded(&fetch_keys(&host, kit).await?.0)?;
    let _lock = claim(dir)?;
    // What an interrupted recovery has shown the host still counts.
    let earlier = Catalog::open(dir, kit.store()).and_then(|catalog| catalog.failure_counts());
    let earlier = earlier.unwrap_or_default();
    directory::clear(dir)?;

    // The lost owner may be running, so the keys that count are read once it is locked out.
    let identity = Identity::random();
    lock_out(&host, &identity).await?;
    let (
        info,
        Bundle {
            sealed_at,
            keys,
            history,
            findings,
            credentials,
        },
    ) = fetch_keys(&host, kit).await?;
    let approved = options.keep_credentials.as_ref();
    let (credentials, kept_certificate) =
        credentials::choose(credentials, approved, &options.api_names)?;
    let found_epoch = keys.current().name.epoch;
    let plan = RotationPlan::by("recover");
    let pending = keys.is_rotating().then(|| Pending {
        plan: plan.clone(),
        started: Timestamp::now(),
        identity: identity.clone(),
    });
    let keyring = Keyring {
        identity,
        pending,
        queued: Some(plan),
        history: history.clone(),
        api_tokens: credentials.api_tokens,
        s3_keys: credentials.s3_keys,
        ..Keyring::new(keys, kit.public(), credentials.api_certificate)
    };
    let file = init::write_files(dir, &host_url, &keyring, passphrase)?;
    let catalog = Catalog::open(dir, info.spec.id)?;
    let allowed = options
        .allowed_failures
        .map(|it| it.clamp(FAILURE_BUDGET, MAX_RECOVERY_FAILURES));
    let proven = findings.proven_time;
    let time = ProvenTime::at(proven.unwrap_or_else(|| sealed_at.min(Timestamp::now())));
    let allowance = inherit(&catalog, &findings, earlier, allowed, info.sequence, time).await?;
    let host = Arc::new(HttpHost::for_owner(&host_url, &keyring.identities())?);
    let jobs = Jobs::open(
        SharedKeyring::new(Some(file), keyring),
        catalog,
        host,
        Tuning::default(),
    )?;

    let on_heads = |opened| on_event(RecoveryEvent::Heads { opened });
    let set_aside = match jobs
        .objects
        .rebuild(findings.damage, allowance, on_heads)
        .await
    {
        Err(ObjectError::Blocks(BlockError::Tampering { .. } | BlockError::FailureCeiling(_))) => {
            return Err(JobError::RecoverySpoiled(allowed.unwrap_or(FAILURE_BUDGET)));
        }
        result => result?.set_aside,
    };
    jobs.blocks.clear_sound_unclaimed(Sweep::Follows).await?;
    jobs.blocks.budget().grant_overdraft();
    jobs.blocks.settle().await?;
    if let Err(error) = jobs.objects.rewrite_stale_heads(AbsentHeads::Retry).await {
        tracing::warn!("second copies of some objects are removed later: {error}");
    }
    durable::replace(&dir.join(RECOVERED_MARKER), b"")?;
    durable::remove(&dir.join(RECOVERY_MARKER))?;
    AuditLog::record_offline(
        dir,
        Event::Recovered {
            epoch: found_epoch,
            kept_credentials: approved.map(CredentialList::ids),
        },
    );
    crash::point("recover.catalog-rebuilt");

    let rotated = rotate(&jobs.rotator, |progress| {
        on_event(RecoveryEvent::Rotating(progress))
    })
    .await;
    for event in rotation::events_between(&history, &jobs.keyring.get().history) {
        AuditLog::record_offline(dir, event);
    }
    rotated.map_err(|error| {
        let detail = format!(
            "the owner is rebuilt and can be served, but its rotation has stopped: {error}"
        );
        JobError::refused(error.code(), detail)
    })?;
    // The rotation's bundle has the credentials already. This only puts that on record.
    jobs.bundle_credentials().await;
    jobs.close().await?;
    let totals = jobs.objects.totals()?;
    let damaged = rotation::damaged_objects(&jobs.objects)?;
    durable::remove(&dir.join(RECOVERED_MARKER))?;
    Ok(RecoveryReport {
        found_epoch,
        sealed_at: sealed_at.rfc3339(),
        epoch: jobs.keyring.get().epoch(),
        objects: totals.objects,
        bytes: totals.bytes,
        damaged,
        set_aside,
        unclaimed: jobs.objects.sound_unclaimed()?,
        kept_credentials: approved.cloned(),
        kept_certificate,
    })
}

async fn lock_out(host: &HttpHost, successor: &Identity) -> Result<()> {
    let mut attempts = 1;
    loop {
        match host.set_owner(successor.pin()).await {
            Err(error) if error.is_refusal(Code::Busy) && attempts < SET_OWNER_ATTEMPTS => {
                attempts += 1
            }
            result => break result?,
        }
    }
    crash::point("recover.owner-replaced");
    Ok(())
}

/// Starts the new catalog's counters where the lost owner's stood. Returns how far the recovery may
/// go: `allowed` failures, or the usual budget, beyond those of the lost owner.
async fn inherit(
    catalog: &Catalog,
    lost: &Findings,
    mut failures: FailureCounts,
    allowed: Option<u32>,
    sequence: u64,
    time: ProvenTime,
) -> Result<Allowance> {
    let spent = lost
        .failures
        .iter()
        .map(|(_, count)| *count)
        .max()
        .unwrap_or(0);
    failures.lifetime = lost.lifetime_failures.max(failures.lifetime);
    // Only an admin's own figure raises the ceiling, with room for the rotation that follows.
    let wanted = allowed.map(|allowed| {
        lost.lifetime_failures
            .saturating_add(allowed + FAILURE_BUDGET)
    });
    let ceiling = wanted
        .filter(|it| *it > LIFETIME_FAILURE_CEILING)
        .unwrap_or(0)
        .max(lost.allowed_failures);
    failures.by_key.extend(&lost.failures);
    catalog.inherit(failures, ceiling, sequence, time).await?;
    Ok(Allowance::Recovery(
        spent.saturating_add(allowed.unwrap_or(FAILURE_BUDGET)),
    ))
}

/// Succeeds if `dir` can take a recovery: it is empty, or holds an interrupted one.
pub fn require_vacant(dir: &Path) -> Result<()> {
    let is_interrupted = directory::has_marker(dir, RECOVERY_MARKER)?
        || directory::has_marker(dir, RECOVERED_MARKER)?;
    match is_interrupted || directory::entries(dir)?.is_empty() {
        true => Ok(()),
        false => Err(DirectoryError::NotEmpty(dir.into()).into()),
    }
}

fn claim(dir: &Path) -> Result<DirLock> {
    durable::create_dir(dir)?;
    let lock = DirLock::acquire(dir)?;
    require_vacant(dir)?;
    ownership::make_private(dir)?;
    // With no temporary file, which a crash would leave in a directory that has no marker yet.
    let marker = dir.join(RECOVERY_MARKER);
    std::fs::File::create(&marker).map_err(durable::at("create", &marker))?;
    durable::sync_dir(dir)?;
    crash::point("recover.marked");
    Ok(lock)
}

async fn rotate(rotator: &Arc<Rotator>, on_progress: impl Fn(RotationProgress)) -> Result<()> {
    let mut changes = rotator.control.subscribe();
    let show = async {
        while changes.changed().await.is_ok() {
            rotation::progress(rotator).map(&on_progress);
        }
        std::future::pending().await
    };
    tokio::select! {
        result = rotation::run_due(rotator) => result,
        never = show => never,
    }
}
