//! Opens the data blocks that no head claims. Those that open are no damage: they stay in
//! `lost+found/`, are re-keyed like any others, and retain no key.

use futures_util::{StreamExt, TryStreamExt, stream};
use keyroll_proto::{
    ids::{BlockKind, BlockName},
    problem::Code,
};

use super::{inspect::BLOCKS_IN_FLIGHT, recheck::DamageMarks};
use crate::{
    blocks::{Allowance, Blocks, error::Result},
    failure::Failure,
    records::{BlockRef, Fault},
};

/// Whether a block that is under the key before the newest will still be swept and checked.
#[derive(Clone, Copy)]
pub enum Sweep {
    /// No rotation runs, and one that is pending will take all of its steps afterwards.
    Follows,
    MayHavePassed,
}

impl Blocks {
    /// A block that does not open is a counted failure. So only a recovery and `verify --all` do this,
    /// and they never spend the last of a key's budget on it.
    pub async fn clear_sound_unclaimed(&self, sweep: Sweep) -> Result<()> {
        let mut marks = DamageMarks::default();
        while let Some(mut page) = marks.next(self)? {
            page.retain(|(_, name, it)| {
                it.fault == Fault::Unclaimed && name.kind == BlockKind::Data
            });
            let states = self
                .locate_marked(page)
                .await?
                .into_iter()
                .flat_map(|(_, state)| state);
            let names = states.filter(|it| !it.quarantined).map(|it| it.name);
            let opens = Vec::from_iter(names.map(|name| self.open_lost(name)));
            let opened: Vec<_> = stream::iter(opens)
                .buffered(BLOCKS_IN_FLIGHT)
                .try_collect()
                .await?;

            // A rotation that began after this look would have to check the blocks itself.
            let _barrier = self.pin_write_key().await;
            let oldest = match sweep {
                Sweep::Follows => self.keyring.get().epoch(),
                Sweep::MayHavePassed => self.keyring.get().newest_epoch(),
            };
            let sound = opened
                .into_iter()
                .flatten()
                .filter(|(_, epoch)| *epoch >= oldest);
            let sound = Vec::from_iter(sound.map(|(block, _)| block));
            if !sound.is_empty() {
                let cleared = self.catalog.write(move |change| {
                    sound
                        .into_iter()
                        .try_for_each(|block| change.clear_lost(block))
                });
                cleared.await?;
            }
        }
        Ok(())
    }

    /// What identifies a block of a lost object, and the epoch of its key, if it opens.
    async fn open_lost(&self, name: BlockName) -> Result<Option<(BlockRef, u64)>> {
        if !self.catalog.read(|view| view.is_lost(name))? {
            return Ok(None);
        }
        let _room = self.memory.acquire().await;
        match self.read_unlisted(name, Allowance::Recheck).await {
            Ok(reading) => Ok(reading.sound().ok().map(|it| (it.block, it.key.epoch))),
            Err(error) if error.code() == Code::Tampering => Ok(None),
            Err(error) => Err(error),
        }
    }
}
