//! Tests of both engines and of the API. They use real keys, which the host's own code never holds.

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
