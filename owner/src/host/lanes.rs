//! Queues the calls to one host, so that the bytes in flight follow the speed of the link.
//!
//! Calls travel in lanes, by direction and size, and wait only for others in their own lane. So a
//! message or a small object never waits for a large transfer. A lane has a fixed number of
//! connections, and a flow-control [`Window`] of its own.

use std::time::Duration;

use keyroll_proto::limits::{MAX_BLOCK_LEN, MAX_HOST_CONNECTIONS};
use keyroll_runtime::window::{Window, WindowLimits};
use tokio::sync::watch;

use super::{HostError, Result};

/// Long enough for a distant host or a bucket to answer in, and short beside any time-out.
const WINDOW_TIME: Duration = Duration::from_secs(2);
/// The most bytes in a call that counts as short. A pack of small objects has fewer.
const SHORT_LEN: usize = 512 << 10;

const MESSAGES: usize = 32;
const SHORT_UPLOADS: usize = 16;
const SHORT_DOWNLOADS: usize = 32;
const LONG_UPLOADS: usize = 48;
const LONG_DOWNLOADS: usize = 64;
const _: () = assert!(
    MESSAGES + SHORT_UPLOADS + SHORT_DOWNLOADS + LONG_UPLOADS + LONG_DOWNLOADS
        == MAX_HOST_CONNECTIONS
);

/// What a call puts on the link.
#[derive(Clone, Copy)]
pub enum Load {
    /// It waits for nothing. The caller makes one at a time.
    HealthCheck,
    Message,
    /// This many bytes of blocks.
    Upload(usize),
    /// A block of at most this many bytes.
    Download(usize),
}

pub struct Lanes {
    messages: Lane,
    short_uploads: Lane,
    short_downloads: Lane,
    long_uploads: Lane,
    long_downloads: Lane,
}

impl Default for Lanes {
    fn default() -> Self {
        Self {
            messages: Lane::new(MESSAGES, 0),
            short_uploads: Lane::new(SHORT_UPLOADS, SHORT_LEN),
            short_downloads: Lane::new(SHORT_DOWNLOADS, SHORT_LEN),
            long_uploads: Lane::new(LONG_UPLOADS, MAX_BLOCK_LEN),
            // Two, so that a block which the host's disk is slow to read does not stop all others.
            long_downloads: Lane::new(LONG_DOWNLOADS, 2 * MAX_BLOCK_LEN),
        }
    }
}

impl Lanes {
    /// Runs `call` once its lane has room for it.
    pub async fn run<T>(&self, load: Load, call: impl Future<Output = Result<T>>) -> Result<T> {
        let (lane, len) = match load {
            Load::HealthCheck => return call.await,
            Load::Message => (&self.messages, 0),
            Load::Upload(len @ ..=SHORT_LEN) => (&self.short_uploads, len),
            Load::Upload(len) => (&self.long_uploads, len),
            Load::Download(len @ ..=SHORT_LEN) => (&self.short_downloads, len),
            Load::Download(len) => (&self.long_downloads, len),
        };
        let mut timeouts = lane.timeouts.subscribe();
        let permit = tokio::select! {
            biased;
            Ok(()) = timeouts.changed() => return Err(timeouts.borrow().clone()),
            permit = lane.window.acquire(len) => permit,
        };
        let result = call.await;
        match &result {
            Ok(_) => permit.measure(),
            Err(error) if error.is_timeout() => drop(lane.timeouts.send_replace(error.clone())),
            Err(_) => {}
        }
        result
    }
}

struct Lane {
    window: Window,
    /// The latest time-out. It fails the calls in the queue too, or each would wait out its own.
    timeouts: watch::Sender<HostError>,
}

impl Lane {
    fn new(max_transfers: usize, min_bytes: usize) -> Self {
        Self {
            window: Window::new(WindowLimits {
                target: WINDOW_TIME,
                max_transfers,
                min_bytes,
                initial_bytes: min_bytes,
            }),
            // No call sees the first value.
            timeouts: watch::Sender::new(HostError::stalled("")),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use tokio::time::{Instant, sleep};

    use super::*;

    const BLOCK: usize = 1 << 20;

    #[tokio::test(start_paused = true)]
    async fn nothing_else_waits_for_a_large_upload() {
        let (lanes, started) = (Lanes::default(), Instant::now());
        let slow = async || {
            sleep(Duration::from_secs(9)).await;
            Ok(())
        };
        let uploads = join_all((0..30).map(|_| lanes.run(Load::Upload(BLOCK), slow())));
        let others = async {
            for load in [Load::Message, Load::Upload(1000), Load::Download(BLOCK)] {
                lanes.run(load, async { Ok(()) }).await.unwrap();
            }
            started.elapsed()
        };
        let (_, waited) = tokio::join!(biased; uploads, others);
        assert_eq!(waited, Duration::ZERO);
    }

    #[tokio::test(start_paused = true)]
    async fn a_queue_behind_a_stall_waits_out_one_time_out() {
        let (lanes, started) = (Lanes::default(), Instant::now());
        let stall = async || {
            sleep(Duration::from_secs(60)).await;
            Err::<(), _>(HostError::stalled("host"))
        };
        join_all((0..100).map(|_| lanes.run(Load::Upload(BLOCK), stall()))).await;
        assert_eq!(started.elapsed().as_secs(), 60);
    }
}
