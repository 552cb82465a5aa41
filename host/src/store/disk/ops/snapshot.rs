//! Reads a whole store while it changes.
//!
//! A snapshot yields every block that was there when it began, and some that came later. Heads come
//! first and no body is freed meanwhile, so each head that it yields is followed by its data.

use std::{collections::BTreeMap, ops::Bound};

use keyroll_proto::{
    ids::BlockName,
    problem::{Code, Problem},
};

use crate::store::disk::{
    base::Reading,
    epochs::{Found, View},
    shared::DiskStore,
};
use crate::{
    store::{Fault, Origin, Result, SnapshotEntries, SnapshotEntry},
    sync::lock,
};

const PAGE_LEN: usize = 1024;

/// While it lives, no rotation begins or finishes, and deletes free no room.
struct Snapshot<'a> {
    store: &'a DiskStore,
    page: BTreeMap<BlockName, Found>,
    after: Option<BlockName>,
}

impl DiskStore {
    pub(super) fn begin_snapshot(&self) -> Result<(Origin, SnapshotEntries<'_>)> {
        // Waits for any clearing up, which removes the bodies of deleted blocks.
        let _changing = lock(&self.changing);
        let _gate = self.close_gate();
        let mut kept = lock(&self.kept);
        if kept.is_some() {
            let detail = "another backup is being taken: wait for its end";
            return Err(Problem::new(Code::Busy, detail).into());
        }
        *kept = Some(BTreeMap::new());
        drop(kept);
        let mut snapshot = Snapshot {
            store: self,
            page: BTreeMap::new(),
            after: None,
        };
        let origin = Origin::new(&self.view().state, self.watermarks());
        let entries = std::iter::from_fn(move || snapshot.next_entry().transpose());
        Ok((origin, Box::new(entries)))
    }
}

impl Snapshot<'_> {
    fn next_entry(&mut self) -> Result<Option<SnapshotEntry>> {
        if self.page.is_empty() {
            self.turn_page()?;
        }
        let Some((name, listed)) = self.page.pop_first() else {
            return Ok(None);
        };
        self.after = Some(name);

        let _claim = self.store.claims.take([name]);
        let view = self.store.view();
        let kept = || lock(&self.store.kept).as_ref()?.get(&name).copied();
        let found = view.find(name)?.or_else(kept).unwrap_or(listed);
        let mut body = Vec::new();
        let fault = match view.read(name, found, &mut body).check(name, &body) {
            Reading::Sound(_) => None,
            Reading::Damaged => Some(Fault::Damaged),
            Reading::Absent => Some(Fault::Missing),
            Reading::Unreadable(error) => Some(Fault::Unreadable(error.to_string())),
        };
        let present = matches!(fault, None | Some(Fault::Damaged));
        Ok(Some(SnapshotEntry {
            name,
            found,
            body: present.then(|| body.into()),
            fault,
        }))
    }

    /// A delete notes a block as kept before it removes the record, so this order misses none.
    fn turn_page(&mut self) -> Result<()> {
        self.page = self.store.view().page(self.after, PAGE_LEN)?;
        let start = self.after.map_or(Bound::Unbounded, Bound::Excluded);
        if let Some(kept) = &*lock(&self.store.kept) {
            self.page
                .extend(kept.range((start, Bound::Unbounded)).take(PAGE_LEN));
        }
        while self.page.len() > PAGE_LEN {
            self.page.pop_last();
        }
        Ok(())
    }

    /// The block may have been stored again, or its delete may have failed.
    fn free(&self, view: &View, name: BlockName, found: Found) -> Result<()> {
        let _claim = self.store.claims.take([name]);
        if view.find(name)?.is_none()
            && let Some(proof) = view.current.database.permit_if_deleted(name)?
        {
            self.store.discard_bodies(view, &[(name, found)], proof);
        }
        Ok(())
    }
}

impl Drop for Snapshot<'_> {
    fn drop(&mut self) {
        let _gate = self.store.share_gate();
        let view = self.store.view();
        let kept = lock(&self.store.kept).take();
        for (name, found) in kept.into_iter().flatten() {
            if let Err(error) = self.free(&view, name, found) {
                return tracing::warn!("cannot free what was deleted during a backup: {error}");
            }
        }
    }
}
