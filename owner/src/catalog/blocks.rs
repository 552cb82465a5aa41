//! The life of a block in the catalog: journaled, held by a version or a head, and garbage.

use std::ops::Bound::{Included, Unbounded};

use keyroll_proto::ids::BlockName;

use super::{
    error::Result,
    schema::*,
    table::{Change, Readable, View, after},
};
use crate::records::{BlockRef, ContentId};

/// Blocks whose deletion is on record. Only the catalog makes one, and the host is asked to delete
/// nothing else.
pub struct Garbage(Vec<BlockName>);

impl Garbage {
    pub fn names(&self) -> &[BlockName] {
        &self.0
    }
}

impl<T: Readable> View<T> {
    /// Whether the host is expected to hold a block of this name, now or until it is collected.
    pub fn knows(&self, name: BlockName) -> Result<bool> {
        Ok(self.block(name)?.is_some()
            || self.get(JOURNAL, &name)?.is_some()
            || self.is_garbage(name)?)
    }

    pub fn is_garbage(&self, name: BlockName) -> Result<bool> {
        Ok(self.get(GARBAGE, &name)?.is_some())
    }

    pub fn block(&self, name: BlockName) -> Result<Option<BlockRecord>> {
        self.get(BLOCKS, &name)
    }

    pub fn blocks(&self, last: Option<BlockName>, limit: usize) -> Result<Vec<BlockRecord>> {
        let rows = self.scan(BLOCKS, after(last.as_ref()))?;
        rows.take(limit).map(|row| Ok(row?.1)).collect()
    }

    /// The next rows of a version's extents. A row is `None` if its block has another holder now.
    pub(super) fn extent_rows(
        &self,
        content_id: ContentId,
        position: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Option<BlockRecord>)>> {
        let mut rows = Vec::new();
        for row in self
            .scan(EXTENTS, Included(&(content_id, position)))?
            .take(limit)
        {
            let ((id, position), name) = row?;
            if id != content_id {
                break;
            }
            let record = self.block(name)?;
            rows.push((
                position,
                record.filter(|record| record.holder == content_id.into()),
            ));
        }
        Ok(rows)
    }

    /// A version's blocks from `position` on, and the position to go on from.
    pub fn extents(
        &self,
        content_id: ContentId,
        position: u64,
        limit: usize,
    ) -> Result<(Vec<BlockRef>, Option<u64>)> {
        let rows = self.extent_rows(content_id, position, limit)?;
        let next = rows.last().filter(|_| rows.len() == limit);
        let next = next.and_then(|(position, _)| position.checked_add(1));
        let records = rows.into_iter().filter_map(|(_, record)| record);
        Ok((records.map(|record| record.block).collect(), next))
    }

    /// The data block that holds the byte at `offset`, and the offset of its first byte.
    pub fn extent_at(
        &self,
        content_id: ContentId,
        offset: u64,
    ) -> Result<Option<(u64, BlockRecord)>> {
        match self.own_extent_at(content_id, offset)? {
            None => self.unjoined_extent_at(content_id, offset),
            found => Ok(found),
        }
    }

    pub(super) fn own_extent_at(
        &self,
        content_id: ContentId,
        offset: u64,
    ) -> Result<Option<(u64, BlockRecord)>> {
        let Some(((_, start), name)) =
            self.last_in(EXTENTS, &(content_id, 0), &(content_id, offset))?
        else {
            return Ok(None);
        };
        let covers = |record: &BlockRecord| offset - start < record.block.len.into();
        Ok(self
            .block(name)?
            .filter(covers)
            .map(|record| (start, record)))
    }

    pub fn garbage(&self, limit: usize) -> Result<Garbage> {
        self.keys(GARBAGE, Unbounded, limit).map(Garbage)
    }

    pub fn journal(&self) -> Result<Vec<BlockName>> {
        self.keys(JOURNAL, Unbounded, usize::MAX)
    }

    pub fn is_unnamed(&self, content_id: ContentId) -> Result<bool> {
        Ok(self.get(UNNAMED, &content_id)?.is_some())
    }

    pub fn next_unnamed(&self, last: Option<ContentId>) -> Result<Option<ContentId>> {
        Ok(self.keys(UNNAMED, after(last.as_ref()), 1)?.pop())
    }

    pub fn blocks_written_before(&self, epoch: u64) -> Result<u64> {
        let mut count = 0;
        for row in self.scan(ROOT_USERS, Unbounded)? {
            let (written, users) = row?;
            count += if written < epoch { users } else { 0 };
        }
        Ok(count)
    }
}

impl Change<'_> {
    pub fn reserve(&mut self, names: &[BlockName]) -> Result<()> {
        let mut names = names.iter();
        names.try_for_each(|name| self.put(JOURNAL, name, &()))
    }

    /// For names that were never sent to the host.
    pub fn unreserve(&mut self, names: &[BlockName]) -> Result<()> {
        let mut names = names.iter();
        names.try_for_each(|name| self.take(JOURNAL, name).map(drop))
    }

    /// For names whose write may or may not have landed. One that was recorded after all is kept.
    pub fn abandon(&mut self, names: &[BlockName]) -> Result<()> {
        for name in names {
            if self.take(JOURNAL, name)?.is_some() {
                self.put(GARBAGE, name, &())?;
            }
        }
        Ok(())
    }

    /// For blocks on the host that an admin has given up. One that the catalog knows is kept.
    pub fn purge_unknown(&mut self, names: &[BlockName]) -> Result<()> {
        for &name in names {
            if !self.knows(name)? {
                self.put(GARBAGE, &name, &())?;
            }
        }
        Ok(())
    }

    /// For garbage that the host has deleted.
    pub fn forget(&mut self, garbage: &Garbage) -> Result<()> {
        let mut names = garbage.0.iter();
        names.try_for_each(|name| self.take(GARBAGE, name).map(drop))
    }

    /// Records a block. One that is on record already changes its holder, and keeps its damage.
    pub(super) fn add_block(&mut self, holder: Holder, block: BlockRef) -> Result<()> {
        let damage = self.remove_block(block.name)?;
        self.take(JOURNAL, &block.name)?;
        self.put(BLOCKS, &block.name, &BlockRecord { holder, block })?;
        if let Some(damage) = damage {
            self.put(DAMAGE, &(holder, block.name), &damage)?;
        }
        let users = self.get(ROOT_USERS, &block.written)?.unwrap_or(0);
        self.put(ROOT_USERS, &block.written, &(users + 1))
    }

    /// Returns the damage that the block had.
    fn remove_block(&mut self, name: BlockName) -> Result<Option<crate::records::Damage>> {
        let Some(BlockRecord { holder, block }) = self.take(BLOCKS, &name)? else {
            return Ok(None);
        };
        if let Some(users @ 2..) = self.take(ROOT_USERS, &block.written)? {
            self.put(ROOT_USERS, &block.written, &(users - 1))?;
        }
        self.take(DAMAGE, &(holder, name))
    }

    pub(super) fn discard_block(&mut self, name: BlockName) -> Result<()> {
        self.remove_block(name)?;
        self.put(GARBAGE, &name, &())
    }

    /// Records a block of a version. Until the version gets a name, only a lease keeps it.
    pub fn add_extent(
        &mut self,
        content_id: ContentId,
        position: u64,
        block: BlockRef,
    ) -> Result<()> {
        if self.get(NAMES, &content_id)?.is_none() {
            self.put(UNNAMED, &content_id, &())?;
        }
        self.put(EXTENTS, &(content_id, position), &block.name)?;
        self.add_block(content_id.into(), block)
    }

    /// Turns up to `limit` blocks of a version into garbage, unless a name or an upload holds it.
    /// The caller has made sure that nobody reads or writes it.
    pub fn discard_extents(&mut self, content_id: ContentId, limit: usize) -> Result<()> {
        if !self.is_unnamed(content_id)? {
            return Ok(());
        }
        // This leaves none of the limit while a part still holds a block, so the content stays listed.
        let limit = self.join_some(content_id, limit)?;
        let rows = self.extent_rows(content_id, 0, limit)?;
        if rows.len() < limit {
            self.take(UNNAMED, &content_id)?;
        }
        for (position, record) in rows {
            self.take(EXTENTS, &(content_id, position))?;
            if let Some(record) = record {
                self.discard_block(record.block.name)?;
            }
        }
        Ok(())
    }
}
