//! Storing objects from a backup with all that describes them: the owner's routes and their messages.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::repair::Part;

/// `PUT ?head_len` stores one object. The body is `head_len` bytes of JSON, a [`RestoreHead`], and
/// then the object's bytes. The reply is an [`crate::owner_api::ObjectInfo`].
///
/// `POST` stores many small objects that came whole. It is like [`crate::batch::PUT`], with a
/// [`RestoreHead`] in each frame.
pub const RESTORES: &str = "/v1/restores";

/// An object as a backup has it. The store gives it a new date and a new native ETag.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RestoreHead {
    pub name: String,
    pub size: u64,
    /// Whether it may replace an object of that name.
    #[serde(default)]
    pub overwrite: bool,
    #[serde(default)]
    pub content_type: String,
    #[serde(default)]
    pub metadata: BTreeMap<String, String>,
    /// Standard headers such as `content-encoding`, by their lower-case names.
    #[serde(default)]
    pub headers: BTreeMap<String, String>,
    #[serde(default)]
    pub tags: BTreeMap<String, String>,
    /// In hex. With parts, it is the MD5 of their MD5s. The owner checks it.
    pub md5: Option<String>,
    pub checksum: Option<StoredChecksum>,
    #[serde(default)]
    pub parts: Vec<Part>,
}

/// The checksum that an S3 client gave. The owner takes it as it is.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StoredChecksum {
    /// Such as `Crc32c` or `Sha256`.
    pub algorithm: String,
    /// In hex.
    pub value: String,
    /// Whether it is the checksum of the parts' checksums.
    pub composite: bool,
}
