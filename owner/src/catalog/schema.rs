//! The catalog's tables and records, in format 3.
//!
//! A block's name moves from `JOURNAL` to `BLOCKS` to `GARBAGE`, and is in one of them for as long
//! as the host may hold the block. So nothing leaks, and nothing but our own is ever collected.

use keyroll_proto::ids::{BlockId, BlockKind, BlockName, KeyId};
use serde::{Deserialize, Serialize};

use super::table::{Key, Table};
use crate::{
    clock::{ProvenTime, Timestamp},
    records::{Attributes, BlockRef, ChecksumAlgorithm, ContentId, Damage, Description},
};

/// An envelope with the format version and the store's id.
pub const FORMAT: Table<(), Vec<u8>> = Table::new(0);
pub const TOTALS: Table<(), Totals> = Table::new(1);
/// The name of each version in `OBJECTS` that has data blocks.
pub const NAMES: Table<ContentId, String> = Table::new(3);
/// A version's blocks: data by its offset, the rest from [`INDEX_POSITIONS`] on. A row counts only
/// while `BLOCKS` names that version as the block's holder.
pub const EXTENTS: Table<(ContentId, u64), BlockName> = Table::new(4);
pub const BLOCKS: Table<BlockName, BlockRecord> = Table::new(5);
/// Names set aside for writes.
pub const JOURNAL: Table<BlockName, ()> = Table::new(6);
/// Names to delete from the host.
pub const GARBAGE: Table<BlockName, ()> = Table::new(7);
/// Versions with blocks that neither a name nor an upload holds: being written, aborted or replaced.
pub const UNNAMED: Table<ContentId, ()> = Table::new(8);
pub const DAMAGE: Table<(Holder, BlockName), Damage> = Table::new(9);
/// How many blocks were written in each epoch, and so need its root.
pub const ROOT_USERS: Table<u64, u64> = Table::new(10);
/// What each key has spent of its failure budget.
pub const FAILURES: Table<KeyId, u32> = Table::new(11);
/// Runs of sequence numbers that this owner has skipped, each by its start, with its end. Neither
/// end is part of the run.
pub const SKIPPED: Table<u64, u64> = Table::new(12);
pub const OBJECTS: Table<String, ObjectRecord> = Table::compact(13);
/// The names of the objects whose entries a head holds.
pub const MEMBERS: Table<BlockId, Members> = Table::compact(14);
/// Small heads, which wait to be packed with others.
pub const LOOSE: Table<BlockId, ()> = Table::new(15);
/// Heads that hold an entry which the catalog no longer has, or has under another name. A recovery
/// would bring that entry back, so each is written again as soon as it can be read.
pub const STALE: Table<BlockId, ()> = Table::new(16);
/// The ciphertexts that have failed to open, so that each is counted once.
pub const FAILED: Table<Fingerprint, ()> = Table::new(18);
/// The open uploads of each name, oldest first.
pub const UPLOADS: Table<UploadKey, UploadRecord> = Table::compact(19);
/// An open upload's parts, by their numbers.
pub const PARTS: Table<(UploadId, u64), PartRecord> = Table::compact(20);
/// The parts of completed uploads that still hold blocks, by the object's content and their offset in it.
pub const JOINS: Table<(ContentId, u64), ContentId> = Table::new(24);
pub const TIME: Table<(), TimeRecord> = Table::new(27);
/// Blocks that the host has stored, by the sequence number that each was given then. A row counts
/// until the host has confirmed that number, and so that it still has the block.
pub const UNCONFIRMED: Table<u64, BlockName> = Table::new(30);
pub const SYNC_STATE: Table<(), HostSyncState> = Table::new(31);
pub const COUNTERS: Table<(), Counters> = Table::new(32);

pub const INDEX_POSITIONS: u64 = 1 << 63;

/// What a block belongs to: the content of an object or of a part, or for a head in use, itself.
/// Both kinds of id are random, and the stored bytes do not say which this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Holder(pub [u8; 16]);

impl Holder {
    pub fn of_head(id: BlockId) -> Self {
        Self(id.0)
    }

    /// If a head is the holder, no content has this id.
    pub fn as_content(self) -> ContentId {
        ContentId(self.0)
    }

    /// If a content is the holder, no head has this id.
    pub fn as_head(self) -> BlockId {
        BlockId(self.0)
    }
}

impl Key for Holder {
    fn write(&self, to: &mut Vec<u8>) {
        self.0.write(to);
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        Key::read(bytes).map(Self)
    }
}

impl From<ContentId> for Holder {
    fn from(id: ContentId) -> Self {
        Self(id.0)
    }
}

/// The start of a hash of a block's stored bytes.
pub type Fingerprint = [u8; 16];
/// The time at which the upload was opened, then random bytes.
pub type UploadId = [u8; 16];

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Totals {
    /// Grows with every change that a copy of the owner must not miss.
    pub sequence: u64,
    pub objects: u64,
    /// Heads, and the other blocks of the objects.
    pub blocks: u64,
    pub bytes: u64,
}

/// What is counted for the store as a whole, whichever host keeps it.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Counters {
    /// The sequence number of the last change that a host must not lose: of heads, blocks or parts.
    pub changed: u64,
    pub lifetime_failures: u32,
    /// The ceiling on those that an admin has set, or 0.
    pub allowed_failures: u32,
    /// The latest date that any object has been given.
    pub latest_date: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct TimeRecord {
    pub time: ProvenTime,
    /// Proven time when it last called for a new bundle.
    pub bundled: Timestamp,
}

/// How far one host has followed the catalog.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct HostSyncState {
    /// The last [`Counters::changed`] that the host is known to have settled.
    pub confirmed: u64,
    pub rollback: Option<Rollback>,
    /// Grows whenever the bundle on the host falls behind. 0 while it is up to date.
    pub bundle_changes: u32,
}

/// The host was found without changes that it had acknowledged, and no admin has chosen yet.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Rollback {
    pub noticed: Timestamp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ObjectRecord {
    pub content_id: ContentId,
    /// That of its entry.
    pub sequence: u64,
    pub size: u64,
    pub description: Description,
    pub digests: Option<Sealed>,
    /// The head that holds its entry. The object that stands for unclaimed blocks has none.
    pub head: Option<BlockId>,
    /// Data and index blocks. An object that has none is inline in its entry.
    pub blocks: u64,
}

impl ObjectRecord {
    pub fn head_name(&self) -> Option<BlockName> {
        self.head.map(head_name)
    }
}

pub fn head_name(id: BlockId) -> BlockName {
    let kind = BlockKind::Head;
    BlockName { kind, id }
}

/// Bytes that are encrypted under a key from the root of `epoch`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sealed {
    pub epoch: u64,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct BlockRecord {
    pub holder: Holder,
    pub block: BlockRef,
}

/// Names in ascending order. Each is the count of bytes that it shares with the one before it, and
/// the rest of its bytes.
#[derive(Serialize, Deserialize)]
pub struct Members(Vec<(usize, Vec<u8>)>);

impl Members {
    pub fn new(mut names: Vec<String>) -> Self {
        names.sort_unstable();
        let mut previous: &[u8] = &[];
        let shortened = names.iter().map(|name| {
            let name = name.as_bytes();
            let pairs = std::mem::replace(&mut previous, name).iter().zip(name);
            let shared = pairs.take_while(|(a, b)| a == b).count();
            (shared, name[shared..].to_vec())
        });
        Self(shortened.collect())
    }

    pub fn names(self) -> Vec<String> {
        let mut name = Vec::new();
        let whole = self.0.into_iter().map(|(shared, rest)| {
            name.truncate(shared);
            name.extend(rest);
            String::from_utf8_lossy(&name).into_owned()
        });
        whole.collect()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UploadRecord {
    pub started: Timestamp,
    /// When it was opened, or last got a part.
    pub touched: Timestamp,
    pub attributes: Attributes,
    pub checksum: Option<ChecksumPlan>,
}

/// The checksum that an upload was asked to have when it was opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChecksumPlan {
    pub algorithm: ChecksumAlgorithm,
    pub composite: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PartRecord {
    /// The holder of its blocks.
    pub content_id: ContentId,
    pub size: u64,
    pub modified: Timestamp,
    pub digests: Option<Sealed>,
}

#[derive(Clone, Debug)]
pub struct UploadKey {
    pub name: String,
    pub id: UploadId,
}

/// Each byte of the name is raised by one, which UTF-8 leaves room for, so that a zero can end it.
impl Key for UploadKey {
    fn write(&self, to: &mut Vec<u8>) {
        to.extend(self.name.bytes().map(|byte| byte + 1));
        to.push(0);
        to.extend(self.id);
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        let (name, id) = bytes.split_last_chunk()?;
        let name = name.strip_suffix(&[0])?.iter();
        let name = String::from_utf8(name.map(|byte| byte.wrapping_sub(1)).collect()).ok()?;
        Some(Self { name, id: *id })
    }
}
