//! How the store stands, for `status`, the metrics and the check of readiness.

use keyroll_proto::owner_api::{HostStatus, Status};

use super::{context::Jobs, error::Result, rotation, schedule::Schedule};
use crate::{blocks::BlockError, clock::Timestamp, failure::Failure, host::quoted};

/// Succeeds if the host can be used. It does not wait for one that is away.
pub async fn probe_host(jobs: &Jobs) -> Result<()> {
    Ok(jobs.blocks.link().probe().await.map(drop)?)
}

pub async fn read(jobs: &Jobs, schedule: &Schedule) -> Result<Status> {
    let host = jobs.blocks.link().probe().await;
    let (rotation, keyring) = (rotation::progress(&jobs.rotator), jobs.keyring.get());
    let (keys, budget) = (&keyring.keys, jobs.blocks.budget());
    let scheme = keys.spec().scheme();
    let totals = jobs.objects.totals()?;
    Ok(Status {
        epoch: keyring.epoch(),
        scheme: scheme.to_string(),
        parameter_set: scheme.parameter_set(),
        set_1_blocks: jobs.blocks.count_written_before(keys.end_of_set_1())?,
        objects: totals.objects,
        blocks: totals.blocks,
        bytes: totals.bytes,
        rotation,
        last_rotation: keyring.history.last().map(|past| past.finished.rfc3339()),
        next_rotation: schedule.due(&keyring).map(Timestamp::rfc3339),
        damaged_objects: jobs.objects.count_damaged()?,
        retained_keys: keys.retained_count() as u64,
        failures: budget.failures(keys.newest().name),
        tampering: [keys.current(), keys.newest()]
            .iter()
            .any(|key| budget.ensure_unspent(key.name).is_err()),
        lifetime_failures: budget.lifetime_failures(),
        lifetime_failure_ceiling: budget.lifetime_ceiling(),
        host_went_back: jobs.blocks.link().has_rollback()?
            || matches!(host, Err(BlockError::HostBehind { .. })),
        credentials_pending: !keyring.is_bundled(host.as_ref().ok().map(|it| it.bundle_revision)),
        clock: Some(jobs.timekeeper().clock().status()),
        vector_path: keyroll_crypto::vector_path().into(),
        host: HostStatus {
            url: jobs.host().url().into(),
            down: jobs.host().hosts_down(),
            problem: host.as_ref().err().map(Failure::problem),
            vector_path: host.as_ref().ok().map(|host| quoted(&host.vector_path)),
            free_bytes: host.as_ref().ok().and_then(|host| host.free_bytes),
            sweep_needs_bytes: host.as_ref().map_or(0, |host| host.sweep_needs_bytes),
        },
        // The API adds what it knows of the owner itself, and then the verdict.
        ..Status::default()
    })
}
