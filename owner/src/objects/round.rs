//! One atomic change of heads: new entries and the survivors of the old heads, cut into packs.
//!
//! A head is never changed. To take an entry out of a pack, the other entries are written to a new
//! one, and the old pack is deleted before the change is acknowledged. So a recovery cannot bring
//! a deleted object back, and no rotation carries its bytes forward.

use std::collections::{BTreeSet, HashSet};

use futures_util::{StreamExt, TryStreamExt, stream};
use keyroll_proto::{ids::BlockId, problem::Code};
use keyroll_runtime::crash;

use super::{
    error::Result,
    heads::{self, Heads},
    object::{Object, record_of},
};
use crate::{
    blocks::{Blocks, WriteMode},
    catalog::{Catalog, CatalogError, Change, UploadId},
    failure::Failure,
    keys::SharedKeyring,
    records::{BlockRef, Content, ContentId, Entry, Fault, Head},
};

/// A pack is closed once it has this many bytes.
const PACK_LEN: usize = 256 << 10;
/// An entry this long gets a head of its own, and a head that is shorter waits to be packed.
const LOOSE_LEN: usize = PACK_LEN / 2;
/// Old heads that one round reads, which bounds its memory.
pub const MAX_HEADS_READ: usize = 32;
const HEADS_IN_FLIGHT: usize = 8;
/// Blocks that one commit moves from the parts of completed uploads to their objects.
pub const BLOCKS_JOINED: usize = 256;

/// An entry, and how many data and index blocks its object has.
pub struct Placed {
    pub entry: Entry,
    pub blocks: u64,
}

/// The end of an upload, whose parts become one version.
#[derive(Clone)]
pub struct Completion {
    pub id: UploadId,
    /// The numbers of the parts that it keeps.
    pub parts: Vec<u32>,
}

/// The caller has the turn to change heads, from building a round to committing it.
#[derive(Default)]
pub struct Round {
    pub added: Vec<Placed>,
    /// New entries that are likely to be replaced at once. They are packed apart from the others,
    /// which would otherwise be read and written again in every round.
    pub hot: Vec<Placed>,
    /// The names that this round gives a new entry, or takes away.
    pub names: HashSet<String>,
    /// Heads to write again, with whatever else the catalog still has of them.
    pub old_heads: BTreeSet<BlockId>,
    pub completions: Vec<(String, ContentId, Completion)>,
    pub latest_date: u64,
}

/// Whether a head with these entries is worth packing with others.
pub fn is_loose(entries: &[Entry], len: u32) -> bool {
    (len as usize) < LOOSE_LEN && entries.iter().all(is_inline)
}

fn is_inline(entry: &Entry) -> bool {
    matches!(entry.content, Content::Inline(_))
}

impl Round {
    /// Returns the old heads that could not be read. The rest of their objects stay in them.
    pub async fn commit(
        self,
        heads: &Heads,
        blocks: &Blocks,
        catalog: &Catalog,
        keyring: &std::sync::Arc<SharedKeyring>,
    ) -> Result<Vec<(BlockId, Fault)>> {
        let Self {
            mut added,
            hot,
            names,
            old_heads,
            completions,
            latest_date,
        } = self;
        let mode = if added.is_empty() && hot.is_empty() {
            WriteMode::SmallerHeads
        } else {
            WriteMode::Heads
        };
        let reads = old_heads
            .iter()
            .map(|&id| survivors(heads, catalog, id, &names));
        let reads = stream::iter(reads.collect::<Vec<_>>()).buffered(HEADS_IN_FLIGHT);
        let mut unread = Vec::new();
        for (id, found) in old_heads.iter().zip(reads.try_collect::<Vec<_>>().await?) {
            match found {
                Ok(entries) => added.extend(entries),
                Err(fault) => unread.push((*id, fault)),
            }
        }
        if added.is_empty() && names.is_empty() {
            return Ok(unread);
        }

        let mut gone: Vec<_> = names.into_iter().collect();
        gone.extend(added.iter().map(|placed| placed.entry.name.clone()));
        let sequence = added
            .iter()
            .chain(&hot)
            .map(|placed| placed.entry.sequence)
            .max()
            .unwrap_or(0);
        let mut packs = cut_into_packs(added);
        packs.extend(cut_into_packs(hot));
        let plaintexts: Vec<_> = packs.iter().map(|(head, _)| head.encode()).collect();
        let keyring = keyring.clone();
        let record =
            move |change: &mut Change<'_>, written: &[BlockRef]| -> Result<(), CatalogError> {
                change.unpublish(&gone)?;
                let mut joinable = BLOCKS_JOINED;
                for (name, content_id, Completion { id, parts }) in completions {
                    change.complete_upload(&name, id, &parts, content_id)?;
                    joinable = change.join_some(content_id, joinable)?;
                }
                let keys = &keyring.get().keys;
                for ((Head(entries), counts), head) in packs.iter().zip(written) {
                    let record = |(entry, &blocks): (&Entry, _)| {
                        (entry.name.clone(), record_of(entry, blocks, head, keys))
                    };
                    let objects = entries.iter().zip(counts).map(record).collect();
                    change.publish(*head, objects, is_loose(entries, head.len))?;
                }
                change.update_counters(|it| it.latest_date = it.latest_date.max(latest_date))?;
                change.note_change(sequence)
            };
        if plaintexts.is_empty() {
            // An outdated owner, or one without its host, must not change even its own catalog.
            blocks.link().ensure_current_owner().await?;
            catalog.write(move |change| record(change, &[])).await?;
        } else {
            blocks.write(mode, plaintexts, record).await?;
        }
        crash::point(match mode {
            WriteMode::SmallerHeads => "delete.unpublished",
            _ => "put.published",
        });
        old_heads.into_iter().for_each(|id| heads.forget(id));
        Ok(unread)
    }
}

/// The entries of a head that the catalog still has, but for `leaving`, as the catalog describes them.
async fn survivors(
    heads: &Heads,
    catalog: &Catalog,
    id: BlockId,
    leaving: &HashSet<String>,
) -> Result<Result<Vec<Placed>, Fault>> {
    let mut members = catalog.read(|view| view.members(id))?;
    members.retain(|name| !leaving.contains(name));
    if members.is_empty() {
        return Ok(Ok(Vec::new()));
    }
    let head = match heads.read(id).await {
        Ok(Ok(head)) => head,
        Ok(Err(fault)) => return Ok(Err(fault)),
        // Removing and replacing objects is the way out of a spent key.
        Err(error) if error.code() == Code::Tampering => return Ok(Err(Fault::Unopenable)),
        Err(error) => return Err(error),
    };
    let mut entries = Vec::new();
    for name in members {
        let lost = || CatalogError::unusable("a head has a member with no record");
        let object = heads
            .stat(&name)?
            .filter(|it| it.head == Some(id))
            .ok_or_else(lost)?;
        let stored = heads::find(&head, &object)?.clone();
        let Object {
            sequence,
            description,
            blocks,
            ..
        } = object;
        let entry = Entry {
            name,
            sequence,
            description,
            ..stored
        };
        entries.push(Placed { entry, blocks });
    }
    Ok(Ok(entries))
}

/// Heads for the entries, each with its objects' counts of blocks. Neighbouring names share packs.
fn cut_into_packs(mut entries: Vec<Placed>) -> Vec<(Head, Vec<u64>)> {
    entries.sort_unstable_by(|a, b| a.entry.name.cmp(&b.entry.name));
    let (mut alone, mut packs, mut open_len) = (Vec::new(), Vec::<Vec<Placed>>::new(), PACK_LEN);
    for placed in entries {
        let len = placed.entry.encoded_len();
        if len >= LOOSE_LEN || !is_inline(&placed.entry) {
            alone.push(vec![placed]);
            continue;
        }
        match packs.last_mut().filter(|_| open_len < PACK_LEN) {
            Some(pack) => pack.push(placed),
            None => {
                packs.push(vec![placed]);
                open_len = 0;
            }
        }
        open_len += len;
    }
    // A short last pack would only have to be packed again.
    if open_len < LOOSE_LEN
        && let [.., previous, last] = &mut packs[..]
    {
        previous.append(last);
        packs.pop();
    }
    let split = |pack: Vec<Placed>| {
        let (entries, counts) = pack.into_iter().map(|it| (it.entry, it.blocks)).unzip();
        (Head(entries), counts)
    };
    packs.into_iter().chain(alone).map(split).collect()
}
