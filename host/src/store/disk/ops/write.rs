//! Puts and deletes, each in an order of which every prefix is safe.

use std::{fmt::Display, io, sync::atomic::Ordering::SeqCst};

use keyroll_proto::{host_api::Settle, ids::BlockName};
use keyroll_runtime::crash;

use crate::store::disk::{
    base::{BlocksIn, DeletePermit, Place, Reading, Record},
    epochs::{Found, Totals, View},
    files::{Entry, Journaled},
    shared::DiskStore,
    sled_db::SLED_ROOM_FACTOR,
    space::{Room, Space},
};
use crate::{
    store::{Admit, CopiedBlock, NewBlock, Result, StoreError},
    sync::lock,
};

type TakeRoom = fn(&Space, u64) -> Result<Room<'_>>;

impl DiskStore {
    pub(super) fn put_blocks(
        &self,
        blocks: &[NewBlock],
        admit: Admit,
        take_room: TakeRoom,
    ) -> Result<()> {
        let blocks = blocks.iter().map(|NewBlock { header, bytes }| {
            let record = Record::new(header, bytes.len(), self.place_for(bytes.len()));
            (header.name, record, &bytes[..])
        });
        self.insert(blocks.collect(), admit, take_room)
    }

    pub(super) fn import_blocks(&self, blocks: &[CopiedBlock]) -> Result<()> {
        let blocks = blocks.iter().map(|CopiedBlock { state, bytes }| {
            let record = Record {
                epoch: state.epoch,
                age: state.age,
                len: bytes.len() as u32,
                place: match state.quarantined {
                    true => Place::Quarantine,
                    false => self.place_for(bytes.len()),
                },
            };
            (state.name, record, &bytes[..])
        });
        self.insert(blocks.collect(), &|_, _| Ok(()), Space::take)
    }

    /// Stores those of `blocks` that have no record yet.
    fn insert(
        &self,
        blocks: Vec<(BlockName, Record, &[u8])>,
        admit: Admit,
        take_room: TakeRoom,
    ) -> Result<()> {
        let _gate = self.share_gate();
        let view = self.admitted(admit)?;
        let _claim = self.claims.take(blocks.iter().map(|&(name, ..)| name));

        let mut absent = Vec::new();
        for block @ (name, ..) in blocks {
            absent.extend(view.find(name)?.is_none().then_some(block));
        }
        if absent.is_empty() {
            // The put that this one waited for may have failed at its sync.
            return view.current.database.check();
        }
        absent.sort_by_key(|&(name, ..)| name);
        absent.dedup_by_key(|&mut (name, ..)| name);

        let room = Totals::of(absent.iter().map(|&(_, record, _)| record)).room();
        let _room = match take_room(&self.space, room) {
            Err(StoreError::Full { .. }) if room <= self.room_freed_in_sled(&view)? => {
                self.space.take_freed(room)?
            }
            granted => granted?,
        };
        self.restore(&view, absent.iter().map(|&(name, ..)| name))?;
        let mut batch = view.current.batch(&self.space);
        // Data before heads, so that no crash leaves a head without the data that came with it.
        for &(name, record, bytes) in absent.iter().rev() {
            if record.place == Place::Quarantine {
                view.quarantine.write_durably(name, bytes)?;
            }
            batch.add(name, record, bytes)?;
        }
        let staged = batch.stage()?;
        crash::point("host.put.staged");
        let committed = staged.commit()?;
        crash::point("host.put.committed");

        let tally = &mut lock(&self.live).tally;
        for record in committed.records() {
            tally.current.add(record);
        }
        Ok(())
    }

    /// sled seldom shortens its log, but fills the places of deleted bodies before it grows.
    fn room_freed_in_sled(&self, view: &View) -> io::Result<u64> {
        let in_use = lock(&self.live).tally.current.sled_bytes * SLED_ROOM_FACTOR;
        Ok(match self.settings.blocks_in {
            BlocksIn::Sled => view.current.values.room_taken()?.saturating_sub(in_use),
            BlocksIn::Files => 0,
        })
    }

    /// Takes back the deletes of blocks that are about to be stored again.
    fn restore(&self, view: &View, names: impl Iterator<Item = BlockName>) -> Result<()> {
        let (epoch, mut deleted) = (&view.current, Vec::new());
        for name in names {
            deleted.extend(epoch.database.was_deleted(name)?.then_some(name));
        }
        let entries = Vec::from_iter(deleted.iter().copied().map(Entry::Restored));
        epoch.journal.append(&entries)?;
        (deleted.into_iter()).try_for_each(|name| epoch.database.forget_delete(name))
    }

    pub(super) fn apply_settle(&self, settle: &Settle, admit: Admit) -> Result<()> {
        let watermarks = self.watermarks();
        if watermarks.settled(settle).fence > watermarks.fence {
            // Waits for the writes that were admitted under the lower fence.
            let _gate = self.close_gate();
            self.write_journal(&self.admitted(admit)?, settle, &[])?;
        }
        let _gate = self.share_gate();
        let view = self.admitted(admit)?;
        let claim = self.claims.take(settle.delete.iter().copied());
        // A name without a record is noted too, in case a failed put has left its body.
        let (mut names, mut doomed) = (Vec::new(), Vec::new());
        for name in claim.names() {
            let found = view.find(name)?;
            if found.is_some() || !view.current.database.was_deleted(name)? {
                names.push(name);
            }
            doomed.extend(found.map(|found| (name, found)));
        }
        let proof = DeletePermit::from_proof(&self.write_journal(&view, settle, &names)?);
        if names.is_empty() {
            return view.current.database.check();
        }
        crash::point("host.settle.journaled");

        if let Some(kept) = &mut *lock(&self.kept) {
            kept.extend(doomed.iter().copied());
        }
        let mut old_bodies = Vec::new();
        for name in names {
            old_bodies.extend(self.remove_records(&view, name)?.map(|found| (name, found)));
        }
        // The journal has made the delete durable. These let a start find nothing to do.
        (view.old.iter()).try_for_each(|old| old.database.sync())?;
        view.current.database.sync()?;
        crash::point("host.settle.committed");

        if lock(&self.kept).is_none() {
            old_bodies.extend(doomed);
        }
        if !old_bodies.is_empty() {
            self.discard_bodies(&view, &old_bodies, proof);
            crash::point("host.settle.discarded");
        }
        Ok(())
    }

    /// Makes the watermarks of `settle` durable, and after them the deletes of `names`.
    pub(super) fn write_journal(
        &self,
        view: &View,
        settle: &Settle,
        names: &[BlockName],
    ) -> Result<Journaled> {
        let _journaling = lock(&self.journaling);
        let watermarks = self.watermarks();
        let raised = watermarks.settled(settle);
        let mut entries =
            Vec::from_iter((raised != watermarks).then_some(Entry::Watermarks(raised)));
        entries.extend(names.iter().copied().map(Entry::Deleted));
        if !entries.is_empty() {
            self.space.require_floor()?;
        }
        let journaled = view.current.journal.append(&entries)?;
        lock(&self.live).watermarks = raised;
        Ok(journaled)
    }

    /// Returns the old record of a block that had been swept, whose old body may still be there.
    fn remove_records(&self, view: &View, name: BlockName) -> Result<Option<Found>> {
        self.space.require_floor()?;
        let current = view.current.database.record(name)?;
        let mut hidden = None;
        // The old record goes first: it would show again if the one that hides it went alone.
        if let Some(old) = &view.old
            && let Some(record) = old.database.record(name)?
        {
            old.database.remove_record(name)?;
            match current {
                Some(_) => hidden = Some(record).filter(|record| !record.is_quarantined()),
                None => lock(&self.live).tally.unswept.remove(record),
            }
        }
        view.current.database.remove_record(name)?;
        if let Some(record) = current {
            lock(&self.live).tally.current.remove(record);
        }
        let unswept = true;
        Ok(hidden.map(|record| Found { record, unswept }))
    }

    /// Frees the bodies of deleted blocks. What stays goes at the next start, or with its epoch.
    pub(super) fn discard_bodies(
        &self,
        view: &View,
        blocks: &[(BlockName, Found)],
        proof: DeletePermit,
    ) {
        let (mut in_current, mut in_old) = (Vec::new(), Vec::new());
        let mut in_sled = Vec::new();
        for &(name, found) in blocks {
            match found.record.extent() {
                Some(extent) if found.unswept => in_old.push(extent.range()),
                Some(extent) => in_current.push(extent.range()),
                None if found.record.place == Place::Sled => in_sled.push((name, found)),
                None => _ = view.epoch_of(found).files.discard(name, proof),
            }
            // A sweep that failed may have left an unswept body in quarantine too.
            if found.unswept || found.record.is_quarantined() {
                warn_if_failed(self.discard_quarantined(view, name, found.record, proof));
            }
        }
        warn_if_failed(view.current.inline.erase(&in_current, proof));
        (view.old.iter()).for_each(|old| warn_if_failed(old.inline.erase(&in_old, proof)));
        let discard_in_sled = || -> Result<()> {
            for &(name, found) in &in_sled {
                self.space.require_floor()?;
                view.epoch_of(found).values.remove(name, proof)?;
            }
            (in_sled.iter()).try_for_each(|&(_, found)| view.epoch_of(found).values.sync())
        };
        warn_if_failed(discard_in_sled());
        if !in_current.is_empty() {
            self.has_waste.store(true, SeqCst);
        }
    }

    fn discard_quarantined(
        &self,
        view: &View,
        name: BlockName,
        record: Record,
        proof: DeletePermit,
    ) -> io::Result<()> {
        // No epoch's removal would make up for a lost unlink in the quarantine.
        if view.quarantine.discard(name, proof) {
            view.quarantine.sync_entries(&[name])?;
        }
        if record.is_quarantined() {
            for files in view.files_of_all_epochs()? {
                files.discard(name, proof);
            }
        }
        if let Place::LeftInline { offset } = record.place {
            // The file may have been put back from a copy that has other blocks in this place.
            let (inline, extent, mut body) = (view.left_in(record), record.at(offset), Vec::new());
            match inline.read(extent, &mut body).check(name, &body) {
                Reading::Sound(_) | Reading::Unreadable(_) => {
                    inline.erase(&[extent.range()], proof)?;
                }
                Reading::Damaged | Reading::Absent => {}
            }
        }
        Ok(())
    }
}

fn warn_if_failed(discarded: Result<(), impl Display>) {
    if let Err(error) = discarded {
        tracing::warn!("a deleted block's bytes stay for now: {error}");
    }
}
