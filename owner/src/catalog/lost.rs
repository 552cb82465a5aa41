//! Blocks that no head claims. A recovery keeps them as one object with no head, in `lost+found/`.

use std::ops::Bound::Included;

use keyroll_proto::{host_api::BlockState, ids::BlockName};

use super::{
    error::Result,
    schema::*,
    table::{Change, Readable, View},
};
use crate::records::{BlockRef, ContentId, Fault};

impl<T: Readable> View<T> {
    /// The object that stands for a holder's blocks, if they are unclaimed ones.
    pub fn lost_object(&self, holder: Holder) -> Result<Option<(String, ObjectRecord)>> {
        let Some(name) = self.name_of(holder.as_content())? else {
            return Ok(None);
        };
        let object = self.object(&name)?.filter(|object| object.head.is_none());
        Ok(object.map(|object| (name, object)))
    }

    /// The first such object whose name starts with `prefix`.
    pub fn first_lost_object(&self, prefix: &str) -> Result<Option<(String, ObjectRecord)>> {
        for row in self.scan(OBJECTS, Included(&prefix.to_owned()))? {
            match row? {
                (name, _) if !name.starts_with(prefix) => break,
                (name, object) if object.head.is_none() => return Ok(Some((name, object))),
                _ => {}
            }
        }
        Ok(None)
    }

    pub fn is_lost(&self, name: BlockName) -> Result<bool> {
        match self.block(name)? {
            Some(record) => Ok(self.lost_object(record.holder)?.is_some()),
            None => Ok(false),
        }
    }
}

impl Change<'_> {
    /// Keeps a block, with the keys that it may need, as the `number`th of a lost object.
    pub fn add_lost(
        &mut self,
        lost: ContentId,
        number: u64,
        state: BlockState,
        current: u64,
    ) -> Result<()> {
        let block = BlockRef {
            name: state.name,
            len: 0,
            written: state.epoch.saturating_sub(state.age.into()),
            digest: [0; 32],
        };
        self.add_extent(lost, INDEX_POSITIONS + number, block)?;
        self.mark_damaged(state.name, Fault::Unclaimed, current, Some(state.epoch))
    }

    /// Lifts the mark from a lost object's block that has opened, and records what it is.
    pub fn clear_lost(&mut self, block: BlockRef) -> Result<()> {
        if let Some(record) = self.block(block.name)?
            && self.lost_object(record.holder)?.is_some()
        {
            self.add_block(record.holder, block)?;
            self.clear_damage(block.name)?;
        }
        Ok(())
    }

    /// Readies a block for the version or the head that claims it in this same transaction. One
    /// that was unclaimed keeps its keys until it has been read.
    pub fn claim(&mut self, name: BlockName) -> Result<()> {
        let Some(record) = self.block(name)? else {
            return Ok(());
        };
        if let Some(mut damage) = self
            .damage(&record)?
            .filter(|it| it.fault == Fault::Unclaimed)
        {
            (damage.fault, damage.given_up) = (Fault::Stranded, false);
            self.put(DAMAGE, &(record.holder, name), &damage)?;
        }
        match self.lost_object(record.holder)? {
            Some((name, lost)) => self.set_block_count(&name, lost.blocks.saturating_sub(1)),
            None => Ok(()),
        }
    }

    /// Corrects an object's count of blocks. A lost object goes with the last of them.
    pub fn set_block_count(&mut self, name: &str, blocks: u64) -> Result<()> {
        match self.remove_object(name)? {
            Some(object) if blocks > 0 => self.add_object(name, &ObjectRecord { blocks, ..object }),
            _ => Ok(()),
        }
    }
}
