//! Writes heads again in the background, without stale entries or joined into packs, and answers
//! what the jobs ask about the objects as a whole.

use keyroll_proto::ids::BlockId;
use keyroll_runtime::crash;

use super::{Objects, error::Result, round::MAX_HEADS_READ};
use crate::{
    catalog::{CatalogError, Holder, Snapshot, Totals},
    records::Fault,
};

/// Each pass joins up to [`MAX_HEADS_READ`] heads into one, so this many fill a pack with the smallest.
const PACKING_PASSES: usize = 3;

/// What to do about heads that were missing or unreadable, and may be back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AbsentHeads {
    Skip,
    Retry,
}

type HeadList = fn(&Snapshot, Option<BlockId>, usize) -> Result<Vec<BlockId>, CatalogError>;

impl Objects {
    pub fn totals(&self) -> Result<Totals> {
        Ok(self.catalog.read(|view| view.totals())?)
    }

    /// How many objects have their entries in these heads.
    pub fn count_in(&self, heads: &[BlockId]) -> Result<u64> {
        Ok(self.catalog.read(|view| {
            let members = heads
                .iter()
                .map(|&head| Ok(view.members(head)?.len() as u64));
            members.sum()
        })?)
    }

    /// The object whose data a holder has, unless that is only unclaimed blocks.
    pub fn name_of(&self, holder: Holder) -> Result<Option<String>> {
        Ok(self.catalog.read(|view| match view.lost_object(holder)? {
            Some(_) => Ok(None),
            None => view.name_of(holder.as_content()),
        })?)
    }

    /// As many heads of a list as one round can read.
    fn next_heads(
        &self,
        list: HeadList,
        absent: AbsentHeads,
        last: &mut Option<BlockId>,
    ) -> Result<Vec<BlockId>> {
        Ok(self.catalog.read(|view| {
            let mut heads = Vec::new();
            // A host that has gone back stays as it is, as far as it can, until an admin has chosen.
            while heads.len() < MAX_HEADS_READ
                && view.sync_state()?.rollback.is_none()
                && let Some(id) = list(view, *last, 1)?.pop()
            {
                *last = Some(id);
                let may_be_back = |fault| {
                    absent == AbsentHeads::Retry
                        && matches!(fault, Fault::Missing | Fault::Unreadable)
                };
                if view.fault_of(Holder::of_head(id))?.is_none_or(may_be_back) {
                    heads.push(id);
                }
            }
            Ok(heads)
        })?)
    }

    /// Writes again the heads that hold entries which the catalog no longer has.
    pub async fn rewrite_stale_heads(&self, absent: AbsentHeads) -> Result<()> {
        let mut last = None;
        loop {
            let heads = self.next_heads(Snapshot::stale_heads, absent, &mut last)?;
            if heads.is_empty() {
                return Ok(());
            }
            self.repack(heads).await?;
        }
    }

    /// Joins the small heads into packs.
    pub async fn pack(&self) -> Result<()> {
        for _ in 0..PACKING_PASSES {
            let mut last = None;
            loop {
                let heads = self.next_heads(Snapshot::loose_heads, AbsentHeads::Skip, &mut last)?;
                if heads.len() < 2 {
                    break;
                }
                self.repack(heads).await?;
                crash::point("pack.packed");
            }
        }
        self.blocks.wake_janitor();
        Ok(())
    }
}
