//! Reading a whole store while it changes, and writing what was read as a new one.
//!
//! A snapshot yields every block that was there when it began, and some that came later. Heads come
//! first and no body is freed meanwhile, so each head that it yields is followed by its data.

use std::{
    collections::BTreeMap,
    ops::Bound,
    path::{Path, PathBuf},
};

use keyroll_proto::{
    ids::BlockName,
    problem::{Code, Problem},
    token::EncodedToken,
};
use serde::{Deserialize, Serialize};

use super::{
    DiskStore, QUARANTINE,
    epoch::Epoch,
    files::Files,
    permit::DeletePermit,
    reading::Reading,
    record::{Place, Record, Totals},
    space::Space,
    state_file,
    view::{Found, View},
};
use crate::{
    state::State,
    store::{Result, StoreError, Watermarks},
    sync::lock,
};

const PAGE_LEN: usize = 1024;
/// A replica syncs when it holds this many blocks, or this many bytes.
const BATCH_BLOCKS: usize = 1024;
const BATCH_BYTES: usize = 16 << 20;

/// All of a store but its blocks.
#[derive(Serialize, Deserialize)]
pub struct Origin {
    state: Vec<u8>,
    token: EncodedToken,
    watermarks: Watermarks,
}

impl Origin {
    pub fn new(state: &State, watermarks: Watermarks) -> Self {
        let token = state.rotation.as_ref().map(|old| old.token.clone());
        Self {
            state: state_file::encode(state),
            token: token.unwrap_or_else(|| EncodedToken::from_bytes(Vec::new())),
            watermarks,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub name: BlockName,
    record: Record,
    unswept: bool,
    /// `None` if the bytes are gone, or would not read.
    pub body: Option<bytes::Bytes>,
    pub fault: Option<Fault>,
}

/// What is wrong with a block that a backup was to copy.
#[derive(Serialize, Deserialize)]
pub enum Fault {
    Damaged,
    Missing,
    Unreadable(String),
}

/// While it lives, no rotation begins or finishes, and deletes free no room.
pub struct Snapshot<'a> {
    store: &'a DiskStore,
    page: BTreeMap<BlockName, Found>,
    after: Option<BlockName>,
}

impl DiskStore {
    pub fn snapshot(&self) -> Result<(Origin, Snapshot<'_>)> {
        // Waits for any clearing up, which removes the bodies of deleted blocks.
        let _changing = lock(&self.changing);
        let _gate = self.close_gate();
        let mut kept = lock(&self.kept);
        if kept.is_some() {
            let detail = "another backup is being taken: wait for its end";
            return Err(Problem::new(Code::Busy, detail).into());
        }
        *kept = Some(BTreeMap::new());
        drop(kept);
        let snapshot = Snapshot {
            store: self,
            page: BTreeMap::new(),
            after: None,
        };
        Ok((Origin::new(&self.view().state, self.watermarks()), snapshot))
    }
}

impl Snapshot<'_> {
    pub fn next_entry(&mut self) -> Result<Option<Entry>> {
        if self.page.is_empty() {
            self.turn_page()?;
        }
        let Some((name, listed)) = self.page.pop_first() else {
            return Ok(None);
        };
        self.after = Some(name);

        let _claim = self.store.claims.take([name]);
        let view = self.store.view();
        let kept = || lock(&self.store.kept).as_ref()?.get(&name).copied();
        let found = view.find(name)?.or_else(kept).unwrap_or(listed);
        let mut body = Vec::new();
        let fault = match view.read(name, found, &mut body).check(name, &body) {
            Reading::Sound(_) => None,
            Reading::Damaged => Some(Fault::Damaged),
            Reading::Absent => Some(Fault::Missing),
            Reading::Unreadable(error) => Some(Fault::Unreadable(error.to_string())),
        };
        let present = matches!(fault, None | Some(Fault::Damaged));
        Ok(Some(Entry {
            name,
            record: found.record,
            unswept: found.unswept,
            body: present.then(|| body.into()),
            fault,
        }))
    }

    /// A delete notes a block as kept before it removes the record, so this order misses none.
    fn turn_page(&mut self) -> Result<()> {
        self.page = self.store.view().page(self.after, PAGE_LEN)?;
        let start = self.after.map_or(Bound::Unbounded, Bound::Excluded);
        if let Some(kept) = &*lock(&self.store.kept) {
            self.page
                .extend(kept.range((start, Bound::Unbounded)).take(PAGE_LEN));
        }
        while self.page.len() > PAGE_LEN {
            self.page.pop_last();
        }
        Ok(())
    }

    /// The block may have been stored again, or its delete may have failed.
    fn free(&self, view: &View, name: BlockName, found: Found) -> Result<()> {
        let _claim = self.store.claims.take([name]);
        if view.find(name)?.is_none()
            && let Some(proof) = DeletePermit::if_deleted(&view.current.database, name)?
        {
            self.store.discard_bodies(view, &[(name, found)], proof);
        }
        Ok(())
    }
}

impl Drop for Snapshot<'_> {
    fn drop(&mut self) {
        let _gate = self.store.share_gate();
        let view = self.store.view();
        let kept = lock(&self.store.kept).take();
        for (name, found) in kept.into_iter().flatten() {
            if let Err(error) = self.free(&view, name, found) {
                return tracing::warn!("cannot free what was deleted during a backup: {error}");
            }
        }
    }
}

/// A store being written. Its state comes last, so until it is finished it is no store.
pub struct Replica {
    dir: PathBuf,
    state: State,
    space: Space,
    current: Epoch,
    old: Option<Epoch>,
    quarantine: Files,
    waiting: Vec<Entry>,
    waiting_bytes: usize,
}

impl Replica {
    pub fn start(dir: &Path, origin: Origin) -> Result<Self> {
        let state = state_file::decode(&origin.state, origin.token).map_err(|error| {
            let path = dir.to_owned();
            StoreError::Format { path, error }
        })?;
        let space = Space::new(dir, 0);
        space.require_floor()?;
        let create = |epoch| Epoch::create(dir, epoch, origin.watermarks);
        let from = state.rotation.as_ref().map(|rotation| rotation.from.epoch);
        let quarantine = Files::new(&dir.join(QUARANTINE));
        quarantine.create_folders()?;
        Ok(Self {
            dir: dir.to_owned(),
            space,
            current: create(state.key.epoch)?,
            old: from.map(create).transpose()?,
            quarantine,
            state,
            waiting: Vec::new(),
            waiting_bytes: 0,
        })
    }

    pub fn add(&mut self, entry: Entry) -> Result<()> {
        self.waiting_bytes += entry.body.as_ref().map_or(0, |body| body.len());
        self.waiting.push(entry);
        if self.waiting.len() >= BATCH_BLOCKS || self.waiting_bytes >= BATCH_BYTES {
            self.write_waiting()?;
        }
        Ok(())
    }

    fn write_waiting(&mut self) -> Result<()> {
        let room = Totals::of(self.waiting.iter().map(|entry| entry.record)).room();
        let _room = self.space.take(room)?;
        let mut current = self.current.batch(&self.space);
        let mut old = self.old.as_ref().map(|old| old.batch(&self.space));
        for entry in self.waiting.drain(..) {
            let Entry {
                name, mut record, ..
            } = entry;
            // An offset from another store would name some other block's bytes in this one.
            record.place = match (record.place, &entry.body) {
                (Place::LeftInline { .. }, _) => Place::Quarantine,
                (Place::Inline { .. } | Place::Sled, None) => Place::File,
                (place, _) => place,
            };
            let batch = match &mut old {
                Some(old) if entry.unswept => old,
                _ => &mut current,
            };
            match (entry.body, record.place) {
                (Some(body), Place::Quarantine) => {
                    self.quarantine.write_durably(name, &body)?;
                    batch.add_record(name, record);
                }
                (Some(body), _) => batch.add(name, record, &body)?,
                (None, _) => batch.add_record(name, record),
            }
        }
        self.waiting_bytes = 0;
        for batch in old.into_iter().chain([current]) {
            batch.stage()?.commit()?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<State> {
        self.write_waiting()?;
        drop((self.current, self.old));
        if let Some(rotation) = &self.state.rotation {
            state_file::write_token(&self.dir, &rotation.token)?;
        }
        state_file::write(&self.dir, &self.state)?;
        Ok(self.state)
    }
}
