//! Looks at the catalog's blocks, in the host's records or by opening them, and marks the faulty.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use keyroll_crypto::SchemeKind;
use keyroll_proto::{host_api::BlockState, ids::BlockName, problem::Code};

use crate::{
    blocks::{ReadMode, Retry, cipher},
    catalog::BlockRecord,
    failure::joined,
    jobs::{context::Jobs, error::Result},
    records::{BlockRef, Fault},
};

const BLOCKS_IN_FLIGHT: usize = 8;
/// Blocks opened between two reports of progress.
pub const OPENING_PAGE_LEN: usize = 128;

/// What a look at a block showed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Finding {
    /// It is in order, under the key of this epoch.
    Sound { epoch: u64 },
    /// It has a fault that was not known.
    Faulty,
    /// It was known to be damaged, or nothing needs it any more.
    Skipped,
}

pub fn count_opened(findings: &[Finding]) -> u64 {
    let is_sound = |finding: &&Finding| matches!(finding, Finding::Sound { .. });
    findings.iter().filter(is_sound).count() as u64
}

/// Opens blocks side by side.
pub async fn open_blocks(
    jobs: &Arc<Jobs>,
    records: Vec<BlockRecord>,
    mode: ReadMode,
) -> Result<Vec<Finding>> {
    let tasks = stream::iter(records).map(|record| {
        let task = tokio::spawn(open_block(jobs.clone(), record, mode));
        async { joined(task).await? }
    });
    tasks.buffered(BLOCKS_IN_FLIGHT).try_collect().await
}

async fn open_block(jobs: Arc<Jobs>, record: BlockRecord, mode: ReadMode) -> Result<Finding> {
    if jobs.catalog.read(|view| view.damage(&record))?.is_some() {
        return Ok(Finding::Skipped);
    }
    let _room = jobs.blocks.memory().acquire().await;
    Ok(
        match jobs.blocks.reader().read(&record, mode).await?.sound() {
            Ok(opened) => Finding::Sound {
                epoch: opened.key.epoch,
            },
            Err(_) if is_needed(&jobs, &record)? => Finding::Faulty,
            Err(_) => Finding::Skipped,
        },
    )
}

fn is_needed(jobs: &Jobs, record: &BlockRecord) -> Result<bool> {
    let is_listed = jobs
        .catalog
        .read(|view| view.block(record.block.name))?
        .is_some();
    Ok(is_listed
        && jobs
            .blocks
            .collector()
            .dead(record.holder.as_content())?
            .is_none())
}

/// The host's record of each block, or `None` if it cannot read one of those records.
pub async fn locate(
    jobs: &Jobs,
    names: &[BlockName],
    retry: Retry,
) -> Result<Option<Vec<Option<BlockState>>>> {
    match jobs.call(retry, || jobs.host().locate(names)).await {
        Err(error) if error.code() == Code::Unreadable => Ok(None),
        states => Ok(Some(states?)),
    }
}

/// What the host's own record shows to be wrong with a block, and the epoch in which it is stuck.
pub fn fault_in(
    scheme: SchemeKind,
    block: &BlockRef,
    state: Option<&BlockState>,
    settled: u64,
) -> Option<(Fault, Option<u64>)> {
    // Until its first rotation ends, a store of parameter set 1 has blocks of both sets.
    let earlier = if scheme == SchemeKind::OneWay2 {
        SchemeKind::OneWay
    } else {
        scheme
    };
    let lengths = [scheme, earlier].map(|scheme| cipher::stored_len(scheme, block.len));
    match state {
        None => Some((Fault::Missing, None)),
        Some(state) if state.quarantined => Some((Fault::Quarantined, Some(state.epoch))),
        Some(state) if state.epoch < settled => Some((Fault::Outdated, Some(state.epoch))),
        Some(state) if !lengths.contains(&(state.stored_len as usize)) => {
            Some((Fault::Corrupt, None))
        }
        Some(_) => None,
    }
}

/// Asks the host for its record of each block. Where it cannot say, the blocks are opened instead.
pub async fn locate_blocks(
    jobs: &Arc<Jobs>,
    records: &[BlockRecord],
    mode: ReadMode,
) -> Result<Vec<Finding>> {
    let keyring = jobs.keyring.get();
    let (settled, scheme) = (keyring.epoch(), keyring.keys.spec().scheme().latest());
    drop(keyring);
    let names: Vec<_> = records.iter().map(|record| record.block.name).collect();
    let Some(states) = locate(jobs, &names, mode.retry).await? else {
        return open_blocks(jobs, records.to_vec(), mode).await;
    };
    let (mut findings, mut marks) = (Vec::new(), Vec::new());
    for (record, state) in records.iter().zip(states) {
        let Some((fault, left_in)) = fault_in(scheme, &record.block, state.as_ref(), settled)
        else {
            findings.extend(state.map(|state| Finding::Sound { epoch: state.epoch }));
            continue;
        };
        let known = jobs.catalog.read(|view| view.damage(record))?;
        // A known block keeps the verdict of its last read, which saw more than a record.
        let is_news =
            known.is_none_or(|known| left_in.is_some_and(|epoch| !known.epochs().contains(&epoch)));
        let is_news = is_news && is_needed(jobs, record)?;
        if is_news {
            tracing::warn!(block = %record.block.name, "{fault}");
            marks.push((record.block.name, fault, left_in));
        }
        findings.push(if is_news && known.is_none() {
            Finding::Faulty
        } else {
            Finding::Skipped
        });
    }
    if !marks.is_empty() {
        let marked = jobs.catalog.write(move |change| {
            let mut marks = marks.into_iter();
            marks.try_for_each(|(name, fault, left_in)| {
                change.mark_damaged(name, fault, settled, left_in)
            })
        });
        marked.await?;
    }
    Ok(findings)
}
