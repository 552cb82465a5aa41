//! Deletes from the host the blocks whose removal the catalog has on record, and no others.
//!
//! Every put and delete settles before it is acknowledged. So a recovery finds no head that an
//! acknowledged change has replaced, and any copy of the owner from before it is known as outdated.

use std::sync::Arc;

use keyroll_proto::{host_api::Settle, limits::MAX_BLOCKS_PER_CALL};
use keyroll_runtime::crash;
use tokio::sync::Notify;

use super::{
    batcher::{Batcher, Lanes},
    error::Result,
    journal::Journal,
    leases::Leases,
    link::HostLink,
};
use crate::{
    catalog::{Catalog, Garbage},
    records::ContentId,
};

/// Data blocks that one round turns into garbage. A put that settles meanwhile waits for them.
const BLOCKS_PER_ROUND: usize = 512;
const CONTENTS_PER_ROUND: usize = 64;

pub struct Collector {
    link: Arc<HostLink>,
    catalog: Arc<Catalog>,
    journal: Arc<Journal>,
    leases: Leases,
    /// It has one lane, so settlements take turns.
    settlements: Arc<Batcher<()>>,
    gc_wakeup: Arc<Notify>,
}

/// A version with no name, no upload and no user. It can never gain any of them again.
#[derive(Clone, Copy)]
pub struct DeadContent(ContentId);

impl Collector {
    pub(super) fn new(
        link: Arc<HostLink>,
        catalog: Arc<Catalog>,
        journal: Arc<Journal>,
        leases: Leases,
        gc_wakeup: Arc<Notify>,
    ) -> Self {
        let lanes = Lanes {
            eager: 1,
            most: 1,
            max_weight: usize::MAX,
        };
        let parts = (link.clone(), catalog.clone(), journal.clone());
        let settlements = Batcher::new(lanes, move |_| {
            let (link, catalog, journal) = parts.clone();
            async move { settle_all(&link, &catalog, &journal).await }
        });
        Self {
            link,
            catalog,
            journal,
            leases,
            settlements,
            gc_wakeup,
        }
    }

    /// Brings the host level with the catalog: its sequence number up, and all garbage gone.
    pub async fn settle(&self) -> Result<()> {
        let result = self.settlements.submit((), 0).await;
        result.inspect_err(|_| self.gc_wakeup.notify_one())
    }

    pub fn dead(&self, content_id: ContentId) -> Result<Option<DeadContent>> {
        let unnamed = || self.catalog.read(|view| view.is_unnamed(content_id));
        let is_dead = self.leases.while_unused(content_id, unnamed).transpose()?;
        Ok((is_dead == Some(true)).then_some(DeadContent(content_id)))
    }

    /// Deletes the blocks of all dead versions, and all other garbage.
    pub async fn collect(&self) -> Result<()> {
        let mut last = None;
        loop {
            let mut dead = Vec::new();
            while dead.len() < CONTENTS_PER_ROUND
                && let Some(content_id) = self.catalog.read(|view| view.next_unnamed(last))?
            {
                last = Some(content_id);
                dead.extend(self.dead(content_id)?);
            }
            let more = dead.len() == CONTENTS_PER_ROUND;
            while !dead.is_empty() {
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
    pub async fn free_some(&self, contents: Vec<DeadContent>) -> Result<()> {
        // An outdated owner must not change even its own catalog.
        self.link.ensure_lately_current().await?;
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
    let info = link.ensure_current_owner().await?;
    journal.record_abandoned().await?;
    loop {
        let (garbage, sync_state) =
            catalog.read(|view| Ok((view.garbage(MAX_BLOCKS_PER_CALL)?, view.sync_state()?)))?;
        let count = garbage.names().len();
        if count == 0 && info.sequence >= catalog.sequence().max(sync_state.changed) {
            return Ok(());
        }
        delete_from_host(link, catalog, &garbage, sync_state.changed).await?;
        catalog.confirm(sync_state.changed);
        crash::point("settle.host-settled");
        if count > 0 {
            catalog.write(move |change| change.forget(&garbage)).await?;
            crash::point("settle.garbage-forgotten");
        }
        if count < MAX_BLOCKS_PER_CALL {
            return Ok(());
        }
    }
}

/// A fence keeps a delayed write from bringing a block back. `changed` is a committed sequence
/// number, which the catalog's own count may not show yet.
async fn delete_from_host(
    link: &HostLink,
    catalog: &Catalog,
    garbage: &Garbage,
    changed: u64,
) -> Result<()> {
    let delete = garbage.names().to_vec();
    let fence = !delete.is_empty() && link.take_fence_request();
    let settled = async {
        if fence {
            catalog.write(|change| change.advance_sequence(0)).await?;
        }
        let sequence = catalog.sequence().max(changed);
        Ok(link
            .host()
            .settle(&Settle {
                sequence,
                fence,
                delete,
            })
            .await?)
    };
    settled.await.inspect_err(|_| {
        if fence {
            link.require_fence();
        }
    })
}
