//! Removes the folders of epochs that the state does not name, as far as there is proof.
//!
//! An ended epoch is emptied body by body, never removed whole: a block that was set aside, or a
//! file that has come back since, stays in it. A newer epoch is removed only if it never began.

use std::{fs, io, ops::Range, path::Path, sync::atomic::Ordering::SeqCst};

use keyroll_proto::ids::BlockName;
use keyroll_runtime::{
    crash,
    durable::{self, at},
};

use super::{
    gaps,
    judge::{Fate, Site, Spot, Survey},
    swept::Swept,
};
use crate::store::disk::{
    base::{Access, DeletePermit, EPOCHS, Extent, Place, epoch_folder, list_epochs},
    files::{
        Files, InlineFiles, JOURNAL_FILE, Segment,
        state_file::{self, STATE_FILE},
    },
    shared::DiskStore,
    sled_db::{self, Values},
};
use crate::{
    state::State,
    store::{Result, StoreError},
    sync::lock,
};

/// Removes a token and the epochs that the state does not name, and returns whether one stays.
/// The caller holds `changing`.
pub fn clear_up(store: &DiskStore, swept: Option<&Swept>) -> Result<bool> {
    let view = store.view();
    store.has_leftovers.store(true, SeqCst);
    state_file::remove_leftovers(&view.dir, &view.state)?;
    state_file::write_copy(&view.dir, &view.state)?;

    let mut survey = Survey::new(store, &view);
    let gate = store.share_gate();
    let stays = survey.retire_epochs(swept);
    drop(gate);
    if survey.recorded > 0 {
        let _gate = store.close_gate();
        survey.recount()?;
    }
    let stays = stays?;
    store.has_leftovers.store(stays, SeqCst);
    match survey.unproven {
        // The caller must not be told that the old epoch is gone.
        Some(error) => Err(error.into()),
        None => Ok(stays),
    }
}

/// Fails if an epoch after the state's own has been in use. Changes nothing.
pub fn require_no_newer_epoch(dir: &Path, state: &State) -> Result<()> {
    let epochs = list_epochs(dir)?.into_iter().rev();
    for newer in epochs.take_while(|&epoch| epoch > state.key.epoch) {
        let folder = epoch_folder(dir, newer);
        if holds_bodies(&folder)? || durable::is_listed(&folder.join(STATE_FILE))? {
            return Err(StoreError::NewerEpoch {
                dir: dir.to_owned(),
                named: state.key.epoch,
                newer,
            });
        }
    }
    Ok(())
}

pub fn holds_bodies(folder: &Path) -> Result<bool> {
    let inline = InlineFiles::new(folder);
    let mut holds = Values::new(folder).exists()?;
    for segment in inline.segments()? {
        holds |= !inline.span(segment)?.is_empty();
    }
    Files::new(folder).for_each(|_| {
        holds = true;
        Ok(())
    })?;
    Ok(holds)
}

impl Survey<'_> {
    /// Returns whether a folder stays. `swept` spares the search of the epoch that has just ended.
    pub fn retire_epochs(&mut self, swept: Option<&Swept>) -> Result<bool> {
        let (dir, state) = (&self.view.dir, &self.view.state);
        require_no_newer_epoch(dir, state)?;
        let oldest = state.rotation.as_ref().map_or(state.key, |old| old.from);
        let mut stays = false;
        for number in list_epochs(dir)? {
            if !(oldest.epoch..=state.key.epoch).contains(&number) {
                stays |= !self.retire(number, swept.filter(|swept| swept.epoch == number))?;
            }
        }
        durable::sync_dir(&dir.join(EPOCHS))?;
        Ok(stays)
    }

    /// Returns whether the folder is gone.
    fn retire(&mut self, number: u64, swept: Option<&Swept>) -> Result<bool> {
        let folder = epoch_folder(&self.view.dir, number);
        let (files, inline) = (Files::new(&folder), InlineFiles::new(&folder));
        self.files(&files, Site::Ended)?;
        let left = self.rescue_left_inline(number, &inline)?;
        for segment in inline.segments()? {
            let span = inline.span(segment)?;
            let left = left.iter().filter(|extent| extent.segment() == segment);
            let mut spared = Vec::from_iter(left.map(|extent| extent.range()));
            match swept.and_then(|swept| Some((swept, swept.doubts_in(&span)?))) {
                Some((swept, doubts)) => {
                    spared.extend(doubts);
                    match spared.is_empty() {
                        true => inline.remove(segment, DeletePermit::from_proof(swept))?,
                        false => {
                            inline.erase(&all_but(span, spared), DeletePermit::from_proof(swept))?
                        }
                    }
                }
                None => self.search_segment(&inline, segment, span, !spared.is_empty())?,
            }
        }
        if Values::new(&folder).exists()? {
            self.retire_values(&folder, swept)?;
        }
        // Records may help whoever has to make sense of a folder that nothing here accounts for.
        if swept.is_some() || !holds_bodies(&folder)? {
            remove_records(&folder)?;
        }
        for (_, subfolder) in files.folders()? {
            remove_if_empty(&subfolder)?;
        }
        let is_gone = remove_if_empty(&folder)?;
        if is_gone {
            crash::point("host.epoch.removed");
        }
        Ok(is_gone)
    }

    fn retire_values(&mut self, folder: &Path, swept: Option<&Swept>) -> Result<()> {
        let proof = match swept {
            Some(swept) => swept
                .covers_values()
                .then(|| DeletePermit::from_proof(swept)),
            None => match Values::open(folder, Access::ReadWrite) {
                Ok(values) => {
                    (self.values(&values, Site::Ended)?.as_ref()).map(DeletePermit::from_proof)
                }
                // It must not keep the store from its next rotation.
                Err(error) => {
                    tracing::warn!("an ended epoch stays for now: {error}");
                    None
                }
            },
        };
        Ok(proof.map_or(Ok(()), |proof| Values::destroy(folder, proof))?)
    }

    /// Moves to quarantine those blocks left in this epoch that read now. Returns the others.
    fn rescue_left_inline(&mut self, number: u64, inline: &InlineFiles) -> Result<Vec<Extent>> {
        let (view, mut still_left) = (self.view, Vec::new());
        let tally = lock(&self.store.live).tally;
        if tally.current.left_inline + tally.unswept.left_inline == 0 {
            return Ok(still_left);
        }
        let mut after: Option<BlockName> = None;
        while let page = view.page(after, 1024)?
            && let Some((&last, _)) = page.last_key_value()
        {
            after = Some(last);
            for (name, found) in page {
                if let Place::LeftInline { offset } = found.record.place
                    && found.record.epoch == number
                {
                    let (extent, mut body) = (found.record.at(offset), Vec::new());
                    let is_rescued = inline.read(extent, &mut body).check(name, &body).is_sound()
                        && matches!(
                            self.judge(name, Site::Ended, Spot::Inline(inline, extent))?,
                            Fate::Delete(_)
                        );
                    still_left.extend((!is_rescued).then_some(extent));
                }
            }
        }
        Ok(still_left)
    }

    /// Judges each body in a segment, and removes the file if all are needless.
    fn search_segment(
        &mut self,
        inline: &InlineFiles,
        segment: Segment,
        span: Range<u64>,
        mut stays: bool,
    ) -> Result<()> {
        let (mut needless, mut proof) = (Vec::<Range<u64>>::new(), None);
        let searched = gaps::search(inline, span, |extent, name| {
            match self.judge(name, Site::Ended, Spot::Inline(inline, extent))? {
                Fate::Delete(this) => {
                    proof = Some(this);
                    match needless.last_mut() {
                        Some(last) if last.end == extent.offset => last.end = extent.end(),
                        _ => needless.push(extent.range()),
                    }
                }
                Fate::Recorded | Fate::Kept => stays = true,
            }
            Ok(())
        });
        match (searched?, proof) {
            (Ok(searched), _) if !stays => {
                inline.remove(segment, DeletePermit::from_proof(&searched))?
            }
            (_, Some(proof)) => inline.erase(&needless, proof)?,
            (_, None) => {}
        }
        Ok(())
    }
}

/// The parts of `span` outside all of `spared`.
fn all_but(span: Range<u64>, mut spared: Vec<Range<u64>>) -> Vec<Range<u64>> {
    spared.sort_by_key(|range| range.start);
    let (mut parts, mut start) = (Vec::new(), span.start);
    for range in spared
        .into_iter()
        .chain(std::iter::once(span.end..span.end))
    {
        parts.extend((start < range.start).then_some(start..range.start));
        start = start.max(range.end);
    }
    parts
}

/// Removes all that an epoch has besides its bodies.
fn remove_records(folder: &Path) -> io::Result<()> {
    sled_db::remove_records(folder)?;
    for name in durable::list(folder)? {
        let path = folder.join(&name);
        if name == JOURNAL_FILE || state_file::is_state(&name) {
            fs::remove_file(&path).map_err(at("remove", &path))?;
        }
    }
    durable::sync_dir(folder)
}

fn remove_if_empty(folder: &Path) -> io::Result<bool> {
    match fs::remove_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => Ok(false),
        removed => removed.map(|()| true).map_err(at("remove", folder)),
    }
}
