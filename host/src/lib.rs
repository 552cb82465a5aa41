//! keyroll's untrusted host: it stores ciphertext blocks, and moves them from one key to the next
//! with a token that decrypts nothing.
//!
//! `docs/design/disk.md` gives its directory, its formats and its order of writes. This crate's Rust
//! items serve the `keyroll` binary and are not an interface.

mod api;
mod archive;
mod backup;
mod copy;
mod daemon;
mod directory;
mod engine;
mod error;
mod faults;
mod handshake;
mod inspect;
mod local;
mod metrics;
mod options;
mod place;
mod reload;
mod state;
mod store;
mod sweep;
mod sync;
#[cfg(test)]
mod tests;

pub use archive::Archive;
pub use backup::{BackupReport, backup};
pub use copy::{CopyConsent, CopyReport, copy};
pub use daemon::Host;
pub use directory::{create, enroll};
pub use error::Error;
pub use faults::Faults;
pub use inspect::{InspectedBlock, InspectedRotation, Inspection, inspect_bucket};
pub use local::inspect;
pub use options::Options;
pub use place::Place;
#[cfg(feature = "fuzzing")]
pub use store::disk::fuzzing;
#[cfg(feature = "fuzzing")]
pub use store::s3::fuzzing as bucket_fuzzing;
pub use store::{
    StoreError,
    disk::BlocksIn,
    s3::{BucketAccess, BucketError, BucketUrl, InvalidBucketUrl},
};
