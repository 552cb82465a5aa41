//! Writes old blocks again: those near the update limit and, if an admin asks, those from the time
//! of parameter set 1. This is the only time that data passes through the owner in a rotation.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
};

use futures_util::{StreamExt, TryStreamExt, stream};
use keyroll_proto::{ids::BlockKind, limits::REFRESH_AGES, owner_api::RotationStep};

use super::{
    Rotator,
    waiting::{leave_for_next_time, through_outages},
};
use crate::{
    blocks::{BlockRecord, Holder, scrub::Walk},
    failure::joined,
    jobs::error::Result,
    objects::MAX_HEADS_READ,
};

const BLOCKS_PER_PAGE: usize = 1024;
const REWRITES_IN_FLIGHT: usize = 8;

/// A holder's id is random, so the objects of one day come due in different rotations.
fn is_worn(record: &BlockRecord, epoch: u64) -> bool {
    let spread =
        u128::from_le_bytes(record.holder.0) % u128::from(REFRESH_AGES.end - REFRESH_AGES.start);
    epoch.saturating_sub(record.block.written) >= REFRESH_AGES.start + spread as u64
}

/// Returns how many objects were written again.
pub async fn refresh(rotator: &Arc<Rotator>) -> Result<u64> {
    let keyring = rotator.keyring.get();
    let epoch = keyring.newest_epoch();
    let asked = keyring
        .pending
        .as_ref()
        .is_some_and(|it| it.plan.rewrite_set_1);
    let too_old = if asked {
        keyring.keys.end_of_set_1().min(epoch)
    } else {
        0
    };
    drop(keyring);
    let none_due_from = too_old.max((epoch + 1).saturating_sub(REFRESH_AGES.start));
    if rotator.blocks.count_written_before(none_due_from)? == 0 {
        return Ok(0);
    }

    rotator.control.enter(RotationStep::Refresh);
    let (mut refreshed, mut failed) = (0, HashSet::new());
    // Data first, since rewriting an object gives it a new head too.
    for kind in [BlockKind::Data, BlockKind::Head] {
        let mut walk = Walk::start(&rotator.blocks)?;
        while let Some(page) = walk.next(BLOCKS_PER_PAGE)? {
            let is_due = |record: &&BlockRecord| {
                record.block.name.kind == kind
                    && (record.block.written < too_old || is_worn(record, epoch))
                    && !failed.contains(&record.holder)
            };
            let due: BTreeSet<_> = page
                .iter()
                .filter(is_due)
                .map(|record| record.holder)
                .collect();
            refreshed += match kind {
                BlockKind::Data => rewrite_objects(rotator, due, &mut failed).await?,
                BlockKind::Head => rewrite_heads(rotator, due).await?,
            };
            rotator
                .control
                .update(|it| (it.blocks_done, it.blocks_total) = walk.progress());
        }
    }
    Ok(refreshed)
}

async fn rewrite_objects(
    rotator: &Arc<Rotator>,
    due: BTreeSet<Holder>,
    failed: &mut HashSet<Holder>,
) -> Result<u64> {
    let mut named = Vec::new();
    for holder in due {
        named.extend(rotator.objects.name_of(holder)?.map(|name| (holder, name)));
    }
    let rewrites = stream::iter(named).map(|(holder, name)| {
        let rotator = rotator.clone();
        let task = tokio::spawn(async move {
            let rewrite = || async { leave_for_next_time(rotator.objects.rewrite(&name).await) };
            through_outages(&rotator.control, rewrite).await
        });
        async move { joined(task).await?.map(|done| (holder, done)) }
    });
    let results: Vec<_> = rewrites
        .buffer_unordered(REWRITES_IN_FLIGHT)
        .try_collect()
        .await?;
    failed.extend(
        results
            .iter()
            .filter(|(_, done)| !done)
            .map(|(holder, _)| holder),
    );
    Ok(results.iter().filter(|(_, done)| *done).count() as u64)
}

async fn rewrite_heads(rotator: &Rotator, due: BTreeSet<Holder>) -> Result<u64> {
    let heads: Vec<_> = due.into_iter().map(Holder::as_head).collect();
    let mut refreshed = 0;
    for heads in heads.chunks(MAX_HEADS_READ) {
        let before = rotator.objects.count_in(heads)?;
        let repack = || async {
            leave_for_next_time(rotator.objects.repack(heads.to_vec()).await.map(drop))
        };
        if before > 0 {
            through_outages(&rotator.control, repack).await?;
        }
        refreshed += before.saturating_sub(rotator.objects.count_in(heads)?);
    }
    Ok(refreshed)
}
