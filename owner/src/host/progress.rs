//! Counts the bytes on a connection, to tell a slow call from one that has stalled.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use keyroll_proto::limits::MIN_PROGRESS_LEN;
use tokio::{net::TcpStream, time::sleep};
use tokio_util::io::{InspectReader, InspectWriter};

/// How often the counters are read within one time-out.
const POLLS: u64 = 16;
/// A proxy may take a whole request at once and pass it on slowly, which cannot be seen from here.
/// So the wait for a reply is longer by one time-out for each this many bytes that were sent.
const UNSEEN_BYTES_PER_TIMEOUT: u64 = 4 << 20;

/// The bytes that a socket has carried.
#[derive(Default)]
pub struct Meter {
    sent: AtomicU64,
    received: AtomicU64,
}

impl Meter {
    /// Counts the bytes that pass through `tcp`.
    pub fn attach(self: &Arc<Self>, tcp: TcpStream) -> Metered {
        let count = |counter: fn(&Self) -> &AtomicU64| -> Count {
            let meter = self.clone();
            Box::new(move |bytes| _ = counter(&meter).fetch_add(bytes.len() as u64, Relaxed))
        };
        let tcp = InspectWriter::new(tcp, count(|meter| &meter.sent));
        InspectReader::new(tcp, count(|meter| &meter.received))
    }

    /// Ends once the call that starts now has made no progress for `timeout`.
    ///
    /// It counts its own looks and not the clock's time, so a pause of this process is no stall.
    pub fn stall(self: Arc<Self>, timeout: Duration) -> impl Future<Output = ()> {
        let (sent_before, received_before) = (self.sent.load(Relaxed), self.received.load(Relaxed));
        async move {
            let (mut quiet_polls, mut moved_at_progress) = (0, 0);
            loop {
                sleep(timeout / POLLS as u32).await;
                let sent = self.sent.load(Relaxed) - sent_before;
                let received = self.received.load(Relaxed) - received_before;
                quiet_polls += 1;
                if sent + received - moved_at_progress >= MIN_PROGRESS_LEN as u64 {
                    (quiet_polls, moved_at_progress) = (0, sent + received);
                }
                let unseen = if received < MIN_PROGRESS_LEN as u64 {
                    sent
                } else {
                    0
                };
                if quiet_polls >= POLLS + POLLS * unseen / UNSEEN_BYTES_PER_TIMEOUT {
                    return;
                }
            }
        }
    }
}

type Count = Box<dyn FnMut(&[u8]) + Send + Sync>;
pub type Metered = InspectReader<InspectWriter<TcpStream, Count>, Count>;

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    /// The time at which a call stalls, if it moves `rate` bytes a second for `seconds`.
    async fn stalls_after(counter: fn(&Meter) -> &AtomicU64, rate: u64, seconds: u64) -> u64 {
        let (meter, started) = (Arc::<Meter>::default(), Instant::now());
        let stall = meter.clone().stall(Duration::from_secs(64));
        tokio::spawn(async move {
            for _ in 0..seconds {
                counter(&meter).fetch_add(rate, Relaxed);
                sleep(Duration::from_secs(1)).await;
            }
        });
        stall.await;
        started.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_stalls_only_when_it_has_stopped_or_trickles() {
        assert_eq!(stalls_after(|it| &it.received, 0, 0).await, 64);
        assert_eq!(stalls_after(|it| &it.received, 100, 999).await, 64);
        assert_eq!(stalls_after(|it| &it.received, 8192, 511).await, 512 + 64);
        // A proxy may still hold the 4 MiB that were sent.
        assert_eq!(stalls_after(|it| &it.sent, 8210, 511).await, 512 + 128);
    }
}
