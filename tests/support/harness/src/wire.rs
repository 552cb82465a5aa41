//! A TCP relay on loopback that behaves like a poor link: slow, distant, or both.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::mpsc,
    time::{Instant, sleep_until},
};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{KIB, Port, RUNTIME, block_on};

/// A sender may be this far ahead of the link, so that a late timer leaves no gap.
const QUEUE_TIME: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
pub struct Quality {
    /// For each direction. All connections share it.
    pub bits_per_second: u32,
    pub round_trip: Duration,
}

pub struct Wire {
    pub port: Port,
    _running: DropGuard,
}

impl Wire {
    pub fn to(target: &Port, quality: Quality) -> Self {
        let (port, target) = (Port::reserve(), target.address());
        let listener = block_on(TcpListener::bind(port.address())).unwrap();
        let directions = Arc::new([(); 2].map(|()| Direction {
            quality,
            free_at: Instant::now().into(),
        }));
        let stop = CancellationToken::new();
        let _running = stop.clone().drop_guard();
        RUNTIME.spawn(stop.clone().run_until_cancelled_owned(async move {
            while let Ok((near, _)) = listener.accept().await {
                let relay = relay(near, target, directions.clone());
                tokio::spawn(stop.clone().run_until_cancelled_owned(relay));
            }
        }));
        Self { port, _running }
    }
}

async fn relay(near: TcpStream, target: SocketAddr, directions: Arc<[Direction; 2]>) -> Option<()> {
    let far = TcpStream::connect(target).await.ok()?;
    near.set_nodelay(true).and(far.set_nodelay(true)).ok()?;
    let ((from_near, to_near), (from_far, to_far)) = (near.into_split(), far.into_split());
    let [out, back] = &*directions;
    tokio::join!(out.carry(from_near, to_far), back.carry(from_far, to_near));
    Some(())
}

struct Direction {
    quality: Quality,
    /// When the bytes that have been sent so far will have left.
    free_at: Mutex<Instant>,
}

impl Direction {
    async fn carry(&self, mut from: OwnedReadHalf, mut to: OwnedWriteHalf) {
        let (sender, mut on_the_way) = mpsc::unbounded_channel();
        let send = async move {
            let rate = self.quality.bits_per_second;
            let mut buffer = vec![0; (rate as usize / 1000).clamp(4 * KIB, 256 * KIB)];
            while let Ok(len @ 1..) = from.read(&mut buffer).await {
                let sent = self.reserve(Duration::from_secs(8 * len as u64) / rate);
                let arrival = sent + self.quality.round_trip / 2;
                if sender.send((arrival, buffer[..len].to_vec())).is_err() {
                    return;
                }
                wait_for_time(sent - QUEUE_TIME).await;
            }
        };
        let deliver = async move {
            while let Some((arrival, bytes)) = on_the_way.recv().await {
                wait_for_time(arrival).await;
                if to.write_all(&bytes).await.is_err() {
                    return;
                }
            }
        };
        tokio::join!(send, deliver);
    }

    /// Takes the link's next free stretch of time, and returns its end.
    fn reserve(&self, time: Duration) -> Instant {
        let mut free_at = self.free_at.lock().unwrap();
        *free_at = Instant::now().max(*free_at) + time;
        *free_at
    }
}

/// Even a timer that is due would take a millisecond.
async fn wait_for_time(time: Instant) {
    if time > Instant::now() {
        sleep_until(time).await;
    }
}
