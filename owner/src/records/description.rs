//! What is stored of an object besides its name and its bytes.

use std::fmt;

use keyroll_proto::limits::MAX_UPLOAD_PARTS;
use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;

/// Names one stored copy of an object's bytes, or of an uploaded part's. Each data block belongs to
/// one. Writing the same bytes again makes a new one, so clients never see it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ContentId(pub [u8; 16]);

impl ContentId {
    pub fn random() -> Self {
        Self(rand::random())
    }
}

impl fmt::Display for ContentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// What a client says about an object. Each list is in ascending order of keys.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    /// Empty if the client named none.
    pub content_type: String,
    pub metadata: Vec<(String, String)>,
    /// Standard headers such as `cache-control`, by their lower-case names.
    pub headers: Vec<(String, String)>,
    pub tags: Vec<(String, String)>,
}

impl Attributes {
    /// The headers that are kept in [`Self::headers`].
    pub const HEADERS: [&str; 5] = [
        "cache-control",
        "content-disposition",
        "content-encoding",
        "content-language",
        "expires",
    ];

    pub fn content_type(&self) -> &str {
        match self.content_type.as_str() {
            "" => "application/octet-stream",
            named => named,
        }
    }
}

/// What a client sees of an object. Repacking, refreshing and repairing it keep all of this.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    /// The native API's ETag. It is random, and changes whenever the bytes may have.
    pub etag: [u8; 16],
    pub modified: Timestamp,
    /// Set if the store had already given an object a later date, by a clock that has gone back
    /// since: the latest such date. An earlier version of this name may have had it.
    pub clock_had_reached: Option<Timestamp>,
    pub attributes: Attributes,
}

impl Description {
    /// Whether a client that has seen this name as of `date` may have seen another version.
    pub fn is_modified_since(&self, date: std::time::SystemTime) -> bool {
        let own = self.modified.system_time();
        let may_be_older = |reached: Timestamp| date != own && date <= reached.system_time();
        own > date || self.clock_had_reached.is_some_and(may_be_older)
    }
}

/// Hashes of an object's bytes. They would confirm a guessed file, so the catalog seals them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digests {
    /// For an object that was uploaded in parts, the MD5 of their MD5s.
    pub md5: Option<Md5>,
    pub checksum: Option<Checksum>,
    /// How many parts it was uploaded in, or 0 if it came whole.
    pub parts: u32,
}

pub type Md5 = [u8; 16];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checksum {
    pub algorithm: ChecksumAlgorithm,
    /// Big-endian, as S3 has it before Base64.
    pub value: Vec<u8>,
    /// It is the checksum of the parts' checksums, and not of the object's bytes.
    pub composite: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ChecksumAlgorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
    Sha512,
    Md5,
    XxHash64,
    XxHash3,
    XxHash128,
}

/// One of the parts that an object was uploaded in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartSummary {
    pub number: u32,
    pub size: u64,
    /// Of the algorithm of the object's own checksum, or empty.
    pub checksum: Vec<u8>,
}

impl PartSummary {
    /// Whether an entry has room for a checksum of `len` bytes with each of `count` parts. It always
    /// has, but for SHA-512 in over 5,000 parts.
    pub fn has_room_for_checksums(len: usize, count: usize) -> bool {
        len <= 64 && len * count <= 32 * MAX_UPLOAD_PARTS as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_date_from_a_clock_that_ran_ahead_passes_for_a_later_version() {
        let at = |seconds: u64| Timestamp(seconds * 1000);
        let mut description = Description {
            etag: [0; 16],
            modified: at(100),
            clock_had_reached: None,
            attributes: Attributes::default(),
        };
        let verdicts = |description: &Description| {
            [99, 100, 101, 900, 901]
                .map(|date| description.is_modified_since(at(date).system_time()))
        };
        assert_eq!(verdicts(&description), [true, false, false, false, false]);
        description.clock_had_reached = Some(at(900));
        assert_eq!(verdicts(&description), [true, false, true, true, false]);
    }
}
