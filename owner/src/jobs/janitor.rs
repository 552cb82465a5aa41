//! The work that no request waits for: collecting, packing, and dropping what is no longer needed.

use std::time::Duration;

use keyroll_proto::{ids::BlockId, limits::UPLOAD_LIFE};
use keyroll_runtime::crash;
use tokio::time::sleep;

use super::{
    context::Jobs,
    error::{JobError, Result},
};
use crate::{
    blocks::BlockError,
    catalog::{CatalogError, Holder, Snapshot},
    clock::Timestamp,
    keys::Keyring,
    objects::MAX_HEADS_READ,
    records::Fault,
};

const PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const EXPIRY_PAUSE: Duration = Duration::from_secs(10);
/// Each pass joins up to [`MAX_HEADS_READ`] heads into one, so this many fill a pack with the smallest.
const PACKING_PASSES: usize = 3;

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
            rewrite_stale_heads(jobs, Recheck::Absent).await?;
            pack(jobs).await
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
    rewrite_stale_heads(jobs, Recheck::None).await?;
    match renew_bundle(jobs).await {
        // Both last until an admin acts, and `status` or `rotate` tells of them.
        Err(JobError::Blocks(BlockError::HostWentBack | BlockError::HostTooOld)) => Ok(()),
        result => result,
    }
}

/// Which of the heads that are marked as faulty to try all the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Recheck {
    None,
    /// Those that were missing or unreadable, and may be back.
    Absent,
}

type HeadList = fn(&Snapshot, Option<BlockId>, usize) -> Result<Vec<BlockId>, CatalogError>;

/// As many heads of a list as one round can read.
fn next_heads(
    jobs: &Jobs,
    list: HeadList,
    recheck: Recheck,
    last: &mut Option<BlockId>,
) -> Result<Vec<BlockId>> {
    Ok(jobs.catalog.read(|view| {
        let mut heads = Vec::new();
        // A host that has gone back stays as it is, as far as it can, until an admin has chosen.
        while heads.len() < MAX_HEADS_READ
            && view.sync_state()?.rollback.is_none()
            && let Some(id) = list(view, *last, 1)?.pop()
        {
            *last = Some(id);
            let may_be_back = |fault| {
                recheck == Recheck::Absent && matches!(fault, Fault::Missing | Fault::Unreadable)
            };
            if view.fault_of(Holder::of_head(id))?.is_none_or(may_be_back) {
                heads.push(id);
            }
        }
        Ok(heads)
    })?)
}

/// Writes again the heads that hold entries which the catalog no longer has.
pub(super) async fn rewrite_stale_heads(jobs: &Jobs, recheck: Recheck) -> Result<()> {
    let mut last = None;
    loop {
        let heads = next_heads(jobs, Snapshot::stale_heads, recheck, &mut last)?;
        if heads.is_empty() {
            return Ok(());
        }
        jobs.objects.repack(heads).await?;
    }
}

/// Joins the small heads into packs.
pub(super) async fn pack(jobs: &Jobs) -> Result<()> {
    for _ in 0..PACKING_PASSES {
        let mut last = None;
        loop {
            let heads = next_heads(jobs, Snapshot::loose_heads, Recheck::None, &mut last)?;
            if heads.len() < 2 {
                break;
            }
            jobs.objects.repack(heads).await?;
            crash::point("pack.packed");
        }
    }
    jobs.blocks.wake_janitor();
    Ok(())
}

/// Drops the retained keys that no block needs, and brings the host's bundle up to date. A rotation
/// under way does both when it finishes.
async fn renew_bundle(jobs: &Jobs) -> Result<()> {
    let _guard = jobs.lock_key_changes().await;
    let mut keyring = Keyring::clone(&jobs.keyring.get());
    let (needed, changes) = jobs
        .catalog
        .read(|view| Ok((view.needed()?, view.sync_state()?.bundle_changes)))?;
    let now = Timestamp::now();
    let has_dropped = keyring.release_keys(&needed, now);
    if keyring.pending.is_some() || !(has_dropped || changes > 0) {
        return Ok(());
    }
    // The host must not be left with a head whose key is gone.
    jobs.blocks.collector().settle().await?;
    let host = jobs.blocks.link().ensure_keys_may_change().await?;
    jobs.host()
        .set_bundle(jobs.blocks.link().next_bundle(&keyring, &host)?)
        .await?;
    crash::point("prune.bundle-stored");
    if has_dropped {
        jobs.keyring
            .edit(move |keyring| keyring.release_keys(&needed, now))
            .await?;
    }
    if changes > 0 {
        let published = jobs.catalog.write(move |change| {
            change.update_sync_state(|it| {
                it.bundle_changes = it.bundle_changes.saturating_sub(changes)
            })
        });
        published.await?;
    }
    Ok(())
}
