//! The outside of a bundle: the store's keys, sealed to the recovery kit and kept by the host.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    codec::{self, Envelope, FormatError},
    ids::{KeyRef, StoreId},
    limits::MAX_BUNDLE_LEN,
};

const ENVELOPE: Envelope = Envelope {
    what: "key bundle",
    magic: *b"KRBN",
    version: 3,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BundleHeader {
    pub store: StoreId,
    /// The newest key inside.
    pub key: KeyRef,
    /// Grows with each bundle, so that a delayed request cannot put an older one back.
    pub revision: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SealedBundle(pub Bytes);

impl SealedBundle {
    /// The format version that this release writes, and the newest that it reads.
    pub const VERSION: u16 = ENVELOPE.version;

    pub fn new(header: &BundleHeader, sealed: &[u8]) -> Self {
        Self(ENVELOPE.wrap_tail(header, sealed).into())
    }

    /// The header, and the part that only the kit opens.
    pub fn decode(&self) -> Result<(BundleHeader, &[u8]), FormatError> {
        if self.0.len() > MAX_BUNDLE_LEN {
            return Err(FormatError::malformed(ENVELOPE.what, "it is too large"));
        }
        codec::decode_prefix(ENVELOPE.what, ENVELOPE.versioned_content(&self.0)?.1)
    }

    /// The format version of the sealed part. The outside is the same in all.
    pub fn version(&self) -> Result<u16, FormatError> {
        Ok(ENVELOPE.versioned_content(&self.0)?.0)
    }
}
