//! Hands out block names that the catalog already knows, so that no write can be forgotten.

use std::sync::Arc;

use keyroll_proto::ids::{BlockKind, BlockName};
use keyroll_runtime::crash;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::error::Result;
use crate::catalog::Catalog;

/// Names journaled with one sync.
const REFILL: usize = 256;
/// Each refill of heads is twice the last, up to this. Names are used in order, so the more there
/// are, the closer they lie, and the fewer pages of either side's database a run of puts rewrites.
const LARGEST_HEAD_REFILL: usize = 16 << 10;

pub struct Journal {
    catalog: Arc<Catalog>,
    /// Unused names, of heads and of data.
    pools: [tokio::sync::Mutex<Pool>; 2],
    abandoned: Arc<Abandoned>,
}

#[derive(Default)]
struct Pool {
    names: Vec<BlockName>,
    last_refill: usize,
    /// A sequence number that the owner first had when these names were in the journal.
    journaled_at: u64,
}

impl Pool {
    /// Random names for the next refill, in order.
    fn draw(&self, kind: BlockKind) -> Vec<BlockName> {
        let count = match kind {
            BlockKind::Head => (2 * self.last_refill).clamp(REFILL, LARGEST_HEAD_REFILL),
            BlockKind::Data => REFILL,
        };
        let mut names: Vec<_> = (0..count).map(|_| BlockName::random(kind)).collect();
        names.sort_unstable();
        // So that the names of many short runs are still spread evenly, as a shared sweep expects.
        names.rotate_left(rand::random_range(0..count));
        names
    }

    fn refill(&mut self, names: Vec<BlockName>, journaled_at: u64) {
        (self.last_refill, self.names, self.journaled_at) = (names.len(), names, journaled_at);
    }
}

struct Abandoned {
    names: Mutex<Vec<BlockName>>,
    janitor: Arc<Notify>,
}

/// A journaled name. Unless it is [`Self::recorded`], its block will be deleted from the host.
pub struct Reservation {
    name: BlockName,
    journaled_at: u64,
    abandoned: Option<Arc<Abandoned>>,
}

impl Reservation {
    pub fn name(&self) -> BlockName {
        self.name
    }

    /// The host's sequence number must be this high before the name is used. Any copy of the owner
    /// that can still claim the store then knows the name, and deletes its block.
    pub fn journaled_at(&self) -> u64 {
        self.journaled_at
    }

    pub fn recorded(mut self) {
        self.abandoned = None;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(abandoned) = &self.abandoned {
            abandoned.names.lock().push(self.name);
            abandoned.janitor.notify_one();
        }
    }
}

impl Journal {
    /// The names that an earlier process journaled, and may have used, count as abandoned.
    pub fn open(catalog: Arc<Catalog>, janitor: Arc<Notify>) -> Result<Self> {
        let left_over = catalog.read(|view| view.journal())?;
        Ok(Self {
            catalog,
            pools: Default::default(),
            abandoned: Arc::new(Abandoned {
                names: left_over.into(),
                janitor,
            }),
        })
    }

    pub fn has_abandoned(&self) -> bool {
        !self.abandoned.names.lock().is_empty()
    }

    pub async fn reserve(&self, kind: BlockKind) -> Result<Reservation> {
        let mut pool = self.pools[kind as usize].lock().await;
        loop {
            if let Some(name) = pool.names.pop() {
                return Ok(Reservation {
                    name,
                    journaled_at: pool.journaled_at,
                    abandoned: Some(self.abandoned.clone()),
                });
            }
            let fresh = pool.draw(kind);
            let journaled = fresh.clone();
            let reserved = self.catalog.write(move |change| {
                change.reserve(&journaled)?;
                change.advance_sequence(0)
            });
            reserved.await?;
            crash::point("put.journaled");
            pool.refill(fresh, self.catalog.sequence());
        }
    }

    /// Turns abandoned names into garbage. Calls must not overlap.
    pub async fn record_abandoned(&self) -> Result<()> {
        let names = self.abandoned.names.lock().clone();
        let count = names.len();
        if count > 0 {
            self.catalog
                .write(move |change| change.abandon(&names))
                .await?;
            self.abandoned.names.lock().drain(..count);
        }
        Ok(())
    }

    pub async fn release_unused(&self) -> Result<()> {
        let mut unused = Vec::new();
        for pool in &self.pools {
            unused.append(&mut pool.lock().await.names);
        }
        let stored = self.catalog.read(|view| view.sync_state())?.confirmed;
        if !unused.is_empty() || stored != self.catalog.confirmed() {
            self.catalog
                .write(move |change| change.unreserve(&unused))
                .await?;
        }
        Ok(())
    }
}
