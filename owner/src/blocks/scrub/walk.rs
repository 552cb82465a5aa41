//! Passes over all blocks, a page at a time: those of the catalog, and those that the host lists.

use std::collections::VecDeque;

use keyroll_proto::{
    host_api::BlockState,
    ids::{BlockId, BlockKind, BlockName},
    limits::{MAX_BLOCKS_PER_CALL, MAX_UNCLAIMED_BLOCKS},
};

use crate::{
    blocks::{Blocks, Retry, error::Result},
    catalog::BlockRecord,
    host::HostError,
};

/// A bucket limits the requests to each narrow range of names, so a large store is cut into this
/// many stripes of each kind, and pages come from them in turn.
const STRIPES: u8 = 32;
const LARGE_STORE_BLOCKS: u64 = 1 << 16;

/// The names after `last`, up to and including `end`.
struct Stripe {
    last: Option<BlockName>,
    end: BlockName,
}

/// One pass over the catalog's blocks.
pub struct Walk<'a> {
    blocks: &'a Blocks,
    stripes: VecDeque<Stripe>,
    done: u64,
    total: u64,
}

/// The last name that starts with `first_byte`.
fn last_name(kind: BlockKind, first_byte: u8) -> BlockName {
    let mut id = BlockId([u8::MAX; 16]);
    id.0[0] = first_byte;
    BlockName { kind, id }
}

impl<'a> Walk<'a> {
    pub fn start(blocks: &'a Blocks) -> Result<Self> {
        let total = blocks.catalog.read(|view| view.totals())?.blocks;
        let mut ends = vec![last_name(BlockKind::Data, u8::MAX)];
        if total > LARGE_STORE_BLOCKS {
            let width = u8::MAX / STRIPES + 1;
            let of = |kind| (0..STRIPES).map(move |n| last_name(kind, n * width + (width - 1)));
            ends = of(BlockKind::Head).chain(of(BlockKind::Data)).collect();
        }
        let mut last = None;
        let stripes = ends.into_iter().map(|end| Stripe {
            last: last.replace(end),
            end,
        });
        Ok(Self {
            blocks,
            stripes: stripes.collect(),
            done: 0,
            total,
        })
    }

    /// Up to `len` neighbouring blocks, and at least one.
    pub fn next(&mut self, len: usize) -> Result<Option<Vec<BlockRecord>>> {
        while let Some(Stripe { last, end }) = self.stripes.pop_front() {
            let mut page = self.blocks.list(last, len)?;
            page.retain(|record| record.block.name <= end);
            let Some(last) = page.last().map(|record| record.block.name) else {
                continue;
            };
            self.stripes.push_back(Stripe {
                last: Some(last),
                end,
            });
            self.done += page.len() as u64;
            return Ok(Some(page));
        }
        Ok(None)
    }

    /// The blocks so far, and all.
    pub fn progress(&self) -> (u64, u64) {
        (self.done, self.total.max(self.done))
    }
}

/// One pass over the host's own list, heads first. It waits for a host that is away.
pub struct Listing<'a> {
    blocks: &'a Blocks,
    last: Option<BlockName>,
    unknown: u64,
}

impl<'a> Listing<'a> {
    pub fn start(blocks: &'a Blocks) -> Self {
        Self {
            blocks,
            last: None,
            unknown: 0,
        }
    }

    /// The blocks in the next page that the catalog does not know, or `None` past the last of `kind`.
    pub async fn next_unknown(&mut self, kind: BlockKind) -> Result<Option<Vec<BlockState>>> {
        let (link, last) = (&self.blocks.link, self.last);
        let list = || link.host().list(last, MAX_BLOCKS_PER_CALL);
        let mut page = link.retrying(Retry::UntilTimeout, list).await?;
        page.retain(|state| state.name.kind <= kind);
        let Some(end) = page.last() else {
            return Ok(None);
        };
        self.last = Some(end.name);
        let unknown = self.blocks.catalog.read(|view| {
            let mut unknown = Vec::new();
            for state in page {
                if !view.knows(state.name)? {
                    unknown.push(state);
                }
            }
            Ok(unknown)
        })?;
        Ok(Some(unknown))
    }

    /// Counts blocks that belong to no object, so that a host cannot make the list endless.
    pub fn count_strays(&mut self, count: usize) -> Result<()> {
        self.unknown += count as u64;
        match self.unknown <= MAX_UNCLAIMED_BLOCKS {
            true => Ok(()),
            false => Err(HostError::Fault(format!(
                "it lists over {MAX_UNCLAIMED_BLOCKS} blocks that belong to no object"
            ))
            .into()),
        }
    }
}

impl Blocks {
    /// Up to `limit` of the catalog's blocks after `last`, in the order of their names.
    pub fn list(&self, last: Option<BlockName>, limit: usize) -> Result<Vec<BlockRecord>> {
        Ok(self.catalog.read(|view| view.blocks(last, limit))?)
    }

    /// Deletes blocks that an admin has given up from the host. One that the catalog knows is kept.
    pub async fn purge_unknown(&self, names: Vec<BlockName>) -> Result<()> {
        let noted = self
            .catalog
            .write(move |change| change.purge_unknown(&names));
        noted.await?;
        self.settle().await
    }
}
