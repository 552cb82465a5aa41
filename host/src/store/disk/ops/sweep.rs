//! One batch of a sweep: new bodies, then new records, and only then the old bodies go.
//!
//! A block that does not read stays due, and the batch reports it once the others are done.

use keyroll_proto::{block::Header, ids::BlockName};
use keyroll_runtime::crash;

use crate::store::disk::{
    base::{BlocksIn, Claim, DeletePermit, Fetched, Place, Reading, Record, unreadable},
    epochs::{Committed, Found, Totals, View},
    shared::DiskStore,
};
use crate::{
    store::{Admit, Result, SetAside, StoreError, Update},
    sync::lock,
};

impl DiskStore {
    pub(super) fn sweep_blocks(
        &self,
        names: &[BlockName],
        update: Update,
        admit: Admit,
    ) -> Result<()> {
        let _gate = self.share_gate();
        let view = self.admitted(admit)?;
        let claim = self.claims.take(names.iter().copied());
        let due = still_due(&view, &claim)?;
        if due.is_empty() {
            return Ok(());
        }
        let moved = |&(_, Found { record, .. }): &(_, _)| Record {
            place: self.place_after_sweep(record),
            ..record
        };
        let totals = Totals::of(due.iter().map(moved));
        let growth = totals.count.blocks * view.state.growth_in_sweep();
        let _room = self.space.take(totals.room() + growth)?;

        let mut batch = view.current.batch(&self.space);
        let (mut done, mut updated_files, mut doubt) = (Vec::new(), Vec::new(), None);
        let mut body = Vec::new();
        for (name, found) in due {
            match update_one(&view, name, found, update, &mut body)? {
                Outcome::Updated(header) => {
                    let place = self.place_after_sweep(found.record);
                    batch.add(name, Record::new(&header, body.len(), place), &body)?;
                    updated_files.extend((found.record.place == Place::File).then_some(name));
                }
                Outcome::Quarantined(record) => batch.add_record(name, record),
                Outcome::InDoubt(error) => {
                    if !matches!(doubt, Some(StoreError::Unreadable { .. })) {
                        doubt = Some(error);
                    }
                    continue;
                }
            }
            done.push(found.record);
        }
        if !done.is_empty() {
            let staged = batch.stage()?;
            crash::point("host.sweep.staged");
            let committed = staged.commit()?;
            crash::point("host.sweep.committed");

            for (old, name) in view.old.iter().cycle().zip(updated_files) {
                old.files
                    .discard(name, DeletePermit::from_proof(&committed));
            }
            crash::point("host.sweep.discarded");
            self.count_as_swept(&done, &committed);
        }
        doubt.map_or(Ok(()), Err)
    }

    /// Only records change. The end of the rotation moves to quarantine whatever reads by then.
    pub(super) fn set_blocks_aside(
        &self,
        names: &[BlockName],
        which: SetAside,
        admit: Admit,
    ) -> Result<()> {
        let _gate = self.share_gate();
        let view = self.admitted(admit)?;
        let claim = self.claims.take(names.iter().copied());
        let mut batch = view.current.batch(&self.space);
        let (mut done, mut body) = (Vec::new(), Vec::new());
        for (name, found) in still_due(&view, &claim)? {
            let doubt = match (view.read(name, found, &mut body), which) {
                _ if found.record.is_quarantined() => continue,
                (Fetched::Present, _) | (Fetched::Unreadable(_), SetAside::Absent) => continue,
                (Fetched::Unreadable(error), _) => unreadable(name, &error),
                (Fetched::Absent, _) => StoreError::Away { name },
            };
            tracing::warn!("{name} is set aside, and its bytes are not touched: {doubt}");
            let mut record = found.record;
            match record.place {
                Place::Inline { offset } => {
                    record.epoch = view.state.key.epoch - 1;
                    record.place = Place::LeftInline { offset };
                }
                _ => record.place = Place::Quarantine,
            }
            batch.add_record(name, record);
            done.push(found.record);
        }
        self.count_as_swept(&done, &batch.stage()?.commit()?);
        Ok(())
    }

    /// Among files a body keeps its kind of place, so a sweep needs no more room than was announced.
    fn place_after_sweep(&self, record: Record) -> Place {
        match (record.place, self.settings.blocks_in) {
            (place, _) if record.is_quarantined() => place,
            (Place::Sled, _) | (_, BlocksIn::Sled) => self.place_for(record.len as usize),
            (place, BlocksIn::Files) => place,
        }
    }

    fn count_as_swept(&self, old_records: &[Record], committed: &Committed) {
        let tally = &mut lock(&self.live).tally;
        for (&old, new) in old_records.iter().zip(committed.records()) {
            tally.unswept.remove(old);
            tally.swept.add(old);
            tally.current.add(new);
        }
    }
}

fn still_due(view: &View, claim: &Claim) -> Result<Vec<(BlockName, Found)>> {
    let mut due = Vec::new();
    for name in claim.names() {
        let found = view.find(name)?.filter(|found| found.unswept);
        due.extend(found.map(|found| (name, found)));
    }
    Ok(due)
}

fn update_one(
    view: &View,
    name: BlockName,
    found: Found,
    update: Update,
    body: &mut Vec<u8>,
) -> Result<Outcome> {
    // Its key is older than the token's, so only the owner can renew it.
    if found.record.is_quarantined() {
        return Ok(Outcome::Quarantined(found.record));
    }
    // One failure may be the fault of the way from the disk. A failed update may have touched the
    // buffer, so what goes to quarantine is read once more.
    let mut failures = Vec::new();
    loop {
        match view.read(name, found, body) {
            Fetched::Present => {}
            Fetched::Absent => return Ok(Outcome::InDoubt(StoreError::Away { name })),
            Fetched::Unreadable(error) => return Ok(Outcome::InDoubt(unreadable(name, &error))),
        }
        if let [_, reason] = &failures[..] {
            tracing::warn!("{name} goes to quarantine: {reason}");
            return Ok(Outcome::Quarantined(quarantine(view, name, found, body)?));
        }
        match update(name, body) {
            Ok(header) => return Ok(Outcome::Updated(header)),
            Err(reason) => failures.push(reason),
        }
    }
}

enum Outcome {
    /// The new body is in the caller's buffer.
    Updated(Header),
    Quarantined(Record),
    InDoubt(StoreError),
}

/// Puts a body that cannot be updated durably out of its epoch, and returns the record that says so.
fn quarantine(view: &View, name: BlockName, found: Found, body: &[u8]) -> Result<Record> {
    let (files, mut there) = (&view.epoch_of(found).files, Vec::new());
    let is_file = found.record.place == Place::File && files.len(name)?.is_some();
    match view.quarantine.read(name, &mut there).check(name, &there) {
        Reading::Unreadable(error) => return Err(error.into()),
        // Someone has put a good copy there, or an earlier attempt has moved the body.
        Reading::Sound(_) => view.quarantine.sync(name)?,
        Reading::Damaged if there == body && !is_file => view.quarantine.sync(name)?,
        _ if is_file => files.move_to(name, &view.quarantine)?,
        _ => view.quarantine.write_durably(name, body)?,
    }
    crash::point("host.sweep.quarantined");
    Ok(Record {
        place: Place::Quarantine,
        ..found.record
    })
}
