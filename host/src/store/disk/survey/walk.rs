//! Walks over the files, the inline files and the database of bodies, and has each stray judged.

use std::ops::Range;

use super::{
    gaps,
    judge::{Fate, Site, Spot, Survey},
};
use crate::store::disk::{
    base::{Place, Proof},
    epochs::{Epoch, Found, View},
    files::Files,
    shared::DiskStore,
    sled_db::Values,
};
use crate::{store::Result, sync::lock};

/// The bodies of one epoch that share their files, as a survey saw them.
#[derive(Clone, Default)]
pub struct Surveyed {
    pub spans: Vec<Range<u64>>,
    /// Stretches without a record that are unreadable, or hold a body that must stay.
    pub doubts: Vec<Range<u64>>,
    /// The same holds for some part of the database of bodies.
    pub keeps_values: bool,
}

/// Shows that each body in a database of bodies was judged, and that none must stay as a stray.
pub struct Emptied(());

impl Proof for Emptied {}

/// For each open epoch, the offset before which an inline body without a record counts as deleted.
#[derive(Clone, Copy, Default)]
pub struct DeletedBefore {
    pub current: u64,
    pub old: u64,
}

/// Surveys the open epochs and the quarantine. No write may run meanwhile.
pub fn open_epochs(store: &DiskStore, view: &View, deleted_before: DeletedBefore) -> Result<()> {
    let mut survey = Survey::new(store, view);
    let mut survey_all = || -> Result<()> {
        let current = survey.epoch(&view.current, false, deleted_before.current)?;
        *lock(&store.doubtful) = current.doubts;
        if let Some(old) = &view.old {
            survey.epoch(old, true, deleted_before.old)?;
        }
        survey.files(&view.quarantine, Site::Quarantine)?;
        view.current.database.sync()
    };
    let outcome = survey_all();
    survey.recount()?;
    outcome?;
    if survey.may_write() && survey.unread != *lock(&store.unread) {
        for reason in &survey.unread {
            tracing::warn!("the host may have blocks that it does not list: {reason}");
        }
    }
    *lock(&store.unread) = survey.unread;
    Ok(())
}

impl Survey<'_> {
    /// Surveys an open epoch. No write may run meanwhile. Inline strays before `deleted_before`
    /// count as deleted, which format 1 did not record.
    pub fn epoch(&mut self, epoch: &Epoch, is_old: bool, deleted_before: u64) -> Result<Surveyed> {
        let state = &self.view.state;
        let from = state.rotation.as_ref().map(|rotation| rotation.from);
        let key = from.filter(|_| is_old).unwrap_or(state.key);
        let site = Site::Open { epoch, key, is_old };
        self.files(&epoch.files, site)?;

        let mut surveyed = Surveyed {
            keeps_values: self.values(&epoch.values, site)?.is_none(),
            ..Surveyed::default()
        };
        for segment in epoch.inline.segments()? {
            match epoch.inline.span(segment) {
                Ok(span) => surveyed.spans.push(span),
                Err(error) => self.note_unread(&error),
            }
        }
        let doubts = &mut surveyed.doubts;
        // Where the sweep found damage, the file may have been put back from a copy that has sound
        // blocks in other places.
        let current = &self.view.current.database;
        let is_trusted = |name| {
            Ok(!is_old
                || current
                    .record(name)?
                    .is_none_or(|it| it.place != Place::Quarantine))
        };
        gaps::for_each_gap(&epoch.database, &is_trusted, &surveyed.spans, |gap| {
            let searched = gaps::search(&epoch.inline, gap.clone(), |extent, name| {
                if extent.offset < deleted_before && self.view.find(name)?.is_none() {
                    epoch.database.remove_record(name)?;
                }
                match self.judge(name, site, Spot::Inline(&epoch.inline, extent))? {
                    Fate::Delete(proof) if self.may_write() => {
                        epoch.inline.erase(&[extent.range()], proof)?;
                    }
                    Fate::Kept => doubts.push(extent.range()),
                    Fate::Delete(_) | Fate::Recorded => {}
                }
                Ok(())
            });
            if let Err(error) = searched? {
                self.note_unread(&error);
                doubts.push(gap);
            }
            Ok(())
        })?;
        epoch.database.sync()?;
        Ok(surveyed)
    }

    pub fn files(&mut self, files: &Files, site: Site) -> Result<()> {
        files.for_each(|name| {
            let is_home = |found: Found| match (found.record.place, site) {
                (Place::File, Site::Open { is_old, .. }) => found.unswept == is_old,
                (Place::Quarantine, Site::Quarantine) => true,
                _ => false,
            };
            if !self.view.find(name)?.is_some_and(is_home)
                && let Fate::Delete(proof) = self.judge(name, site, Spot::File(files))?
                && self.may_write()
            {
                files.remove(name, proof)?;
            }
            Ok(())
        })?;
        if self.may_write() {
            files.sync_folders()?;
        }
        Ok(())
    }

    /// Returns a proof if no stray stays in the database.
    pub fn values(&mut self, values: &Values, site: Site) -> Result<Option<Emptied>> {
        let mut stays = false;
        let listed = values.for_each(|name| {
            // A sweep leaves the old bodies where they are, and they go with their epoch.
            if let (Site::Open { epoch, .. }, Some(found)) = (site, self.view.find(name)?)
                && !found.record.is_quarantined()
                && (epoch.database.record(name)?).is_some_and(|it| it.place == Place::Sled)
            {
                return Ok(());
            }
            match self.judge(name, site, Spot::Sled(values))? {
                Fate::Delete(proof)
                    if self.may_write() && self.store.space.require_floor().is_ok() =>
                {
                    values.remove(name, proof)?;
                }
                Fate::Kept => stays = true,
                Fate::Delete(_) | Fate::Recorded => {}
            }
            Ok(())
        })?;
        values.sync()?;
        let is_whole = listed.inspect_err(|error| self.note_unread(error)).is_ok();
        Ok((is_whole && !stays).then_some(Emptied(())))
    }
}
