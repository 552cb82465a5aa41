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
    control::Control,
    error::{JobError, Result},
};
use crate::{
    blocks::{Allowance, BlockError, Blocks},
    failure::Failure,
    host::Host,
    keys::SharedKeyring,
    objects::{AbsentHeads, Objects},
};

/// What a rotation works on: it changes the keys, checks the blocks and rewrites objects.
pub struct Rotator {
    pub(super) keyring: Arc<SharedKeyring>,
    pub(super) blocks: Arc<Blocks>,
    pub(super) objects: Arc<Objects>,
    pub(super) control: Control,
}

impl Rotator {
    fn host(&self) -> &dyn Host {
        self.blocks.link().host()
    }
}

/// Runs each rotation that is asked for, for as long as the daemon lives.
pub async fn drive(rotator: &Arc<Rotator>) {
    loop {
        if let Err(error) = run_due(rotator).await {
            tracing::error!("the rotation has stopped: {error}");
            rotator.control.fail(error.problem());
        }
        tokio::select! {
            () = rotator.control.asked() => {}
            // A rotation that has stopped before step 2 holds up all writes, so each tries it again.
            () = rotator.blocks.until_a_write_waits() => {
                rotator.control.update(|progress| progress.failed = None);
            }
        }
    }
}

/// Runs the pending rotation and the queued one, and waits out whatever will pass.
pub async fn run_due(rotator: &Arc<Rotator>) -> Result<()> {
    let mut pause = Pause::default();
    while rotator.keyring.get().is_rotation_due() {
        match rotate(rotator).await {
            Ok(()) => pause = Pause::default(),
            Err(error) if error.is_passing() => pause.wait_out(&rotator.control, error).await,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

async fn rotate(rotator: &Arc<Rotator>) -> Result<()> {
    prepare(rotator).await?;
    begin::begin(&rotator.blocks, &rotator.keyring, &rotator.control).await?;
    sweep::have_swept(rotator).await?;
    loop {
        let amendments = rotator.control.amendments();
        let epoch = rotator.keyring.get().newest_epoch();
        let verified = check::verify(rotator).await?;
        waiting::through_outages(&rotator.control, || {
            salvage::salvage(&rotator.blocks, &rotator.objects, &rotator.control, epoch)
        })
        .await?;
        let refreshed = refresh::refresh(rotator).await?;
        rotator.control.enter(RotationStep::Finish);
        waiting::through_outages(&rotator.control, || clean_up(rotator)).await?;
        let guard = rotator.keyring.lock_key_changes().await;
        // An admin who joined meanwhile may have asked for more than was done.
        if amendments == rotator.control.amendments() {
            return finish::finish(rotator, &guard, verified, refreshed).await;
        }
    }
}

/// Removes what is deleted or replaced, so that it gets no new key and keeps no old one.
async fn clean_up(rotator: &Rotator) -> Result<()> {
    let rewritten = rotator
        .objects
        .rewrite_stale_heads(AbsentHeads::Retry)
        .await;
    waiting::leave_for_next_time(rewritten)?;
    Ok(rotator.blocks.collect().await?)
}

/// Step 1: makes the queued order the pending one, with its key, root and identity.
async fn prepare(rotator: &Rotator) -> Result<()> {
    if rotator.keyring.get().pending.is_some() {
        return Ok(());
    }
    rotator.blocks.link().ensure_keys_may_change().await?;
    // Now, while the ciphertexts that have failed are unchanged, another look at them costs nothing.
    salvage::confirm_losses(
        &rotator.blocks,
        &rotator.objects,
        &rotator.control,
        Allowance::Rotation,
    )
    .await?;
    clean_up(rotator).await?;

    let _guard = rotator.keyring.lock_key_changes().await;
    clear_the_way(rotator).await?;
    let _barrier = rotator.blocks.hold_writes().await;
    let prepared = rotator
        .keyring
        .edit(|keyring| keyring.queued.take().map(|plan| keyring.prepare(plan)));
    prepared.await?;
    crash::point("rotate.prepared");
    let epoch = rotator.keyring.get().newest_epoch();
    tracing::info!(epoch, "a rotation is prepared");
    Ok(())
}

/// Writes wait from step 1 until step 2, so whatever would hold up step 2 is dealt with first.
async fn clear_the_way(rotator: &Rotator) -> Result<()> {
    let link = rotator.blocks.link();
    let host = link.ensure_current_owner().await?;
    let wait = |detail| Err(JobError::refused(Code::Busy, detail));
    if host.backup_running {
        return wait("a backup of the host is being taken: the rotation starts when it ends");
    }
    // A host that is in a rotation which this owner has ended is a backup from that time.
    match host.rotation.as_ref().map(|rotation| &rotation.phase) {
        None => Ok(()),
        Some(SweepPhase::Swept) => {
            let bundle = link.next_bundle(&rotator.keyring.get(), &host)?;
            Ok(rotator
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
