//! The owner's index from names to blocks, in redb. It holds no key.
//!
//! [`schema`] lists the tables. Each other file holds the queries and changes of one group of
//! them, as methods of a transaction, and keeps that group consistent.

mod blocks;
mod damage;
mod database;
mod error;
mod file;
mod inherit;
mod joins;
mod lost;
mod migrate;
mod objects;
mod schema;
mod sync_state;
mod table;
mod time;
mod uploads;

pub use blocks::Garbage;
pub use database::Catalog;
pub use error::CatalogError;
pub use inherit::FailureCounts;
pub use objects::Listed;
pub use schema::{
    BlockRecord, ChecksumPlan, Fingerprint, Holder, INDEX_POSITIONS, ObjectRecord, PartRecord,
    Sealed, Totals, UploadId, UploadRecord,
};
pub use table::{Change, Snapshot};
