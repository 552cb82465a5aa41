//! Opening a store: finishes what a crash interrupted, restores what the databases have forgotten,
//! and brings a store of an earlier format to format 3.

use std::{collections::BTreeSet, path::Path, sync::Arc};

use keyroll_runtime::{crash, durable, lock::DirLock};

use super::{
    Access, DiskStore, Live, QUARANTINE, Settings,
    epoch::{self, DATABASE, Epoch},
    files::Files,
    journal::Entry,
    log::LOG_FILE,
    rebuild::Provenance,
    retire,
    space::{FLOOR, Space},
    state_file::{self, Format},
    survey::{Site, Survey},
    view::View,
};
use crate::{
    state::State,
    store::{Result, Watermarks},
    sync::lock,
};

/// For each open epoch, the offset before which an inline body without a record counts as deleted.
#[derive(Clone, Copy, Default)]
pub struct DeletedBefore {
    current: u64,
    old: u64,
}

pub fn open(
    dir: &Path,
    dir_lock: DirLock,
    settings: Settings,
    access: Access,
) -> Result<DiskStore> {
    let (state, format) = state_file::read(dir)?;
    let (space, mut unread) = (Space::new(dir, settings.reserve_bytes), Vec::new());
    let quarantine = Files::new(&dir.join(QUARANTINE));
    match (retire::require_no_newer_epoch(dir, &state), access) {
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
            quarantine.create_folders()?;
        }
    }
    let from = state.rotation.as_ref().map(|rotation| rotation.from.epoch);
    let (current, current_source) = Epoch::open(dir, state.key.epoch, access, format)?;
    let old = from.map(|from| Epoch::open(dir, from, access, format));
    let (old, old_source) = old.transpose()?.unzip();
    let view = View {
        dir: dir.into(),
        state: Arc::new(state),
        current: Arc::new(current),
        old: old.map(Arc::new),
        quarantine: Arc::new(quarantine),
    };
    let opened = [(&*view.current, &current_source)].into_iter();
    let opened = Vec::from_iter(opened.chain(view.old.as_deref().zip(old_source.as_ref())));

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
    let deleted_before = DeletedBefore::in_format_1(&view, &current_source, &old_source, access)?;
    let live = Live {
        tally: view.count()?,
        view: view.clone(),
        watermarks,
    };
    let store = DiskStore::new(live, space, settings, access, dir_lock);
    store.survey(&view, deleted_before)?;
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
    if let Err(error) = store.clear_up(None) {
        tracing::warn!("{error}");
    }
    Ok(store)
}

/// From here on the last release refuses the store, and any start takes up the migration.
fn begin_migration(dir: &Path, state: &State, from: Format, space: &Space) -> Result<()> {
    if from == Format::V1 {
        let mut logs = 0;
        for number in epoch::list(dir)? {
            let log = epoch::folder(dir, number).join(DATABASE).join(LOG_FILE);
            logs += log.metadata().map_or(0, |log| log.len());
        }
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
    fn in_format_1(
        view: &View,
        current: &Provenance,
        old: &Option<Provenance>,
        access: Access,
    ) -> Result<Self> {
        let mut before = Self::default();
        let has_erased = || access == Access::ReadWrite && view.current.inline.can_punch_holes();
        if matches!(current, Provenance::Format1(_)) && !has_erased() {
            for entry in view.current.database.records(None) {
                let end = entry?.1.extent().map_or(0, |extent| extent.end());
                before.current = before.current.max(end);
            }
        }
        if matches!(old, Some(Provenance::Format1(_))) {
            before.old = u64::MAX;
        }
        Ok(before)
    }
}

impl DiskStore {
    /// Surveys the open epochs and the quarantine. No write may run meanwhile.
    pub(super) fn survey(&self, view: &View, deleted_before: DeletedBefore) -> Result<()> {
        let mut survey = Survey::new(self, view);
        let mut survey_all = || -> Result<()> {
            *lock(&self.surveyed) = survey.epoch(&view.current, false, deleted_before.current)?;
            if let Some(old) = &view.old {
                survey.epoch(old, true, deleted_before.old)?;
            }
            survey.files(&view.quarantine, Site::Quarantine)?;
            view.current.database.sync()
        };
        let outcome = survey_all();
        self.recount_after(&survey)?;
        outcome?;
        if self.access == Access::ReadWrite && survey.unread != *lock(&self.unread) {
            for reason in &survey.unread {
                tracing::warn!("the host may have blocks that it does not list: {reason}");
            }
        }
        *lock(&self.unread) = survey.unread;
        Ok(())
    }

    /// Brings the tally up to date with the records that a survey wrote. No write may run meanwhile.
    pub(super) fn recount_after(&self, survey: &Survey) -> Result<()> {
        if survey.recorded > 0 {
            let tally = survey.view.count()?;
            lock(&self.live).tally = tally;
            tracing::warn!(
                "{} block(s) had lost their records or their places, and are served again. That \
                 is expected after a crash in a put; otherwise run `keyroll verify`",
                survey.recorded
            );
        }
        Ok(())
    }
}
