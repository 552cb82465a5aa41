//! What the tests share: a store to run, clients for both daemons, and ways to make things go wrong.

mod api;
mod copies;
pub mod docs;
pub mod faults;
pub mod files;
mod host;
mod process;
mod proxy;
pub mod s3;
mod s3_answer;
mod store;
pub mod trace;
mod wire;

use std::{
    env,
    path::PathBuf,
    sync::LazyLock,
    thread,
    time::{Duration, Instant},
};

pub use keyroll_crypto::SchemeKind as Scheme;
pub use keyroll_proto::problem::Code;
pub use reqwest::Method;
use tokio::runtime::{Builder, Runtime};

pub use self::{
    api::{Answer, Api, Ask, failed_handshake, status_line},
    copies::{OwnerCopy, at_once},
    host::{HostClient, flip_bit, forge, forge_file},
    process::{Keyroll, Output, Port, Process},
    proxy::{Call, Reply},
    store::{BLOCK, Side, Store},
    wire::{Quality, Wire},
};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// Only a test that has failed waits this long.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Turns each `fn(Scheme)` into one test for each scheme.
#[macro_export]
macro_rules! for_both_schemes {
    ($($(#[$attribute:meta])* $test:ident),* $(,)?) => {$(
        mod $test {
            #[test]
            $(#[$attribute])*
            fn one_way() {
                super::$test($crate::Scheme::OneWay);
            }

            #[test]
            $(#[$attribute])*
            fn compact() {
                super::$test($crate::Scheme::Compact);
            }
        }
    )*};
}

/// Where cargo put the `keyroll` binary. Each test program is in a folder below it.
fn build_folder() -> PathBuf {
    let test = env::current_exe().unwrap();
    test.ancestors().nth(2).unwrap().to_owned()
}

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().enable_all().build().unwrap());

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    RUNTIME.block_on(work)
}

#[track_caller]
pub fn wait_for<T>(what: &str, look: impl FnMut() -> Option<T>) -> T {
    wait_up_to(PATIENCE, what, look)
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

#[track_caller]
fn wait_up_to<T>(patience: Duration, what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(started.elapsed() < patience, "gave up waiting: {what}");
        let pause = started.elapsed() / 10;
        thread::sleep(pause.clamp(Duration::from_millis(2), Duration::from_millis(100)));
    }
}

/// Bytes that look random, and are the same for the same seed.
pub fn content(seed: &str, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    let mut hasher = blake3::Hasher::new();
    hasher.update(seed.as_bytes());
    hasher.finalize_xof().fill(&mut bytes);
    bytes
}
