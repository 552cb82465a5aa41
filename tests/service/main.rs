//! Drives the real `keyroll` binary: real processes, TLS, databases and files.
//!
//! | variable | effect |
//! |---|---|
//! | `KEYROLL_TEST_BINARY` | the binary under test, such as a release build for the long tests |
//! | `KEYROLL_MODEL_SEED`, `KEYROLL_MODEL_KILLS`, `KEYROLL_MODEL_SECONDS` | the seed and the least length of the model test |
#![cfg(target_os = "linux")]

use keyroll_test_harness as harness;

mod access;
mod backup;
mod copies;
mod crashes;
mod credentials;
mod daemons;
mod damage;
mod extract;
mod findings;
mod fixtures;
mod full_disk;
mod headers;
mod limits;
mod links;
mod long;
mod lying_host;
mod model;
mod objects;
mod packs;
mod panics;
mod recovery;
mod repair;
mod restores;
mod rotation;
mod schemes;
mod stalls;
mod syncs;
mod theft;
mod trees;
