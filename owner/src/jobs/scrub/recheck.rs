//! Reads marked blocks again: to lift the marks of mended ones, and before any is given up.

use futures_util::{StreamExt, TryStreamExt, stream};
use keyroll_proto::{host_api::BlockState, ids::BlockName, problem::Code};

use super::inspect::locate;
use crate::{
    blocks::{Allowance, ReadMode, Retry},
    catalog::Holder,
    failure::Failure,
    jobs::{context::Jobs, error::Result},
    records::{Damage, Fault},
};

const PAGE_LEN: usize = 256;
const BLOCKS_IN_FLIGHT: usize = 8;

/// What another read of a marked block showed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    /// It is like any other block again.
    Healed,
    /// It opens, and keeps its mark because it needs an old key.
    Stranded,
    /// The host has no such block, or its bytes are wrong.
    StillFaulty,
    /// Nothing was learnt: the host could not read it, or the budget allowed no look.
    Unknown,
}

/// Every marked block, a page at a time.
#[derive(Default)]
struct DamageMarks {
    last: Option<(Holder, BlockName)>,
}

impl DamageMarks {
    fn next(&mut self, jobs: &Jobs) -> Result<Option<Vec<(Holder, BlockName, Damage)>>> {
        let page = jobs
            .catalog
            .read(|view| view.damage_marks_after(self.last, PAGE_LEN))?;
        self.last = page.last().map(|&(holder, name, _)| (holder, name));
        Ok(self.last.map(|_| page))
    }
}

async fn states_of(
    jobs: &Jobs,
    page: &[(Holder, BlockName, Damage)],
) -> Result<Vec<Option<BlockState>>> {
    let names: Vec<_> = page.iter().map(|(_, name, _)| *name).collect();
    let states = match names.is_empty() {
        true => None,
        false => locate(jobs, &names, Retry::UntilTimeout).await?,
    };
    Ok(states.unwrap_or_else(|| vec![None; names.len()]))
}

/// A block that stays marked is still swept with the others, and its mark must name its present key.
async fn follow_sweeps(
    jobs: &Jobs,
    page: &[(Holder, BlockName, Damage)],
    states: &[Option<BlockState>],
) -> Result<()> {
    let newest = jobs.keyring.get().newest_epoch();
    let is_swept = |state: &BlockState, damage: &Damage| {
        !state.quarantined && state.epoch == newest && damage.left_in < newest
    };
    let swept = page
        .iter()
        .zip(states)
        .filter(|((.., damage), state)| state.is_some_and(|it| is_swept(&it, damage)));
    let names: Vec<_> = swept.map(|((_, name, _), _)| *name).collect();
    if !names.is_empty() {
        let followed = jobs.catalog.write(move |change| {
            names
                .into_iter()
                .try_for_each(|name| change.follow_sweep(name, newest))
        });
        followed.await?;
    }
    Ok(())
}

/// Has another look at every marked block. Returns how many opened and stay marked: the mended
/// ones are like any other block again, and count with those.
///
/// Unclaimed blocks are left to [`crate::jobs::reclaim`]. A block that did not open is tried only if `retry_unopenable`, and never spends the last of a key.
pub async fn recheck_damaged(
    jobs: &Jobs,
    allowance: Allowance,
    retry_unopenable: bool,
) -> Result<u64> {
    let (mut marks, mut opened) = (DamageMarks::default(), 0);
    while let Some(page) = marks.next(jobs)? {
        let states = states_of(jobs, &page).await?;
        follow_sweeps(jobs, &page, &states).await?;
        let looks = page
            .into_iter()
            .zip(states)
            .filter_map(|((_, name, damage), state)| {
                let allowance = match damage.fault {
                    Fault::Unclaimed => return None,
                    Fault::Unopenable => retry_unopenable.then_some(Allowance::Recheck)?,
                    _ => allowance,
                };
                Some(recheck(jobs, name, state, allowance))
            });
        let looks = stream::iter(looks.collect::<Vec<_>>()).buffered(BLOCKS_IN_FLIGHT);
        let verdicts: Vec<_> = looks.try_collect().await?;
        opened += verdicts
            .into_iter()
            .filter(|it| *it == Verdict::Stranded)
            .count() as u64;
    }
    jobs.blocks.wake_janitor();
    Ok(opened)
}

/// Reads the blocks that an admin has given up, until one of each holder is seen to be faulty still.
/// Nothing is discarded on a mark alone, since its block may have been put right.
pub async fn confirm_given_up(jobs: &Jobs, allowance: Allowance) -> Result<()> {
    let (mut marks, mut confirmed) = (DamageMarks::default(), None);
    while let Some(mut page) = marks.next(jobs)? {
        page.retain(|(.., damage)| damage.given_up && damage.fault != Fault::Unclaimed);
        let states = states_of(jobs, &page).await?;
        for ((holder, name, _), state) in page.into_iter().zip(states) {
            if confirmed == Some(holder) {
                continue;
            }
            match recheck(jobs, name, state, allowance).await? {
                Verdict::StillFaulty => {
                    confirmed = Some(holder);
                    jobs.control.set_confirmed_lost(holder, true);
                }
                Verdict::Healed | Verdict::Stranded => {
                    jobs.control.set_confirmed_lost(holder, false)
                }
                Verdict::Unknown => {}
            }
        }
    }
    Ok(())
}

async fn recheck(
    jobs: &Jobs,
    name: BlockName,
    state: Option<BlockState>,
    allowance: Allowance,
) -> Result<Verdict> {
    let Some(record) = jobs.catalog.read(|view| view.block(name))? else {
        return Ok(Verdict::Unknown);
    };
    let mode = ReadMode {
        allowance,
        retry_unopenable: true,
        retry: Retry::UntilTimeout,
    };
    let room = jobs.blocks.memory().acquire().await;
    let key = match jobs
        .blocks
        .reader()
        .read(&record, mode)
        .await
        .map(|it| it.sound())
    {
        Ok(Ok(opened)) => opened.key,
        Ok(Err(Fault::Unreadable)) => return Ok(Verdict::Unknown),
        Ok(Err(_)) => return Ok(Verdict::StillFaulty),
        // The block keeps its mark, and holds up no other.
        Err(error) if error.code() == Code::Tampering => return Ok(Verdict::Unknown),
        Err(error) => return Err(error.into()),
    };
    drop(room);
    // A rotation that began after this check would have to check the block itself.
    let barrier = jobs.blocks.writer().pin_write_key().await;
    let keyring = jobs.keyring.get();
    if key == keyring.keys.newest().name && state.is_some_and(|state| !state.quarantined) {
        jobs.catalog
            .write(move |change| change.clear_damage(name))
            .await?;
        return Ok(Verdict::Healed);
    }
    drop(barrier);
    // No later sweep may move it, and then only a rewrite frees its key.
    let settled = keyring.epoch();
    let marked = jobs
        .catalog
        .write(move |change| change.mark_damaged(name, Fault::Stranded, settled, Some(key.epoch)));
    marked.await?;
    Ok(Verdict::Stranded)
}
