//! keyroll's trusted daemon: it holds the keys and the catalog, and serves objects to applications.
//!
//! Its HTTP API and stored formats are stable; this crate's Rust items serve the `keyroll` binary
//! and are not an interface. `ARCHITECTURE.md` describes the layers, which `tests/layers.rs` keeps.
#![doc(hidden)]

mod api;
mod audit;
mod blocks;
mod catalog;
mod clock;
mod daemon;
mod directory;
mod failure;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
pub mod host;
mod jobs;
mod keys;
mod objects;
mod records;
mod timekeeper;

#[cfg(feature = "fuzzing")]
pub use api::s3::fuzzing as s3_fuzzing;
pub use api::{OwnCertificate, s3::S3Options, verdict};
pub use daemon::{Options, Owner, change_passphrase};
pub use directory::host_url;
pub use jobs::{
    Tuning,
    backup::{Backup, BackupError, BackupSource, Unclaimed, UnlockedBackup},
    init::NewStore,
    recovery::{
        CredentialList, KitReport, RecoveryEvent, RecoveryOptions, RecoveryReport, StoreFound,
        check_kit, find_store, recover, require_vacant,
    },
    theft::{SimulatedTheft, TheftReport},
};
pub use keys::{Kit, Passphrase};
