//! Step 3: has each host update a few real blocks, and opens the results before any is stored.

use std::sync::Arc;

use bytes::Bytes;
use keyroll_crypto::MAX_AGE;
use keyroll_proto::{
    ids::{BlockId, BlockKind, BlockName},
    limits::MAX_TRIAL_BLOCKS,
    problem::Code,
    token::TokenDigest,
};

use super::{Rotator, check::MODE};
use crate::{
    blocks::{BlockRecord, Blocks},
    host::HostError,
    jobs::error::{JobError, Result},
    records::Fault,
};

const CANDIDATES_PER_PAGE: usize = 64;
/// Blocks of one kind that may be unreadable before the trial stops looking for others.
const MAX_MISSES: usize = 4;

/// What one block showed of the token.
enum Outcome {
    Passed,
    Failed,
    /// The original is damaged or gone, and so says nothing.
    Unfit,
    /// With the reason.
    Unreadable(String),
}

/// A damaged original spoils its update too, so a `wary` trial first opens each original.
///
/// A trial that could read nothing has not passed: the rotation waits.
pub async fn passes(rotator: &Arc<Rotator>, token: TokenDigest, wary: bool) -> Result<bool> {
    let keyring = rotator.keyring.get();
    let wary = wary
        || rotator
            .blocks
            .budget()
            .failures(keyring.keys.current().name)
            > 0;
    let (mut has_tried, mut doubt) = (false, None);
    for kind in [BlockKind::Head, BlockKind::Data] {
        let (mut candidates, mut tried, mut misses) = (Candidates::new(kind), 0, 0);
        while tried < MAX_TRIAL_BLOCKS / 2
            && misses < MAX_MISSES
            && let Some(record) = candidates.next(&rotator.blocks, keyring.epoch()).await?
        {
            match try_block(rotator, token, &record, wary).await? {
                Outcome::Failed => return Ok(false),
                Outcome::Passed => tried += 1,
                Outcome::Unfit => {}
                Outcome::Unreadable(reason) => (misses, doubt) = (misses + 1, Some(reason)),
            }
        }
        has_tried |= tried > 0;
    }
    if let Some(reason) =
        doubt.filter(|_| !has_tried && !rotator.control.may_set_aside(keyring.newest_epoch()))
    {
        let detail = format!("no block could be read to try the token on: {reason}");
        return Err(JobError::refused(Code::Unreadable, detail));
    }
    Ok(true)
}

async fn try_block(
    rotator: &Rotator,
    token: TokenDigest,
    record: &BlockRecord,
    wary: bool,
) -> Result<Outcome> {
    if wary && let Some(outcome) = flaw_in_original(rotator, record).await? {
        return Ok(outcome);
    }
    let updates = match rotator.host().trial(token, record.block.name).await {
        Err(error) if error.code() == Code::Unreadable => {
            return Ok(Outcome::Unreadable(error.to_string()));
        }
        // It cannot use the token that it holds.
        Err(error @ HostError::Refused(_)) if !error.is_passing() => return Ok(Outcome::Failed),
        updates => updates?,
    };
    if updates.iter().any(Bytes::is_empty)
        && let Some(outcome) = flaw_in_original(rotator, record).await?
    {
        return Ok(outcome);
    }
    for updated in updates {
        if !rotator
            .blocks
            .is_sound_update(&record.block, &updated)
            .await?
        {
            return Ok(Outcome::Failed);
        }
    }
    Ok(Outcome::Passed)
}

/// Under a key that opens nothing more, the update is all there is to go by.
async fn flaw_in_original(rotator: &Rotator, record: &BlockRecord) -> Result<Option<Outcome>> {
    let budget = rotator.blocks.budget();
    if budget.is_exhausted(rotator.keyring.get().keys.current().name) {
        return Ok(None);
    }
    Ok(match rotator.blocks.check(record, MODE).await? {
        Ok(_) => None,
        Err(fault @ Fault::Unreadable) => Some(Outcome::Unreadable(fault.to_string())),
        Err(_) => Some(Outcome::Unfit),
    })
}

/// The blocks of one kind that await the sweep, from a random place on and round again.
struct Candidates {
    start: BlockName,
    last: Option<BlockName>,
    wrapped: bool,
    page: Vec<BlockRecord>,
}

impl Candidates {
    fn new(kind: BlockKind) -> Self {
        let start = BlockName::random(kind);
        Self {
            start,
            last: Some(start),
            wrapped: false,
            page: Vec::new(),
        }
    }

    async fn next(&mut self, blocks: &Blocks, old: u64) -> Result<Option<BlockRecord>> {
        while self.page.is_empty() {
            let mut page = blocks.list(self.last, CANDIDATES_PER_PAGE)?;
            page.retain(|record| {
                record.block.name.kind == self.start.kind
                    && (!self.wrapped || record.block.name <= self.start)
            });
            match page.last() {
                Some(end) => self.last = Some(end.block.name),
                None if self.wrapped => return Ok(None),
                None => {
                    (self.wrapped, self.last) = (true, last_before(self.start.kind));
                    continue;
                }
            }
            page.retain(|record| {
                old.checked_sub(record.block.written)
                    .is_some_and(|age| age < MAX_AGE.into())
            });
            let names: Vec<_> = page.iter().map(|record| record.block.name).collect();
            let states = blocks.locate(&names, MODE.retry).await?;
            for (n, record) in page.into_iter().enumerate() {
                let awaits_sweep = states.as_ref().is_none_or(|states| {
                    states[n].is_some_and(|it| it.epoch == old && !it.quarantined)
                });
                let damage = blocks.damage(&record)?;
                if awaits_sweep && damage.is_none_or(|damage| damage.fault == Fault::Unreadable) {
                    self.page.push(record);
                }
            }
        }
        Ok(self.page.pop())
    }
}

/// Where a listing of the blocks of `kind` starts.
fn last_before(kind: BlockKind) -> Option<BlockName> {
    (kind == BlockKind::Data).then_some(BlockName {
        kind: BlockKind::Head,
        id: BlockId([u8::MAX; 16]),
    })
}
