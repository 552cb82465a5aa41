//! Tells which objects the damage marks on blocks harm, and saves what can be saved of them.

use std::sync::Arc;

use keyroll_proto::{ids::BlockKind, owner_api::DamagedObject};

use super::{
    Objects,
    error::{ObjectError, Result},
    object::Condition,
};
use crate::{
    catalog::{Holder, ObjectRecord},
    records::{Fault, bucket_of_settings, shown_name},
};

/// An object that cannot be read whole.
pub struct Damaged {
    pub name: String,
    pub fault: Fault,
    record: ObjectRecord,
}

impl Damaged {
    /// The object that stands for unclaimed blocks has none.
    pub fn etag(&self) -> Option<[u8; 16]> {
        self.record.head.map(|_| self.record.description.etag)
    }

    /// The condition that its name still has this content, in this head.
    pub fn unchanged(&self) -> Condition {
        let expected = (self.record.content_id, self.record.head);
        Arc::new(move |now| match now {
            Some(now) if (now.content_id, now.head) == expected => Ok(()),
            _ => Err(ObjectError::Replaced),
        })
    }
}

impl From<Damaged> for DamagedObject {
    fn from(Damaged { name, fault, .. }: Damaged) -> Self {
        let reason = fault.to_string();
        let name = shown_name(&name).into();
        Self { name, reason }
    }
}

impl Objects {
    pub fn count_damaged(&self) -> Result<u64> {
        Ok(self.catalog.read(|view| view.count_damaged())?)
    }

    pub fn is_damaged(&self, name: &str) -> Result<bool> {
        Ok(self.catalog.read(|view| match view.object(name)? {
            Some(record) => Ok(view.fault_in(&record)?.is_some()),
            None => Ok(false),
        })?)
    }

    /// The damaged objects after those of the holder `last`, and the holder to go on from. It stops
    /// once it has `enough`, but a pack's objects stay together.
    pub fn damaged(
        &self,
        mut last: Option<Holder>,
        enough: usize,
    ) -> Result<(Vec<Damaged>, Option<Holder>)> {
        let mut page = Vec::new();
        while page.len() < enough {
            last = self.next_damaged(last)?;
            let Some(holder) = last else { break };
            page.extend(self.damaged_by(holder)?);
        }
        Ok((page, last))
    }

    /// The next holder that has a marked block.
    pub fn next_damaged(&self, last: Option<Holder>) -> Result<Option<Holder>> {
        Ok(self.catalog.read(|view| view.next_damaged(last))?)
    }

    pub fn damaged_by(&self, holder: Holder) -> Result<Vec<Damaged>> {
        let found = self.catalog.read(|view| view.damaged_by(holder))?;
        let damaged = |(name, record, fault)| Damaged {
            name,
            fault,
            record,
        };
        Ok(found.into_iter().map(damaged).collect())
    }

    /// Whether all of a holder's marked blocks still open, under retained keys.
    pub fn is_only_stranded(&self, holder: Holder) -> Result<bool> {
        Ok(self.catalog.read(|view| view.fault_of(holder))?.is_none())
    }

    /// Writes a marked holder's object or head again, under the newest key.
    pub async fn rewrite_marked(&self, holder: Holder) -> Result<()> {
        let (name, has_head) = self.catalog.read(|view| {
            let (mut has_head, mut has_data) = (false, false);
            for mark in view.damage_marks(holder)? {
                let is_head = mark?.0.kind == BlockKind::Head;
                (has_head, has_data) = (has_head || is_head, has_data || !is_head);
            }
            Ok((
                view.name_of(holder.as_content())?.filter(|_| has_data),
                has_head,
            ))
        })?;
        if let Some(name) = name {
            self.rewrite(&name).await?;
        }
        if has_head {
            self.repack(vec![holder.as_head()]).await?;
        }
        Ok(())
    }

    /// Writes the buckets' settings in a damaged head again. The catalog has all of them.
    pub async fn save_settings(&self, holder: Holder) -> Result<()> {
        for damaged in self.damaged_by(holder)? {
            if let Some(bucket) = bucket_of_settings(&damaged.name) {
                self.change_settings(bucket, || Ok(()), |_| {}).await?;
            }
        }
        Ok(())
    }

    /// Writes anew whatever has a block that failed to open and has opened since. What cannot be
    /// written stays marked as damaged, and is tried again by the next call.
    pub async fn rewrite_reopened(&self) {
        // Heads come first, since an object that is rewritten without its head loses its list of parts.
        for holder in self.blocks.reopened_holders() {
            match self.rewrite_marked(holder).await {
                Ok(()) => self.blocks.forget_reopened(holder),
                Err(error) => {
                    tracing::warn!("a block opens again, but is not written anew: {error}")
                }
            }
        }
    }

    /// Writes an object again if its damage is in its head or an index alone, and fails otherwise.
    pub async fn save(
        &self,
        Damaged {
            name,
            fault,
            record,
        }: &Damaged,
    ) -> Result<()> {
        let (object, fault) = (name.clone(), *fault);
        match record.blocks > 0 && record.head.is_some() {
            true => self.rewrite(name).await,
            false => Err(ObjectError::Damaged { object, fault }),
        }
    }
}
