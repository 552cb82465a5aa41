//! Deletes from the host the blocks whose removal the catalog has on record, and no others.
//!
//! Every put and delete settles before it is acknowledged. So a recovery finds no head that an
//! acknowledged change has replaced, and any copy of the owner from before it is known as outdated.

use std::sync::Arc;

use keyroll_proto::{
    host_api::{Guard, Settle},
    limits::MAX_BLOCKS_PER_CALL,
};
use keyroll_runtime::crash;

use super::{
    Blocks,
    batcher::{Batcher, Lanes},
    error::Result,
    journal::Journal,
    link::HostLink,
};
use crate::{
    catalog::{Catalog, Garbage},
    records::ContentId,
};

/// Data blocks that one round turns into garbage. A put that settles meanwhile waits for them.
const BLOCKS_PER_ROUND: usize = 512;
const CONTENTS_PER_ROUND: usize = 64;

/// A version with no name, no upload and no user. It can never gain any of them again.
#[derive(Clone, Copy)]
pub struct DeadContent(ContentId);

/// It has one lane, so settlements take turns.
pub(super) fn settlement_batcher(
    link: &Arc<HostLink>,
    catalog: &Arc<Catalog>,
    journal: &Arc<Journal>,
) -> Arc<Batcher<()>> {
    let lanes = Lanes {
        eager: 1,
        most: 1,
        max_weight: usize::MAX,
    };
    let parts = (link.clone(), catalog.clone(), journal.clone());
    Batcher::new(lanes, move |_| {
        let (link, catalog, journal) = parts.clone();
        async move { settle_all(&link, &catalog, &journal).await }
    })
}

impl Blocks {
    /// Brings the host level with the catalog: its sequence number up, and all garbage gone.
    pub async fn settle(&self) -> Result<()> {
        let result = self.settlements.submit((), 0).await;
        result.inspect_err(|_| self.gc_wakeup.notify_one())
    }

    /// The same with a new sequence number, for a change that is not the catalog's. Each copy of
    /// the owner from before it is then known as outdated.
    pub async fn settle_with_new_number(&self) -> Result<()> {
        self.link.ensure_lately_current().await?;
        self.catalog.write(|it| it.advance_sequence(0)).await?;
        self.settle().await
    }

    pub fn dead(&self, content_id: ContentId) -> Result<Option<DeadContent>> {
        let unnamed = || self.catalog.read(|view| view.is_unnamed(content_id));
        let is_dead = self.leases.while_unused(content_id, unnamed).transpose()?;
        Ok((is_dead == Some(true)).then_some(DeadContent(content_id)))
    }

    /// Deletes the blocks of all dead versions, and all other garbage.
    pub async fn collect(&self) -> Result<()> {
        let mut last = None;
        while !self.link.has_rollback()? {
            let mut dead = Vec::new();
            while dead.len() < CONTENTS_PER_ROUND
                && let Some(content_id) = self.catalog.read(|view| view.next_unnamed(last))?
            {
                last = Some(content_id);
                dead.extend(self.dead(content_id)?);
            }
            let more = dead.len() == CONTENTS_PER_ROUND;
            while !dead.is_empty() && !self.link.has_rollback()? {
                self.free_some(dead.clone()).await?;
                let left = dead.into_iter().map(|content_id| self.dead(content_id.0));
                dead = left.filter_map(Result::transpose).collect::<Result<_>>()?;
            }
            if !more {
                break;
            }
        }
        let garbage = self.catalog.read(|view| view.garbage(1))?;
        match self.journal.has_abandoned() || !garbage.names().is_empty() {
            true => self.settle().await,
            false => Ok(()),
        }
    }

    /// Deletes the first blocks of each version. The host deletes garbage in the order of names,
    /// heads first, so a recovery never finds a head without its data.
    ///
    /// A host that has gone back keeps them until an admin has chosen: it may lack their successors.
    pub async fn free_some(&self, contents: Vec<DeadContent>) -> Result<()> {
        // An outdated owner must not change even its own catalog.
        self.link.ensure_lately_current().await?;
        if self.link.has_rollback()? {
            return Ok(());
        }
        let each = BLOCKS_PER_ROUND.div_ceil(contents.len().max(1)).max(32);
        let discard = self.catalog.write(move |change| {
            let mut contents = contents.into_iter();
            contents.try_for_each(|dead| change.discard_extents(dead.0, each))
        });
        discard.await?;
        crash::point("collect.blocks-discarded");
        self.settle().await
    }
}

async fn settle_all(link: &HostLink, catalog: &Catalog, journal: &Journal) -> Result<()> {
    let mut guard = link.ensure_current_owner().await?.guard();
    journal.record_abandoned().await?;
    loop {
        let garbage = catalog.read(|view| view.garbage(MAX_BLOCKS_PER_CALL))?;
        let count = garbage.names().len();
        if count == 0 && guard.seen >= catalog.read(|view| view.totals())?.sequence {
            return Ok(());
        }
        // A fence keeps a delayed write from bringing a block back.
        let fence = count > 0 && link.take_fence_request();
        let deleted = delete_from_host(link, catalog, &mut guard, &garbage, fence).await;
        if deleted.is_err() && fence {
            link.require_fence();
        }
        deleted?;
        crash::point("settle.host-settled");
        if count > 0 {
            let is_long = count == MAX_BLOCKS_PER_CALL;
            let forgotten = catalog.write(move |change| {
                change.forget(&garbage)?;
                // So that a backup from between two batches has a lower number than the last.
                if is_long {
                    change.note_change(0)?;
                }
                Ok(())
            });
            forgotten.await?;
            crash::point("settle.garbage-forgotten");
        }
        if count < MAX_BLOCKS_PER_CALL {
            return Ok(());
        }
    }
}

/// The host first checks that it still has the blocks that were stored since it last did, among
/// them the successors of the garbage. `guard` follows the host's number as it rises.
async fn delete_from_host(
    link: &HostLink,
    catalog: &Catalog,
    guard: &mut Guard,
    garbage: &Garbage,
    fence: bool,
) -> Result<()> {
    if fence {
        catalog.write(|change| change.advance_sequence(0)).await?;
    }
    loop {
        let confirmed = catalog.confirmed();
        let stored = catalog.read(|view| view.unconfirmed(confirmed, MAX_BLOCKS_PER_CALL))?;
        let settle = Settle {
            sequence: stored.sequence,
            fence: fence && stored.is_all,
            delete: Vec::from(if stored.is_all { garbage.names() } else { &[] }),
        };
        if let Err(refusal) = link.host().settle(*guard, &settle, &stored.names).await {
            return Err(link.explain(refusal).await);
        }
        catalog.confirm(stored.changed);
        guard.seen = guard.seen.max(stored.sequence);
        link.note_raised(*guard);
        if stored.is_all {
            return Ok(());
        }
    }
}
