//! Decides who gets one of a listener's slots when there are more clients than slots.
//!
//! A newcomer to a full listener waits, and those behind it wait in the kernel's backlog. Slots
//! come free in two ways:
//!
//! - While someone waits, each response closes its connection.
//! - A connection that has kept the server waiting is evicted. Honest clients are slow too when
//!   their machine is overloaded, so this happens early only if the listener is jammed: hardly any
//!   of its connections are getting anywhere.
//!
//! If requests in flight fill the listener, the slowest client among them is cut off, as
//! [`super::pace`] decides. If none is slow and the queue has stood for a while, newcomers are told
//! that the daemon is busy.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use tokio::time::{Instant, timeout};

use super::{
    Limits,
    pace::{Holder, slowest_first},
    slots::{Slot, Traffic},
};

/// Connections past the limit that may be on their way to a 503 at one time.
const MAX_REFUSALS: usize = 64;
/// Time between a waiting newcomer's looks for a connection to evict.
const RECHECK_PAUSE: Duration = Duration::from_millis(50);
/// After this many times the eviction grace, an idle connection gives way without a jam.
const LONG_IDLE_GRACES: u32 = 5;

pub(super) enum Admitted {
    /// `others` is the number of connections that were open already.
    Served { slot: Arc<Slot>, others: usize },
    /// Its request is to be answered with a 503.
    Refused(Arc<Slot>),
}

pub(super) struct Admission {
    served: Slots,
    refused: Slots,
    queue_timeout: Duration,
    /// Since when there has always been a newcomer waiting.
    queue_since: Option<Instant>,
}

impl Admission {
    pub fn new(limits: &Limits) -> Self {
        Self {
            served: Slots::new(limits.connections, limits.eviction_grace),
            refused: Slots::new(MAX_REFUSALS, limits.eviction_grace),
            queue_timeout: limits.queue_timeout,
            queue_since: None,
        }
    }

    pub fn note_empty_backlog(&mut self) {
        self.queue_since = None;
        self.served.traffic.set_crowded(false);
    }

    /// Waits until there is a place for one more connection.
    pub async fn admit(&mut self) -> Admitted {
        loop {
            if let Some(slot) = self.served.take() {
                let others = self.served.taken.len() - 1;
                return Admitted::Served { slot, others };
            }
            self.served.traffic.set_crowded(true);
            let queued = self.queue_since.get_or_insert_with(Instant::now).elapsed();
            if queued >= self.queue_timeout
                && self.served.are_mostly_at_work()
                && let Some(slot) = self.refused.take()
            {
                return Admitted::Refused(slot);
            }
            let freed = async {
                tokio::select! {
                    () = self.served.traffic.slot_freed() => {}
                    () = self.refused.traffic.slot_freed() => {}
                }
            };
            let _ = timeout(RECHECK_PAUSE, freed).await;
        }
    }

    /// Frees a descriptor, if a connection can be evicted.
    pub fn make_room(&mut self) {
        self.served.traffic.set_crowded(true);
        self.served.evict_one();
    }
}

struct Slots {
    capacity: usize,
    grace: Duration,
    taken: Vec<Weak<Slot>>,
    traffic: Arc<Traffic>,
    /// Those who had been idle for the grace period by then stay evictable after the jam has ended.
    last_jam: Option<Instant>,
}

impl Slots {
    fn new(capacity: usize, grace: Duration) -> Self {
        Self {
            capacity,
            grace,
            taken: Vec::new(),
            traffic: Arc::default(),
            last_jam: None,
        }
    }

    /// A free slot, or else that of a connection which can be evicted.
    fn take(&mut self) -> Option<Arc<Slot>> {
        self.taken.retain(|slot| slot.strong_count() > 0);
        if self.taken.len() >= self.capacity {
            self.evict_one().or_else(|| self.cut_one())?;
        }
        let slot = Arc::new(Slot::new(self.traffic.clone()));
        self.taken.push(Arc::downgrade(&slot));
        Some(slot)
    }

    /// Whether requests in flight hold at least three quarters of the slots that are taken.
    fn are_mostly_at_work(&self) -> bool {
        let slots = self.taken.iter().filter_map(Weak::upgrade);
        let idle = slots.filter(|slot| slot.idle_since().is_some());
        idle.count() <= self.taken.len() / 4
    }

    /// Evicts the connection that has been idle longest, among those that have had their time.
    fn evict_one(&mut self) -> Option<()> {
        if self.traffic.is_jammed(self.grace) {
            self.last_jam = Some(Instant::now());
        }
        // A client in its handshake cannot be told to try again, so a few slow ones are left alone.
        let spare_handshakes = self.are_mostly_at_work();
        let evictable = self.taken.iter().enumerate().filter_map(|(index, slot)| {
            let slot = slot.upgrade()?;
            let since = slot.idle_since()?;
            let caused_jam = self.last_jam.is_some_and(|jam| since + self.grace <= jam);
            let is_due = match slot.is_in_handshake() {
                true => caused_jam && !spare_handshakes,
                false => caused_jam || since.elapsed() >= self.grace * LONG_IDLE_GRACES,
            };
            is_due.then_some((since, index, slot))
        });
        let (_, index, slot) = evictable.min_by_key(|(since, ..)| *since)?;
        slot.evicted.cancel();
        self.taken.swap_remove(index);
        Some(())
    }

    /// Evicts the slowest request, unless enough idle connections are about to give way.
    fn cut_one(&mut self) -> Option<()> {
        if !self.are_mostly_at_work() {
            return None;
        }
        let slots = self.taken.iter().enumerate();
        let mut at_work: Vec<_> = slots
            .filter_map(|(index, slot)| Some((index, slot.upgrade()?)))
            .filter(|(_, slot)| slot.idle_since().is_none())
            .collect();
        at_work.sort_by_cached_key(|(_, slot)| slot.requested());
        let holders = at_work.into_iter().map(|(index, slot)| Holder {
            amount: 1,
            slow_rate: slot.rate_if_slow(self.grace),
            id: (index, slot),
        });
        let (index, slot) = slowest_first(holders, self.capacity).into_iter().next()?.id;
        tracing::info!("cutting off a slow client: others need its connection");
        slot.cut.cancel();
        slot.evicted.cancel();
        self.taken.swap_remove(index);
        Some(())
    }
}
