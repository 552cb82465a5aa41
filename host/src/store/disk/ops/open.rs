//! Opening a store: finishes what a crash interrupted, restores what the databases have forgotten,
//! and brings a store of an earlier format to format 3.

use std::{collections::BTreeSet, path::Path};

use keyroll_runtime::{crash, durable, lock::DirLock};

use crate::store::disk::{
    base::{Access, BlocksIn, Settings, epoch_folder, list_epochs},
    epochs::{Epoch, View},
    files::{Entry, Files, state_file},
    shared::{DiskStore, Live},
    sled_db::{self, Provenance},
    space::{FLOOR, Space},
    survey::{self, DeletedBefore},
};
use crate::{
    state::State,
    store::{Result, Watermarks, state_codec::Format},
    sync::lock,
};

impl DiskStore {
    /// The state in `dir`, if it holds a store. Changes nothing.
    pub fn peek(dir: &Path) -> Result<Option<State>> {
        let exists = state_file::exists(dir)?;
        exists.then(|| Ok(state_file::read(dir)?.0)).transpose()
    }

    /// Opens the store and clears up after any crash.
    pub fn open(dir: &Path, lock: DirLock, settings: Settings) -> Result<Self> {
        open(dir, lock, settings, Access::ReadWrite)
    }

    /// Opens the store as a start would leave it, and writes nothing to `dir`.
    pub fn open_to_read(dir: &Path, lock: DirLock) -> Result<Self> {
        let settings = Settings {
            blocks_in: BlocksIn::Files,
            inline_limit: 0,
            reserve_bytes: 0,
        };
        open(dir, lock, settings, Access::ReadOnly)
    }
}

fn open(dir: &Path, dir_lock: DirLock, settings: Settings, access: Access) -> Result<DiskStore> {
    let (state, format) = state_file::read(dir)?;
    let (space, mut unread) = (Space::new(dir, settings.reserve_bytes), Vec::new());
    match (survey::require_no_newer_epoch(dir, &state), access) {
        (Err(error), Access::ReadWrite) => return Err(error),
        (Err(error), Access::ReadOnly) => unread.push(error.to_string()),
        (Ok(()), Access::ReadOnly) => {}
        (Ok(()), Access::ReadWrite) => {
            // A killed process may have renamed the state into place and not synced it.
            durable::sync_dir(dir)?;
            // sled writes as it opens, and may need the ballast's room. Reads are worth a try.
            if let Err(error) = space.require_floor() {
                tracing::warn!("{error}");
            }
            if format != Format::V3 {
                begin_migration(dir, &state, format, &space)?;
            }
            Files::quarantine(dir).create_folders()?;
        }
    }
    let mut sources = Vec::new();
    let view = View::new(dir, state, |number| {
        let (epoch, source) = Epoch::open(dir, number, access, format)?;
        sources.push(source);
        Ok(epoch)
    })?;
    let opened = Vec::from_iter(view.epochs().map(|(epoch, _)| epoch).zip(&sources));

    let mut watermarks = Watermarks::default();
    for (index, &(epoch, source)) in opened.iter().enumerate() {
        let this_and_older = Vec::from_iter(opened[index..].iter().map(|&(epoch, _)| epoch));
        watermarks = watermarks.max(source.watermarks());
        match (replay(epoch, &this_and_older), access) {
            (Ok(journaled), _) => watermarks = watermarks.max(journaled),
            (Err(error), Access::ReadOnly) => unread.push(error.to_string()),
            (Err(error), Access::ReadWrite) => return Err(error),
        }
        if let Provenance::Unread(error) = source {
            unread.push(error.to_string());
        }
    }
    let deleted_before = DeletedBefore::in_format_1(&view, &sources, access)?;
    let live = Live {
        tally: view.count()?,
        view: view.clone(),
        watermarks,
    };
    let store = DiskStore::new(live, space, settings, access, dir_lock);
    survey::open_epochs(&store, &view, deleted_before)?;
    lock(&store.unread).extend(unread);
    if access == Access::ReadOnly {
        return Ok(store);
    }

    for (epoch, source) in opened {
        if !matches!(source, Provenance::Log(_)) {
            epoch.database.set_watermarks(watermarks)?;
            epoch.database.sync()?;
            epoch.journal.append(&[Entry::Watermarks(watermarks)])?;
        }
    }
    // A host that cannot tidy up can still serve, and tries again.
    if let Err(error) = survey::clear_up(&store, None) {
        tracing::warn!("{error}");
    }
    Ok(store)
}

/// From here on the last release refuses the store, and any start takes up the migration.
fn begin_migration(dir: &Path, state: &State, from: Format, space: &Space) -> Result<()> {
    if from == Format::V1 {
        let len = |number| sled_db::records_len(&epoch_folder(dir, number));
        let logs: u64 = list_epochs(dir)?.into_iter().map(len).sum();
        // The records are written a second time, in less room than they took.
        space.require_free(FLOOR + logs / 2)?;
    }
    state_file::write(dir, state)?;
    crash::point("host.migration.begun");
    tracing::info!("the host's directory is now in format 3");
    Ok(())
}

/// Applies the deletes in the journal of `epoch` to it and to any older one, and returns its watermarks.
fn replay(epoch: &Epoch, this_and_older: &[&Epoch]) -> Result<Watermarks> {
    let (mut watermarks, mut undone) = (Watermarks::default(), BTreeSet::new());
    epoch.journal.replay(|entry| {
        match entry {
            Entry::Watermarks(raised) => watermarks = watermarks.max(raised),
            Entry::Deleted(name) => {
                let mut is_done = epoch.database.was_deleted(name)?;
                for epoch in this_and_older {
                    is_done &= epoch.database.record(name)?.is_none();
                }
                undone.extend((!is_done).then_some(name));
            }
            Entry::Restored(name) => {
                undone.remove(&name);
                epoch.database.forget_delete(name)?;
            }
        }
        Ok(())
    })?;
    for epoch in this_and_older.iter().rev() {
        (undone.iter()).try_for_each(|&name| epoch.database.remove_record(name))?;
        epoch.database.sync()?;
    }
    Ok(watermarks)
}

impl DeletedBefore {
    /// Format 1 kept no record of an inline block's delete. It erased the body only where it could
    /// punch a hole, and never the old body of a block that had been swept. So where the log reads,
    /// only a body after the last one on record may have lost its record, unless holes can be punched.
    fn in_format_1(view: &View, sources: &[Provenance], access: Access) -> Result<Self> {
        let mut before = Self::default();
        let has_erased = || access == Access::ReadWrite && view.current.inline.can_punch_holes();
        if matches!(sources, [Provenance::Format1(_), ..]) && !has_erased() {
            for entry in view.current.database.records(None) {
                let end = entry?.1.extent().map_or(0, |extent| extent.end());
                before.current = before.current.max(end);
            }
        }
        if matches!(sources, [_, Provenance::Format1(_)]) {
            before.old = u64::MAX;
        }
        Ok(before)
    }
}
