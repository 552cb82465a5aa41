//! Decides about a stray: a body on the disk that no record names.
//!
//! A stray is removed only on proof. One that may be a block's only copy gets a record, or
//! stays where it is.

use std::{io, path::PathBuf};

use keyroll_proto::ids::{BlockName, KeyRef};

use crate::store::disk::{
    base::{Access, DeletePermit, Extent, Fetched, Place, Reading, Record, reading},
    epochs::{Epoch, Found, View},
    files::{Files, InlineFiles},
    shared::DiskStore,
    sled_db::Values,
};
use crate::{store::Result, sync::lock};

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
    Recorded,
    /// It stays, and a later survey decides again.
    Kept,
}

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

    pub fn may_write(&self) -> bool {
        self.store.access == Access::ReadWrite
    }

    pub fn note_unread(&mut self, error: &io::Error) {
        if self.unread.len() < MAX_NAMED_DOUBTS && !self.unread.contains(&error.to_string()) {
            self.unread.push(error.to_string());
        }
    }

    /// Brings the tally up to date with the records that this wrote. No write may run meanwhile.
    pub fn recount(&self) -> Result<()> {
        if self.recorded > 0 {
            let tally = self.view.count()?;
            lock(&self.store.live).tally = tally;
            tracing::warn!(
                "{} block(s) had lost their records or their places, and are served again. That \
                 is expected after a crash in a put; otherwise run `keyroll verify`",
                self.recorded
            );
        }
        Ok(())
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
                Reading::Sound(home) => return Ok(Fate::Delete(DeletePermit::from_proof(&home))),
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
            self.view.current.database.permit_if_deleted(name)?,
            &self.view.old,
        ) {
            (None, Some(old)) if !is_newer => old.database.permit_if_deleted(name),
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
            return Ok(Fate::Recorded);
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
                return Ok(Fate::Delete(DeletePermit::from_proof(there)));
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
        Ok(Fate::Delete(DeletePermit::from_proof(&committed)))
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
        Ok(Fate::Recorded)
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
