//! What moving a store to or from this engine needs: taking in its blocks, and removing it whole.

use std::{fs, io, path::Path};

use keyroll_runtime::durable::{self, at};

use super::{
    DiskStore, QUARANTINE,
    epoch::{self, EPOCHS},
    record::{Place, Record, Totals},
    retire::holds_bodies,
    state_file::STATE_FILE,
};
use crate::{
    store::{CopiedBlock, Result},
    sync::lock,
};

impl DiskStore {
    pub(super) fn import_blocks(&self, blocks: &[CopiedBlock]) -> Result<()> {
        let _gate = self.share_gate();
        let view = self.admitted(&|_, _| Ok(()))?;
        let _claim = self
            .claims
            .take(blocks.iter().map(|block| block.state.name));
        let mut absent = Vec::new();
        for CopiedBlock { state, bytes } in blocks {
            let place = match state.quarantined {
                true => Place::Quarantine,
                false => self.place_for(bytes.len()),
            };
            let (epoch, age, len) = (state.epoch, state.age, bytes.len() as u32);
            let record = Record {
                epoch,
                age,
                len,
                place,
            };
            if view.find(state.name)?.is_none() {
                absent.push((state.name, record, bytes));
            }
        }
        let room = Totals::of(absent.iter().map(|&(_, record, _)| record)).room();
        let _room = self.space.take(room)?;
        self.restore(&view, absent.iter().map(|&(name, ..)| name))?;
        let mut batch = view.current.batch(&self.space);
        for (name, record, bytes) in absent {
            if record.place == Place::Quarantine {
                view.quarantine.write_durably(name, bytes)?;
            }
            batch.add(name, record, bytes)?;
        }
        let committed = batch.stage()?.commit()?;
        let tally = &mut lock(&self.live).tally;
        for record in committed.records() {
            tally.current.add(record);
        }
        Ok(())
    }

    /// Whether the state is all that the store has: no record, no body and no doubt.
    pub fn is_bare(&self) -> Result<bool> {
        let view = self.view();
        let mut is_bare = view.old.is_none() && self.doubts().is_empty();
        is_bare &= view.page(None, 1)?.is_empty();
        for number in epoch::list(&view.dir)? {
            is_bare &= !holds_bodies(&epoch::folder(&view.dir, number))?;
        }
        Ok(is_bare)
    }

    /// Removes a closed store that is in no rotation. With its state gone, the rest is no store.
    pub fn remove(dir: &Path) -> io::Result<()> {
        durable::remove_unfinished(&dir.join(STATE_FILE))?;
        durable::remove(&dir.join(STATE_FILE))?;
        for folder in [EPOCHS, QUARANTINE].map(|name| dir.join(name)) {
            if fs::exists(&folder).map_err(at("read", &folder))? {
                fs::remove_dir_all(&folder).map_err(at("remove", &folder))?;
            }
        }
        durable::sync_dir(dir)
    }
}
