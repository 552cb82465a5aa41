//! Steps 3 and 4, as the owner sees them: approves a token that passes its trial, then waits.

use std::{sync::Arc, time::Duration};

use keyroll_proto::{
    host_api::{Guard, RotationInfo, SweepPhase},
    owner_api::RotationStep,
    problem::{Code, Problem},
};
use keyroll_runtime::crash;
use tokio::time::{Instant, sleep_until};

use super::{Rotator, begin, trial};
use crate::{
    host::quoted,
    jobs::error::{JobError, Result},
};

const POLL: Duration = Duration::from_millis(250);
/// Bounds the trials that a host can draw out of one attempt by forgetting their results.
const MAX_TRIALS: u32 = 4;

/// Returns when the host says that nothing is left to sweep.
pub async fn have_swept(rotator: &Arc<Rotator>) -> Result<()> {
    let (mut trials, mut failed_before) = (0, false);
    loop {
        let host = rotator.blocks.link().ensure_current_owner().await?;
        if host.key != rotator.keyring.get().keys.newest().name {
            // The host has gone back to before the rotation began. The next attempt begins again.
            drop(rotator.blocks.hold_writes().await);
            return Err(JobError::refused(
                Code::Busy,
                "the host has lost the token, and gets it again",
            ));
        }
        // With no rotation the host has finished it, and this owner stopped before it could.
        let Some(rotation) = &host.rotation else {
            return Ok(());
        };
        if rotation.phase == SweepPhase::AwaitingTrial {
            trials += 1;
            if trials > MAX_TRIALS {
                return Err(JobError::host_fault("it keeps asking for trials"));
            }
            rotator.control.enter(RotationStep::Try);
            if !trial::passes(rotator, rotation.token, failed_before).await? {
                if std::mem::replace(&mut failed_before, true) {
                    return Err(JobError::TrialFailed);
                }
                tracing::warn!("the token failed its trial, and is replaced");
                begin::send_token(rotator.blocks.link(), &rotator.keyring).await?;
                continue;
            }
            crash::point("rotate.tried");
        }
        // For a sweep that has started, this has the host look again for blocks that it missed.
        match rotator.host().sweep(host.guard(), rotation.token).await {
            // A Finish that seemed lost has reached the host since it was asked.
            Err(error)
                if error.is_refusal(Code::Conflict)
                    && rotator
                        .blocks
                        .link()
                        .ensure_current_owner()
                        .await?
                        .rotation
                        .is_none() =>
            {
                return Ok(());
            }
            result => result?,
        }
        let began = Instant::now();
        if follow(rotator, host.guard()).await? {
            crash::point("rotate.swept");
            return Ok(());
        }
        sleep_until(began + POLL).await;
    }
}

/// Returns whether the sweep has ended, and not gone back to a trial.
async fn follow(rotator: &Rotator, guard: Guard) -> Result<bool> {
    rotator.control.enter(RotationStep::Sweep);
    loop {
        let asked = Instant::now();
        let Some(RotationInfo {
            token,
            phase,
            blocks_done,
            blocks_total,
            bytes_done,
            bytes_total,
            ..
        }) = rotator.host().follow(POLL).await?
        else {
            return Ok(false);
        };
        rotator.control.update(|progress| {
            (progress.blocks_done, progress.blocks_total) = (blocks_done, blocks_total);
            (progress.bytes_done, progress.bytes_total) = (bytes_done, bytes_total);
        });
        match phase {
            SweepPhase::Swept => return Ok(true),
            SweepPhase::AwaitingTrial => return Ok(false),
            SweepPhase::Sweeping => rotator.control.update(|progress| progress.waiting = None),
            SweepPhase::Stalled { reason } => {
                rotator.control.wait_for(stall(&reason));
                if rotator
                    .control
                    .may_set_aside(rotator.keyring.get().newest_epoch())
                {
                    rotator.host().set_aside(guard, token).await?;
                    sleep_until(asked + POLL).await;
                }
            }
        }
        // In case the host answers at once.
        sleep_until(asked + POLL / 10).await;
    }
}

fn stall(reason: &str) -> Problem {
    let detail = format!("the host's sweep has stalled: {}", quoted(reason));
    match reason.contains("disk is full") {
        true => Problem::new(Code::DiskFull, detail),
        false => Problem::new(Code::HostUnavailable, detail),
    }
}
