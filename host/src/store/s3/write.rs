//! Puts and deletes that stay correct however late a stalled host's request arrives.
//!
//! A put first writes a placeholder, then reads the state, and only then replaces that very
//! placeholder. Whatever would refuse the put either shows in that state, or removes the
//! placeholder. So the one write that carries data never creates a key.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use bytes::Bytes;
use keyroll_proto::{
    block::Block,
    host_api::Settle,
    ids::{BlockId, BlockKind, BlockName},
    limits::MAX_BLOCK_LEN,
    problem::{Code, Problem},
};
use keyroll_runtime::crash;

use super::{
    BucketError, S3Store,
    bucket::{Condition, ETag, each, pause},
    layout::{self, Marker, Placeholder},
    probe,
    read::claimed_header,
    record::StateRecord,
};
use crate::{
    state::State,
    store::{Admit, Change, CopiedBlock, NewBlock, Result},
    sync::lock,
};

const ATTEMPTS: u32 = 8;

/// What a put has found at its key, or placed there.
enum Reservation {
    /// The key holds a block already.
    Filled,
    /// The key holds a placeholder with this ETag.
    Held(ETag),
    /// The key changed between two requests.
    Contested,
}

impl S3Store {
    pub(super) async fn put_blocks(&self, blocks: &[NewBlock], admit: Admit<'_>) -> Result<()> {
        let admit = |record: StateRecord| admit(&record.state, record.watermarks);
        let mut left: Vec<_> = blocks.iter().collect();
        left.sort_by_key(|block| block.header.name);
        left.dedup_by_key(|block| block.header.name);
        for attempt in 0..ATTEMPTS {
            pause(attempt).await;
            // Only so that a refused put seldom leaves a placeholder.
            if attempt > 0 || admit(self.cache.last()).is_err() {
                admit(self.cache.fresh().await?)?;
            }
            let slots = each(&left, |block| self.hold(block)).await?;
            crash::point("host.bucket.held");
            admit(self.cache.fresh().await?)?;
            let fill = |(block, slot)| self.fill(block, slot);
            let mut filled = each(left.iter().copied().zip(slots), fill)
                .await?
                .into_iter();
            left.retain(|_| filled.next() != Some(true));
            if left.is_empty() {
                crash::point("host.bucket.filled");
                return Ok(());
            }
        }
        Err(self.bucket.error(BucketError::Contended("a block")))
    }

    async fn hold(&self, block: &NewBlock) -> Result<Reservation> {
        let name = block.header.name;
        let key = layout::key(name);
        let placeholder = Placeholder::fresh(block.header.key.epoch);
        if let Some(tag) = self
            .bucket
            .put(&key, placeholder, Condition::OnceIfAbsent)
            .await?
        {
            return Ok(Reservation::Held(tag));
        }
        Ok(match self.bucket.get(&key, MAX_BLOCK_LEN).await? {
            Some(found) if Placeholder::decode(&found.bytes).is_some() => {
                Reservation::Held(found.tag)
            }
            Some(found) if found.bytes == block.bytes || is_intact(&found.bytes, name) => {
                Reservation::Filled
            }
            Some(_) => {
                let detail = format!(
                    "the bucket holds something else in the place of {name}: check the server, and put the object again"
                );
                return Err(Problem::new(Code::Conflict, detail).into());
            }
            None => Reservation::Contested,
        })
    }

    async fn fill(&self, block: &NewBlock, slot: Reservation) -> Result<bool> {
        let (key, bytes) = (layout::key(block.header.name), block.bytes.clone());
        Ok(match slot {
            Reservation::Held(tag) => self.upload(&key, bytes, Condition::IfStill(&tag)).await?,
            Reservation::Filled => true,
            Reservation::Contested => false,
        })
    }

    /// Whether the condition held.
    async fn upload(&self, key: &str, bytes: Bytes, condition: Condition<'_>) -> Result<bool> {
        let (len, put) = (bytes.len(), self.bucket.put(key, bytes, condition));
        Ok(self.bucket.upload_window.run(len, put).await?.is_some())
    }

    /// Makes any put that holds this placeholder read the state again. False if it has changed.
    pub(super) async fn renew(
        &self,
        name: BlockName,
        old: &Placeholder,
        tag: &ETag,
    ) -> Result<bool> {
        let (key, fresh) = (layout::key(name), Placeholder::fresh(old.epoch));
        Ok((self
            .bucket
            .put(&key, fresh, Condition::IfStill(tag))
            .await?)
            .is_some())
    }

    pub(super) async fn mark_and_delete(&self, settle: &Settle, admit: Admit<'_>) -> Result<()> {
        let ids_of = |kind| {
            let names = settle.delete.iter().filter(move |name| name.kind == kind);
            Arc::<[_]>::from_iter(names.map(|name| name.id))
        };
        let heads = ids_of(BlockKind::Head);
        let raise = async |before: &StateRecord| {
            admit(&before.state, before.watermarks)?;
            let mut record = before.clone();
            record.watermarks = before.watermarks.settled(settle);
            // No recovery lists an unfinished copy.
            if !before.unfinished {
                self.complete_last_delete(before).await?;
                record.deleting = heads.clone();
            }
            Ok(record)
        };
        self.cache.update(raise).await?;
        self.delete(BlockKind::Head, &heads).await?;
        *lock(&self.deleted) = heads;
        crash::point("host.bucket.deleted");
        self.delete(BlockKind::Data, &ids_of(BlockKind::Data)).await
    }

    async fn complete_last_delete(&self, record: &StateRecord) -> Result<()> {
        let is_done = *lock(&self.deleted) == record.deleting;
        match is_done {
            true => Ok(()),
            false => self.delete(BlockKind::Head, &record.deleting).await,
        }
    }

    async fn delete(&self, kind: BlockKind, ids: &[BlockId]) -> Result<()> {
        let names = ids.iter().map(|&id| BlockName { kind, id });
        let keys = names.flat_map(|name| [layout::key(name), layout::marker_key(name)]);
        self.bucket.delete(keys.collect()).await
    }

    pub(super) async fn change_state(&self, admit: Admit<'_>, change: Change<'_>) -> Result<()> {
        let (was_proposed, only_proposes) = (OnceLock::new(), AtomicBool::new(false));
        let next = async |before: &StateRecord| {
            admit(&before.state, before.watermarks)?;
            let state = change(State::clone(&before.state))?;
            let (was, is) = (before.state.rotation.is_some(), state.rotation.is_some());
            if was && !is && !self.coordinator.progress(state.key).await?.is_complete {
                let detail = "blocks are still under the old key: wait for the sweep to end";
                return Err(Problem::new(Code::Conflict, detail).into());
            }
            if was != is {
                probe::require_no_versions(&self.bucket).await?;
            }
            let mut record = before.clone();
            if state.owner != before.state.owner && state.key == before.state.key {
                before.require_new_owner(state.owner)?;
                // The request of a failed recovery can wait in a frozen host, and would then lock
                // out the owner that the next one named. Only a live caller can ask a second time.
                let is_proposed = before.proposed_owner == Some(state.owner);
                let is_repeat = *was_proposed.get_or_init(|| is_proposed) && is_proposed;
                let must_wait = !is_repeat && !before.recovered_owners.is_empty();
                only_proposes.store(must_wait, Relaxed);
                if must_wait {
                    record.proposed_owner = Some(state.owner);
                    return Ok(record);
                }
                record.note_recovery(state.owner);
                // Or the new owner might adopt a head that is about to go, and drop its rival.
                self.complete_last_delete(before).await?;
            }
            record.state = Arc::new(state);
            Ok(record)
        };
        self.cache.update(next).await?;
        if only_proposes.into_inner() {
            let detail = "the host has noted the new owner, and names it when it is asked again";
            return Err(Problem::new(Code::Busy, detail).into());
        }
        Ok(())
    }

    /// Replaces what differs in a conditional write, and never deletes first: a delete could land
    /// after the new bytes. A head takes a placeholder, since a late one would undo a delete in the
    /// store that a later run has finished. A late data block is only a stray.
    pub(super) async fn import_blocks(&self, blocks: &[CopiedBlock]) -> Result<()> {
        let import = async |CopiedBlock { state, bytes }: &CopiedBlock| {
            if state.quarantined {
                self.mark(state.name, Marker::new(state.epoch, state.age), true)
                    .await?;
            }
            let (key, mut replaced) = (layout::key(state.name), None);
            let is_head = state.name.kind == BlockKind::Head;
            for attempt in 0..ATTEMPTS {
                pause(attempt).await;
                if is_head && replaced.is_none() {
                    let placeholder = Placeholder::fresh(state.epoch);
                    let held = self.bucket.put(&key, placeholder, Condition::OnceIfAbsent);
                    replaced = held.await?;
                    self.cache.fresh().await?;
                }
                let condition = replaced.as_ref().map(Condition::IfStill);
                if let Some(condition) = condition.or((!is_head).then_some(Condition::IfAbsent))
                    && self.upload(&key, bytes.clone(), condition).await?
                {
                    return Ok(());
                }
                replaced = match self.bucket.get(&key, MAX_BLOCK_LEN).await? {
                    Some(found) if found.bytes == bytes => return Ok(()),
                    found => found.map(|found| found.tag),
                };
                // After the read, so that it fails if a later run of the copy wrote what was read.
                self.cache.fresh().await?;
            }
            Err(self.bucket.error(BucketError::Contended("a block")))
        };
        each(blocks, import).await.map(drop)
    }

    /// Puts a block in quarantine. Unless told to `replace` it, an earlier marker stands, if it
    /// was written by a sweep that could read the block.
    pub(super) async fn mark(&self, name: BlockName, marker: Marker, replace: bool) -> Result<()> {
        let (key, bytes) = (layout::marker_key(name), marker.encode());
        for attempt in 0..ATTEMPTS {
            pause(attempt).await;
            let earlier = self.bucket.get(&key, Marker::MAX_LEN).await?;
            let condition = match &earlier {
                None => Condition::IfAbsent,
                Some(earlier) if earlier.bytes == bytes => return Ok(()),
                Some(earlier)
                    if !replace
                        && Marker::decode(&earlier.bytes)
                            .is_some_and(|it| it.set_aside.is_none()) =>
                {
                    return Ok(());
                }
                Some(earlier) => Condition::IfStill(&earlier.tag),
            };
            if self
                .bucket
                .put(&key, bytes.clone(), condition)
                .await?
                .is_some()
            {
                return Ok(());
            }
        }
        Err(self
            .bucket
            .error(BucketError::Contended("a quarantine marker")))
    }
}

/// Whether `bytes` are a whole block of this name, under any key.
fn is_intact(bytes: &[u8], name: BlockName) -> bool {
    claimed_header(bytes)
        .is_some_and(|it| it.name == name && Block::decode(bytes, it.suite.0).is_ok())
}
