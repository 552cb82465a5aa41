//! The values that the owner stores, in heads, in its catalog and in bundles.
//!
//! The types here are the bytes of `docs/design/formats/`: a field cannot be added, moved or retyped
//! without a new format version. [`v1`] has those that format 1 had differently, each with its
//! conversion forward.

mod block;
mod description;
mod head;
mod settings;
pub mod v1;

pub use block::{BlockRef, Damage, Fault, Needed};
pub use description::{
    Attributes, Checksum, ChecksumAlgorithm, ContentId, Description, Digests, Md5, PartSummary,
};
pub use head::{Content, Entry, Head, Index};
pub use settings::{
    BucketSettings, CorsRule, Encryption, bucket_of_settings, settings_name, shown_name,
};
