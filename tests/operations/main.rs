//! What an operator meets: schedules, evidence, monitoring, conventions and untidy input.
//!
//! The variables of `tests/service` apply here too.
#![cfg(target_os = "linux")]

use keyroll_test_harness as harness;

mod addresses;
mod audit;
mod batches;
mod certificates;
mod clock;
mod conventions;
mod crowds;
mod from_backup;
mod front;
mod manual;
mod monitoring;
mod new_stores;
mod openapi;
mod passphrase_commands;
mod poor_paths;
mod put_sources;
mod reference;
mod reload;
mod restores;
mod schedule;
mod status;
mod support;
mod sync;
mod trees;
mod typed_files;
