//! An object as callers see it, and its record in the catalog, where its digests are sealed.

use std::sync::Arc;

use keyroll_proto::{codec, ids::BlockId, owner_api::ObjectInfo};

use super::error::Result;
use crate::{
    blocks::cipher::OneTimeKey,
    catalog::{CatalogError, ObjectRecord, Sealed},
    keys::{KeySet, SharedKeyring},
    records::{BlockRef, ContentId, Description, Digests, Entry},
};

const INFO: &[u8] = b"keyroll 2 digests";

/// One version of one object.
#[derive(Clone, Debug)]
pub struct Object {
    pub name: String,
    pub size: u64,
    pub description: Description,
    pub digests: Digests,
    pub(super) content_id: ContentId,
    pub(super) sequence: u64,
    pub(super) head: Option<BlockId>,
    /// Data and index blocks.
    pub(super) blocks: u64,
}

/// Decides, from what a name holds at the moment of a change, whether that change goes ahead.
pub type Condition = Arc<dyn Fn(Option<&Object>) -> Result<()> + Send + Sync>;

#[cfg(test)]
pub fn unconditional() -> Condition {
    Arc::new(|_| Ok(()))
}

impl Object {
    pub fn content_id(&self) -> ContentId {
        self.content_id
    }

    /// The block that holds its entry. An object that stands for unclaimed blocks has none, and
    /// neither has the [`super::Outcome`] of a change.
    pub fn head(&self) -> Option<BlockId> {
        self.head
    }

    /// `keys` were taken before the record was read. Its root is among those, or among the current.
    pub(super) fn unseal(
        name: String,
        record: ObjectRecord,
        keys: &KeySet,
        keyring: &SharedKeyring,
    ) -> Result<Self> {
        let head = record.head.map_or([0; 16], |head| head.0);
        let digests = unseal(record.digests, [record.content_id.0, head], keys, keyring)?;
        Ok(Self {
            name,
            size: record.size,
            description: record.description,
            digests,
            content_id: record.content_id,
            sequence: record.sequence,
            head: record.head,
            blocks: record.blocks,
        })
    }
}

impl From<Object> for ObjectInfo {
    fn from(object: Object) -> Self {
        let description = object.description;
        Self {
            name: object.name,
            size: object.size,
            etag: hex::encode(description.etag),
            md5: (object.digests.md5.filter(|_| object.digests.parts == 0)).map(hex::encode),
            modified: description.modified.rfc3339(),
            content_type: description.attributes.content_type().into(),
            metadata: description.attributes.metadata.into_iter().collect(),
        }
    }
}

/// The catalog's record of an entry of `head`, whose object has `blocks` data and index blocks.
pub fn record_of(entry: &Entry, blocks: u64, head: &BlockRef, keys: &KeySet) -> ObjectRecord {
    ObjectRecord {
        content_id: entry.content_id,
        sequence: entry.sequence,
        size: entry.size,
        description: entry.description.clone(),
        digests: seal(
            &entry.digests,
            [entry.content_id.0, head.name.id.0],
            head.written,
            keys,
        ),
        head: Some(head.name.id),
        blocks,
    }
}

/// A pair of ids that names one set of digests and never another.
pub type SealId = [[u8; 16]; 2];

/// The root of `epoch` must be in `keys`, and stay there for as long as the result is stored.
pub fn seal(digests: &Digests, id: SealId, epoch: u64, keys: &KeySet) -> Option<Sealed> {
    let root = keys
        .root(epoch)
        .filter(|_| *digests != Digests::default())?;
    let mut bytes = codec::encode_compact(digests);
    OneTimeKey::derive(root, keys.spec().id, &[INFO, id.as_flattened()]).seal(&mut bytes);
    Some(Sealed { epoch, bytes })
}

pub fn unseal(
    sealed: Option<Sealed>,
    id: SealId,
    keys: &KeySet,
    keyring: &SharedKeyring,
) -> Result<Digests> {
    let Some(Sealed { epoch, bytes }) = sealed else {
        return Ok(Digests::default());
    };
    let key = |keys: &KeySet| {
        let root = keys.root(epoch)?;
        Some(OneTimeKey::derive(
            root,
            keys.spec().id,
            &[INFO, id.as_flattened()],
        ))
    };
    let opened = key(keys)
        .or_else(|| key(&keyring.get().keys))
        .and_then(|key| key.open(bytes));
    let digests = opened.and_then(|bytes| codec::decode_compact("digests", &bytes).ok());
    Ok(digests.ok_or_else(|| CatalogError::unusable("an object's digests do not open"))?)
}
