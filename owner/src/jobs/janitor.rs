//! The work that no request waits for: collecting, packing, and dropping what is no longer needed.

use std::time::Duration;

use keyroll_proto::limits::UPLOAD_LIFE;
use keyroll_runtime::crash;
use tokio::time::sleep;

use super::{
    context::Jobs,
    error::{JobError, Result},
};
use crate::{blocks::BlockError, clock::Timestamp, keys::Keyring, objects::AbsentHeads};

const PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const EXPIRY_PAUSE: Duration = Duration::from_secs(10);

/// It never returns.
pub async fn run(jobs: &Jobs) {
    tokio::join!(keep_tidy(jobs), keep_packing(jobs), keep_expiring(jobs));
}

async fn keep_tidy(jobs: &Jobs) {
    let mut pause = PAUSE;
    loop {
        match tidy(jobs).await {
            Ok(()) => {
                pause = PAUSE;
                jobs.blocks.until_gc_is_due().await;
            }
            Err(error) => {
                if pause == PAUSE {
                    tracing::warn!("the clean-up has to wait: {error}");
                }
                pause = LONGEST_PAUSE.min(pause * 2);
            }
        }
        sleep(pause).await;
    }
}

async fn keep_packing(jobs: &Jobs) {
    loop {
        sleep(jobs.tuning.pack_after).await;
        let packed = async {
            jobs.objects.rewrite_stale_heads(AbsentHeads::Retry).await?;
            jobs.objects.pack().await
        };
        if let Err(error) = packed.await {
            tracing::warn!("small objects are packed later: {error}");
        }
    }
}

async fn keep_expiring(jobs: &Jobs) {
    loop {
        let lapsed = jobs.keyring.lapse_expired().await.map_err(JobError::from);
        let aborted = jobs
            .objects
            .uploads()
            .expire(UPLOAD_LIFE)
            .await
            .map_err(JobError::from);
        if let Err(error) = lapsed.and(aborted) {
            tracing::debug!("an expiry is recorded later: {error}");
        }
        sleep(EXPIRY_PAUSE).await;
    }
}

pub(super) async fn tidy(jobs: &Jobs) -> Result<()> {
    jobs.blocks.collector().collect().await?;
    jobs.objects.uploads().finish_joins().await?;
    jobs.objects.rewrite_stale_heads(AbsentHeads::Skip).await?;
    match renew_bundle(jobs).await {
        // Both last until an admin acts, and `status` or `rotate` tells of them.
        Err(JobError::Blocks(BlockError::HostWentBack | BlockError::HostTooOld)) => Ok(()),
        result => result,
    }
}

/// Drops the retained keys that no block needs, and brings the host's bundle up to date. A rotation
/// under way does both when it finishes.
async fn renew_bundle(jobs: &Jobs) -> Result<()> {
    let _guard = jobs.keyring.lock_key_changes().await;
    let mut keyring = Keyring::clone(&jobs.keyring.get());
    let (needed, changes) = (jobs.blocks.needed_keys()?, jobs.blocks.unbundled_changes()?);
    let now = Timestamp::now();
    let has_dropped = keyring.release_keys(&needed, now);
    if keyring.pending.is_some() || !(has_dropped || changes > 0) {
        return Ok(());
    }
    jobs.blocks.link().ensure_keys_may_change().await?;
    // The host must not be left with a head whose key is gone.
    jobs.blocks.collector().settle_with_new_number().await?;
    let host = jobs.blocks.link().ensure_keys_may_change().await?;
    jobs.host()
        .set_bundle(
            host.guard(),
            jobs.blocks.link().next_bundle(&keyring, &host)?,
        )
        .await?;
    crash::point("prune.bundle-stored");
    if has_dropped {
        jobs.keyring
            .edit(move |keyring| keyring.release_keys(&needed, now))
            .await?;
    }
    if changes > 0 {
        jobs.blocks.note_bundled(changes).await?;
    }
    Ok(())
}
