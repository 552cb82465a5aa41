//! Several real hosts on one bucket of a real S3 server, and copies between the two engines.
//!
//! The variables of `tests/service` apply here too, and so does `KEYROLL_TEST_S3`.
#![cfg(target_os = "linux")]

use keyroll_test_harness as harness;

mod backup;
mod copy;
mod doubt;
mod fleet;
mod formats;
mod hosts;
mod owners;
mod refusals;
mod restores;
