//! Completed uploads whose parts still hold blocks of the object.
//!
//! An upload may have millions of blocks, which is too many for one commit. So its completion only
//! records where each part lies in the object, and later commits move the blocks. Until then a read
//! finds them through the part, and a mark on one of them stays with the part.

use std::ops::Bound::{Included, Unbounded};

use super::{
    error::{CatalogError, Result},
    schema::*,
    table::{Change, Readable, View},
    uploads::key,
};
use crate::records::ContentId;

impl<T: Readable> View<T> {
    /// Any content that still has blocks in its parts.
    pub fn any_joining(&self) -> Result<Option<ContentId>> {
        Ok(self.keys(JOINS, Unbounded, 1)?.pop().map(|(id, _)| id))
    }

    pub fn is_joining(&self, content_id: ContentId) -> Result<bool> {
        Ok(self.first_join(content_id)?.is_some())
    }

    fn first_join(&self, content_id: ContentId) -> Result<Option<(u64, ContentId)>> {
        let first = self
            .scan(JOINS, Included(&(content_id, 0)))?
            .next()
            .transpose()?;
        let own = first.filter(|((id, _), _)| *id == content_id);
        Ok(own.map(|((_, start), part)| (start, part)))
    }

    /// [`Self::extent_at`], for a block that is still in its part.
    pub(super) fn unjoined_extent_at(
        &self,
        content_id: ContentId,
        offset: u64,
    ) -> Result<Option<(u64, BlockRecord)>> {
        let join = self.last_in(JOINS, &(content_id, 0), &(content_id, offset))?;
        let Some(((_, start), part)) = join else {
            return Ok(None);
        };
        let extent = self.own_extent_at(part, offset - start)?;
        Ok(extent.map(|(position, record)| (start + position, record)))
    }
}

impl Change<'_> {
    /// Ends an upload, and promises the blocks of the parts with these numbers, end to end, to a
    /// content. The other parts are collected.
    pub fn complete_upload(
        &mut self,
        name: &str,
        id: UploadId,
        numbers: &[u32],
        content_id: ContentId,
    ) -> Result<()> {
        if self.get(UPLOADS, &key(name, id))?.is_none() {
            return Ok(());
        }
        let mut offset = 0;
        for &number in numbers {
            let part = self.take(PARTS, &(id, number.into()))?;
            let part = part.ok_or_else(|| CatalogError::unusable("an upload has lost a part"))?;
            if part.size > 0 {
                self.put(JOINS, &(content_id, offset), &part.content_id)?;
            }
            offset += part.size;
        }
        if offset > 0 && self.name_of(content_id)?.is_none() {
            self.put(UNNAMED, &content_id, &())?;
        }
        self.close_upload(name, id)
    }

    /// Moves up to `limit` blocks from a content's parts to the content. Returns what is left of `limit`.
    pub fn join_some(&mut self, content_id: ContentId, mut limit: usize) -> Result<usize> {
        while limit > 0
            && let Some((start, part)) = self.first_join(content_id)?
        {
            let rows = self.extent_rows(part, 0, limit)?;
            if rows.len() < limit {
                self.take(JOINS, &(content_id, start))?;
            }
            limit -= rows.len();
            for (position, record) in rows {
                self.take(EXTENTS, &(part, position))?;
                if let Some(record) = record {
                    self.add_extent(content_id, start + position, record.block)?;
                }
            }
        }
        Ok(limit)
    }
}
