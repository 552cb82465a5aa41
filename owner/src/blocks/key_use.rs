//! What the blocks need of old keys, and the counts of failures that go into the host's bundle.

use super::{Blocks, error::Result};
use crate::records::Needed;

impl Blocks {
    /// The old keys and roots that must stay.
    pub fn needed_keys(&self) -> Result<Needed> {
        Ok(self.catalog.read(|view| view.needed())?)
    }

    pub fn count_written_before(&self, epoch: u64) -> Result<u64> {
        Ok(self
            .catalog
            .read(|view| view.blocks_written_before(epoch))?)
    }

    /// Takes an admin's ceiling on the failures in the store's life.
    pub async fn allow_failures(&self, ceiling: u32) -> Result<()> {
        let stored = self.catalog.write(move |change| {
            change.update_counters(|it| it.allowed_failures = ceiling)?;
            change.outdate_bundle()
        });
        stored.await?;
        self.budget().set_ceiling(ceiling);
        Ok(())
    }

    /// How many changes of the catalog the host's bundle lacks.
    pub fn unbundled_changes(&self) -> Result<u32> {
        Ok(self.catalog.read(|view| view.sync_state())?.bundle_changes)
    }

    /// Records that the host's bundle has got that many of them.
    pub async fn note_bundled(&self, changes: u32) -> Result<()> {
        let noted = self.catalog.write(move |change| {
            change.update_sync_state(|it| {
                it.bundle_changes = it.bundle_changes.saturating_sub(changes)
            })
        });
        Ok(noted.await?)
    }
}
