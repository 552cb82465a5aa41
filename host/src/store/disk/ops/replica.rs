//! Writes a new store: an empty one, or one with the blocks of a snapshot.

use std::{path::Path, sync::Arc};

use crate::store::disk::{
    base::Place,
    epochs::{Epoch, Totals, View},
    files::{Files, state_file},
    shared::DiskStore,
    space::Space,
};
use crate::{
    state::State,
    store::{Origin, Result, SnapshotEntry, StoreError, Watermarks, state_codec},
};

/// A replica syncs when it holds this many blocks, or this many bytes.
const BATCH_BLOCKS: usize = 1024;
const BATCH_BYTES: usize = 16 << 20;

impl DiskStore {
    /// Makes a store without blocks in `dir`.
    pub fn create(dir: &Path, state: &State, watermarks: Watermarks) -> Result<()> {
        Replica::start(dir, Origin::new(state, watermarks))?
            .finish()
            .map(drop)
    }
}

/// A store being written. Its state comes last, so until it is finished it is no store.
pub struct Replica {
    view: View,
    space: Space,
    waiting: Vec<SnapshotEntry>,
    waiting_bytes: usize,
}

impl Replica {
    pub fn start(dir: &Path, origin: Origin) -> Result<Self> {
        let state = state_codec::decode(&origin.state, origin.token).map_err(|error| {
            let path = dir.to_owned();
            StoreError::Format { path, error }
        })?;
        let space = Space::new(dir, 0);
        space.require_floor()?;
        Files::quarantine(dir).create_folders()?;
        Ok(Self {
            view: View::new(dir, state, |it| Epoch::create(dir, it, origin.watermarks))?,
            space,
            waiting: Vec::new(),
            waiting_bytes: 0,
        })
    }

    pub fn add(&mut self, entry: SnapshotEntry) -> Result<()> {
        self.waiting_bytes += entry.body.as_ref().map_or(0, |body| body.len());
        self.waiting.push(entry);
        if self.waiting.len() >= BATCH_BLOCKS || self.waiting_bytes >= BATCH_BYTES {
            self.write_waiting()?;
        }
        Ok(())
    }

    fn write_waiting(&mut self) -> Result<()> {
        let room = Totals::of(self.waiting.iter().map(|entry| entry.found.record)).room();
        let _room = self.space.take(room)?;
        let mut current = self.view.current.batch(&self.space);
        let mut old = self.view.old.as_ref().map(|old| old.batch(&self.space));
        for entry in self.waiting.drain(..) {
            let (name, mut record) = (entry.name, entry.found.record);
            // An offset from another store would name some other block's bytes in this one.
            record.place = match (record.place, &entry.body) {
                (Place::LeftInline { .. }, _) => Place::Quarantine,
                (Place::Inline { .. } | Place::Sled, None) => Place::File,
                (place, _) => place,
            };
            let batch = match &mut old {
                Some(old) if entry.found.unswept => old,
                _ => &mut current,
            };
            match entry.body {
                Some(body) if record.place == Place::Quarantine => {
                    self.view.quarantine.write_durably(name, &body)?;
                    batch.add_record(name, record);
                }
                Some(body) => batch.add(name, record, &body)?,
                None => batch.add_record(name, record),
            }
        }
        self.waiting_bytes = 0;
        for batch in old.into_iter().chain([current]) {
            batch.stage()?.commit()?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Arc<State>> {
        self.write_waiting()?;
        let (dir, state) = (self.view.dir.clone(), self.view.state.clone());
        drop(self.view);
        if let Some(rotation) = &state.rotation {
            state_file::write_token(&dir, &rotation.token)?;
        }
        state_file::write(&dir, &state)?;
        Ok(state)
    }
}
