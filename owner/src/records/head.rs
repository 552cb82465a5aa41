//! The plaintext of heads and index blocks: all that a recovery needs to rebuild the catalog.

use bytes::Bytes;
use keyroll_proto::{
    codec::{self, FormatError},
    ids::BlockId,
    limits::MAX_NAME_LEN,
};
use serde::{Deserialize, Serialize};

use super::{
    block::BlockRef,
    description::{ContentId, Description, Digests, PartSummary},
    settings::{bucket_of_settings, settings_name},
};

const HEAD_VERSION: u16 = 3;
const INDEX_VERSION: u16 = 1;

/// A head block. One with several entries is a pack. Those of buckets' settings come last.
#[derive(Debug, PartialEq, Eq)]
pub struct Head(pub Vec<Entry>);

/// One version of one object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub content_id: ContentId,
    /// Of two entries with one name, the one with the higher number is newer.
    pub sequence: u64,
    pub name: String,
    pub description: Description,
    pub digests: Digests,
    pub parts: Vec<PartSummary>,
    pub size: u64,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    Inline(Bytes),
    Blocks(Vec<BlockRef>),
    Indexes(Vec<BlockRef>),
}

/// A run of an object's data blocks, for an object with too many for its head.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Index(pub Vec<BlockRef>);

impl Content {
    /// Bytes of an object that its entry can hold.
    pub const MAX_INLINE_LEN: usize = 256 << 10;
    /// Data blocks that an entry names by itself.
    pub const MAX_BLOCKS: usize = 256;
    pub const MAX_INDEXES: usize = 4 << 10;
}

impl Index {
    pub const MAX_BLOCKS: usize = 1 << 10;

    pub fn encode(&self) -> Vec<u8> {
        codec::encode(&(INDEX_VERSION, self))
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let what = "index block";
        match codec::decode_prefix(what, bytes)? {
            (INDEX_VERSION, rest) => codec::decode(what, rest),
            (found, _) => Err(unknown_version(what, found, INDEX_VERSION)),
        }
    }
}

impl Entry {
    pub fn encoded_len(&self) -> usize {
        codec::encoded_len(self)
    }
}

impl Head {
    pub fn encode(&self) -> Vec<u8> {
        let (mut objects, mut settings) = (Vec::new(), Vec::new());
        for entry in &self.0 {
            match bucket_of_settings(&entry.name) {
                Some(bucket) => settings.push(Entry {
                    name: bucket.into(),
                    ..entry.clone()
                }),
                None => objects.push(entry),
            }
        }
        codec::encode(&(HEAD_VERSION, objects, settings))
    }

    /// Reads a head of any format. `id` is its block's, which format 1 took for the version's.
    pub fn decode(bytes: &[u8], id: BlockId) -> Result<Self, FormatError> {
        let what = "object head";
        match codec::decode_prefix(what, bytes)? {
            (1, rest) => Ok(Self(vec![codec::decode::<HeadV1>(what, rest)?.upgrade(id)])),
            (2, rest) => codec::decode(what, rest).map(Self),
            (HEAD_VERSION, rest) => {
                let (mut entries, settings): (Vec<Entry>, Vec<Entry>) = codec::decode(what, rest)?;
                let mut names = entries.iter().chain(&settings).map(|entry| &entry.name);
                if !names.all(|name| (1..=MAX_NAME_LEN).contains(&name.len())) {
                    return Err(FormatError::malformed(what, "a name is empty or too long"));
                }
                entries.extend(settings.into_iter().map(|entry| Entry {
                    name: settings_name(&entry.name),
                    ..entry
                }));
                Ok(Self(entries))
            }
            (found, _) => Err(unknown_version(what, found, HEAD_VERSION)),
        }
    }
}

/// A head of format 1, which held one object.
#[derive(Deserialize)]
struct HeadV1 {
    sequence: u64,
    name: String,
    description: super::v1::Description,
    size: u64,
    content: Content,
}

impl HeadV1 {
    fn upgrade(self, id: BlockId) -> Entry {
        Entry {
            content_id: ContentId(id.0),
            sequence: self.sequence,
            name: self.name,
            description: self.description.into(),
            digests: Digests::default(),
            parts: Vec::new(),
            size: self.size,
            content: self.content,
        }
    }
}

fn unknown_version(what: &'static str, found: u16, known: u16) -> FormatError {
    match found {
        0 => FormatError::malformed(what, "there is no version 0"),
        _ => FormatError::Newer {
            what,
            found,
            known,
            intact: true,
        },
    }
}

#[cfg(test)]
mod tests {
    use keyroll_proto::{
        ids::{BlockKind, BlockName},
        limits::*,
    };

    use super::*;
    use crate::{clock::Timestamp, records::Attributes};

    #[test]
    fn the_largest_entry_fits_a_block_and_names_the_largest_object() {
        let pairs = |count, len| vec![(String::new(), "v".repeat(len)); count];
        let index = BlockRef {
            name: BlockName::random(BlockKind::Data),
            len: 0,
            written: 0,
            digest: [0; 32],
        };
        let part = PartSummary {
            number: 1,
            size: 1,
            checksum: vec![0; 32],
        };
        assert!(!PartSummary::has_room_for_checksums(
            33,
            MAX_UPLOAD_PARTS as usize
        ));
        let head = Head(vec![Entry {
            content_id: ContentId::random(),
            sequence: 1,
            name: "n".repeat(MAX_NAME_LEN),
            description: Description {
                etag: [0; 16],
                modified: Timestamp(0),
                clock_had_reached: Some(Timestamp(1)),
                attributes: Attributes {
                    content_type: "t".repeat(MAX_CONTENT_TYPE_LEN),
                    metadata: pairs(
                        MAX_METADATA_ENTRIES,
                        MAX_METADATA_LEN / MAX_METADATA_ENTRIES,
                    ),
                    headers: pairs(Attributes::HEADERS.len(), MAX_METADATA_LEN),
                    tags: pairs(MAX_TAGS, 4 * (MAX_TAG_KEY_LEN + MAX_TAG_VALUE_LEN)),
                },
            },
            digests: Digests::default(),
            parts: vec![part; MAX_UPLOAD_PARTS as usize],
            size: MAX_OBJECT_LEN,
            content: Content::Indexes(vec![index; Content::MAX_INDEXES]),
        }]);
        let bytes = head.encode();
        assert!(bytes.len() <= MAX_PLAINTEXT_LEN, "{}", bytes.len());
        let blocks = Content::MAX_INDEXES * Index::MAX_BLOCKS;
        assert!((blocks * MAX_PLAINTEXT_LEN) as u64 >= MAX_OBJECT_LEN);
        assert_eq!(Head::decode(&bytes, index.name.id), Ok(head));
    }
}
