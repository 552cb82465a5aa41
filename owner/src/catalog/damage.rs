//! The marks on faulty blocks, the objects that they harm, and the keys that they retain.

use std::{
    collections::BTreeSet,
    ops::Bound::{Included, Unbounded},
};

use keyroll_proto::ids::{BlockId, BlockKind, BlockName};

use super::{
    error::Result,
    schema::*,
    table::{Change, Readable, View, after},
};
use crate::records::{Damage, Fault, Needed};

const FIRST_NAME: BlockName = BlockName {
    kind: BlockKind::Head,
    id: BlockId([0; 16]),
};
const LAST_NAME: BlockName = BlockName {
    kind: BlockKind::Data,
    id: BlockId([255; 16]),
};

impl<T: Readable> View<T> {
    pub fn damage(&self, record: &BlockRecord) -> Result<Option<Damage>> {
        self.get(DAMAGE, &(record.holder, record.block.name))
    }

    /// The marks on one holder's blocks.
    pub fn damage_marks(
        &self,
        holder: Holder,
    ) -> Result<impl Iterator<Item = Result<(BlockName, Damage)>>> {
        let rows = self.scan(DAMAGE, Included(&(holder, FIRST_NAME)))?;
        let own = rows.take_while(move |row| row.as_ref().map_or(true, |(key, _)| key.0 == holder));
        Ok(own.map(|row| row.map(|((_, name), damage)| (name, damage))))
    }

    /// The marks on all blocks, by holder.
    pub fn damage_marks_after(
        &self,
        last: Option<(Holder, BlockName)>,
        limit: usize,
    ) -> Result<Vec<(Holder, BlockName, Damage)>> {
        let rows = self.scan(DAMAGE, after(last.as_ref()))?.take(limit);
        rows.map(|row| row.map(|((holder, name), damage)| (holder, name, damage)))
            .collect()
    }

    /// What keeps a holder's blocks from being read, if anything does. A stranded block still opens.
    pub fn fault_of(&self, holder: Holder) -> Result<Option<Fault>> {
        for row in self.damage_marks(holder)? {
            let (_, Damage { fault, .. }) = row?;
            if fault != Fault::Stranded {
                return Ok(Some(fault));
            }
        }
        Ok(None)
    }

    /// What is wrong with an object's data or with its head, if anything is known to be.
    pub fn fault_in(&self, object: &ObjectRecord) -> Result<Option<Fault>> {
        match self.fault_of(object.content_id.into())? {
            None => self.fault_in_head(object),
            fault => Ok(fault),
        }
    }

    pub fn fault_in_head(&self, object: &ObjectRecord) -> Result<Option<Fault>> {
        let Some(name) = object.head_name() else {
            return Ok(None);
        };
        let damage = self.get(DAMAGE, &(Holder::of_head(name.id), name))?;
        Ok(damage
            .map(|damage| damage.fault)
            .filter(|fault| *fault != Fault::Stranded))
    }

    /// The next holder that has a marked block.
    pub fn next_damaged(&self, last: Option<Holder>) -> Result<Option<Holder>> {
        let start = last.map(|holder| (holder, LAST_NAME));
        let next = self.keys(DAMAGE, after(start.as_ref()), 1)?.pop();
        Ok(next.map(|(holder, _)| holder))
    }

    /// The names of the objects that depend on a holder's blocks.
    pub fn names_on(&self, holder: Holder) -> Result<Vec<String>> {
        let members = self.members(holder.as_head())?;
        match members.is_empty() {
            true => Ok(self.name_of(holder.as_content())?.into_iter().collect()),
            false => Ok(members),
        }
    }

    /// The objects that are damaged on account of one holder. One whose data is damaged as well as
    /// its head counts with its data.
    pub fn damaged_by(&self, holder: Holder) -> Result<Vec<(String, ObjectRecord, Fault)>> {
        let Some(fault) = self.fault_of(holder)? else {
            return Ok(Vec::new());
        };
        let mut damaged = Vec::new();
        for name in self.names_on(holder)? {
            if let Some(object) = self.object(&name)?
                && (holder == object.content_id.into()
                    || self.fault_of(object.content_id.into())?.is_none())
            {
                damaged.push((name, object, fault));
            }
        }
        Ok(damaged)
    }

    pub fn count_damaged(&self) -> Result<u64> {
        let (mut last, mut count) = (None, 0);
        while let Some(holder) = self.next_damaged(last)? {
            count += self.damaged_by(holder)?.len() as u64;
            last = Some(holder);
        }
        Ok(count)
    }

    pub fn has_given_up(&self) -> Result<bool> {
        for row in self.scan(DAMAGE, Unbounded)? {
            if row?.1.given_up {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn needed(&self) -> Result<Needed> {
        let (mut keys, mut has_unclaimed) = (BTreeSet::new(), false);
        for row in self.scan(DAMAGE, Unbounded)? {
            let (_, damage) = row?;
            keys.extend(damage.epochs());
            has_unclaimed |= damage.fault == Fault::Unclaimed;
        }
        let mut roots = BTreeSet::from_iter(self.keys(ROOT_USERS, Unbounded, usize::MAX)?);
        for row in self.scan(PARTS, Unbounded)? {
            roots.extend(row?.1.digests.map(|sealed| sealed.epoch));
        }
        let roots = (!has_unclaimed).then_some(roots);
        Ok(Needed { keys, roots })
    }

    /// The first `limit` marks, and after them each that retains a further key.
    pub fn damage_summary(&self, limit: usize) -> Result<Vec<(BlockName, Damage)>> {
        let (mut summary, mut epochs) = (Vec::new(), BTreeSet::new());
        for row in self.scan(DAMAGE, Unbounded)? {
            let ((_, name), damage) = row?;
            let new = damage.epochs().map(|epoch| epochs.insert(epoch));
            if new.contains(&true) || summary.len() < limit {
                summary.push((name, damage));
            }
        }
        Ok(summary)
    }
}

impl Change<'_> {
    /// Notes that a block, last sound in epoch `sound`, has `fault`, unless it has been removed.
    /// `left_in` is the epoch in which the host has left it, if that is known.
    pub fn mark_damaged(
        &mut self,
        name: BlockName,
        fault: Fault,
        sound: u64,
        left_in: Option<u64>,
    ) -> Result<()> {
        let Some(record) = self.block(name)? else {
            return Ok(());
        };
        let last_sound = sound.max(record.block.written);
        let mut damage = self.damage(&record)?.unwrap_or(Damage {
            fault,
            last_sound,
            left_in: last_sound,
            given_up: false,
        });
        damage.fault = match (damage.fault, fault) {
            (_, Fault::Stranded) => fault,
            // The first goes only with its block, and the second when a head claims it.
            (known @ (Fault::Unopenable | Fault::Unclaimed), _) => known,
            // The host can only guess the epoch of a block that it has set aside unread.
            (doubt @ (Fault::Missing | Fault::Unreadable), Fault::Quarantined) => doubt,
            _ => fault,
        };
        // Consent was to losing what could not be read.
        damage.given_up &= fault != Fault::Stranded;
        damage.left_in = left_in.unwrap_or(damage.left_in);
        self.put(DAMAGE, &(record.holder, name), &damage)
    }

    /// Adds what a lost owner knew of a block to what a recovery has found.
    pub fn restore_damage(&mut self, name: BlockName, known: Damage) -> Result<()> {
        let Some(record) = self.block(name)? else {
            return Ok(());
        };
        let damage = match self.damage(&record)? {
            Some(found) => Damage {
                // A block that the host could not read may be under a later key than its record says.
                fault: match (known.fault, found.fault) {
                    (doubt @ (Fault::Missing | Fault::Unreadable), Fault::Quarantined) => doubt,
                    (_, fault) => fault,
                },
                left_in: known.left_in.min(found.left_in),
                ..known
            },
            // It is claimed now, and the recovery has found nothing wrong with it.
            None if known.fault == Fault::Unclaimed => return Ok(()),
            None => known,
        };
        let damage = Damage {
            given_up: false,
            ..damage
        };
        self.put(DAMAGE, &(record.holder, name), &damage)
    }

    /// Notes that sweeps have taken a marked block to `epoch`, whose key it would need if it went missing.
    pub fn follow_sweep(&mut self, name: BlockName, epoch: u64) -> Result<()> {
        if let Some(record) = self.block(name)?
            && let Some(damage) = self.damage(&record)?
        {
            self.put(
                DAMAGE,
                &(record.holder, name),
                &Damage {
                    left_in: epoch,
                    ..damage
                },
            )?;
        }
        Ok(())
    }

    pub fn clear_damage(&mut self, name: BlockName) -> Result<()> {
        if let Some(record) = self.block(name)? {
            self.take(DAMAGE, &(record.holder, name))?;
        }
        Ok(())
    }

    /// Notes an admin's consent to lose what is known to be damaged now, or withdraws it.
    pub fn give_up_damaged(&mut self, consent: bool) -> Result<()> {
        let mut last = None;
        loop {
            let Some((key, damage)) = self
                .scan(DAMAGE, after(last.as_ref()))?
                .next()
                .transpose()?
            else {
                return Ok(());
            };
            let given_up = consent && damage.fault != Fault::Stranded;
            self.put(DAMAGE, &key, &Damage { given_up, ..damage })?;
            last = Some(key);
        }
    }
}

#[cfg(test)]
mod tests {
    use keyroll_proto::ids::StoreId;

    use super::*;
    use crate::{
        catalog::Catalog,
        records::{BlockRef, ContentId},
    };

    /// The keys that a block retains after these marks: its fault, when it was sound, and where it was left.
    async fn retained_after(marks: &'static [(Fault, u64, Option<u64>)]) -> BTreeSet<u64> {
        let (dir, store) = (tempfile::tempdir().unwrap(), StoreId::random());
        Catalog::create(dir.path(), store).unwrap();
        let catalog = Catalog::open(dir.path(), store).unwrap();
        let block = BlockRef {
            name: BlockName::random(BlockKind::Data),
            len: 1,
            written: 0,
            digest: [0; 32],
        };
        let marked = catalog.write(move |change| {
            change.add_extent(ContentId::random(), 0, block)?;
            marks.iter().try_for_each(|&(fault, sound, left_in)| {
                change.mark_damaged(block.name, fault, sound, left_in)
            })
        });
        marked.await.unwrap();
        catalog.read(|view| view.needed()).unwrap().keys
    }

    #[tokio::test]
    async fn a_hosts_guess_at_an_unread_blocks_epoch_costs_no_key() {
        use Fault::{Missing, Quarantined, Unreadable};
        // Each block was updated just before it stopped reading.
        let too_late = retained_after(&[(Missing, 0, None), (Quarantined, 2, Some(2))]).await;
        assert!(too_late.contains(&1), "{too_late:?}");
        let too_early = retained_after(&[(Unreadable, 5, None), (Quarantined, 5, Some(0))]).await;
        assert!(too_early.contains(&6), "{too_early:?}");
        assert_eq!(
            retained_after(&[(Quarantined, 3, Some(3))]).await,
            [3].into()
        );
    }
}
