//! What moving a store away from this engine needs: telling whether it is empty, and removing it whole.

use std::{fs, io, path::Path};

use keyroll_runtime::durable::{self, at};

use crate::store::disk::{
    base::{EPOCHS, QUARANTINE, epoch_folder, list_epochs},
    files::state_file::STATE_FILE,
    shared::DiskStore,
    survey,
};
use crate::{store::Result, sync::lock};

impl DiskStore {
    /// Whether the state is all that the store has: no record, no body and no doubt.
    pub fn is_bare(&self) -> Result<bool> {
        let view = self.view();
        let mut is_bare = view.old.is_none() && lock(&self.unread).is_empty();
        is_bare &= view.page(None, 1)?.is_empty();
        for number in list_epochs(&view.dir)? {
            is_bare &= !survey::holds_bodies(&epoch_folder(&view.dir, number))?;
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
