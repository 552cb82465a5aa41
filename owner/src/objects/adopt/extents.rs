//! Lists the blocks of an entry that was found on the host, and enters them in the catalog.

use crate::{
    blocks::{Allowance, Blocks, scrub::HostFault},
    catalog::{CatalogError, Change, INDEX_POSITIONS},
    objects::error::{ObjectError, Result},
    records::{BlockRef, Content, ContentId, Fault, Index},
};

/// One block of a version, with whatever the host's record shows to be wrong with it.
pub struct Extent {
    position: u64,
    pub block: BlockRef,
    fault: Option<HostFault>,
}

/// Lists an entry's blocks, a run at a time, by reading its indexes.
pub struct Extents<'a> {
    blocks: &'a Blocks,
    allowance: Allowance,
    unlisted: Option<Vec<BlockRef>>,
    indexes: std::iter::Zip<std::ops::RangeFrom<u64>, std::vec::IntoIter<BlockRef>>,
    offset: u64,
    /// Why an index did not open. The offsets after it are unknown, so no later data is claimed.
    pub gap: Option<Fault>,
    pub count: u64,
}

impl<'a> Extents<'a> {
    pub fn of(blocks: &'a Blocks, content: &Content, allowance: Allowance) -> Self {
        let (unlisted, indexes) = match content {
            Content::Inline(_) => (None, Vec::new()),
            Content::Blocks(blocks) => (Some(blocks.clone()), Vec::new()),
            Content::Indexes(indexes) => (None, indexes.clone()),
        };
        let indexes = (INDEX_POSITIONS..).zip(indexes);
        Self {
            blocks,
            allowance,
            unlisted,
            indexes,
            offset: 0,
            gap: None,
            count: 0,
        }
    }

    pub async fn next(&mut self) -> Result<Option<Vec<Extent>>> {
        let mut placed = Vec::new();
        if self.unlisted.is_none() {
            let Some((position, index)) = self.indexes.next() else {
                return Ok(None);
            };
            placed.push((position, index));
            if self.gap.is_none() {
                self.read_index(index).await?;
            }
        }
        for block in self.unlisted.take().unwrap_or_default() {
            placed.push((self.offset, block));
            self.offset += u64::from(block.len);
        }
        self.count += placed.len() as u64;

        let blocks: Vec<_> = placed.iter().map(|(_, block)| *block).collect();
        let faults = self.blocks.host_faults(&blocks).await?;
        let extent = |((position, block), found): (_, Option<HostFault>)| {
            let unclaimed = |_| (Fault::Unclaimed, found.and_then(|(_, left_in)| left_in));
            Extent {
                position,
                block,
                fault: self.gap.map(unclaimed).or(found),
            }
        };
        Ok(Some(placed.into_iter().zip(faults).map(extent).collect()))
    }

    async fn read_index(&mut self, index: BlockRef) -> Result<()> {
        match self
            .blocks
            .read_unlisted(index.name, self.allowance)
            .await?
            .sound()
        {
            Ok(opened) if opened.block == index => {
                let blocks = Index::decode(&opened.plaintext);
                self.unlisted = Some(blocks.map_err(ObjectError::Undecodable)?.0);
            }
            Ok(_) => self.gap = Some(Fault::Swapped),
            Err(fault) => self.gap = Some(fault),
        }
        Ok(())
    }
}

/// Gives blocks to `content_id`. Until it has a name, the collector must not run.
pub fn record_extents(
    change: &mut Change<'_>,
    content_id: ContentId,
    extents: Vec<Extent>,
    current: u64,
) -> Result<(), CatalogError> {
    for extent in extents {
        let name = extent.block.name;
        change.claim(name)?;
        change.add_extent(content_id, extent.position, extent.block)?;
        if let Some((fault, left_in)) = extent.fault {
            change.mark_damaged(name, fault, current, left_in)?;
        }
    }
    Ok(())
}
