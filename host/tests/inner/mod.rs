//! Tests that see the crate's private items. They hold keys, so they lie outside `src`.

mod api;
mod backup;
mod bucket_doubt;
mod bucket_formats;
mod bucket_servers;
mod disk;
mod disk_doubt;
mod engine;
mod link;
mod rig;
mod s3;
mod stalls;
mod terms;

use keyroll_test_keys as keys;
