//! Bounds the memory that requests hold for bodies and replies, without letting slow clients keep it.
//!
//! A handler reserves memory through its request's [`Account`]. When the handler returns, the
//! reservation takes the size of the reply, and it ends when that has been sent.
//!
//! Requests wait for memory in the order of their arrival. While one waits, slow holders are cut
//! off ([`super::pace`]), and the budget counts as jammed for a while. A queue in a jam may be full
//! of more stalled clients, each of which would take a grace period to find out. So the newest
//! request goes first then, and a user whose request was cut off goes last and does not wait long.

use std::{
    collections::{BTreeMap, HashSet},
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use keyroll_proto::{
    limits::{EVICTION_GRACE, MEMORY_TIMEOUT, QUEUE_TIMEOUT},
    problem::Code,
};
use tokio::{
    sync::oneshot,
    time::{Instant, timeout},
};

use super::{
    ApiError,
    pace::{Holder, slowest_first},
    slots::{Slot, lock},
};

/// Bytes that a request may hold without a reservation. The limit on connections bounds these.
pub const FREE_LEN: usize = 32 << 10;
/// Time between looks for a holder to cut off, while requests wait.
const RECHECK_PAUSE: Duration = Duration::from_millis(50);

/// A number of bytes that requests share. Its clones are the same budget.
#[derive(Clone)]
pub struct Budget(Arc<Mutex<Ledger>>);

/// What one request has reserved. Each request has it as an extension.
#[derive(Clone)]
pub struct Account {
    slot: Weak<Slot>,
    reservation: Arc<Mutex<Option<Reservation>>>,
}

/// An entry in a budget's ledger, which is removed when this is dropped.
pub(super) struct Reservation {
    budget: Budget,
    ticket: u64,
}

struct Claim {
    len: usize,
    user: String,
    slot: Weak<Slot>,
}

struct Waiter {
    claim: Claim,
    since: Instant,
    /// Dropping it refuses the request.
    grant: oneshot::Sender<()>,
}

struct Ledger {
    capacity: usize,
    /// The sum over the holders. Replies that outgrow their reservations can take it past the capacity.
    used: usize,
    /// Tickets count up, so both maps are in the order of arrival.
    next_ticket: u64,
    holders: BTreeMap<u64, Claim>,
    waiters: BTreeMap<u64, Waiter>,
    /// The users who were cut off in the current jam. Without a jam it is empty.
    offenders: HashSet<String>,
    last_cut: Instant,
    last_check: Instant,
}

impl Budget {
    pub fn new(capacity: usize) -> Self {
        Self(Arc::new(Mutex::new(Ledger {
            capacity,
            used: 0,
            next_ticket: 0,
            holders: BTreeMap::new(),
            waiters: BTreeMap::new(),
            offenders: HashSet::new(),
            last_cut: Instant::now(),
            last_check: Instant::now(),
        })))
    }

    async fn reserve(&self, claim: Claim) -> Result<Reservation, ApiError> {
        let (grant, mut granted) = oneshot::channel();
        let reservation = Reservation {
            ticket: lock(&self.0).enter(claim, grant),
            budget: self.clone(),
        };
        loop {
            match timeout(RECHECK_PAUSE, &mut granted).await {
                Ok(Ok(())) => return Ok(reservation),
                Ok(Err(_refused)) => break,
                Err(_elapsed) => lock(&self.0).check(),
            }
        }
        let detail = "the daemon's memory is taken by other requests: try again shortly";
        Err(ApiError::new(Code::Busy, detail))
    }
}

impl Account {
    pub(super) fn new(slot: Weak<Slot>) -> Self {
        let reservation = Arc::default();
        Self { slot, reservation }
    }

    /// Makes this request's reservation `len` bytes long. `user` names its credential.
    ///
    /// A request waits only while it holds no more than [`FREE_LEN`], so that no two wait for each
    /// other. Its first larger reservation should therefore be the most that it will need.
    pub async fn reserve(&self, budget: &Budget, user: &str, len: usize) -> Result<(), ApiError> {
        let held = self.take().filter(|held| held.len() > FREE_LEN);
        let reservation = match held {
            Some(held) => held,
            None => {
                let (user, slot) = (user.to_owned(), self.slot.clone());
                budget.reserve(Claim { len, user, slot }).await?
            }
        };
        reservation.resize(len);
        *lock(&self.reservation) = Some(reservation);
        Ok(())
    }

    pub(super) fn take(&self) -> Option<Reservation> {
        lock(&self.reservation).take()
    }
}

impl Reservation {
    fn len(&self) -> usize {
        let ledger = lock(&self.budget.0);
        ledger.holders.get(&self.ticket).map_or(0, |it| it.len)
    }

    pub fn resize(&self, len: usize) {
        let ledger = &mut *lock(&self.budget.0);
        if let Some(claim) = ledger.holders.get_mut(&self.ticket) {
            ledger.used = ledger.used - claim.len + charged(len);
            claim.len = charged(len);
        }
        ledger.grant();
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut ledger = lock(&self.budget.0);
        ledger.waiters.remove(&self.ticket);
        if let Some(claim) = ledger.holders.remove(&self.ticket) {
            ledger.used -= claim.len;
        }
        ledger.grant();
    }
}

fn charged(len: usize) -> usize {
    if len > FREE_LEN { len } else { 0 }
}

impl Ledger {
    fn enter(&mut self, mut claim: Claim, grant: oneshot::Sender<()>) -> u64 {
        let (ticket, since) = (self.next_ticket, Instant::now());
        self.next_ticket += 1;
        // Any request must fit beside the holders that are never cut off.
        claim.len = charged(claim.len).min(self.capacity / 2);
        let waiter = Waiter {
            claim,
            since,
            grant,
        };
        if waiter.claim.len == 0 {
            self.admit(ticket, waiter);
        } else {
            self.waiters.insert(ticket, waiter);
            self.grant();
        }
        ticket
    }

    fn admit(&mut self, ticket: u64, waiter: Waiter) {
        self.used += waiter.claim.len;
        self.holders.insert(ticket, waiter.claim);
        let _ = waiter.grant.send(());
    }

    /// Admits waiters for as long as the next one fits.
    fn grant(&mut self) {
        if self.last_cut.elapsed() >= QUEUE_TIMEOUT {
            self.offenders.clear();
        }
        while let Some((&ticket, next)) = self.next_waiter()
            && self.used + next.claim.len <= self.capacity
            && let Some(waiter) = self.waiters.remove(&ticket)
        {
            self.admit(ticket, waiter);
        }
    }

    fn next_waiter(&self) -> Option<(&u64, &Waiter)> {
        if self.offenders.is_empty() {
            return self.waiters.first_key_value();
        }
        let mut newest_first = self.waiters.iter().rev();
        let blameless = newest_first.find(|(_, it)| !self.offenders.contains(&it.claim.user));
        blameless.or(self.waiters.last_key_value())
    }

    /// Cuts off slow holders for those who wait, and refuses those who have waited too long.
    fn check(&mut self) {
        if self.last_check.elapsed() < RECHECK_PAUSE / 2 {
            return;
        }
        self.last_check = Instant::now();
        let offenders = &self.offenders;
        self.waiters.retain(|_, waiter| {
            let is_offender = offenders.contains(&waiter.claim.user);
            let patience = if is_offender {
                QUEUE_TIMEOUT
            } else {
                MEMORY_TIMEOUT
            };
            waiter.since.elapsed() < patience
        });
        self.grant();
        self.cut_slow_holders();
    }

    fn cut_slow_holders(&mut self) {
        // A holder that has been cut off already is about to give its memory back.
        let holders = self.holders.values().filter_map(|claim| {
            let slot = claim.slot.upgrade().filter(|slot| !slot.cut.is_cancelled());
            let slot = slot.filter(|_| claim.len > 0)?;
            Some(Holder {
                amount: claim.len,
                slow_rate: slot.rate_if_slow(EVICTION_GRACE),
                id: (slot, &claim.user),
            })
        });
        let holders: Vec<_> = holders.collect();
        let held: usize = holders.iter().map(|holder| holder.amount).sum();
        let wanted: usize = self.waiters.values().map(|it| it.claim.len).sum();
        let mut lacking = (held + wanted).saturating_sub(self.capacity);
        for victim in slowest_first(holders, self.capacity) {
            if lacking == 0 || wanted == 0 {
                break;
            }
            lacking = lacking.saturating_sub(victim.amount);
            let (slot, user) = victim.id;
            tracing::info!(user, "cutting off a slow client: others need its memory");
            slot.cut.cancel();
            self.offenders.insert(user.clone());
            self.last_cut = Instant::now();
        }
    }
}
