//! An epoch's records, in a sled database.
//!
//! sled keeps some 400 bytes in memory for every dozen keys. So records whose names start alike
//! share one key, and the number of keys has a bound however many blocks there are.

use std::{cmp::Ordering, ops::Range, path::Path, sync::Mutex};

use keyroll_proto::{codec, ids::BlockName};

use super::log::Log;
use crate::store::disk::base::{DeletePermit, Proof, Record};
use crate::{
    store::{Result, StoreError, Watermarks},
    sync::lock,
};

const GROUPS: &str = "groups";
const WATERMARKS_KEY: &str = "marks";
/// Format 1 had a key for each record, and for each deleted file.
const RECORDS_V1: &str = "records";
const DELETED_V1: &str = "deleted";

/// A group's key is a name's kind and the first 19 bits of its id.
const KEY_LEN: usize = 4;
const LAST_KEY_BYTE_MASK: u8 = 0xe0;
/// An entry repeats its name from this byte on.
const TAIL_START: usize = KEY_LEN - 1;

/// A block's record, or `None` if it was deleted. That tells its body from one whose record was lost.
type Entry = Option<Record>;

/// Where a name's entry is in its group, or would be.
struct Slot {
    group: sled::IVec,
    span: Range<usize>,
    entry: Option<Entry>,
}

pub struct Database {
    groups: sled::Tree,
    /// Held from reading a group to writing it back.
    editing: Mutex<()>,
    pub(super) log: Log,
}

impl Database {
    pub(super) fn create(dir: &Path) -> Result<Self> {
        Self::in_log(Log::create(dir)?)
    }

    pub(super) fn open(dir: &Path) -> Result<Self> {
        Self::in_log(Log::open(dir)?)
    }

    fn in_log(log: Log) -> Result<Self> {
        Ok(Self {
            groups: log.tree(GROUPS)?,
            editing: Mutex::default(),
            log,
        })
    }

    /// Splits the first entry off a group: the tail of its name, and its record's bytes.
    fn split_entry<'a>(&self, group: &mut &'a [u8]) -> Result<(&'a [u8], &'a [u8])> {
        let mut split = || {
            let tail = group.split_off(..BlockName::LEN - TAIL_START)?;
            let len = usize::from(*group.split_off_first()?);
            Some((tail, group.split_off(..len)?))
        };
        split().ok_or_else(|| self.log.damaged("a group of records is malformed"))
    }

    fn decode(&self, key: &[u8], mut group: &[u8]) -> Result<Vec<(BlockName, Entry)>> {
        let mut entries = Vec::new();
        while !group.is_empty() {
            let (tail, record) = self.split_entry(&mut group)?;
            let name = [key.get(..TAIL_START).unwrap_or_default(), tail].concat();
            entries.push((self.decode_name(&name)?, self.decode_entry(record)?));
        }
        Ok(entries)
    }

    fn decode_name(&self, bytes: &[u8]) -> Result<BlockName> {
        BlockName::from_bytes(bytes).ok_or_else(|| self.log.damaged("a key is no block's name"))
    }

    fn decode_entry(&self, record: &[u8]) -> Result<Entry> {
        (!record.is_empty())
            .then(|| self.decode_record(record))
            .transpose()
    }

    fn decode_record(&self, value: &[u8]) -> Result<Record> {
        Record::decode(value).map_err(|error| StoreError::Format {
            path: self.log.dir().to_owned(),
            error,
        })
    }

    fn look_up(&self, name: BlockName) -> Result<Slot> {
        let group = self
            .log
            .read(self.groups.get(key_of(name)))?
            .unwrap_or_default();
        let (mut rest, name) = (&group[..], name.to_bytes());
        let (mut entry, mut span) = (None, group.len()..group.len());
        while !rest.is_empty() {
            let start = group.len() - rest.len();
            let (tail, record) = self.split_entry(&mut rest)?;
            match tail.cmp(&name[TAIL_START..]) {
                Ordering::Less => continue,
                Ordering::Equal => {
                    entry = Some(self.decode_entry(record)?);
                    span = start..group.len() - rest.len();
                }
                Ordering::Greater => span = start..start,
            }
            break;
        }
        Ok(Slot { group, span, entry })
    }

    /// `edit` gets the name's entry if it has one, and gives the one that it is to have.
    fn edit(
        &self,
        name: BlockName,
        edit: impl FnOnce(Option<Entry>) -> Option<Entry>,
    ) -> Result<()> {
        let _editing = lock(&self.editing);
        let Slot { group, span, entry } = self.look_up(name)?;
        let edited = edit(entry);
        if edited == entry {
            return self.check();
        }
        let mut value = group[..span.start].to_vec();
        if let Some(entry) = edited {
            let record = entry.map(|record| record.encode()).unwrap_or_default();
            value.extend_from_slice(&name.to_bytes()[TAIL_START..]);
            value.push(record.len() as u8);
            value.extend_from_slice(&record);
        }
        value.extend_from_slice(&group[span.end..]);
        (self.log).write(value.len(), || self.groups.insert(key_of(name), value))
    }

    pub fn record(&self, name: BlockName) -> Result<Option<Record>> {
        Ok(self.look_up(name)?.entry.flatten())
    }

    pub fn records(
        &self,
        after: Option<BlockName>,
    ) -> impl Iterator<Item = Result<(BlockName, Record)>> {
        let groups = self.groups.range(after.map_or([0; KEY_LEN], key_of)..);
        groups.flat_map(move |stored| {
            let group = (self.log.read(stored)).and_then(|(key, value)| self.decode(&key, &value));
            let (group, error) = group.map_or_else(|it| (Vec::new(), Some(it)), |it| (it, None));
            let later = group
                .into_iter()
                .filter(move |&(name, _)| Some(name) > after);
            let records = later.filter_map(|(name, entry)| Some(Ok((name, entry?))));
            records.chain(error.map(Err))
        })
    }

    pub fn insert_record(&self, name: BlockName, record: Record) -> Result<()> {
        self.edit(name, |_| Some(Some(record)))
    }

    /// Notes that the block is deleted, in place of any record of it.
    pub fn remove_record(&self, name: BlockName) -> Result<()> {
        self.edit(name, |_| Some(None))
    }

    pub fn was_deleted(&self, name: BlockName) -> Result<bool> {
        Ok(self.look_up(name)?.entry == Some(None))
    }

    pub fn permit_if_deleted(&self, name: BlockName) -> Result<Option<DeletePermit>> {
        struct DeleteOnRecord;
        impl Proof for DeleteOnRecord {}
        Ok((self.was_deleted(name)?).then(|| DeletePermit::from_proof(&DeleteOnRecord)))
    }

    pub fn forget_delete(&self, name: BlockName) -> Result<()> {
        self.edit(name, |entry| entry.filter(Option::is_some))
    }

    fn add_if_new(&self, name: BlockName, entry: Entry) -> Result<()> {
        self.edit(name, |found| found.or(Some(entry)))
    }

    /// The watermarks at the epoch's start. The journal has the later ones.
    pub fn watermarks(&self) -> Result<Watermarks> {
        let value = self.log.read(self.log.root().get(WATERMARKS_KEY))?;
        let value = value.ok_or_else(|| self.log.damaged("the log has lost its start"))?;
        codec::decode("record of marks", &value).map_err(|error| self.log.damaged(error))
    }

    pub fn set_watermarks(&self, watermarks: Watermarks) -> Result<()> {
        let value = codec::encode(&watermarks);
        (self.log).write(value.len(), || {
            self.log.root().insert(WATERMARKS_KEY, value)
        })
    }

    /// Reads every page.
    pub(super) fn read_through(&self) -> Result<()> {
        (self.groups.iter()).try_for_each(|stored| self.log.read(stored).map(drop))
    }

    pub(super) fn was_written_in_format_1(&self) -> bool {
        self.log.has_tree(RECORDS_V1)
    }

    /// Adds the entries of format 1 that `target`, which may be this database, does not have.
    pub(super) fn copy_format_1(&self, target: &Self, reach: Reach) -> Result<()> {
        for tree in [RECORDS_V1, DELETED_V1] {
            self.visit(&self.log.tree(tree)?, reach, |key, value| {
                let name = self.decode_name(key)?;
                let entry = (tree == RECORDS_V1).then(|| self.decode_record(value));
                target.add_if_new(name, entry.transpose()?)
            })?;
        }
        Ok(())
    }

    /// Copies what can still be read of a damaged database.
    pub(super) fn salvage_into(&self, target: &Self) -> Result<()> {
        self.visit(&self.groups, Reach::BothEnds, |key, value| {
            let mut entries = self.decode(key, value)?.into_iter();
            entries.try_for_each(|(name, entry)| target.add_if_new(name, entry))
        })
    }

    fn visit(
        &self,
        tree: &sled::Tree,
        reach: Reach,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut visit = |stored| {
            let (key, value): (sled::IVec, sled::IVec) = self.log.read(stored)?;
            visit(&key, &value)
        };
        match reach {
            Reach::All => tree.iter().try_for_each(visit),
            Reach::BothEnds => {
                (tree.iter().take_while(Result::is_ok)).try_for_each(&mut visit)?;
                (tree.iter().rev().take_while(Result::is_ok)).try_for_each(visit)
            }
        }
    }

    pub fn sync(&self) -> Result<()> {
        self.log.sync()
    }

    /// Fails once a write has failed.
    pub fn check(&self) -> Result<()> {
        self.log.check()
    }

    /// Refuses all later writes, since nobody knows any more what the disk holds.
    pub fn halt(&self, reason: impl ToString) -> StoreError {
        self.log.halt(reason)
    }
}

/// How much of a tree is read.
#[derive(Clone, Copy)]
pub(super) enum Reach {
    /// A page that does not read is an error.
    All,
    /// Up to the first page that does not read, and back to the last.
    BothEnds,
}

fn key_of(name: BlockName) -> [u8; KEY_LEN] {
    let [kind, first, second, third, ..] = name.to_bytes();
    [kind, first, second, third & LAST_KEY_BYTE_MASK]
}
