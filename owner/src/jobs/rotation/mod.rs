//! Rotation, by the steps of `docs/design/owner.md`. One task drives it, and each step can be
//! repeated.

mod begin;
mod check;
mod finish;
mod refresh;
mod report;
mod request;
mod salvage;
mod sweep;
mod trial;
mod waiting;

use std::sync::Arc;

use keyroll_proto::{
    host_api::{Finish, SweepPhase},
    owner_api::RotationStep,
    problem::Code,
};
use keyroll_runtime::crash;

use self::waiting::Pause;
pub use self::{
    report::{damaged_objects, events_between, keep_audit, progress, report},
    request::{request, request_unattended},
};
use super::{
    context::Jobs,
    error::{JobError, Result},
};
use crate::{
    blocks::{Allowance, BlockError},
    failure::Failure,
    objects::AbsentHeads,
};

/// Runs each rotation that is asked for, for as long as the daemon lives.
pub async fn drive(jobs: &Arc<Jobs>) {
    loop {
        if let Err(error) = run_due(jobs).await {
            tracing::error!("the rotation has stopped: {error}");
            jobs.control.fail(error.problem());
        }
        tokio::select! {
            () = jobs.control.asked() => {}
            // A rotation that has stopped before step 2 holds up all writes, so each tries it again.
            () = jobs.blocks.writer().until_a_write_waits() => {
                jobs.control.update(|progress| progress.failed = None);
            }
        }
    }
}

/// Runs the pending rotation and the queued one, and waits out whatever will pass.
pub async fn run_due(jobs: &Arc<Jobs>) -> Result<()> {
    let mut pause = Pause::default();
    while jobs.keyring.get().is_rotation_due() {
        match rotate(jobs).await {
            Ok(()) => pause = Pause::default(),
            Err(error) if error.is_passing() => pause.wait_out(&jobs.control, error).await,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

async fn rotate(jobs: &Arc<Jobs>) -> Result<()> {
    prepare(jobs).await?;
    begin::begin(&jobs.blocks, &jobs.keyring, &jobs.control).await?;
    sweep::have_swept(jobs).await?;
    loop {
        let amendments = jobs.control.amendments();
        let epoch = jobs.keyring.get().newest_epoch();
        let verified = check::verify(jobs).await?;
        waiting::through_outages(&jobs.control, || {
            salvage::salvage(&jobs.blocks, &jobs.objects, &jobs.control, epoch)
        })
        .await?;
        let refreshed = refresh::refresh(jobs).await?;
        jobs.control.enter(RotationStep::Finish);
        waiting::through_outages(&jobs.control, || clean_up(jobs)).await?;
        let guard = jobs.keyring.lock_key_changes().await;
        // An admin who joined meanwhile may have asked for more than was done.
        if amendments == jobs.control.amendments() {
            return finish::finish(jobs, &guard, verified, refreshed).await;
        }
    }
}

/// Removes what is deleted or replaced, so that it gets no new key and keeps no old one.
async fn clean_up(jobs: &Jobs) -> Result<()> {
    let rewritten = jobs.objects.rewrite_stale_heads(AbsentHeads::Retry).await;
    waiting::leave_for_next_time(rewritten)?;
    Ok(jobs.blocks.collector().collect().await?)
}

/// Step 1: makes the queued order the pending one, with its key, root and identity.
async fn prepare(jobs: &Jobs) -> Result<()> {
    if jobs.keyring.get().pending.is_some() {
        return Ok(());
    }
    jobs.blocks.link().ensure_keys_may_change().await?;
    // Now, while the ciphertexts that have failed are unchanged, another look at them costs nothing.
    salvage::confirm_losses(
        &jobs.blocks,
        &jobs.objects,
        &jobs.control,
        Allowance::Rotation,
    )
    .await?;
    clean_up(jobs).await?;

    let _guard = jobs.keyring.lock_key_changes().await;
    clear_the_way(jobs).await?;
    let _barrier = jobs.blocks.writer().hold_writes().await;
    let prepared = jobs
        .keyring
        .edit(|keyring| keyring.queued.take().map(|plan| keyring.prepare(plan)));
    prepared.await?;
    crash::point("rotate.prepared");
    let epoch = jobs.keyring.get().newest_epoch();
    tracing::info!(epoch, "a rotation is prepared");
    Ok(())
}

/// Writes wait from step 1 until step 2, so whatever would hold up step 2 is dealt with first.
async fn clear_the_way(jobs: &Jobs) -> Result<()> {
    let link = jobs.blocks.link();
    let host = link.ensure_current_owner().await?;
    let wait = |detail| Err(JobError::refused(Code::Busy, detail));
    if host.backup_running {
        return wait("a backup of the host is being taken: the rotation starts when it ends");
    }
    // A host that is in a rotation which this owner has ended is a backup from that time.
    match host.rotation.as_ref().map(|rotation| &rotation.phase) {
        None => Ok(()),
        Some(SweepPhase::Swept) => {
            let bundle = link.next_bundle(&jobs.keyring.get(), &host)?;
            Ok(jobs
                .host()
                .finish(
                    host.guard(),
                    &Finish {
                        key: host.key,
                        bundle,
                    },
                )
                .await?)
        }
        Some(SweepPhase::AwaitingTrial) => {
            let owner = host.key.epoch;
            Err(BlockError::HostBehind {
                host: owner.saturating_sub(1),
                owner,
            }
            .into())
        }
        Some(_) => wait("the host is still sweeping for the previous rotation"),
    }
}
