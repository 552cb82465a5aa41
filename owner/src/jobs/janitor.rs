//! The work that no request waits for: collecting, packing, and dropping what is no longer needed.

use std::{sync::Arc, time::Duration};

use keyroll_proto::limits::UPLOAD_LIFE;
use keyroll_runtime::crash;
use tokio::time::sleep;

use super::error::{JobError, Result};
use crate::{
    blocks::{BlockError, Blocks},
    clock::Timestamp,
    keys::{Keyring, SharedKeyring},
    objects::{AbsentHeads, Objects},
};

const PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const EXPIRY_PAUSE: Duration = Duration::from_secs(10);

/// It never returns.
pub async fn run(
    shared: &Arc<SharedKeyring>,
    blocks: &Blocks,
    objects: &Objects,
    pack_after: Duration,
) {
    tokio::join!(
        keep_tidy(shared, blocks, objects),
        keep_packing(objects, pack_after),
        keep_expiring(shared, objects)
    );
}

async fn keep_tidy(shared: &Arc<SharedKeyring>, blocks: &Blocks, objects: &Objects) {
    let mut pause = PAUSE;
    loop {
        match tidy(shared, blocks, objects).await {
            Ok(()) => {
                pause = PAUSE;
                blocks.until_gc_is_due().await;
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

async fn keep_packing(objects: &Objects, pack_after: Duration) {
    loop {
        sleep(pack_after).await;
        let packed = async {
            objects.rewrite_stale_heads(AbsentHeads::Retry).await?;
            objects.pack().await
        };
        if let Err(error) = packed.await {
            tracing::warn!("small objects are packed later: {error}");
        }
    }
}

async fn keep_expiring(shared: &Arc<SharedKeyring>, objects: &Objects) {
    loop {
        let lapsed = shared.lapse_expired().await.map_err(JobError::from);
        let aborted = objects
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

pub(super) async fn tidy(
    shared: &Arc<SharedKeyring>,
    blocks: &Blocks,
    objects: &Objects,
) -> Result<()> {
    blocks.collect().await?;
    objects.uploads().finish_joins().await?;
    objects.rewrite_stale_heads(AbsentHeads::Skip).await?;
    match renew_bundle(shared, blocks).await {
        // Both last until an admin acts, and `status` or `rotate` tells of them.
        Err(JobError::Blocks(BlockError::HostWentBack | BlockError::HostTooOld)) => Ok(()),
        result => result,
    }
}

/// Drops the retained keys that no block needs, and brings the host's bundle up to date. A rotation
/// under way does both when it finishes.
async fn renew_bundle(shared: &Arc<SharedKeyring>, blocks: &Blocks) -> Result<()> {
    let _guard = shared.lock_key_changes().await;
    let mut keyring = Keyring::clone(&shared.get());
    let (needed, changes) = (blocks.needed_keys()?, blocks.unbundled_changes()?);
    let now = Timestamp::now();
    let has_dropped = keyring.release_keys(&needed, now);
    if keyring.pending.is_some() || !(has_dropped || changes > 0) {
        return Ok(());
    }
    blocks.link().ensure_keys_may_change().await?;
    // The host must not be left with a head whose key is gone.
    blocks.settle_with_new_number().await?;
    let host = blocks.link().ensure_keys_may_change().await?;
    blocks
        .link()
        .host()
        .set_bundle(host.guard(), blocks.link().next_bundle(&keyring, &host)?)
        .await?;
    crash::point("prune.bundle-stored");
    if has_dropped {
        shared
            .edit(move |keyring| keyring.release_keys(&needed, now))
            .await?;
    }
    if changes > 0 {
        blocks.note_bundled(changes).await?;
    }
    Ok(())
}
