//! The engine for many hosts: one S3 bucket holds everything, and a host holds only what it has read.
//!
//! Hosts never speak to each other. They agree through conditional writes, and
//! `docs/design/bucket.md` gives the order of those.

mod address;
mod bucket;
mod coordinator;
mod error;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod http;
mod layout;
mod leases;
mod ledger;
mod lookup;
mod open;
mod probe;
mod read;
mod record;
mod self_test;
mod state_cache;
mod sweep;
mod write;

use std::sync::{Arc, Mutex, atomic::AtomicU64};

use futures_util::try_join;
use keyroll_proto::{
    host_api::{BlockState, Settle},
    ids::{BlockId, BlockName, BucketId, KeyRef, Term},
    limits::{BUCKET_POLL, SWEEP_HEARTBEAT},
};
use tokio::{runtime::Handle, sync::Semaphore, time::sleep};
use tokio_util::sync::CancellationToken;

pub use self::{
    address::{BucketAccess, BucketUrl, InvalidBucketUrl},
    error::BucketError,
    open::Prefix,
};
use self::{
    bucket::Bucket, coordinator::SweepCoordinator, record::StateRecord, state_cache::StateCache,
};
use super::{
    Admit, Change, CopiedBlock, Count, NewBlock, Result, SetAside, Store, Update, Usage, Watermarks,
};
use crate::state::State;

/// Headers that all listings together read at one time.
const HEADER_READS_AT_ONCE: usize = 128;

/// One host's view of a store in a bucket.
pub struct S3Store {
    bucket: Arc<Bucket>,
    cache: Arc<StateCache>,
    coordinator: SweepCoordinator,
    header_reads: Semaphore,
    /// False for a reader, which may lack the right to write.
    serves: bool,
    /// The last [`StateRecord::deleting`] that this host has carried out.
    deleted: Mutex<Arc<[BlockId]>>,
    /// The epoch of the last sweep that met a version.
    warned_of_versions: AtomicU64,
    /// The key of the last sweep for which this host has passed its self-test.
    self_tested_for: Mutex<Option<KeyRef>>,
    runtime: Handle,
    closed: CancellationToken,
}

impl S3Store {
    /// Follows what other hosts do, and keeps this one's leases. `on_change` wakes the sweep.
    pub async fn keep_up(&self, on_change: impl Fn()) {
        let poll = async {
            let mut is_cut_off = false;
            loop {
                sleep(BUCKET_POLL).await;
                let read = self.cache.fresh().await;
                match (&read, std::mem::replace(&mut is_cut_off, read.is_err())) {
                    (Err(error), false) => tracing::warn!("{error}"),
                    (Ok(_), true) => tracing::info!("the bucket answers again"),
                    _ => {}
                }
            }
        };
        let beat = async {
            loop {
                sleep(SWEEP_HEARTBEAT / 4).await;
                // The sweep meets the same trouble, and reports it.
                if let Some(key) = self.sweeping_to() {
                    let _ = self.coordinator.beat(key).await;
                }
            }
        };
        let forget = async {
            loop {
                sleep(BUCKET_POLL).await;
                self.cache.drop_unconfirmed_token();
            }
        };
        let wake = async {
            loop {
                self.cache.changed.notified().await;
                on_change();
            }
        };
        tokio::join!(poll, beat, forget, wake);
    }

    /// Ends the calls in flight. All that was acknowledged is in the bucket already.
    pub fn close(&self) {
        self.closed.cancel();
    }

    /// Grows with each change of the state or the watermarks.
    pub fn revision(&self) -> Result<u64> {
        Ok(self.run(self.cache.fresh())?.revision)
    }

    /// Lets hosts serve what `host copy` has written.
    pub fn finish_copy(&self, state: &Arc<State>, watermarks: Watermarks) -> Result<()> {
        self.run(self.cache.update(async |before: &StateRecord| {
            let mut record = before.clone();
            if before.unfinished {
                (record.state, record.watermarks, record.unfinished) =
                    (state.clone(), watermarks, false);
            }
            Ok(record)
        }))
    }

    fn sweeping_to(&self) -> Option<KeyRef> {
        let state = self.state();
        let is_approved = state.rotation.as_ref().is_some_and(|now| now.approved);
        is_approved.then_some(state.key)
    }

    fn run<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let ended = self.runtime.block_on(self.closed.run_until_cancelled(work));
        ended.unwrap_or_else(|| Err(self.bucket.error(BucketError::Stopping)))
    }

    async fn measure(&self) -> Result<Usage> {
        let guess = self.sweeping_to();
        let progress_of = async |key| match key {
            Some(key) => self.coordinator.progress(key).await.map(Some),
            None => Ok(None),
        };
        let (record, mut progress) = try_join!(self.cache.fresh(), progress_of(guess))?;
        let rotating_to = record.state.rotation.as_ref().map(|_| record.state.key);
        if rotating_to != guess {
            progress = progress_of(rotating_to).await?;
        }
        let counts = progress.map(|progress| (progress.done, progress.left));
        let (swept, unswept): (Count, Count) = counts.unwrap_or_default();
        Ok(Usage {
            state: record.state,
            watermarks: record.watermarks,
            swept,
            unswept,
            free_bytes: None,
            sweep_keeps_bytes: 0,
            sweep_moves_bytes: 0,
            backup_running: false,
        })
    }
}

impl Store for S3Store {
    fn state(&self) -> Arc<State> {
        self.cache.last().state
    }

    fn refresh(&self) -> Result<()> {
        self.run(self.cache.fresh()).map(drop)
    }

    fn bucket(&self) -> Option<BucketId> {
        Some(self.cache.last().id)
    }

    fn change_if(&self, admit: Admit, change: Change) -> Result<()> {
        self.run(self.change_state(admit, change))
    }

    fn claim(&self, term: Term, sequence: u64, admit: Admit) -> Result<()> {
        self.run(self.cache.update(async |before: &StateRecord| {
            admit(&before.state, before.watermarks)?;
            let mut record = before.clone();
            Arc::make_mut(&mut record.state).term = Some(term);
            record.watermarks = before.watermarks.raised_to(sequence);
            Ok(record)
        }))
    }

    fn usage(&self) -> Result<Usage> {
        self.run(self.measure())
    }

    fn put(&self, blocks: &[NewBlock], admit: Admit) -> Result<()> {
        self.run(self.put_blocks(blocks, admit))
    }

    fn import(&self, blocks: &[CopiedBlock]) -> Result<()> {
        self.run(self.import_blocks(blocks))
    }

    fn settle(&self, settle: &Settle, admit: Admit) -> Result<()> {
        self.run(self.mark_and_delete(settle, admit))
    }

    fn get(&self, name: BlockName) -> Result<Option<Vec<u8>>> {
        self.run(self.read_block(name))
    }

    fn list(&self, after: Option<BlockName>, limit: usize) -> Result<Vec<BlockState>> {
        self.run(self.list_blocks(after, None, limit))
    }

    fn list_through(
        &self,
        after: Option<BlockName>,
        last: BlockName,
        limit: usize,
    ) -> Result<Vec<BlockState>> {
        self.run(self.list_blocks(after, Some(last), limit))
    }

    fn locate(&self, names: &[BlockName]) -> Result<Vec<Option<BlockState>>> {
        self.run(self.locate_blocks(names))
    }

    fn unswept(&self, after: Option<BlockName>, limit: usize) -> Result<Vec<BlockState>> {
        match self.sweeping_to() {
            Some(key) => self.run(self.coordinator.next(key, after.is_none(), limit)),
            None => Ok(Vec::new()),
        }
    }

    fn sweep(&self, names: &[BlockName], update: Update, admit: Admit) -> Result<()> {
        (self.sweep_blocks(names, update, admit)).inspect_err(|_| self.coordinator.failed())
    }

    fn set_aside(&self, names: &[BlockName], which: SetAside, admit: Admit) -> Result<()> {
        self.run(self.set_blocks_aside(names, which, admit))
    }
}
