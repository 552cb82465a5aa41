//! Rebuilds the catalog from the heads on the host. It deletes nothing that it cannot account for.

use std::{collections::HashSet, sync::Arc};

use futures_util::{StreamExt, stream};
use keyroll_proto::{
    host_api::BlockState,
    ids::{BlockKind, BlockName},
    limits::MAX_DAMAGED_IN_REPORT,
};
use parking_lot::Mutex;

use super::{
    extents::{Extents, record_extents},
    head::{FoundHead, LOST_AND_FOUND, Precedence, open_head},
};
use crate::{
    blocks::{Allowance, BlockError, scrub::Listing},
    catalog::ObjectRecord,
    clock::Timestamp,
    failure::joined,
    objects::{
        Objects,
        error::{ObjectError, Result},
    },
    records::{Attributes, ContentId, Damage, Description, Fault},
};

const HEADS_IN_FLIGHT: usize = 16;
const OBJECTS_PER_COMMIT: usize = 8192;

/// What did not become an object of its own name.
pub struct Leftovers {
    /// The names of the first versions that were set aside, because a newer one has their name.
    pub set_aside: Vec<String>,
    pub lost_heads: u64,
    pub lost_data_blocks: u64,
}

impl Objects {
    /// The name of the object that stands for unclaimed blocks, if there is one and it is undamaged.
    pub fn sound_unclaimed(&self) -> Result<Option<String>> {
        Ok(self.catalog.read(|view| {
            let Some((name, lost)) = view.first_lost_object(LOST_AND_FOUND)? else {
                return Ok(None);
            };
            Ok(view.fault_in(&lost)?.is_none().then_some(name))
        })?)
    }

    /// Fills an empty catalog. `damage` is what the lost owner had on record.
    pub async fn rebuild(
        self: &Arc<Self>,
        damage: Vec<(BlockName, Damage)>,
        allowance: Allowance,
        on_heads: impl Fn(u64),
    ) -> Result<Leftovers> {
        let is_spoiled = |(_, damage): &&(BlockName, Damage)| {
            matches!(damage.fault, Fault::Unopenable | Fault::Unclaimed)
        };
        let suspects: HashSet<_> = damage
            .iter()
            .filter(is_spoiled)
            .map(|(name, _)| *name)
            .collect();
        let set_aside = Arc::new(Mutex::new(Vec::new()));
        let (mut listing, mut lost, mut opened) = (Listing::start(&self.blocks), Lost::new(), 0);

        let mut last_of_all = Vec::new();
        while let Some(heads) = listing.next_unknown(BlockKind::Head).await? {
            let (later, heads): (Vec<_>, _) = heads
                .into_iter()
                .partition(|state| suspects.contains(&state.name));
            last_of_all.extend(later);
            let unopened = adopt_all(self, heads, allowance, &set_aside, &mut opened).await?;
            lost.keep(self, &mut listing, unopened).await?;
            on_heads(opened);
        }
        // These may have been mended since, but must not use up the budget that the others need.
        let unopened = adopt_all(
            self,
            last_of_all,
            Allowance::Recheck,
            &set_aside,
            &mut opened,
        )
        .await?;
        lost.keep(self, &mut listing, unopened).await?;
        let lost_heads = lost.count;
        while let Some(strays) = listing.next_unknown(BlockKind::Data).await? {
            lost.keep(self, &mut listing, strays).await?;
        }
        let awaited = unlisted(self, &damage)?;
        let is_head = |state: &&BlockState| state.name.kind == BlockKind::Head;
        let lost_heads = lost_heads + awaited.iter().filter(is_head).count() as u64;
        lost.keep(self, &mut listing, awaited).await?;
        let lost_data_blocks = lost.count - lost_heads;
        lost.publish(self).await?;

        let restored = self.catalog.write(move |change| {
            damage
                .into_iter()
                .try_for_each(|(name, known)| change.restore_damage(name, known))
        });
        restored.await?;
        let set_aside = std::mem::take(&mut *set_aside.lock());
        Ok(Leftovers {
            set_aside,
            lost_heads,
            lost_data_blocks,
        })
    }
}

/// The blocks that the lost owner was waiting for, and that neither the host nor any head names.
/// They may yet come back, so their keys must stay.
fn unlisted(objects: &Objects, damage: &[(BlockName, Damage)]) -> Result<Vec<BlockState>> {
    let mut states = Vec::new();
    for &(name, Damage { fault, left_in, .. }) in damage {
        if fault != Fault::Stranded && !objects.catalog.read(|view| view.knows(name))? {
            states.push(BlockState {
                name,
                epoch: left_in,
                age: 0,
                stored_len: 0,
                quarantined: true,
            });
        }
    }
    Ok(states)
}

/// Returns the heads that did not open.
async fn adopt_all(
    objects: &Arc<Objects>,
    heads: Vec<BlockState>,
    allowance: Allowance,
    set_aside: &Arc<Mutex<Vec<String>>>,
    opened: &mut u64,
) -> Result<Vec<BlockState>> {
    let tasks = stream::iter(heads).map(|state| {
        let task = tokio::spawn(open(objects.clone(), state, allowance));
        async move { (state, joined(task).await) }
    });
    let mut tasks = tasks.buffered(HEADS_IN_FLIGHT);
    let (mut unopened, mut batch, mut wanted) = (Vec::new(), Vec::new(), 0);
    while let Some((state, found)) = tasks.next().await {
        match found? {
            Ok(Some(head)) => {
                (*opened, wanted) = (*opened + 1, wanted + head.wanted());
                batch.push(head);
            }
            Err(ObjectError::Blocks(BlockError::Tampering { .. }))
                if allowance == Allowance::Recheck =>
            {
                unopened.push(state)
            }
            Ok(None) => unopened.push(state),
            Err(error) => return Err(error),
        }
        if wanted >= OBJECTS_PER_COMMIT {
            wanted = 0;
            commit(objects, std::mem::take(&mut batch), set_aside.clone()).await?;
        }
    }
    commit(objects, batch, set_aside.clone()).await?;
    Ok(unopened)
}

/// Opens a head, and records the blocks of its entries.
async fn open(
    objects: Arc<Objects>,
    state: BlockState,
    allowance: Allowance,
) -> Result<Option<FoundHead>> {
    let Ok((mut head, entries)) = open_head(&objects, state, allowance).await?.sound() else {
        return Ok(None);
    };
    let current = objects.keyring.get().epoch();
    for entry in entries {
        let (content_id, mut extents) = (
            entry.content_id,
            Extents::of(&objects.blocks, &entry.content, allowance),
        );
        while let Some(run) = extents.next().await? {
            objects
                .catalog
                .write(move |change| record_extents(change, content_id, run, current))
                .await?;
        }
        head.want(&objects.keyring.get().keys, &entry, extents.count);
    }
    Ok(Some(head))
}

async fn commit(
    objects: &Objects,
    heads: Vec<FoundHead>,
    set_aside: Arc<Mutex<Vec<String>>>,
) -> Result<()> {
    let current = objects.keyring.get().epoch();
    let adopted = objects.catalog.write(move |change| {
        for head in heads {
            let names = head.adopt(change, Precedence::Newest, current)?.set_aside;
            let mut all = set_aside.lock();
            all.extend(names);
            all.truncate(MAX_DAMAGED_IN_REPORT);
        }
        Ok(())
    });
    Ok(adopted.await?)
}

/// The blocks that no readable head claims. They may be left from an upload that never finished,
/// or be all that remains of an object whose head is lost. Only an admin can say.
struct Lost {
    content_id: ContentId,
    count: u64,
}

impl Lost {
    fn new() -> Self {
        Self {
            content_id: ContentId::random(),
            count: 0,
        }
    }

    async fn keep(
        &mut self,
        objects: &Objects,
        listing: &mut Listing<'_>,
        states: Vec<BlockState>,
    ) -> Result<()> {
        if states.is_empty() {
            return Ok(());
        }
        listing.count_strays(states.len())?;
        let (content_id, first, current) =
            (self.content_id, self.count, objects.keyring.get().epoch());
        self.count += states.len() as u64;
        let kept = objects.catalog.write(move |change| {
            let mut numbered = (first..).zip(states);
            numbered
                .try_for_each(|(number, state)| change.add_lost(content_id, number, state, current))
        });
        Ok(kept.await?)
    }

    /// Names them as one object.
    async fn publish(self, objects: &Objects) -> Result<()> {
        let Self { content_id, count } = self;
        if count == 0 {
            return Ok(());
        }
        let description = Description {
            etag: content_id.0,
            modified: Timestamp::now(),
            clock_had_reached: None,
            attributes: Attributes::default(),
        };
        let object = ObjectRecord {
            content_id,
            sequence: 0,
            size: 0,
            description,
            digests: None,
            head: None,
            blocks: count,
        };
        let name = format!("{LOST_AND_FOUND}{content_id}");
        Ok(objects
            .catalog
            .write(move |change| change.add_object(&name, &object))
            .await?)
    }
}
