//! The S3 API, through a client that signs for itself. `tests/clients` drives real ones.
//!
//! The variables of `tests/service` apply here too.
#![cfg(target_os = "linux")]

use keyroll_test_harness as harness;

mod access;
mod bodies;
mod browsers;
mod buckets;
mod compatibility;
mod objects;
mod settings;
mod support;
mod uploads;
