//! Flow control: keeps as many bytes in flight as a link has lately carried in a target time.
//!
//! Transfers share the link, so the more there are, the longer each takes. On a slow link the window
//! comes to one transfer at a time, and each ends as early as it can. On a fast link it is enough to
//! cover the delay.

use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::{
    sync::{self, Notify},
    time::Instant,
};

/// The most that a window grows in one round trip. A throttled link may pass a short burst at once.
const MAX_GROWTH: f64 = 16.0;

#[derive(Clone, Copy)]
pub struct WindowLimits {
    /// How long a transfer should take. A measurement is trusted for twice this long.
    pub target: Duration,
    pub max_transfers: usize,
    pub min_bytes: usize,
    /// The most bytes in flight while the link has no recent measurement.
    pub initial_bytes: usize,
}

/// Admits transfers in the order of their arrival. One is always admitted, however long it is.
pub struct Window {
    limits: WindowLimits,
    /// Held by the first transfer in the queue. tokio hands it on in the order of arrival.
    head: sync::Mutex<()>,
    transfer_ended: Notify,
    flight: Mutex<Flight>,
}

struct Flight {
    transfers: usize,
    bytes: usize,
    /// The bytes of all transfers that have been measured so far.
    delivered: u64,
    size: usize,
    measured_at: Instant,
}

/// A transfer's place in a window, which is given back when this is dropped.
pub struct Permit<'a> {
    window: &'a Window,
    len: usize,
    started: Instant,
    delivered_before: u64,
}

impl Window {
    pub fn new(limits: WindowLimits) -> Self {
        Self {
            limits,
            head: sync::Mutex::default(),
            transfer_ended: Notify::new(),
            flight: Mutex::new(Flight {
                transfers: 0,
                bytes: 0,
                delivered: 0,
                size: limits.initial_bytes,
                measured_at: Instant::now(),
            }),
        }
    }

    /// Runs a transfer of about `len` bytes once there is room for it, and measures it.
    pub async fn run<T>(&self, len: usize, transfer: impl Future<Output = T>) -> T {
        let permit = self.acquire(len).await;
        let outcome = transfer.await;
        permit.measure();
        outcome
    }

    pub async fn acquire(&self, len: usize) -> Permit<'_> {
        let _head = self.head.lock().await;
        loop {
            if let Some(permit) = self.try_acquire(len) {
                return permit;
            }
            self.transfer_ended.notified().await;
        }
    }

    fn try_acquire(&self, len: usize) -> Option<Permit<'_>> {
        let mut flight = self.flight();
        let fits = flight.bytes.saturating_add(len) <= self.size(&flight)
            && flight.transfers < self.limits.max_transfers;
        if flight.transfers > 0 && !fits {
            return None;
        }
        flight.transfers += 1;
        flight.bytes += len;
        Some(Permit {
            window: self,
            len,
            started: Instant::now(),
            delivered_before: flight.delivered,
        })
    }

    fn size(&self, flight: &Flight) -> usize {
        match flight.measured_at.elapsed() / 2 < self.limits.target {
            true => flight.size,
            // The link may have slowed since.
            false => flight.size.min(self.limits.initial_bytes),
        }
    }

    fn flight(&self) -> MutexGuard<'_, Flight> {
        self.flight.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Permit<'_> {
    /// Ends the transfer, and sizes the window by all that was delivered while it was in flight.
    pub fn measure(self) {
        let (limits, took) = (self.window.limits, self.started.elapsed());
        let mut flight = self.window.flight();
        flight.delivered += self.len as u64;
        let delivered = (flight.delivered - self.delivered_before) as f64;
        let size = (delivered * limits.target.div_duration_f64(took).min(MAX_GROWTH)) as usize;
        // A quick transfer beside few others shows only that the link is at least this fast.
        if took > limits.target || size >= self.window.size(&flight) {
            (flight.size, flight.measured_at) = (size.max(limits.min_bytes), Instant::now());
        }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let mut flight = self.window.flight();
        flight.transfers -= 1;
        flight.bytes -= self.len;
        self.window.transfer_ended.notify_one();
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
    const LIMITS: WindowLimits = WindowLimits {
        target: Duration::from_secs(2),
        max_transfers: 48,
        min_bytes: BLOCK,
        initial_bytes: BLOCK,
    };

    /// Sends blocks over a simulated link. Returns the longest time for which one was in flight.
    async fn upload(window: &Window, blocks: usize, bytes_per_second: f64) -> Duration {
        let wire = sync::Mutex::new(());
        let send = async || {
            let (started, sending) = (Instant::now(), wire.lock().await);
            sleep(Duration::from_secs_f64(BLOCK as f64 / bytes_per_second)).await;
            drop(sending);
            sleep(ROUND_TRIP).await;
            started.elapsed()
        };
        let times = join_all((0..blocks).map(|_| window.run(BLOCK, send()))).await;
        times.into_iter().max().unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn the_amount_in_flight_follows_the_link() {
        let window = Window::new(LIMITS);
        for _ in 0..2 {
            // One block takes 8.4 s by itself.
            assert!(upload(&window, 30, MEGABIT).await < Duration::from_secs(9));

            let (started, fast) = (Instant::now(), 1000.0 * MEGABIT);
            upload(&window, 500, fast).await;
            let speed = (500 * BLOCK) as f64 / started.elapsed().as_secs_f64();
            assert!(speed > 0.8 * fast, "{speed}");
            sleep(2 * LIMITS.target).await;
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_link_gets_no_second_burst_after_a_rest() {
        let window = Window::new(WindowLimits {
            initial_bytes: 4 * BLOCK,
            ..LIMITS
        });
        assert!(upload(&window, 30, MEGABIT).await > Duration::from_secs(33));
        sleep(100 * LIMITS.target).await;
        assert!(upload(&window, 30, MEGABIT).await < Duration::from_secs(9));
    }
}
