//! A state with its open epochs, read as one store.
//!
//! A sweep never writes to the old database. A record in the current one hides its old one.

use std::{collections::BTreeMap, io, path::Path, sync::Arc};

use keyroll_proto::{
    ids::BlockName,
    problem::{Code, Problem},
};
use serde::{Deserialize, Serialize};

use super::{epoch::Epoch, tally::Tally};
use crate::store::disk::{
    base::{Fetched, Place, Reading, Record, epoch_folder, list_epochs},
    files::{Files, InlineFiles},
    sled_db::Values,
};
use crate::{state::State, store::Result};

#[derive(Clone)]
pub struct View {
    pub dir: Arc<Path>,
    pub state: Arc<State>,
    pub current: Arc<Epoch>,
    /// There during a rotation.
    pub old: Option<Arc<Epoch>>,
    pub quarantine: Arc<Files>,
}

/// A record, and which database it is in.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Found {
    pub record: Record,
    pub unswept: bool,
}

impl View {
    /// `get_epoch` opens or makes each epoch that `state` names, the current one first.
    pub fn new(
        dir: &Path,
        state: State,
        mut get_epoch: impl FnMut(u64) -> Result<Epoch>,
    ) -> Result<Self> {
        let from = state.rotation.as_ref().map(|rotation| rotation.from.epoch);
        Ok(Self {
            dir: dir.into(),
            current: get_epoch(state.key.epoch)?.into(),
            old: from.map(get_epoch).transpose()?.map(Arc::new),
            quarantine: Files::quarantine(dir).into(),
            state: state.into(),
        })
    }

    pub fn find(&self, name: BlockName) -> Result<Option<Found>> {
        for (epoch, unswept) in self.epochs() {
            if let Some(record) = epoch.database.record(name)? {
                return Ok(Some(Found { record, unswept }));
            }
        }
        Ok(None)
    }

    /// The current epoch, then the old one if there is one.
    pub fn epochs(&self) -> impl Iterator<Item = (&Epoch, bool)> {
        let old = self.old.as_deref().map(|old| (old, true));
        [(&*self.current, false)].into_iter().chain(old)
    }

    pub fn epoch_of(&self, found: Found) -> &Epoch {
        match &self.old {
            Some(old) if found.unswept => old,
            _ => &self.current,
        }
    }

    /// The inline files of the epoch that a block was left in.
    pub fn left_in(&self, record: Record) -> InlineFiles {
        InlineFiles::new(&epoch_folder(&self.dir, record.epoch))
    }

    /// The files of every epoch that has a folder, open or not.
    pub fn files_of_all_epochs(&self) -> io::Result<Vec<Files>> {
        let files = |epoch| Files::new(&epoch_folder(&self.dir, epoch));
        Ok(list_epochs(&self.dir)?.into_iter().map(files).collect())
    }

    /// Reads the one place that the record names.
    pub fn read_home(&self, name: BlockName, found: Found, body: &mut Vec<u8>) -> Fetched {
        let (record, epoch) = (found.record, self.epoch_of(found));
        match record.place {
            Place::Inline { offset } => epoch.inline.read(record.at(offset), body),
            Place::Sled => epoch.values.read(name, body),
            Place::File => epoch.files.read(name, body),
            Place::Quarantine => self.quarantine.read(name, body),
            Place::LeftInline { offset } => self.left_in(record).read(record.at(offset), body),
        }
    }

    /// Reads a block from wherever it may be.
    pub fn read(&self, name: BlockName, found: Found, body: &mut Vec<u8>) -> Fetched {
        if found.record.is_quarantined() {
            return self.read_quarantined(name, found, body);
        }
        match self.read_home(name, found, body) {
            // A body goes to quarantine before its record says so.
            Fetched::Absent if found.unswept => self.quarantine.read(name, body),
            fetched => fetched,
        }
    }

    /// Such a block may have come back in any of its old places. A sound copy is the best answer,
    /// then "unreadable", and then damaged bytes.
    fn read_quarantined(&self, name: BlockName, found: Found, body: &mut Vec<u8>) -> Fetched {
        let (mut failure, mut damaged) = (None, None);
        let mut is_sound = |fetched: Fetched, body: &Vec<u8>| {
            match fetched.check(name, body) {
                Reading::Sound(_) => return true,
                Reading::Damaged => _ = damaged.get_or_insert_with(|| body.clone()),
                Reading::Absent => {}
                Reading::Unreadable(error) => failure = Some(error),
            }
            false
        };
        let is_left = found.record.place != Place::Quarantine;
        if is_sound(self.quarantine.read(name, body), body)
            || is_left && is_sound(self.read_home(name, found, body), body)
        {
            return Fetched::Present;
        }
        if (self.epochs()).any(|(epoch, _)| is_sound(epoch.values.read(name, body), body)) {
            return Fetched::Present;
        }
        match self.files_of_all_epochs() {
            Ok(all) if (all.iter().rev()).any(|files| is_sound(files.read(name, body), body)) => {
                return Fetched::Present;
            }
            Ok(_) => {}
            Err(error) => failure = Some(error),
        }
        match (failure, damaged) {
            (Some(error), _) => Fetched::Unreadable(error),
            (None, Some(bytes)) => {
                *body = bytes;
                Fetched::Present
            }
            (None, None) => (self.require_no_closed_bodies())
                .map_or_else(Fetched::Unreadable, |()| Fetched::Absent),
        }
    }

    /// An ended epoch's database of bodies is kept for the blocks that did not read in it.
    fn require_no_closed_bodies(&self) -> io::Result<()> {
        let oldest_open = self.state.key.epoch - u64::from(self.old.is_some());
        for &number in list_epochs(&self.dir)?.range(..oldest_open) {
            let bodies = Values::new(&epoch_folder(&self.dir, number));
            if bodies.exists()? {
                let reason = format!(
                    "it may lie in {:?}, which has not been read whole",
                    bodies.path()
                );
                return Err(io::Error::other(reason));
            }
        }
        Ok(())
    }

    /// The length of a block's bytes, if they are there. Only a quarantined block is read for this.
    pub fn len(&self, name: BlockName, found: Found) -> io::Result<Option<u32>> {
        let (record, epoch) = (found.record, self.epoch_of(found));
        let len = match record.place {
            Place::Inline { offset } => match epoch.inline.covers(record.at(offset)) {
                Fetched::Present => Some(record.len),
                Fetched::Absent => None,
                Fetched::Unreadable(error) => return Err(error),
            },
            Place::Sled => (epoch.values.covers(name, record.len)?).then_some(record.len),
            Place::File => epoch.files.len(name)?,
            Place::Quarantine | Place::LeftInline { .. } => {
                let mut body = Vec::new();
                return Ok(match self.read_quarantined(name, found, &mut body) {
                    Fetched::Present => Some(body.len() as u32),
                    Fetched::Absent => None,
                    // It was set aside for this very reason, and its record says all that is known.
                    Fetched::Unreadable(_) => Some(record.len),
                });
            }
        };
        match len {
            None if found.unswept => self.quarantine.len(name),
            len => Ok(len),
        }
    }

    pub fn page(
        &self,
        after: Option<BlockName>,
        limit: usize,
    ) -> Result<BTreeMap<BlockName, Found>> {
        let mut page = BTreeMap::new();
        for (epoch, unswept) in self.epochs() {
            for entry in epoch.database.records(after).take(limit) {
                let (name, record) = entry?;
                page.entry(name).or_insert(Found { record, unswept });
            }
        }
        while page.len() > limit {
            page.pop_last();
        }
        Ok(page)
    }

    pub fn unswept(
        &self,
        after: Option<BlockName>,
        limit: usize,
    ) -> Result<Vec<(BlockName, Record)>> {
        let mut unswept = Vec::new();
        for entry in self.old.iter().flat_map(|old| old.database.records(after)) {
            if unswept.len() == limit {
                break;
            }
            let (name, record) = entry?;
            if self.current.database.record(name)?.is_none() {
                unswept.push((name, record));
            }
        }
        Ok(unswept)
    }

    /// The old epoch is about to be destroyed, so this asks the records and not the tally.
    pub fn require_swept(&self) -> Result<()> {
        match self.unswept(None, 1)?.first() {
            None => Ok(()),
            Some((name, _)) => Err(Problem::new(
                Code::Conflict,
                format!("{name} is still under the old key: wait for the sweep to end"),
            )
            .into()),
        }
    }

    /// Reads every record. No write may run meanwhile.
    pub fn count(&self) -> Result<Tally> {
        let mut tally = Tally::default();
        for entry in self.current.database.records(None) {
            let (_, record) = entry?;
            if let Some(extent) = record.extent() {
                self.current.appender.note_in_use(extent);
            }
            tally.current.add(record);
        }
        for entry in self.old.iter().flat_map(|old| old.database.records(None)) {
            let (name, record) = entry?;
            match self.current.database.record(name)? {
                Some(_) => tally.swept.add(record),
                None => tally.unswept.add(record),
            }
        }
        Ok(tally)
    }
}
