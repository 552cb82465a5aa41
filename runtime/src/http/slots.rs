//! What each of a listener's connections is doing, and since when.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{sync::Notify, time::Instant};
use tokio_util::sync::CancellationToken;

use super::{Limits, pace::Pace};

/// A listener whose connections take fewer steps than this in one grace period is jammed.
const MIN_STEPS: usize = 16;

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What the connections of one listener and the task that admits them tell each other.
#[derive(Default)]
pub(super) struct Traffic {
    /// A newcomer is waiting for a slot.
    crowded: AtomicBool,
    freed: Notify,
    /// The times of the latest steps. A step is a ClientHello, a finished handshake or a request.
    steps: Mutex<VecDeque<Instant>>,
}

impl Traffic {
    pub fn set_crowded(&self, crowded: bool) {
        self.crowded.store(crowded, Relaxed);
    }

    pub async fn slot_freed(&self) {
        self.freed.notified().await;
    }

    pub fn is_jammed(&self, period: Duration) -> bool {
        let steps = lock(&self.steps);
        steps.len() < MIN_STEPS || steps[0].elapsed() >= period
    }

    fn note_step(&self) {
        let mut steps = lock(&self.steps);
        if steps.len() == MIN_STEPS {
            steps.pop_front();
        }
        steps.push_back(Instant::now());
    }
}

#[derive(Clone, Copy)]
enum Phase {
    Handshake {
        since: Instant,
    },
    /// Before a request, or closing.
    Idle {
        since: Instant,
    },
    /// A request's first bytes have come.
    Headers {
        idle_since: Instant,
        begun: Instant,
    },
    /// A handler runs, or its response is being sent.
    InFlight,
}

#[derive(Clone, Copy)]
struct Activity {
    phase: Phase,
    /// Since when the peer has taken none of the bytes that wait for it.
    blocked_since: Option<Instant>,
    /// A request has reached the application, and its response is not yet flushed in full.
    owes_response: bool,
    /// When the latest request came.
    requested: Instant,
    /// A handler is waiting for more of its request's body.
    awaits_body: bool,
    pace: Pace,
}

impl Activity {
    fn note_transfer(&mut self, len: usize) {
        let is_waiting = self.awaits_body || self.blocked_since.is_some();
        self.pace.set_waiting(is_waiting, Instant::now());
        self.pace.note_moved(len);
    }
}

/// One connection's place. It stays taken while a handler runs, even if the client has left.
pub(super) struct Slot {
    activity: Mutex<Activity>,
    traffic: Arc<Traffic>,
    /// The slot has gone to a newcomer.
    pub evicted: CancellationToken,
    /// The request in flight is too slow to keep what it holds. Its body fails, and its response is
    /// sent only as far as the client takes it at once.
    pub cut: CancellationToken,
}

impl Slot {
    pub fn new(traffic: Arc<Traffic>) -> Self {
        let since = Instant::now();
        Self {
            activity: Mutex::new(Activity {
                phase: Phase::Idle { since },
                blocked_since: None,
                owes_response: false,
                requested: since,
                awaits_body: false,
                pace: Pace::default(),
            }),
            traffic,
            evicted: CancellationToken::new(),
            cut: CancellationToken::new(),
        }
    }

    fn activity(&self) -> MutexGuard<'_, Activity> {
        lock(&self.activity)
    }

    pub fn begin_handshake(&self) {
        let since = Instant::now();
        self.activity().phase = Phase::Handshake { since };
    }

    pub fn note_client_hello(&self) {
        self.begin_handshake();
        self.traffic.note_step();
    }

    pub fn finish_handshake(&self) {
        let since = Instant::now();
        self.activity().phase = Phase::Idle { since };
        self.traffic.note_step();
    }

    pub fn note_read(&self) {
        let mut activity = self.activity();
        if let Phase::Idle { since } = activity.phase {
            activity.phase = Phase::Headers {
                idle_since: since,
                begun: Instant::now(),
            };
        }
    }

    pub fn note_write(&self, blocked: bool, len: usize) {
        let mut activity = self.activity();
        let earlier = activity.blocked_since;
        activity.blocked_since = blocked.then(|| earlier.unwrap_or_else(Instant::now));
        activity.note_transfer(len);
    }

    pub fn note_body(&self, is_awaited: bool, len: usize) {
        let mut activity = self.activity();
        activity.awaits_body = is_awaited;
        activity.note_transfer(len);
    }

    /// A request and its response are judged apart, unless an earlier response is still unread.
    fn restart_pace(&self) {
        let mut activity = self.activity();
        if activity.blocked_since.is_none() {
            activity.pace.restart();
        }
    }

    pub fn rate_if_slow(&self, grace: Duration) -> Option<u64> {
        self.activity().pace.rate_if_slow(grace, Instant::now())
    }

    pub fn requested(&self) -> Instant {
        self.activity().requested
    }

    pub fn is_blocked(&self) -> bool {
        self.activity().blocked_since.is_some()
    }

    pub fn note_flushed(&self) {
        let mut activity = self.activity();
        activity.owes_response &= matches!(activity.phase, Phase::InFlight);
    }

    pub fn begin_request(self: &Arc<Self>) -> InFlight {
        self.traffic.note_step();
        self.restart_pace();
        let mut activity = self.activity();
        activity.requested = Instant::now();
        (activity.phase, activity.owes_response) = (Phase::InFlight, true);
        InFlight(self.clone())
    }

    pub fn owes_response(&self) -> bool {
        self.activity().owes_response
    }

    pub fn is_in_handshake(&self) -> bool {
        matches!(self.activity().phase, Phase::Handshake { .. })
    }

    pub fn is_in_headers(&self) -> bool {
        matches!(self.activity().phase, Phase::Headers { .. })
    }

    /// `None` while a request is in flight, or the end of its response is still to be sent.
    pub fn idle_since(&self) -> Option<Instant> {
        let activity = *self.activity();
        match activity.phase {
            _ if activity.blocked_since.is_some() => None,
            Phase::Handshake { since } | Phase::Idle { since } => Some(since),
            Phase::Headers { idle_since, .. } => Some(idle_since),
            Phase::InFlight => None,
        }
    }

    /// When to give up on the peer. A handshake and an upload have time-outs of their own.
    pub fn deadline(&self, limits: &Limits) -> Option<Instant> {
        let activity = *self.activity();
        match (activity.blocked_since, activity.phase) {
            (Some(since), _) | (None, Phase::Idle { since }) => Some(since + limits.idle_timeout),
            (None, Phase::Headers { begun, .. }) => Some(begun + limits.header_timeout),
            (None, Phase::Handshake { .. } | Phase::InFlight) => None,
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.traffic.freed.notify_one();
    }
}

/// Keeps a connection from counting as idle.
pub(super) struct InFlight(Arc<Slot>);

impl InFlight {
    pub fn slot(&self) -> &Arc<Slot> {
        &self.0
    }

    pub fn begin_response(&self) {
        self.0.restart_pace();
    }

    /// Whether a newcomer is waiting for a slot.
    pub fn is_slot_wanted(&self) -> bool {
        self.0.traffic.crowded.load(Relaxed)
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let since = Instant::now();
        self.0.activity().phase = Phase::Idle { since };
    }
}
