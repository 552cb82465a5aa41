//! Takes blocks from plaintext to durable on the host and recorded in the catalog.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::try_join_all;
use keyroll_proto::{host_api::Guard, ids::BlockKind, limits::MAX_BLOCKS_PER_CALL};
use keyroll_runtime::crash;
use tokio::{
    sync::{RwLockReadGuard, RwLockWriteGuard},
    time::{Instant, timeout_at},
};

use super::{
    Blocks, Retry,
    batcher::{Batcher, Lanes},
    cipher,
    error::{BlockError, Result},
    link::HostLink,
};
use crate::{
    catalog::{Catalog, CatalogError, Change},
    records::BlockRef,
};

const BATCH_BYTES: usize = 4 << 20;
const DATA_LANES: Lanes = Lanes {
    eager: 2,
    most: 16,
    max_weight: BATCH_BYTES,
};
/// Each time, the fence has been raised or the host restored between our check and our call.
const MAX_RESENDS: u32 = 8;
/// How long a write waits for a rotation to give the host its new key.
const WAIT_FOR_NEW_KEY: Duration = Duration::from_secs(30);

/// What is known of the host's key for new blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HostKey {
    /// It may not have the token that leads to the newest key yet.
    Unknown,
    Newest,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WriteMode {
    /// Data or index blocks of a transfer that is under way.
    Data,
    Heads,
    /// Heads that replace larger ones. The host takes them even when its disk is full.
    SmallerHeads,
}

/// Sends the data blocks of all writers to the host, many to a call.
pub(super) fn data_batcher(link: &Arc<HostLink>, catalog: &Arc<Catalog>) -> Arc<Batcher<Bytes>> {
    let parts = (link.clone(), catalog.clone());
    Batcher::new(DATA_LANES, move |batch: Vec<Bytes>| {
        let (link, catalog) = parts.clone();
        async move {
            let guard = link.ensure_lately_current().await?;
            send(&link, &catalog, guard, &batch, WriteMode::Data).await
        }
    })
}

impl Blocks {
    /// Succeeds if the host takes blocks under the newest key. Between steps 1 and 2 of a rotation
    /// it does not, and this waits for step 2.
    pub async fn ensure_writable(&self) -> Result<()> {
        self.enter().await.map(drop)
    }

    async fn enter(&self) -> Result<RwLockReadGuard<'_, HostKey>> {
        let deadline = Instant::now() + WAIT_FOR_NEW_KEY;
        loop {
            let key_taken = self.key_taken.notified();
            if let Some(shared) = self.try_enter().await? {
                return Ok(shared);
            }
            // Says at once why a rotation cannot begin.
            self.link.ensure_keys_may_change().await?;
            self.key_wanted.notify_waiters();
            (timeout_at(deadline, key_taken).await).map_err(|_| BlockError::AwaitingNewKey)?;
        }
    }

    async fn try_enter(&self) -> Result<Option<RwLockReadGuard<'_, HostKey>>> {
        let shared = self.barrier.read().await;
        if *shared == HostKey::Newest {
            return Ok(Some(shared));
        }
        drop(shared);
        // Before queueing, so that a host that is away refuses all writers at once and not in turn.
        let host = self.link.ensure_current_owner().await?;
        let mut alone = self.barrier.write().await;
        if *alone == HostKey::Unknown && host.key != self.keyring.get().keys.newest().name {
            return Ok(None);
        }
        *alone = HostKey::Newest;
        Ok(Some(alone.downgrade()))
    }

    /// Holds off a change of the newest key, without asking the host.
    pub async fn pin_write_key(&self) -> RwLockReadGuard<'_, HostKey> {
        self.barrier.read().await
    }

    /// Waits for the writes in flight, and holds off others while the newest key changes.
    pub async fn hold_writes(&self) -> RwLockWriteGuard<'_, HostKey> {
        let mut alone = self.barrier.write().await;
        *alone = HostKey::Unknown;
        alone
    }

    /// Wakes the writes that wait for the host to take the newest key.
    pub fn resume_writes(&self) {
        self.key_taken.notify_waiters();
    }

    /// Resolves when a write starts to wait for that.
    pub async fn until_a_write_waits(&self) {
        self.key_wanted.notified().await;
    }

    /// Stores each plaintext as a new block. `record` enters them in the catalog once the host has
    /// them all. If this fails or is dropped, the journal has them deleted.
    pub async fn write(
        &self,
        mode: WriteMode,
        plaintexts: Vec<Vec<u8>>,
        record: impl FnOnce(&mut Change<'_>, &[BlockRef]) -> Result<(), CatalogError> + Send + 'static,
    ) -> Result<Vec<BlockRef>> {
        let (kind, retry) = match mode {
            WriteMode::Data => (BlockKind::Data, Retry::UntilTimeout),
            _ => (BlockKind::Head, Retry::Never),
        };
        // Reserving names takes a sequence number. An outdated copy that did so before its check
        // would count its way up to the host's number, and then pass for current.
        (self
            .link
            .retrying(retry, || self.link.ensure_lately_current()))
        .await?;
        let mut reservations = Vec::new();
        for _ in &plaintexts {
            reservations.push(self.journal.reserve(kind).await?);
        }
        let _barrier = self.link.retrying(retry, || self.enter()).await?;
        let (mut blocks, mut sealed) = (Vec::new(), Vec::new());
        for (reservation, plaintext) in reservations.iter().zip(plaintexts) {
            let (block, bytes) =
                cipher::seal(&self.keyring.get().keys, reservation.name(), plaintext)?;
            blocks.push(block);
            sealed.push(bytes);
        }
        let journaled_at = reservations.iter().map(|it| it.journaled_at()).max();
        self.link
            .retrying(retry, || {
                self.upload(mode, &sealed, journaled_at.unwrap_or(0))
            })
            .await?;
        drop(sealed);
        crash::point("put.block-stored");
        let written = blocks.clone();
        let recorded = self.catalog.write(move |change| {
            change.note_stored(written.iter().map(|block| block.name))?;
            record(change, &written)
        });
        recorded.await?;
        crash::point("put.block-recorded");
        reservations.into_iter().for_each(|it| it.recorded());
        Ok(blocks)
    }

    async fn upload(&self, mode: WriteMode, blocks: &[Bytes], journaled_at: u64) -> Result<()> {
        let guard = match mode {
            WriteMode::Data => self.link.ensure_lately_current().await?,
            _ => self.link.ensure_current_owner().await?.guard(),
        };
        if guard.seen < journaled_at {
            self.settle().await?;
        }
        if mode == WriteMode::Data {
            for bytes in blocks {
                let weight = bytes.len().max(BATCH_BYTES / MAX_BLOCKS_PER_CALL);
                self.data.submit(bytes.clone(), weight).await?;
            }
            return Ok(());
        }
        let longest = blocks.iter().map(Bytes::len).max().unwrap_or(1);
        let batches = blocks.chunks((BATCH_BYTES / longest).clamp(1, MAX_BLOCKS_PER_CALL));
        let sends = batches.map(|batch| send(&self.link, &self.catalog, guard, batch, mode));
        try_join_all(sends).await.map(drop)
    }

    /// For a clean stop: spares the next process from deleting names that were never used.
    pub async fn release_unused_names(&self) -> Result<()> {
        self.journal.release_unused().await
    }
}

async fn send(
    link: &HostLink,
    catalog: &Catalog,
    mut guard: Guard,
    batch: &[Bytes],
    mode: WriteMode,
) -> Result<()> {
    let (shrinks, mut resends) = (mode == WriteMode::SmallerHeads, 0);
    loop {
        let (stamp, on_doubt) = (catalog.sequence(), || link.require_fence());
        let put = link.host().put(guard, batch, stamp, shrinks, &on_doubt);
        match put.await {
            Err(error) if error.is_guard_refusal() && resends < MAX_RESENDS => resends += 1,
            result => return Ok(result?),
        }
        guard = link.ensure_current_owner().await?.guard();
    }
}
