//! The operations on an open store. Reads are here, and each kind of write has a file.

mod change;
mod compact;
mod open;
mod replica;
mod snapshot;
mod sweep;
mod transfer;
mod upkeep;
mod write;

use std::sync::Arc;

use keyroll_proto::{
    host_api::{BlockState, Settle},
    ids::{BlockName, Term},
    limits::MAX_BLOCK_LEN,
};

pub use self::replica::Replica;

use crate::store::disk::{
    base::{Place, unreadable},
    epochs::{Found, View},
    shared::{DiskStore, Live},
    space::Space,
};
use crate::{
    state::State,
    store::{
        Admit, Change, CopiedBlock, NewBlock, Origin, Result, SetAside, SnapshotEntries, Store,
        Update, Usage,
    },
    sync::lock,
};

impl DiskStore {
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
            sweep_keeps_bytes: ahead.lasting_room(self.settings.blocks_in)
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
        self.apply_settle(settle, admit)
    }

    fn snapshot(&self) -> Result<(Origin, SnapshotEntries<'_>)> {
        self.begin_snapshot()
    }

    fn doubts(&self) -> Vec<String> {
        lock(&self.unread).clone()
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
