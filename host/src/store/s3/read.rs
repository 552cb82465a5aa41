//! Reads and listings. The bucket has no records, so a block's state comes from its own header.

use futures_util::{FutureExt, try_join};
use keyroll_proto::{
    block::{HEADER_LEN, Header},
    codec::{self, PREFIX_LEN},
    host_api::BlockState,
    ids::{BlockName, KeyRef},
    limits::MAX_BLOCK_LEN,
};

use super::{
    S3Store,
    bucket::each,
    layout::{self, KINDS, Placeholder},
    ledger::Ledger,
    lookup::{Lookup, Unreadable},
};
use crate::{
    state::State,
    store::{Result, StoreError},
};

/// What a read of a stored block's first bytes has shown.
struct BlockStart {
    name: BlockName,
    len: u64,
    /// `Ok(None)` for bytes that are no header.
    header: Result<Option<Header>, Unreadable>,
}

/// What the first bytes of a block claim, with no checksum to back it.
pub fn claimed_header(bytes: &[u8]) -> Option<Header> {
    codec::decode("block", bytes.get(PREFIX_LEN..HEADER_LEN)?).ok()
}

impl S3Store {
    /// An object that is longer than any block is cut short, and its reader finds it damaged.
    pub(super) async fn read_block(&self, name: BlockName) -> Result<Option<Vec<u8>>> {
        let lookup = self.bucket.look_up(name, MAX_BLOCK_LEN).map(Ok);
        // The state tells whether the caller is still the owner, and that the store is still there.
        let (lookup, _) = try_join!(lookup, self.cache.fresh())?;
        match lookup? {
            Lookup::Found(object) if Placeholder::decode(&object.bytes).is_none() => {
                Ok(Some(object.bytes.into()))
            }
            Lookup::Found(_) | Lookup::Absent => Ok(None),
            Lookup::Unreadable(object) => {
                if self.bucket.set_aside_marker(&object).await?.is_none() {
                    self.revisit(name).await?;
                }
                Err(object.into())
            }
        }
    }

    pub(super) async fn list_blocks(
        &self,
        after: Option<BlockName>,
        last: Option<BlockName>,
        limit: usize,
    ) -> Result<Vec<BlockState>> {
        let mut found = Vec::new();
        for kind in KINDS {
            let mut cursor = match after {
                Some(after) if after.kind > kind => continue,
                Some(after) if after.kind == kind => after.id.to_string(),
                _ => String::new(),
            };
            let mut continues = last.is_none_or(|last| kind <= last.kind);
            while continues && found.len() < limit {
                let wanted = limit - found.len();
                let page = (self.bucket.list(layout::folder(kind), &cursor, wanted)).await?;
                let ids = page.keys.iter().filter_map(|(id, _)| id.parse().ok());
                let (names, beyond): (Vec<_>, Vec<_>) = ids
                    .map(|id| BlockName { kind, id })
                    .partition(|&name| last.is_none_or(|last| name <= last));
                // A recovery lists the store once it has locked the old owner out. A put that was
                // admitted before that must not land behind the listing.
                let starts = each(names, |name| self.read_start(name, self.serves)).await?;
                found.extend(starts.into_iter().flatten());
                continues = page.continues && beyond.is_empty();
                cursor = page.keys.last().map_or(cursor, |(id, _)| id.clone());
            }
        }
        found.truncate(limit);
        // After the headers, so that none of them can be under a key that this state does not know.
        let state = self.cache.fresh().await?.state;
        let describe = async |start: BlockStart| {
            let (name, len) = (start.name, start.len);
            match self.describe(start, &state).await {
                // A reader goes on with the other blocks, and meets the fault when it gets this one.
                Err(StoreError::Unreadable { .. }) if !self.serves => Ok(BlockState {
                    name,
                    epoch: last_finished_key(&state).epoch,
                    age: 0,
                    stored_len: len.try_into().unwrap_or(u32::MAX),
                    quarantined: false,
                }),
                described => described,
            }
        };
        each(found, describe).await
    }

    pub(super) async fn locate_blocks(
        &self,
        names: &[BlockName],
    ) -> Result<Vec<Option<BlockState>>> {
        let before = self.cache.fresh().await?.state;
        let sweeping = before.rotation.as_ref().is_some_and(|now| now.approved);
        let was_swept = sweeping && self.coordinator.progress(before.key).await?.is_complete;

        let starts = each(names, |&name| self.read_start(name, false)).await?;
        let state = self.cache.fresh().await?.state;
        let describe = async |start: Option<BlockStart>| match start {
            Some(start) => self.describe(start, &state).await.map(Some),
            None => Ok(None),
        };
        let blocks = each(starts, describe).await?;

        // The owner asks this when its check of a sweep fails. Where one block was missed, so may others be.
        let has_missed = (blocks.iter().flatten())
            .any(|block| !block.quarantined && block.epoch.checked_add(1) == Some(state.key.epoch));
        if self.serves && was_swept && state.key == before.key && has_missed {
            self.coordinator
                .reopen(state.key, Ledger::start_over)
                .await?;
        }
        Ok(blocks)
    }

    /// Hands an unreadable block back to a sweep that is complete. The owner's check cannot pass
    /// it, and only a sweep that waits for a block can set it aside.
    async fn revisit(&self, name: BlockName) -> Result<()> {
        match self.sweeping_to().filter(|_| self.serves) {
            Some(key) if self.coordinator.progress(key).await?.is_complete => {
                self.coordinator
                    .reopen(key, |ledger| ledger.revisit(name))
                    .await
            }
            _ => Ok(()),
        }
    }

    /// `None` if the key is absent or holds a placeholder, which is replaced if told to `renew` it.
    async fn read_start(&self, name: BlockName, mut renew: bool) -> Result<Option<BlockStart>> {
        let _turn = self.header_reads.acquire().await;
        loop {
            let object = match self.bucket.look_up(name, HEADER_LEN).await? {
                Lookup::Found(object) => object,
                Lookup::Absent => return Ok(None),
                Lookup::Unreadable(object) => {
                    let (len, header) = (object.listed.len, Err(object));
                    return Ok(Some(BlockStart { name, len, header }));
                }
            };
            let Some(placeholder) = Placeholder::decode(&object.bytes) else {
                let (len, header) = (object.len, Ok(claimed_header(&object.bytes)));
                return Ok(Some(BlockStart { name, len, header }));
            };
            // Any later placeholder is held by a put that has yet to read the state.
            if !std::mem::take(&mut renew) || self.renew(name, &placeholder, &object.tag).await? {
                return Ok(None);
            }
        }
    }

    async fn describe(&self, start: BlockStart, state: &State) -> Result<BlockState> {
        let BlockStart { name, len, header } = start;
        let block = |epoch, age, quarantined| BlockState {
            name,
            epoch,
            age,
            stored_len: len.try_into().unwrap_or(u32::MAX),
            quarantined,
        };
        let header = match header {
            Ok(header) => header.filter(|header| header.name == name),
            Err(object) => {
                if let Some(marker) = self.bucket.set_aside_marker(&object).await? {
                    return Ok(block(marker.epoch, marker.age, true));
                }
                self.revisit(name).await?;
                return Err(object.into());
            }
        };
        if let Some(header) = header.filter(|header| header.key == state.key) {
            return Ok(block(header.key.epoch, header.age, false));
        }
        let finished = last_finished_key(state);
        // A marker from an earlier rotation says nothing of a block that has moved on since, and
        // one that was written unread knows less than the header.
        let is_due = header.is_some_and(|header| header.key == finished);
        let marker = (self.bucket.marker(name).await?)
            .filter(|marker| !is_due || marker.epoch == finished.epoch)
            .filter(|marker| marker.set_aside.is_none() || header.is_none());
        Ok(match (marker, header) {
            (Some(marker), _) => block(marker.epoch, marker.age, true),
            (None, Some(header)) if is_due || header.key.epoch < finished.epoch => {
                block(header.key.epoch, header.age, false)
            }
            (None, _) => block(finished.epoch, 0, true),
        })
    }
}

/// The key that the last finished rotation led to.
fn last_finished_key(state: &State) -> KeyRef {
    (state.rotation.as_ref()).map_or(state.key, |rotation| rotation.from)
}
