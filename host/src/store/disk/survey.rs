//! Compares the bodies on the disk with the records, and decides about each one that no record names.
//!
//! Such a stray is removed only on proof. One that may be a block's only copy gets a record, or
//! stays where it is.

use std::{io, ops::Range, path::PathBuf};

use keyroll_proto::ids::{BlockName, KeyRef};

use super::{
    Access, DiskStore,
    epoch::Epoch,
    files::Files,
    gaps,
    inline::{Extent, InlineFiles},
    permit::DeletePermit,
    reading::{self, Fetched, Reading},
    record::{Place, Record},
    values::Values,
    view::{Found, View},
};
use crate::store::Result;

/// Doubts that are told one by one.
const MAX_NAMED_DOUBTS: usize = 10;

/// The folder that a stray lies in.
#[derive(Clone, Copy)]
pub enum Site<'a> {
    Open {
        epoch: &'a Epoch,
        key: KeyRef,
        is_old: bool,
    },
    /// The folder of an epoch that has ended.
    Ended,
    Quarantine,
}

/// Where in that folder.
#[derive(Clone, Copy)]
pub enum Spot<'a> {
    File(&'a Files),
    Inline(&'a InlineFiles, Extent),
    Sled(&'a Values),
}

/// What became of a stray.
pub enum Fate {
    /// The caller removes it.
    Delete(DeletePermit),
    /// It has a record now, or has moved to quarantine.
    Settled,
    /// It stays, and a later survey decides again.
    Kept,
}

/// The bodies of one epoch that share their files, as a survey saw them.
#[derive(Clone, Default)]
pub struct Surveyed {
    pub spans: Vec<Range<u64>>,
    /// Stretches without a record that are unreadable, or hold a body that must stay.
    doubts: Vec<Range<u64>>,
    /// The same holds for some part of the database of bodies.
    pub keeps_values: bool,
}

impl Surveyed {
    pub fn doubts_in(&self, span: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let doubts = self.doubts.iter();
        doubts.filter(|doubt| span.contains(&doubt.start)).cloned()
    }
}

/// Shows that each body in a database of bodies was judged, and that none must stay as a stray.
pub struct Emptied(());

pub struct Survey<'a> {
    pub store: &'a DiskStore,
    pub view: &'a View,
    /// Records that were added or changed, which the tally does not know.
    pub recorded: u64,
    /// What could not be read, so that the store may lack a block. A later survey may do better.
    pub unread: Vec<String>,
    /// Why a stray stays that a readable disk would have shown to be needless.
    pub unproven: Option<io::Error>,
    kept: u64,
    /// The inline file that was synced last.
    synced: PathBuf,
}

impl<'a> Survey<'a> {
    pub fn new(store: &'a DiskStore, view: &'a View) -> Self {
        Self {
            store,
            view,
            recorded: 0,
            unread: Vec::new(),
            unproven: None,
            kept: 0,
            synced: PathBuf::new(),
        }
    }

    fn may_write(&self) -> bool {
        self.store.access == Access::ReadWrite
    }

    pub fn note_unread(&mut self, error: &io::Error) {
        if self.unread.len() < MAX_NAMED_DOUBTS && !self.unread.contains(&error.to_string()) {
            self.unread.push(error.to_string());
        }
    }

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
                    Fate::Delete(_) | Fate::Settled => {}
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
                Fate::Delete(_) | Fate::Settled => {}
            }
            Ok(())
        })?;
        values.sync()?;
        let is_whole = listed.inspect_err(|error| self.note_unread(error)).is_ok();
        Ok((is_whole && !stays).then_some(Emptied(())))
    }

    pub fn judge(&mut self, name: BlockName, site: Site, spot: Spot) -> Result<Fate> {
        let (store, view) = (self.store, self.view);
        let _claim = store.claims.take([name]);
        let found = view.find(name)?;
        let mut body = Vec::new();
        let mut home_failure = None;
        match found {
            Some(found) if found.record.is_quarantined() => {
                return self.judge_quarantined(name, found, site, spot);
            }
            Some(found) => match view.read_home(name, found, &mut body).check(name, &body) {
                Reading::Sound(home) => return Ok(Fate::Delete(DeletePermit::duplicate_of(&home))),
                Reading::Unreadable(error) => home_failure = Some(error),
                Reading::Damaged | Reading::Absent => {}
            },
            None => {
                if let Some(proof) = self.proof_of_delete(name, site)? {
                    return Ok(Fate::Delete(proof));
                }
            }
        }

        let header = match spot.read(name, &mut body).check(name, &body) {
            Reading::Sound(block) => Some(*block.header()),
            Reading::Damaged => None,
            Reading::Absent => return Ok(self.keep_unread(&spot.gone(name))),
            Reading::Unreadable(error) => return Ok(self.keep_unread(&error)),
        };
        let len = body.len();
        match (site, header, found) {
            // The old epoch's copy cannot stand in for a block that has been swept.
            (Site::Open { epoch, key, is_old }, Some(header), _)
                if header.key == key && found.is_none_or(|found| found.unswept || !is_old) =>
            {
                let record = Record::new(&header, len, spot.place());
                return self.adopt(epoch, name, record, spot);
            }
            (Site::Open { epoch, key, .. }, None, _) => match DeletePermit::if_torn(&body) {
                Some(proof) => return Ok(Fate::Delete(proof)),
                None if found.is_none() => {
                    let record = Record::of_damaged(key.epoch, len, spot.place());
                    return self.adopt(epoch, name, record, spot);
                }
                None => {}
            },
            (Site::Quarantine, _, None) => {
                let before = view.state.key.epoch.saturating_sub(1);
                let claimed = reading::claimed_header(&body);
                let record = match claimed.filter(|header| header.key.epoch <= before) {
                    Some(header) => Record::new(&header, len, Place::Quarantine),
                    None => Record::of_damaged(before, len, Place::Quarantine),
                };
                return self.adopt(&view.current, name, record, spot);
            }
            // A sweep was cut off before it wrote the record, and will look here.
            (Site::Quarantine, _, Some(found)) if found.unswept => return Ok(Fate::Kept),
            _ => {}
        }
        self.unproven = self.unproven.take().or(home_failure);
        Ok(self.keep(name, spot))
    }

    /// The old database's word does not count against a block that was stored again since.
    fn proof_of_delete(&self, name: BlockName, site: Site) -> Result<Option<DeletePermit>> {
        let is_newer = matches!(site, Site::Open { is_old: false, .. });
        match (
            DeletePermit::if_deleted(&self.view.current.database, name)?,
            &self.view.old,
        ) {
            (None, Some(old)) if !is_newer => DeletePermit::if_deleted(&old.database, name),
            (proof, _) => Ok(proof),
        }
    }

    /// A copy of a quarantined block goes to quarantine, unless that has as good a one.
    fn judge_quarantined(
        &mut self,
        name: BlockName,
        found: Found,
        site: Site,
        spot: Spot,
    ) -> Result<Fate> {
        if matches!(site, Site::Quarantine) {
            return Ok(Fate::Settled);
        }
        if !self.may_write() {
            return Ok(Fate::Kept);
        }
        let (quarantine, mut body) = (&self.view.quarantine, Vec::new());
        let mut kept = Vec::new();
        let there = quarantine.read(name, &mut kept).check(name, &kept);
        let stray = spot.read(name, &mut body).check(name, &body);
        let record = match (&there, &stray) {
            (_, Reading::Absent | Reading::Unreadable(_)) | (Reading::Unreadable(_), _) => {
                return Ok(Fate::Kept);
            }
            (Reading::Sound(there), Reading::Sound(stray)) if there.header() != stray.header() => {
                return Ok(self.keep(name, spot));
            }
            (Reading::Sound(there), _) => {
                quarantine.sync(name)?;
                return Ok(Fate::Delete(DeletePermit::duplicate_of(there)));
            }
            (Reading::Damaged, Reading::Damaged) => {
                quarantine.sync(name)?;
                let proof = DeletePermit::if_same(&body, &kept);
                return Ok(proof.map_or_else(|| self.keep(name, spot), Fate::Delete));
            }
            (_, Reading::Sound(stray)) => {
                Record::new(stray.header(), body.len(), Place::Quarantine)
            }
            (Reading::Absent, Reading::Damaged) => Record {
                place: Place::Quarantine,
                ..found.record
            },
        };
        let Ok(_room) = self.store.space.take_from_reserve(record.len.into()) else {
            return Ok(Fate::Kept);
        };
        let mut batch = self.view.epoch_of(found).batch(&self.store.space);
        quarantine.write_durably(name, &body)?;
        batch.add_record(name, record);
        let committed = batch.stage()?.commit()?;
        self.recorded += 1;
        tracing::info!("{name} has come back, and is kept in quarantine");
        Ok(Fate::Delete(DeletePermit::superseded(&committed)))
    }

    fn adopt(
        &mut self,
        epoch: &Epoch,
        name: BlockName,
        record: Record,
        spot: Spot,
    ) -> Result<Fate> {
        if self.may_write() {
            if let Err(error) = self.store.space.require_floor() {
                return Ok(self.keep_unread(&io::Error::other(error)));
            }
            match spot {
                Spot::File(files) => files.sync(name)?,
                Spot::Inline(files, extent) => self.sync_once(files, extent)?,
                Spot::Sled(values) => values.sync()?,
            }
        }
        epoch.database.insert_record(name, record)?;
        self.recorded += 1;
        Ok(Fate::Settled)
    }

    fn sync_once(&mut self, files: &InlineFiles, extent: Extent) -> io::Result<()> {
        let path = files.path(extent.segment());
        if self.synced != path {
            files.sync(extent.segment())?;
            self.synced = path;
        }
        Ok(())
    }

    fn keep_unread(&mut self, error: &io::Error) -> Fate {
        self.note_unread(error);
        Fate::Kept
    }

    fn keep(&mut self, name: BlockName, spot: Spot) -> Fate {
        self.kept += 1;
        if self.kept <= MAX_NAMED_DOUBTS as u64 && self.may_write() {
            tracing::warn!(
                "{:?} holds a copy of {name} that the store does not use. Nothing shows that it \
                 was deleted or replaced, so it stays: remove it once `keyroll verify --all` passes",
                spot.path(name)
            );
        }
        Fate::Kept
    }
}

impl Spot<'_> {
    fn read(self, name: BlockName, body: &mut Vec<u8>) -> Fetched {
        match self {
            Self::File(files) => files.read(name, body),
            Self::Inline(files, extent) => files.read(extent, body),
            Self::Sled(values) => values.read(name, body),
        }
    }

    fn place(self) -> Place {
        match self {
            Self::File(_) => Place::File,
            Self::Inline(_, Extent { offset, .. }) => Place::Inline { offset },
            Self::Sled(_) => Place::Sled,
        }
    }

    fn path(self, name: BlockName) -> PathBuf {
        match self {
            Self::File(files) => files.path(name),
            Self::Inline(files, extent) => files.path(extent.segment()),
            Self::Sled(values) => values.path().to_owned(),
        }
    }

    fn gone(self, name: BlockName) -> io::Error {
        io::Error::other(format!("{:?} has gone away", self.path(name)))
    }
}
