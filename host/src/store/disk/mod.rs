//! The default engine: a sled database for each epoch, with the bodies beside it in files, or
//! in a second database.
//!
//! Locks are taken in this order: `changing`, `gate`, a claim, then any one of the others.
//! A read takes none of the first three.

mod change;
mod claims;
mod compact;
mod database;
mod epoch;
mod files;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod gaps;
mod inline;
mod journal;
mod log;
mod permit;
mod reading;
mod rebuild;
mod record;
mod recovery;
mod retire;
mod snapshot;
mod space;
pub(super) mod state_file;
mod survey;
mod sweep;
mod transfer;
mod tripwire;
mod upkeep;
mod values;
mod view;
mod write;

use std::{
    collections::BTreeMap,
    io,
    path::Path,
    sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard},
    thread,
    time::{Duration, Instant},
};

use keyroll_proto::{
    host_api::{BlockState, Settle},
    ids::{BlockName, Term},
    limits::MAX_BLOCK_LEN,
    limits::SHUTDOWN_GRACE,
};
use keyroll_runtime::lock::DirLock;

pub use self::snapshot::{Entry, Fault, Origin, Replica};
use self::{
    claims::Claims,
    reading::unreadable,
    record::{Place, Tally},
    space::Space,
    survey::Surveyed,
    upkeep::Chores,
    view::{Found, View},
};
use super::{
    Admit, Change, CopiedBlock, NewBlock, Result, SetAside, Store, Update, Usage, Watermarks,
};
use crate::{state::State, sync::lock};

const QUARANTINE: &str = "quarantine";

/// Where a host on a disk puts new blocks, and those that a sweep has updated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BlocksIn {
    /// Plain files, which small blocks share.
    #[default]
    Files,
    /// A sled database.
    Sled,
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub blocks_in: BlocksIn,
    /// The longest block that joins the shared file.
    pub inline_limit: usize,
    pub reserve_bytes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    ReadWrite,
    /// The records are a temporary copy, and nothing in the directory changes.
    ReadOnly,
}

pub struct DiskStore {
    access: Access,
    blocks_in: BlocksIn,
    inline_limit: usize,
    space: Space,
    /// Held through a change of state and the removals that follow it.
    changing: Mutex<()>,
    /// Shared by each write from its admission to its sync, and taken alone to change what admits.
    gate: RwLock<()>,
    claims: Claims,
    live: Mutex<Live>,
    /// Held from reading the watermarks to writing them, so that they never go back.
    marking: Mutex<()>,
    /// During a backup, the blocks deleted since it began. Their bodies stay until it ends.
    kept: Mutex<Option<BTreeMap<BlockName, Found>>>,
    /// The current epoch's inline files, as the last survey saw them.
    surveyed: Mutex<Surveyed>,
    /// What that survey could not read.
    unread: Mutex<Vec<String>>,
    chores: Chores,
    /// Last, so that it is released after the databases have closed.
    _lock: DirLock,
}

struct Live {
    view: View,
    watermarks: Watermarks,
    tally: Tally,
}

impl DiskStore {
    /// The state in `dir`, if it holds a store. Changes nothing.
    pub fn peek(dir: &Path) -> Result<Option<State>> {
        let exists = state_file::exists(dir)?;
        exists.then(|| Ok(state_file::read(dir)?.0)).transpose()
    }

    /// Opens the store and clears up after any crash.
    pub fn open(dir: &Path, lock: DirLock, settings: Settings) -> Result<Self> {
        recovery::open(dir, lock, settings, Access::ReadWrite)
    }

    /// Opens the store as a start would leave it, and writes nothing to `dir`.
    pub fn open_to_read(dir: &Path, lock: DirLock) -> Result<Self> {
        let settings = Settings {
            blocks_in: BlocksIn::Files,
            inline_limit: 0,
            reserve_bytes: 0,
        };
        recovery::open(dir, lock, settings, Access::ReadOnly)
    }

    fn new(live: Live, space: Space, settings: Settings, access: Access, lock: DirLock) -> Self {
        Self {
            access,
            blocks_in: settings.blocks_in,
            inline_limit: settings.inline_limit,
            space,
            changing: Mutex::default(),
            gate: RwLock::default(),
            claims: Claims::default(),
            live: Mutex::new(live),
            marking: Mutex::default(),
            kept: Mutex::default(),
            surveyed: Mutex::default(),
            unread: Mutex::default(),
            chores: Chores::new(),
            _lock: lock,
        }
    }

    /// What the store could not read as it compared its records with the disk. It may hold blocks
    /// that it does not list.
    pub fn doubts(&self) -> Vec<String> {
        lock(&self.unread).clone()
    }

    /// Whether the current epoch has a record of this block's delete.
    pub fn was_deleted(&self, name: BlockName) -> Result<bool> {
        self.view().current.database.was_deleted(name)
    }

    /// Closes the store once the calls in flight have returned. If one takes too long, that call
    /// closes it: all that was acknowledged is durable either way.
    pub fn close(store: Arc<Self>) {
        let deadline = Instant::now() + SHUTDOWN_GRACE;
        while Arc::strong_count(&store) > 1 && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(1));
        }
    }

    fn view(&self) -> View {
        lock(&self.live).view.clone()
    }

    fn watermarks(&self) -> Watermarks {
        lock(&self.live).watermarks
    }

    fn share_gate(&self) -> RwLockReadGuard<'_, ()> {
        self.gate.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn close_gate(&self) -> RwLockWriteGuard<'_, ()> {
        self.gate.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// The view that a write may act on. It stays true while the caller holds the gate.
    fn admitted(&self, admit: Admit) -> Result<View> {
        self.require_writable()?;
        let view = self.view();
        admit(&view.state, self.watermarks())?;
        view.current.database.check()?;
        Ok(view)
    }

    fn require_writable(&self) -> io::Result<()> {
        match self.access {
            Access::ReadWrite => Ok(()),
            Access::ReadOnly => Err(io::Error::other("the store is open for reading only")),
        }
    }

    /// Lets `look` at a block's body. The body may be moved or erased meanwhile, so what was seen
    /// counts only if the record is still the same afterwards.
    fn follow<T>(
        &self,
        name: BlockName,
        mut look: impl FnMut(&View, Found) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        // A record that does not read says no more about a block than a body that does not.
        let find = |view: &View| view.find(name).map_err(|error| unreadable(name, &error));
        let mut view = self.view();
        let mut found = find(&view)?;
        while let Some(before) = found {
            let seen = look(&view, before);
            // A file is never changed in place.
            if before.record.place == Place::File && matches!(seen, Ok(Some(_))) {
                return seen;
            }
            view = self.view();
            found = find(&view)?;
            if found == Some(before) {
                return seen;
            }
        }
        Ok(None)
    }
}

impl Store for DiskStore {
    fn state(&self) -> Arc<State> {
        lock(&self.live).view.state.clone()
    }

    fn change_if(&self, admit: Admit, change: Change) -> Result<()> {
        self.change_state(admit, change)
    }

    fn claim(&self, term: Term, sequence: u64, admit: Admit) -> Result<()> {
        self.start_term(term, sequence, admit)
    }

    fn usage(&self) -> Result<Usage> {
        let backup_running = lock(&self.kept).is_some();
        let free_bytes = Some(self.space.free()?);
        let Live {
            view,
            watermarks,
            tally,
        } = &*lock(&self.live);
        let ahead = match view.old {
            Some(_) => tally.unswept,
            None => tally.current,
        };
        Ok(Usage {
            state: view.state.clone(),
            watermarks: *watermarks,
            swept: tally.swept.count,
            unswept: tally.unswept.count,
            free_bytes,
            sweep_keeps_bytes: ahead.lasting_room(self.blocks_in)
                + ahead.count.blocks * view.state.growth_in_sweep(),
            sweep_moves_bytes: ahead.file_bytes,
            backup_running,
        })
    }

    fn put(&self, blocks: &[NewBlock], admit: Admit) -> Result<()> {
        self.put_blocks(blocks, admit, Space::take)
    }

    fn put_shrinking(&self, blocks: &[NewBlock], admit: Admit) -> Result<()> {
        self.put_blocks(blocks, admit, Space::take_from_reserve)
    }

    fn import(&self, blocks: &[CopiedBlock]) -> Result<()> {
        self.import_blocks(blocks)
    }

    fn settle(&self, settle: &Settle, admit: Admit) -> Result<()> {
        self.mark_and_delete(settle, admit)
    }

    fn get(&self, name: BlockName) -> Result<Option<Vec<u8>>> {
        self.follow(name, |view, found| {
            // The allocator keeps pages for each size on each thread, so few sizes save memory.
            let len = MAX_BLOCK_LEN.min(found.record.len as usize);
            let mut body = Vec::with_capacity(MAX_BLOCK_LEN.min(len.next_power_of_two()));
            let is_present = view.read(name, found, &mut body).into_presence(name)?;
            Ok(is_present.then_some(body))
        })
    }

    fn list(&self, after: Option<BlockName>, limit: usize) -> Result<Vec<BlockState>> {
        let page = self.view().page(after, limit)?.into_iter();
        Ok(page.map(|(name, found)| found.record.state(name)).collect())
    }

    fn locate(&self, names: &[BlockName]) -> Result<Vec<Option<BlockState>>> {
        let locate = |&name| {
            self.follow(name, |view, found| {
                let len = view.len(name, found);
                let len = len.map_err(|error| unreadable(name, &error))?;
                Ok(len.map(|stored_len| BlockState {
                    stored_len,
                    ..found.record.state(name)
                }))
            })
        };
        names.iter().map(locate).collect()
    }

    fn unswept(&self, after: Option<BlockName>, limit: usize) -> Result<Vec<BlockState>> {
        let page = self.view().unswept(after, limit)?.into_iter();
        Ok(page.map(|(name, record)| record.state(name)).collect())
    }

    fn sweep(&self, names: &[BlockName], update: Update, admit: Admit) -> Result<()> {
        self.sweep_blocks(names, update, admit)
    }

    fn set_aside(&self, names: &[BlockName], which: SetAside, admit: Admit) -> Result<()> {
        self.set_blocks_aside(names, which, admit)
    }
}
