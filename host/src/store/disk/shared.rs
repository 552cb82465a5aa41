//! An open store: what all its operations share, and the locks by which they exclude each other.
//!
//! Locks are taken in this order: `changing`, `gate`, a claim, then any one of the others.
//! A read takes none of the first three.

use std::{
    collections::BTreeMap,
    io,
    ops::Range,
    sync::{
        Arc, Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard, atomic::AtomicBool,
    },
    thread,
    time::{Duration, Instant},
};

use keyroll_proto::{
    ids::BlockName,
    limits::SHUTDOWN_GRACE,
    problem::{Code, Problem},
};
use keyroll_runtime::lock::DirLock;

use super::{
    base::{Access, BlocksIn, Claims, Place, Settings},
    epochs::{Found, Tally, View},
    space::Space,
};
use crate::{
    store::{Admit, Result, Watermarks},
    sync::lock,
};

pub struct DiskStore {
    pub(super) access: Access,
    pub(super) settings: Settings,
    pub(super) space: Space,
    /// Held through a change of state and the removals that follow it.
    pub(super) changing: Mutex<()>,
    /// Shared by each write from its admission to its sync, and taken alone to change what admits.
    gate: RwLock<()>,
    pub(super) claims: Claims,
    pub(super) live: Mutex<Live>,
    /// Held from reading the watermarks to writing them, so that they never go back.
    pub(super) journaling: Mutex<()>,
    /// During a backup, the blocks deleted since it began. Their bodies stay until it ends.
    pub(super) kept: Mutex<Option<BTreeMap<BlockName, Found>>>,
    /// The stretches of the current epoch's inline files that the last survey left in doubt.
    pub(super) doubtful: Mutex<Vec<Range<u64>>>,
    /// What that survey could not read.
    pub(super) unread: Mutex<Vec<String>>,
    /// Inline blocks have been deleted since the last compaction.
    pub(super) has_waste: AtomicBool,
    /// The folder of an epoch that has ended is still there.
    pub(super) has_leftovers: AtomicBool,
    /// Last, so that it is released after the databases have closed.
    _lock: DirLock,
}

/// What is read and changed under one short lock.
pub(super) struct Live {
    pub(super) view: View,
    pub(super) watermarks: Watermarks,
    pub(super) tally: Tally,
}

impl DiskStore {
    pub(super) fn new(
        live: Live,
        space: Space,
        settings: Settings,
        access: Access,
        lock: DirLock,
    ) -> Self {
        Self {
            access,
            settings,
            space,
            changing: Mutex::default(),
            gate: RwLock::default(),
            claims: Claims::default(),
            live: Mutex::new(live),
            journaling: Mutex::default(),
            kept: Mutex::default(),
            doubtful: Mutex::default(),
            unread: Mutex::default(),
            has_waste: true.into(),
            has_leftovers: false.into(),
            _lock: lock,
        }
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

    pub(super) fn view(&self) -> View {
        lock(&self.live).view.clone()
    }

    pub(super) fn watermarks(&self) -> Watermarks {
        lock(&self.live).watermarks
    }

    /// Lets other writes run too, but nothing that changes what is admitted.
    pub(super) fn share_gate(&self) -> RwLockReadGuard<'_, ()> {
        self.gate.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits for the writes in flight, and holds off new ones.
    pub(super) fn close_gate(&self) -> RwLockWriteGuard<'_, ()> {
        self.gate.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// The view that a write may act on. It stays true while the caller holds the gate.
    pub(super) fn admitted(&self, admit: Admit) -> Result<View> {
        self.require_writable()?;
        let view = self.view();
        admit(&view.state, self.watermarks())?;
        view.current.database.check()?;
        Ok(view)
    }

    pub(super) fn require_writable(&self) -> io::Result<()> {
        match self.access {
            Access::ReadWrite => Ok(()),
            Access::ReadOnly => Err(io::Error::other("the store is open for reading only")),
        }
    }

    pub(super) fn place_for(&self, len: usize) -> Place {
        match self.settings.blocks_in {
            BlocksIn::Sled => Place::Sled,
            BlocksIn::Files if len <= self.settings.inline_limit => Place::Inline { offset: 0 },
            BlocksIn::Files => Place::File,
        }
    }

    pub(super) fn require_no_backup(&self) -> Result<(), Problem> {
        match *lock(&self.kept) {
            None => Ok(()),
            Some(_) => Err(Problem::new(
                Code::Busy,
                "a backup of the host is being taken: the rotation goes on when it ends or is stopped",
            )),
        }
    }
}
