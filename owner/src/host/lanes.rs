//! Queues the calls to one host, so that the bytes in flight follow the speed of the link.
//!
//! Calls travel in lanes, by direction and size, and wait only for others in their own lane. So a
//! message or a small object never waits for a large transfer. A lane has a fixed number of
//! connections, and a window: as many bytes as it has lately been seen to carry in
//! [`WINDOW_TIME`]. On a slow link that comes to one call at a time, so each ends as early as it
//! can. On a fast link it is enough to cover the delay.

use std::time::Duration;

use keyroll_proto::limits::{MAX_BLOCK_LEN, MAX_HOST_CONNECTIONS};
use parking_lot::Mutex;
use tokio::{
    sync::{self, Notify, watch},
    time::Instant,
};

use super::{HostError, Result};

/// Long enough for a distant host or a bucket to answer in, and short beside any time-out.
const WINDOW_TIME: Duration = Duration::from_secs(2);
/// A measurement is not trusted for longer, since the link may have changed.
const WINDOW_LIFE: Duration = Duration::from_secs(4);
/// The most that a window grows in one round trip. A throttled link may pass a short burst at once.
const MAX_GROWTH: f64 = 16.0;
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
        let turn = tokio::select! {
            biased;
            Ok(()) = timeouts.changed() => return Err(timeouts.borrow().clone()),
            turn = lane.enter(len) => turn,
        };
        let result = call.await;
        match &result {
            Ok(_) => turn.note_delivery(),
            Err(error) if error.is_timeout() => drop(lane.timeouts.send_replace(error.clone())),
            Err(_) => {}
        }
        result
    }
}

struct Lane {
    max_calls: usize,
    min_window: usize,
    /// Held by the first call in the queue. tokio hands it on in the order of arrival.
    head: sync::Mutex<()>,
    call_ended: Notify,
    /// The latest time-out. It fails the calls in the queue too, or each would wait out its own.
    timeouts: watch::Sender<HostError>,
    flight: Mutex<Flight>,
}

struct Flight {
    calls: usize,
    bytes: usize,
    /// The bytes of all calls that have succeeded so far.
    delivered: u64,
    window: usize,
    measured_at: Instant,
}

impl Flight {
    fn window(&self) -> usize {
        match self.measured_at.elapsed() < WINDOW_LIFE {
            true => self.window,
            false => 0,
        }
    }
}

impl Lane {
    fn new(max_calls: usize, min_window: usize) -> Self {
        Self {
            max_calls,
            min_window,
            head: sync::Mutex::default(),
            call_ended: Notify::new(),
            // No call sees the first value.
            timeouts: watch::Sender::new(HostError::stalled("")),
            flight: Mutex::new(Flight {
                calls: 0,
                bytes: 0,
                delivered: 0,
                window: 0,
                measured_at: Instant::now(),
            }),
        }
    }

    async fn enter(&self, len: usize) -> Permit<'_> {
        let _head = self.head.lock().await;
        loop {
            if let Some(turn) = self.try_enter(len) {
                return turn;
            }
            self.call_ended.notified().await;
        }
    }

    fn try_enter(&self, len: usize) -> Option<Permit<'_>> {
        let mut flight = self.flight.lock();
        let fits = flight.bytes.saturating_add(len) <= flight.window().max(self.min_window);
        if flight.calls > 0 && !(fits && flight.calls < self.max_calls) {
            return None;
        }
        flight.calls += 1;
        flight.bytes += len;
        Some(Permit {
            lane: self,
            len,
            started: Instant::now(),
            delivered_before: flight.delivered,
        })
    }
}

/// A call's place in its lane's window.
struct Permit<'a> {
    lane: &'a Lane,
    len: usize,
    started: Instant,
    delivered_before: u64,
}

impl Permit<'_> {
    /// Measures the lane's speed from all that it delivered while this call was in flight.
    fn note_delivery(&self) {
        let mut flight = self.lane.flight.lock();
        flight.delivered += self.len as u64;
        let (delivered, took) = (
            flight.delivered - self.delivered_before,
            self.started.elapsed(),
        );
        let window = delivered as f64 * WINDOW_TIME.div_duration_f64(took).min(MAX_GROWTH);
        // A quick call beside few others shows only that the link is at least this fast.
        if took > WINDOW_TIME || window as usize >= flight.window() {
            (flight.window, flight.measured_at) = (window as usize, Instant::now());
        }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let mut flight = self.lane.flight.lock();
        flight.calls -= 1;
        flight.bytes -= self.len;
        self.lane.call_ended.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use tokio::time::sleep;

    use super::*;

    const BLOCK: usize = 1 << 20;
    const MEGABIT: f64 = 125_000.0;
    const ROUND_TRIP: Duration = Duration::from_millis(100);

    /// Sends blocks over a simulated link. Returns the longest time for which one was in flight.
    async fn upload(lanes: &Lanes, blocks: usize, bytes_per_second: f64) -> Duration {
        let wire = sync::Mutex::new(());
        let send = async || {
            let (started, sending) = (Instant::now(), wire.lock().await);
            sleep(Duration::from_secs_f64(BLOCK as f64 / bytes_per_second)).await;
            drop(sending);
            sleep(ROUND_TRIP).await;
            Ok(started.elapsed())
        };
        let calls = (0..blocks).map(|_| lanes.run(Load::Upload(BLOCK), send()));
        let times = join_all(calls).await.into_iter();
        times.map(Result::unwrap).max().unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn the_amount_in_flight_follows_the_link() {
        let lanes = Lanes::default();
        for _ in 0..2 {
            // One block takes 8.4 s by itself.
            assert!(upload(&lanes, 30, MEGABIT).await < Duration::from_secs(9));

            let (started, fast) = (Instant::now(), 1000.0 * MEGABIT);
            upload(&lanes, 500, fast).await;
            let speed = (500 * BLOCK) as f64 / started.elapsed().as_secs_f64();
            assert!(speed > 0.8 * fast, "{speed}");
            sleep(WINDOW_LIFE).await;
        }
    }

    #[tokio::test(start_paused = true)]
    async fn nothing_else_waits_for_a_large_upload() {
        let (lanes, started) = (Lanes::default(), Instant::now());
        let others = async {
            for load in [Load::Message, Load::Upload(1000), Load::Download(BLOCK)] {
                lanes.run(load, async { Ok(()) }).await.unwrap();
            }
            started.elapsed()
        };
        let (_, waited) = tokio::join!(biased; upload(&lanes, 30, MEGABIT), others);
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
