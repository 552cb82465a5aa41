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

impl Change<'_> {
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
        self.update_sync_state(|sync_state| {
            sync_state.latest_date = sync_state.latest_date.max(date)
        })?;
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
        self.update_sync_state(|sync_state| {
            sync_state.changed = sequence;
            sync_state.lifetime_failures = failures.into_values().fold(0, u32::saturating_add);
            // So that the bundle too names format 2 to an earlier release.
            sync_state.bundle_changes = 1;
        })
    }
}
