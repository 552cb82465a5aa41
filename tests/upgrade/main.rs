//! Stores of every format open in this release, and this release gets on with the last one.
//!
//! The variables of `tests/service` apply here too.
//!
//! | variable | effect |
//! |---|---|
//! | `KEYROLL_TEST_LAST_RELEASE` | a debug build of the last release, as `tests/upgrade/with-last-release` makes it. The tests that need it run only with `--ignored`. |
//! | `KEYROLL_TEST_KEEP_SAMPLES` | a folder for the stores that the tests write, as archives for `tests/fixtures` |
#![cfg(target_os = "linux")]

use keyroll_test_harness as harness;

mod format_1;
mod format_2;
mod interrupted;
mod last_release;
mod sample;
mod site;
