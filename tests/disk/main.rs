//! The real daemons on a disk that fails, fills or is restored from a backup. Outside `owner`
//! and `catalog`, the host runs alone.
//!
//! | variable | effect |
//! |---|---|
//! | `KEYROLL_FAULTS_SAMPLE` | how many of each action's file operations fail in turn, or `all` |
//! | `KEYROLL_FAULTS_SEED` | shifts the sample, and which error each operation gets |
//! | `KEYROLL_HOST_BLOCKS` | measures the host's memory with this many small blocks |
//! | `KEYROLL_HOST_MEGABYTES` | compares blocks in files and in sled, with this much data |
#![cfg(target_os = "linux")]

use keyroll_test_harness as harness;
use keyroll_test_keys as keys;

mod catalog;
mod doubt;
mod every_operation;
mod file_systems;
mod format_1;
mod large;
mod lone_host;
mod owner;
