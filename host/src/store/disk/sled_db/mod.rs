//! All that is peculiar to sled. No other folder names it, and none of its types get out.
//!
//! [`Database`] holds an epoch's records, and [`Values`] its bodies under `--blocks-in sled`. Both
//! stand on `log`, which makes sled durable, and on `tripwire`, which contains its failures.

mod database;
mod log;
mod rebuild;
mod scratch;
mod tripwire;
mod values;

pub use self::{
    database::Database,
    log::SEGMENT_LEN,
    rebuild::{Provenance, create_records, open_records, records_len, remove_records},
    values::Values,
};

/// Bytes of log that sled may keep for a record, since it rewrites pages as they split.
pub const RECORD_ROOM: u64 = 512;
/// The same for each byte of a body.
pub const SLED_ROOM_FACTOR: u64 = 4;
