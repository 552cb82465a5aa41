//! Brings a catalog of an earlier format to format 3, in steps that a crash can only interrupt.
//!
//! In format 1 the table of objects differs. Each step moves some of its rows, and the last one changes
//! the version. No other code sees the catalog in between.

use std::ops::Bound::Unbounded;

use keyroll_proto::ids::BlockId;
use serde::{Deserialize, Serialize};

use super::{
    error::Result,
    schema::*,
    table::{Change, Table},
};
use crate::records::{ContentId, v1};

const OBJECTS_V1: Table<String, ObjectRecordV1> = Table::new(2);
const SYNC_STATE_V2: Table<(), SyncStateV2> = Table::new(17);
/// A debug build takes short steps, so that the tests' small stores need several too.
const ROWS_PER_STEP: usize = if cfg!(debug_assertions) { 2 } else { 16 << 10 };
/// Heads of up to this many bytes are packed afterwards.
const SMALL_HEAD_LEN: u32 = 128 << 10;

#[derive(Serialize, Deserialize)]
struct ObjectRecordV1 {
    /// The id of its head too.
    content_id: ContentId,
    sequence: u64,
    size: u64,
    description: v1::Description,
    inline: bool,
    /// Its head included.
    blocks: u64,
    oldest: u64,
}

/// Format 2 had the store's counters and the host's state in one row.
#[derive(Serialize, Deserialize)]
struct SyncStateV2 {
    changed: u64,
    confirmed: u64,
    rollback: Option<Rollback>,
    lifetime_failures: u32,
    allowed_failures: u32,
    bundle_changes: u32,
    latest_date: u64,
}

impl Change<'_> {
    /// A catalog of format 1 has that row too, if the last release began to migrate it.
    pub(super) fn split_sync_state(&mut self) -> Result<()> {
        let Some(old) = self.take(SYNC_STATE_V2, &())? else {
            return Ok(());
        };
        let counters = Counters {
            changed: old.changed,
            lifetime_failures: old.lifetime_failures,
            allowed_failures: old.allowed_failures,
            latest_date: old.latest_date.max(self.counters()?.latest_date),
        };
        self.put(COUNTERS, &(), &counters)?;
        let sync_state = HostSyncState {
            confirmed: old.confirmed,
            rollback: old.rollback,
            bundle_changes: old.bundle_changes,
        };
        self.put(SYNC_STATE, &(), &sync_state)
    }

    pub(super) fn has_format_1_rows(&self) -> Result<bool> {
        Ok(!self.keys(OBJECTS_V1, Unbounded, 1)?.is_empty())
    }

    pub(super) fn migrate_some_objects(&mut self) -> Result<()> {
        for name in self.keys(OBJECTS_V1, Unbounded, ROWS_PER_STEP)? {
            if let Some(old) = self.take(OBJECTS_V1, &name)? {
                self.migrate_object(name, old)?;
            }
        }
        Ok(())
    }

    fn migrate_object(&mut self, name: String, old: ObjectRecordV1) -> Result<()> {
        let id = BlockId(old.content_id.0);
        let blocks = old.blocks.saturating_sub(1);
        let head = self.head(id)?.map(|record| record.block);
        // The object that stood for unclaimed blocks had a head that the host never held.
        let head = head.filter(|head| head.digest != [0; 32]);
        match head {
            Some(head) => {
                self.put(MEMBERS, &id, &Members::new(vec![name.clone()]))?;
                if old.inline && head.len < SMALL_HEAD_LEN {
                    self.put(LOOSE, &id, &())?;
                }
            }
            None => {
                self.discard_block(head_name(id))?;
                self.update_totals(|totals| totals.blocks = totals.blocks.saturating_sub(1))?;
            }
        }
        if blocks == 0 {
            self.take(NAMES, &old.content_id)?;
        }
        let date = old.description.modified.0;
        self.update_counters(|it| it.latest_date = it.latest_date.max(date))?;
        let object = ObjectRecord {
            content_id: old.content_id,
            sequence: old.sequence,
            size: old.size,
            description: old.description.into(),
            digests: None,
            head: head.map(|_| id),
            blocks,
        };
        self.put(OBJECTS, &name, &object)
    }

    pub(super) fn migrate_counters(&mut self) -> Result<()> {
        let (sequence, failures) = (self.totals()?.sequence, self.failures()?);
        self.update_counters(|counters| {
            counters.changed = sequence;
            counters.lifetime_failures = failures.into_values().fold(0, u32::saturating_add);
        })?;
        // So that the bundle too names the new format to an earlier release.
        self.outdate_bundle()
    }
}

#[cfg(test)]
mod tests {
    use keyroll_proto::ids::StoreId;

    use super::*;
    use crate::catalog::Catalog;

    #[tokio::test]
    async fn the_counters_and_the_hosts_state_of_format_2_each_keep_their_values() {
        let (dir, store) = (tempfile::tempdir().unwrap(), StoreId::random());
        Catalog::create(dir.path(), store).unwrap();
        let catalog = Catalog::open(dir.path(), store).unwrap();
        let migrated = catalog.write(|change| {
            let row = (9_u64, 8_u64, Some(7_u64), 6_u32, 5_u32, 4_u32, 3_u64);
            change.put(Table::new(17), &(), &row)?;
            change.split_sync_state()
        });
        migrated.await.unwrap();
        let read = catalog.read(|view| Ok((view.counters()?, view.sync_state()?)));
        let (store, host) = read.unwrap();
        assert_eq!((store.changed, store.latest_date), (9, 3));
        assert_eq!((store.lifetime_failures, store.allowed_failures), (6, 5));
        assert_eq!(
            (host.rollback.unwrap().noticed.0, host.bundle_changes),
            (7, 4)
        );
    }
}
