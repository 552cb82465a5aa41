//! The default engine: a sled database for each epoch, with the bodies beside it in files, or
//! in a second database. `docs/design/disk.md` explains it.
//!
//! From the bottom up, its layers are `base`, `files` and `sled_db`, `space`, `epochs`, `shared`,
//! `survey` and `ops`. Each uses only those before it.

mod base;
mod epochs;
mod files;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod ops;
mod shared;
mod sled_db;
mod space;
mod survey;

pub use self::{
    base::{BlocksIn, Settings},
    epochs::Found,
    ops::Replica,
    shared::DiskStore,
};
