//! Reads marked blocks again: to lift the marks of healed ones, and before any is given up.

use futures_util::{StreamExt, TryStreamExt, stream};
use keyroll_proto::{host_api::BlockState, ids::BlockName, problem::Code};

use super::inspect::BLOCKS_IN_FLIGHT;
use crate::{
    blocks::{Allowance, Blocks, ReadMode, Retry, error::Result},
    catalog::Holder,
    failure::Failure,
    records::{Damage, Fault},
};

const PAGE_LEN: usize = 256;

type Mark = (Holder, BlockName, Damage);

/// What another read of a marked block showed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    /// It is like any other block again.
    Healed,
    /// It opens, and keeps its mark because it needs an old key.
    Stranded,
    /// It opens, and keeps its mark because it has once failed to. It must be written anew.
    Reopened,
    /// The host has no such block, or its bytes are wrong.
    StillFaulty,
    /// Nothing was learnt: the host could not read it, or the budget did not let it be opened.
    Unknown,
}

/// Every marked block, a page at a time.
#[derive(Default)]
pub struct DamageMarks {
    last: Option<(Holder, BlockName)>,
}

impl DamageMarks {
    pub fn next(&mut self, blocks: &Blocks) -> Result<Option<Vec<Mark>>> {
        let page = (blocks.catalog).read(|view| view.damage_marks_after(self.last, PAGE_LEN))?;
        self.last = page.last().map(|&(holder, name, _)| (holder, name));
        Ok(self.last.map(|_| page))
    }
}

impl Blocks {
    /// Reads every marked block again. Returns how many opened and stay marked: the healed ones
    /// are like any other block again, and count with those.
    ///
    /// Unclaimed blocks are left alone. A block that did not open is tried only if
    /// `retry_unopenable`, and never spends the last of a key.
    pub async fn recheck_damaged(
        &self,
        allowance: Allowance,
        retry_unopenable: bool,
    ) -> Result<u64> {
        let (mut marks, mut opened) = (DamageMarks::default(), 0);
        while let Some(page) = marks.next(self)? {
            let located = self.locate_marked(page).await?;
            self.follow_sweeps(&located).await?;
            let reads = located
                .into_iter()
                .filter_map(|((_, name, damage), state)| {
                    let allowance = match damage.fault {
                        Fault::Unclaimed => return None,
                        Fault::Unopenable => retry_unopenable.then_some(Allowance::Recheck)?,
                        _ => allowance,
                    };
                    Some(self.recheck(name, state, allowance))
                });
            let reads = stream::iter(reads.collect::<Vec<_>>()).buffered(BLOCKS_IN_FLIGHT);
            let verdicts: Vec<_> = reads.try_collect().await?;
            opened += verdicts
                .iter()
                .filter(|it| **it == Verdict::Stranded)
                .count() as u64;
        }
        self.wake_janitor();
        Ok(opened)
    }

    /// Records an admin's consent to lose what is known to be damaged now, or withdraws it.
    pub async fn give_up_damaged(&self, consent: bool) -> Result<()> {
        let noted = (self.catalog).write(move |change| change.give_up_damaged(consent));
        Ok(noted.await?)
    }

    pub fn has_given_up(&self) -> Result<bool> {
        Ok(self.catalog.read(|view| view.has_given_up())?)
    }

    /// Reads the blocks that an admin has given up, until one of each holder is seen to be faulty
    /// still, and tells `set_lost` what each read showed. Nothing is discarded on a mark alone,
    /// since its block may have been put right.
    pub async fn confirm_given_up(
        &self,
        allowance: Allowance,
        set_lost: impl Fn(Holder, bool),
    ) -> Result<()> {
        let (mut marks, mut confirmed) = (DamageMarks::default(), None);
        while let Some(mut page) = marks.next(self)? {
            page.retain(|(.., damage)| damage.given_up && damage.fault != Fault::Unclaimed);
            for ((holder, name, _), state) in self.locate_marked(page).await? {
                if confirmed == Some(holder) {
                    continue;
                }
                match self.recheck(name, state, allowance).await? {
                    Verdict::StillFaulty => {
                        confirmed = Some(holder);
                        set_lost(holder, true);
                    }
                    Verdict::Healed | Verdict::Stranded | Verdict::Reopened => {
                        set_lost(holder, false)
                    }
                    Verdict::Unknown => {}
                }
            }
        }
        Ok(())
    }

    pub(super) async fn locate_marked(
        &self,
        page: Vec<Mark>,
    ) -> Result<Vec<(Mark, Option<BlockState>)>> {
        let names: Vec<_> = page.iter().map(|(_, name, _)| *name).collect();
        let states = match names.is_empty() {
            true => None,
            false => self.locate(&names, Retry::UntilTimeout).await?,
        };
        let states = states.unwrap_or_else(|| vec![None; names.len()]);
        Ok(page.into_iter().zip(states).collect())
    }

    /// A block that stays marked is still swept with the others, and its mark must name its present key.
    async fn follow_sweeps(&self, located: &[(Mark, Option<BlockState>)]) -> Result<()> {
        let newest = self.keyring.get().newest_epoch();
        let swept = located.iter().filter(|((.., damage), state)| {
            damage.left_in < newest && state.is_some_and(|it| !it.quarantined && it.epoch == newest)
        });
        let names: Vec<_> = swept.map(|((_, name, _), _)| *name).collect();
        if !names.is_empty() {
            let followed = self.catalog.write(move |change| {
                (names.into_iter()).try_for_each(|name| change.follow_sweep(name, newest))
            });
            followed.await?;
        }
        Ok(())
    }

    async fn recheck(
        &self,
        name: BlockName,
        state: Option<BlockState>,
        allowance: Allowance,
    ) -> Result<Verdict> {
        let Some(record) = self.catalog.read(|view| view.block(name))? else {
            return Ok(Verdict::Unknown);
        };
        let mode = ReadMode {
            retry_unopenable: true,
            ..ReadMode::new(allowance, Retry::UntilTimeout)
        };
        let key = match self.check(&record, mode).await {
            Ok(Ok(key)) => key,
            Ok(Err(Fault::Unreadable)) => return Ok(Verdict::Unknown),
            Ok(Err(_)) => return Ok(Verdict::StillFaulty),
            // The block keeps its mark, and holds up no other.
            Err(error) if error.code() == Code::Tampering => return Ok(Verdict::Unknown),
            Err(error) => return Err(error),
        };
        let damage = self.catalog.read(|view| view.damage(&record))?;
        if damage.is_some_and(|damage| damage.fault == Fault::Unopenable) {
            return Ok(Verdict::Reopened);
        }
        // A rotation that began after this check would have to check the block itself.
        let barrier = self.pin_write_key().await;
        let keyring = self.keyring.get();
        if key == keyring.keys.newest().name && state.is_some_and(|state| !state.quarantined) {
            let cleared = self.catalog.write(move |change| change.clear_damage(name));
            cleared.await?;
            return Ok(Verdict::Healed);
        }
        drop(barrier);
        // No later sweep may move it, and then only a rewrite frees its key.
        let (sound, left_in) = (keyring.epoch(), Some(key.epoch));
        let marked = (self.catalog)
            .write(move |change| change.mark_damaged(name, Fault::Stranded, sound, left_in));
        marked.await?;
        Ok(Verdict::Stranded)
    }
}
