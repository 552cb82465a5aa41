//! The one trait between the host and whatever keeps its blocks.
//!
//! Rules reach an engine as closures over the state. An engine on one disk runs them under a
//! lock; one on a shared bucket can run them around conditional writes, as often as it must.

pub mod disk;
pub mod s3;
mod state_codec;

use std::{io, path::PathBuf, sync::Arc};

use bytes::Bytes;
use keyroll_proto::{
    block::{Header, UpdateError},
    codec::FormatError,
    host_api::{BlockState, Settle},
    ids::{BlockName, BucketId, Term},
    problem::{Code, Problem},
    token::EncodedToken,
};
use serde::{Deserialize, Serialize};

use self::s3::{BucketError, BucketUrl};
use crate::state::State;

pub type Result<T, E = StoreError> = std::result::Result<T, E>;

/// Decides whether a write may land. Nothing lands under a state that would refuse it.
pub type Admit<'a> = &'a (dyn Fn(&State, Watermarks) -> Result<(), Problem> + Sync);
/// Gives the state that follows a state.
pub type Change<'a> = &'a (dyn Fn(State) -> Result<State, Problem> + Sync);
/// Moves a block to the new key. It grows if the new key is of another parameter set.
pub type Update<'a> = &'a (dyn Fn(BlockName, &mut Vec<u8>) -> Result<Header, UpdateError> + Sync);

/// Calls block their thread, and what a call has written is durable when it succeeds.
pub trait Store: Send + Sync {
    /// The state as last seen. This call alone never blocks: each handshake makes it.
    fn state(&self) -> Arc<State>;

    /// Catches up with other hosts. Each call that reads blocks or usage does so by itself.
    fn refresh(&self) -> Result<()> {
        Ok(())
    }

    /// The copy of the store that this host shares with others, if it does.
    fn bucket(&self) -> Option<BucketId> {
        None
    }

    /// Replaces the state atomically, if `admit` lets it.
    ///
    /// A change that ends a rotation is refused while a block is left to sweep. One that leaves
    /// no rotation returns only when the token and all bytes of earlier epochs are gone, but for
    /// those in doubt.
    fn change_if(&self, admit: Admit, change: Change) -> Result<()>;

    /// The same with no condition on the watermarks.
    fn change(&self, change: Change) -> Result<()> {
        self.change_if(&|_, _| Ok(()), change)
    }

    /// Sets the term and raises the sequence number, with no other write in between. A crash may
    /// leave the new term with the old number, but never the old term with the new number.
    fn claim(&self, term: Term, sequence: u64, admit: Admit) -> Result<()>;

    /// Costs no scan.
    fn usage(&self) -> Result<Usage>;

    /// Stores the blocks that it does not have yet.
    fn put(&self, blocks: &[NewBlock], admit: Admit) -> Result<()>;

    /// The same for blocks that replace larger ones, which are deleted next. Like a delete, this
    /// works on a full disk.
    fn put_shrinking(&self, blocks: &[NewBlock], admit: Admit) -> Result<()> {
        self.put(blocks, admit)
    }

    /// The same for blocks of any age, sound or not, in a store that no host serves yet.
    fn import(&self, blocks: &[CopiedBlock]) -> Result<()>;

    /// Raises the watermarks, then deletes heads, then deletes data.
    fn settle(&self, settle: &Settle, admit: Admit) -> Result<()>;

    /// Reads the whole store while it changes, for a backup. Each head is followed by its data, even
    /// if that is deleted meanwhile. No rotation begins or ends until the entries are dropped.
    fn snapshot(&self) -> Result<(Origin, SnapshotEntries<'_>)> {
        let detail = "this store cannot be backed up while it changes: use `keyroll host copy`";
        Err(Problem::new(Code::BadRequest, detail).into())
    }

    /// What the engine could not read as it looked for its blocks, so that it may list too few.
    fn doubts(&self) -> Vec<String> {
        Vec::new()
    }

    /// The stored bytes, unchecked. A block that would not read is an error, never `None`.
    fn get(&self, name: BlockName) -> Result<Option<Vec<u8>>>;

    /// Every block on record, in the order of names, even one whose bytes are gone.
    fn list(&self, after: Option<BlockName>, limit: usize) -> Result<Vec<BlockState>>;

    /// [`Self::list`], up to and including `last`.
    fn list_through(
        &self,
        after: Option<BlockName>,
        last: BlockName,
        limit: usize,
    ) -> Result<Vec<BlockState>> {
        let mut page = self.list(after, limit)?;
        page.retain(|block| block.name <= last);
        Ok(page)
    }

    /// `None` also for a block whose bytes are gone.
    fn locate(&self, names: &[BlockName]) -> Result<Vec<Option<BlockState>>>;

    /// Blocks for this host to sweep, or none if it has no more. A pass starts with `None`, and goes
    /// on with the last name that it was given.
    fn unswept(&self, after: Option<BlockName>, limit: usize) -> Result<Vec<BlockState>>;

    /// Replaces each block by its update, or quarantines it as it is if it cannot be updated. A
    /// block that was deleted or swept meanwhile is passed over.
    ///
    /// A block that cannot be read stays due. The call then does the others, and fails with
    /// [`StoreError::Unreadable`] or [`StoreError::Away`].
    fn sweep(&self, names: &[BlockName], update: Update, admit: Admit) -> Result<()>;

    /// Records as quarantined, with their bytes kept, those of `names` that are still due and still
    /// fail in the way that `which` says.
    fn set_aside(&self, names: &[BlockName], which: SetAside, admit: Admit) -> Result<()>;
}

/// The blocks for which a sweep stops waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetAside {
    Absent,
    AbsentOrUnreadable,
}

/// A block as another store had it.
pub struct CopiedBlock {
    pub state: BlockState,
    pub bytes: Bytes,
}

/// All of a store but its blocks.
#[derive(Serialize, Deserialize)]
pub struct Origin {
    state: Vec<u8>,
    token: EncodedToken,
    watermarks: Watermarks,
}

impl Origin {
    fn new(state: &State, watermarks: Watermarks) -> Self {
        let token = state.rotation.as_ref().map(|old| old.token.clone());
        Self {
            state: state_codec::encode(state),
            token: token.unwrap_or_else(|| EncodedToken::from_bytes(Vec::new())),
            watermarks,
        }
    }
}

pub type SnapshotEntries<'a> = Box<dyn Iterator<Item = Result<SnapshotEntry>> + 'a>;

#[derive(Serialize, Deserialize)]
pub struct SnapshotEntry {
    pub name: BlockName,
    /// Where the block lay, so that a backup is laid out as its source is.
    found: disk::Found,
    /// `None` if the bytes are gone, or would not read.
    pub body: Option<Bytes>,
    pub fault: Option<Fault>,
}

/// What is wrong with a block that a backup was to copy.
#[derive(Serialize, Deserialize)]
pub enum Fault {
    Damaged,
    Missing,
    Unreadable(String),
}

/// A block that has passed every check that needs no key.
pub struct NewBlock {
    pub header: Header,
    pub bytes: Bytes,
}

/// How far the owner's catalog has come. The sequence number shows an owner that it is out of date,
/// and the fence keeps a delayed put from landing after its blocks were deleted. Neither goes back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watermarks {
    /// The highest sequence number that an owner has settled.
    pub sequence: u64,
    /// No write with a lower stamp lands.
    pub fence: u64,
}

impl Watermarks {
    pub fn max(self, other: Self) -> Self {
        Self {
            sequence: self.sequence.max(other.sequence),
            fence: self.fence.max(other.fence),
        }
    }

    pub fn raised_to(self, sequence: u64) -> Self {
        self.max(Self { sequence, fence: 0 })
    }

    pub fn settled(self, settle: &Settle) -> Self {
        Self {
            sequence: self.sequence.max(settle.sequence),
            fence: match settle.fence {
                true => self.fence.max(settle.sequence),
                false => self.fence,
            },
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Count {
    pub blocks: u64,
    pub bytes: u64,
}

/// The store at one moment.
pub struct Usage {
    pub state: Arc<State>,
    pub watermarks: Watermarks,
    /// What the rotation under way has updated or quarantined, and what it has not. These may be
    /// estimates, but `unswept` has no blocks only when the sweep is complete.
    pub swept: Count,
    pub unswept: Count,
    /// Room for new data beyond the reserve, if the engine has such a limit.
    pub free_bytes: Option<u64>,
    /// Room that a sweep needs until it is finished.
    pub sweep_keeps_bytes: u64,
    /// Bytes of the blocks that a sweep holds twice only while their batch is in flight.
    pub sweep_moves_bytes: u64,
    pub backup_running: bool,
}

/// Why a store did not do what it was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    #[error(transparent)]
    Refused(#[from] Problem),
    #[error(
        "the host's disk is full: {needed} more bytes are needed, and {free} are free beyond its \
         reserve of {reserve}; delete objects or make room on that disk"
    )]
    Full {
        needed: u64,
        free: u64,
        reserve: u64,
    },
    #[error("the host cannot read {name}: {reason}")]
    Unreadable { name: BlockName, reason: String },
    #[error("the host cannot find {name} where its record says it is")]
    Away { name: BlockName },
    #[error(
        "the records in {path:?} are damaged ({reason}): restart the host, which then rebuilds them"
    )]
    Records { path: PathBuf, reason: String },
    #[error(
        "{dir:?} holds epoch {newer}, and its file `state` names epoch {named}: an older backup \
         seems to have been copied over it. Nothing was changed. To go on with the newer data, copy \
         `epochs/{newer}/state` to `state`. To go back to the backup, restore it into an empty \
         directory"
    )]
    NewerEpoch {
        dir: PathBuf,
        named: u64,
        newer: u64,
    },
    #[error("cannot use {path:?}: {error}")]
    Format { path: PathBuf, error: FormatError },
    #[error("{path:?} is damaged: {reason}; restore the host's directory from a backup")]
    Damaged { path: PathBuf, reason: String },
    #[error(
        "a write to {path:?} failed ({reason}), so the host writes nothing more: check the disk, \
         then restart the host"
    )]
    Halted { path: PathBuf, reason: String },
    #[error("cannot use {url}: {trouble}")]
    Bucket {
        url: BucketUrl,
        trouble: BucketError,
    },
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        match error {
            StoreError::Refused(problem) => problem,
            StoreError::Full { .. } => Self::new(Code::DiskFull, error),
            StoreError::Io(error) if matches!(error.kind(), StorageFull | QuotaExceeded) => {
                let advice = "delete objects or make room on that disk";
                Self::new(
                    Code::DiskFull,
                    format!("the host's disk is full ({error}); {advice}"),
                )
            }
            StoreError::Unreadable { .. } | StoreError::Away { .. } => {
                Self::new(Code::Unreadable, error)
            }
            _ => Self::new(Code::Internal, error),
        }
    }
}
