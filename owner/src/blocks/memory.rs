//! Bounds the blocks that all transfers hold together, without letting slow clients keep them.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep},
};

const BLOCKS: usize = 48;
/// Blocks that downloads may lend to their connections, which a stalled client can keep for long.
const LOANS: usize = 8;
/// How long a transfer may keep its room for a client while others wait for room.
const PATIENCE: Duration = Duration::from_millis(500);
/// The patience shrinks with a long queue, so that all in it get room within about this time.
const QUEUE_TIME: Duration = Duration::from_secs(1);
const RECHECK_PAUSE: Duration = Duration::from_millis(50);

/// Room for one block, as plaintext and as ciphertext.
pub type Room = OwnedSemaphorePermit;

pub struct Memory {
    rooms: Arc<Semaphore>,
    loans: Arc<Semaphore>,
    waiting: AtomicUsize,
}

struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Default for Memory {
    fn default() -> Self {
        Self {
            rooms: Arc::new(Semaphore::new(BLOCKS)),
            loans: Arc::new(Semaphore::new(LOANS)),
            waiting: 0.into(),
        }
    }
}

impl Memory {
    /// Bytes that each request may hold with no room, so that small objects never queue.
    pub const FREE_BYTES: usize = 64 << 10;

    pub async fn acquire(&self) -> Room {
        self.waiting.fetch_add(1, Ordering::Relaxed);
        let _waiting = Waiting(&self.waiting);
        self.rooms
            .clone()
            .acquire_owned()
            .await
            .expect("the semaphore is never closed")
    }

    pub fn try_acquire(&self) -> Option<Room> {
        self.rooms.clone().try_acquire_owned().ok()
    }

    /// Room for a block that is handed on whole, instead of being copied piece by piece.
    pub fn try_lend(&self) -> Option<Room> {
        self.loans.clone().try_acquire_owned().ok()
    }

    /// Resolves when room that has been held `since` should be given up.
    pub async fn wanted_back(&self, since: Instant) {
        // It looks before it sleeps, since each byte of a trickle makes its caller start again.
        loop {
            let rounds = self.waiting.load(Ordering::Relaxed).div_ceil(BLOCKS) as u32;
            if rounds > 0 && since.elapsed() >= PATIENCE.min(QUEUE_TIME / rounds) {
                return;
            }
            sleep(RECHECK_PAUSE).await;
        }
    }
}
