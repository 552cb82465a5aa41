//! The rules of fencing, collection and rotation, against a host in memory.
//!
//! Everything runs on one thread with a clock that only moves when all tasks wait, and the seed
//! decides how long each call to the host takes and which calls fail. So it fixes the order of events.

mod clock;
mod collection;
mod failures;
mod fencing;
mod memory_host;
mod rotation;
mod rounds;
mod settings;
mod structure;
mod terms;
mod uploads;
mod world;

/// Each test runs once for each of these.
const SEEDS: std::ops::Range<u64> = 0..4;
