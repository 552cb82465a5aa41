//! Enters a head that was found on the host in the catalog, with its objects and their blocks.
//!
//! Nothing is dropped here but a second copy of an entry. A version that cannot have its name is
//! kept under another, in `lost+found/`.

use keyroll_proto::{
    codec::FormatError, host_api::BlockState, ids::BlockName, limits::MAX_NAME_LEN,
};

use super::{
    context::Jobs,
    error::{JobError, Result},
    scrub::{fault_in, locate},
};
use crate::{
    blocks::{Allowance, Reading, Retry},
    catalog::{CatalogError, Change, INDEX_POSITIONS, ObjectRecord},
    objects::{is_loose, record_of},
    records::{BlockRef, Content, ContentId, Entry, Fault, Head, Index},
};

pub const LOST_AND_FOUND: &str = "lost+found/";

/// A head that opened.
pub struct FoundHead {
    pub block: BlockRef,
    is_loose: bool,
    /// The epoch in which a sweep left it behind.
    stranded_in: Option<u64>,
    /// The objects that are to get names.
    objects: Vec<(String, ObjectRecord)>,
    /// How many entries it holds, wanted or not.
    entries: usize,
}

/// Who gets a name that two versions have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Precedence {
    Newest,
    /// The one that the catalog has now.
    Incumbent,
}

/// What became of a head's entries.
#[derive(Default)]
pub struct Adopted {
    pub objects: u64,
    /// The names under which versions were set aside.
    pub set_aside: Vec<String>,
}

/// One block of a version, with whatever the host's record shows to be wrong with it.
pub struct Extent {
    position: u64,
    pub block: BlockRef,
    fault: Option<(Fault, Option<u64>)>,
}

/// Opens a head that the catalog need not know.
pub async fn open_head(
    jobs: &Jobs,
    state: BlockState,
    allowance: Allowance,
) -> Result<Reading<(FoundHead, Vec<Entry>)>> {
    let opened = match jobs
        .blocks
        .reader()
        .read_unlisted(state.name, allowance)
        .await?
        .sound()
    {
        Ok(opened) => opened,
        Err(fault) => return Ok(fault.into()),
    };
    let Head(entries) =
        Head::decode(&opened.plaintext, state.name.id).map_err(JobError::Undecodable)?;
    let left_behind = state.quarantined || opened.key.epoch < jobs.keyring.get().epoch();
    let head = FoundHead {
        block: opened.block,
        is_loose: is_loose(&entries, opened.block.len),
        stranded_in: left_behind.then_some(opened.key.epoch),
        objects: Vec::new(),
        entries: entries.len(),
    };
    Ok(Reading::Sound((head, entries)))
}

/// Lists an entry's blocks, a run at a time, by reading its indexes.
pub struct Extents<'a> {
    jobs: &'a Jobs,
    allowance: Allowance,
    unlisted: Option<Vec<BlockRef>>,
    indexes: std::iter::Zip<std::ops::RangeFrom<u64>, std::vec::IntoIter<BlockRef>>,
    offset: u64,
    /// Why an index did not open. The offsets after it are unknown, so no later data is claimed.
    pub gap: Option<Fault>,
    pub count: u64,
}

impl<'a> Extents<'a> {
    pub fn of(jobs: &'a Jobs, content: &Content, allowance: Allowance) -> Self {
        let (unlisted, indexes) = match content {
            Content::Inline(_) => (None, Vec::new()),
            Content::Blocks(blocks) => (Some(blocks.clone()), Vec::new()),
            Content::Indexes(indexes) => (None, indexes.clone()),
        };
        let indexes = (INDEX_POSITIONS..).zip(indexes);
        Self {
            jobs,
            allowance,
            unlisted,
            indexes,
            offset: 0,
            gap: None,
            count: 0,
        }
    }

    pub async fn next(&mut self) -> Result<Option<Vec<Extent>>> {
        let mut placed = Vec::new();
        if self.unlisted.is_none() {
            let Some((position, index)) = self.indexes.next() else {
                return Ok(None);
            };
            placed.push((position, index));
            if self.gap.is_none() {
                self.read_index(index).await?;
            }
        }
        for block in self.unlisted.take().unwrap_or_default() {
            placed.push((self.offset, block));
            self.offset += u64::from(block.len);
        }
        self.count += placed.len() as u64;

        let names: Vec<BlockName> = placed.iter().map(|(_, block)| block.name).collect();
        let states = locate(self.jobs, &names, Retry::UntilTimeout).await?;
        let keyring = self.jobs.keyring.get();
        let scheme = keyring.keys.spec().scheme().latest();
        let extent = |(n, (position, block)): (usize, (u64, BlockRef))| {
            let found = match &states {
                Some(states) => fault_in(scheme, &block, states[n].as_ref(), keyring.epoch()),
                None => Some((Fault::Unreadable, None)),
            };
            let unclaimed = |_| (Fault::Unclaimed, found.and_then(|(_, left_in)| left_in));
            Extent {
                position,
                block,
                fault: self.gap.map(unclaimed).or(found),
            }
        };
        Ok(Some(placed.into_iter().enumerate().map(extent).collect()))
    }

    async fn read_index(&mut self, index: BlockRef) -> Result<()> {
        match self
            .jobs
            .blocks
            .reader()
            .read_unlisted(index.name, self.allowance)
            .await?
            .sound()
        {
            Ok(opened) if opened.block == index => {
                let blocks: Result<Index, FormatError> = Index::decode(&opened.plaintext);
                self.unlisted = Some(blocks.map_err(JobError::Undecodable)?.0);
            }
            Ok(_) => self.gap = Some(Fault::Swapped),
            Err(fault) => self.gap = Some(fault),
        }
        Ok(())
    }
}

/// Gives blocks to `version`. Until it has a name, the collector must not run.
pub fn record_extents(
    change: &mut Change<'_>,
    content_id: ContentId,
    extents: Vec<Extent>,
    settled: u64,
) -> Result<(), CatalogError> {
    for Extent {
        position,
        block,
        fault,
    } in extents
    {
        change.claim(block.name)?;
        change.add_extent(content_id, position, block)?;
        if let Some((fault, left_in)) = fault {
            change.mark_damaged(block.name, fault, settled, left_in)?;
        }
    }
    Ok(())
}

/// The name under which a version is kept when another has its own.
fn name_aside(content_id: ContentId, name: &str) -> String {
    let mut aside = format!("{LOST_AND_FOUND}{content_id}/{name}");
    aside.truncate(aside.floor_char_boundary(MAX_NAME_LEN));
    aside
}

impl FoundHead {
    /// Has an entry adopted with the head. `blocks` counts its data and index blocks.
    pub fn want(&mut self, jobs: &Jobs, entry: &Entry, blocks: u64) {
        let record = record_of(entry, blocks, &self.block, &jobs.keyring.get().keys);
        self.objects.push((entry.name.clone(), record));
    }

    pub fn wanted(&self) -> usize {
        self.objects.len()
    }

    /// The blocks of its wanted entries must be on record already.
    pub fn adopt(
        self,
        change: &mut Change<'_>,
        precedence: Precedence,
        settled: u64,
    ) -> Result<Adopted, CatalogError> {
        let (mut adopted, mut named, mut unchanged) = (Adopted::default(), Vec::new(), 0);
        for (name, mut object) in self.objects {
            let (sequence, date) = (object.sequence, object.description.modified.0);
            change.advance_sequence(sequence)?;
            change.update_sync_state(|it| it.latest_date = it.latest_date.max(date))?;
            if let Some(given) = choose_name(change, &name, &mut object, precedence, &mut adopted)?
            {
                unchanged += usize::from(given == name && object.sequence == sequence);
                named.push((given, object));
            }
        }
        adopted.objects = named.len() as u64;
        let name = self.block.name;
        change.claim(name)?;
        change.publish(self.block, named, self.is_loose)?;
        if unchanged < self.entries {
            change.mark_stale(name.id)?;
        }
        if self.stranded_in.is_some() {
            change.mark_damaged(name, Fault::Stranded, settled, self.stranded_in)?;
        }
        Ok(adopted)
    }
}

/// The name that an entry gets, or `None` if the catalog has as good a copy of it.
fn choose_name(
    change: &mut Change<'_>,
    name: &str,
    object: &mut ObjectRecord,
    precedence: Precedence,
    adopted: &mut Adopted,
) -> Result<Option<String>, CatalogError> {
    if change
        .name_of(object.content_id)?
        .is_some_and(|own| own != name)
    {
        return Ok(None);
    }
    let Some(rival) = change.object(name)? else {
        return Ok(Some(name.into()));
    };
    let is_newer = precedence == Precedence::Newest && object.sequence > rival.sequence;
    if rival.content_id == object.content_id {
        // A crash in a repacking, or in a change of attributes, leaves an entry in two heads.
        let is_better = is_newer || change.fault_in_head(&rival)?.is_some();
        if !is_newer {
            (object.sequence, object.description) = (rival.sequence, rival.description);
        }
        return Ok(is_better.then(|| name.into()));
    }
    if is_newer {
        let aside = name_aside(rival.content_id, name);
        change.rename(name, &aside)?;
        adopted.set_aside.push(aside);
        return Ok(Some(name.into()));
    }
    let aside = name_aside(object.content_id, name);
    if change.object(&aside)?.is_some() {
        return Ok(None);
    }
    adopted.set_aside.push(aside.clone());
    Ok(Some(aside))
}
