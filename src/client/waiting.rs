//! Decides which failures are worth another attempt and for how long, and tells the user of a wait.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use keyroll_proto::{
    owner_api::READY,
    problem::{Code, Problem},
};
use reqwest::{Method, Response, header::RETRY_AFTER};
use tokio::time::{sleep, timeout};

use super::{Client, Error, error::SILENCE_LIMIT};
use crate::terminal::{output, units::duration};

/// The wait when nothing shows yet that the store works, and for a proxy that turns requests away.
const SHORT_WAIT: Duration = Duration::from_secs(5);
/// How long a command that transfers nothing waits for a busy owner.
const BUSY_WAIT: Duration = Duration::from_secs(30);
/// A shorter wait is not worth a line.
const NOTICE_AFTER: Duration = Duration::from_secs(2);
const BETWEEN_NOTICES: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// Connections that one request may lose.
const MAX_CUTS: u32 = 8;

/// What the requests of one client know together. They share a link, so one that waits while
/// another moves is not stalled.
pub struct Waiting {
    /// How long to wait for the host. Only a client for transfers has it.
    pub host_patience: Option<Duration>,
    state: Mutex<State>,
}

struct State {
    last_progress: Instant,
    /// From the last `Retry-After`.
    not_before: Instant,
    last_probe: Option<Instant>,
    last_notice: Option<Instant>,
    has_succeeded: bool,
    /// A block stayed unreadable for a whole wait, so that others get no wait of their own.
    gave_up_on_disk: bool,
}

/// The failed attempts at one request.
#[derive(Default)]
pub struct Retry {
    first_failure: Option<Instant>,
    failures: u32,
    cuts: u32,
}

impl Waiting {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            host_patience: None,
            state: Mutex::new(State {
                last_progress: now,
                not_before: now,
                last_probe: None,
                last_notice: None,
                has_succeeded: false,
                gave_up_on_disk: false,
            }),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn has_succeeded(&self) -> bool {
        self.state().has_succeeded
    }

    pub fn note_reply(&self, response: &Response) {
        let mut state = self.state();
        state.has_succeeded |= response.status().is_success();
        let header = response.headers().get(RETRY_AFTER);
        if let Some(seconds) = header.and_then(|value| value.to_str().ok()?.parse().ok()) {
            state.not_before = Instant::now() + Duration::from_secs(seconds).min(SILENCE_LIMIT);
        }
    }

    /// How long after its first failure a request that failed with `error` is still repeated.
    fn patience_for(&self, error: &Error, retry: &mut Retry) -> Duration {
        let state = self.state();
        let Some(host_patience) = self.host_patience else {
            return match error.code() {
                Some(Code::Busy) => BUSY_WAIT,
                _ => Duration::ZERO,
            };
        };
        match (error, error.code()) {
            (_, Some(Code::Busy)) => SILENCE_LIMIT,
            (_, Some(Code::Unreadable)) if state.gave_up_on_disk => Duration::ZERO,
            (_, Some(Code::HostUnavailable | Code::Unreadable)) => match state.has_succeeded {
                true => host_patience,
                false => host_patience.min(SHORT_WAIT),
            },
            (Error::Disconnected { .. }, _) | (_, Some(Code::Timeout)) if retry.cuts < MAX_CUTS => {
                retry.cuts += 1;
                Duration::MAX
            }
            (Error::Foreign { .. }, _) if matches!(error.status(), Some(429 | 503)) => SHORT_WAIT,
            _ => Duration::ZERO,
        }
    }

    fn notice(&self, reason: impl std::fmt::Display) {
        if is_due(&mut self.state().last_notice, BETWEEN_NOTICES) {
            output::note(format_args!("waiting: {reason}"));
        }
    }
}

/// Whether `period` has passed since `last`, which then becomes now.
fn is_due(last: &mut Option<Instant>, period: Duration) -> bool {
    let is_due = last.is_none_or(|last| last.elapsed() >= period);
    if is_due {
        *last = Some(Instant::now());
    }
    is_due
}

impl Client {
    /// Pauses before the next attempt, or returns `error` if there is to be none.
    pub(super) async fn wait_to_retry(&self, retry: &mut Retry, error: Error) -> Result<(), Error> {
        let waited = retry
            .first_failure
            .get_or_insert_with(Instant::now)
            .elapsed();
        if waited >= self.waiting.patience_for(&error, retry) {
            self.waiting.state().gave_up_on_disk |= error.code() == Some(Code::Unreadable);
            return Err(error);
        }
        if waited >= NOTICE_AFTER || error.code() == Some(Code::HostUnavailable) {
            self.waiting.notice(&error);
        }
        let backoff = (FIRST_PAUSE * (1 << retry.failures.min(8))).min(LONGEST_PAUSE);
        retry.failures += 1;
        let not_before = self.waiting.state().not_before;
        let pause = backoff.max(not_before.saturating_duration_since(Instant::now()));
        // Up to a quarter more, so that commands that were refused together come back apart.
        let spread = backoff * u32::from(RandomState::new().hash_one(()) as u8) / 1024;
        sleep(pause + spread).await;
        Ok(())
    }

    /// Waits for `step`, unless no request of this client gets further for [`SILENCE_LIMIT`].
    pub(super) async fn unless_stalled<T>(
        &self,
        step: impl Future<Output = T>,
    ) -> Result<T, Error> {
        tokio::select! {
            biased;
            result = step => {
                self.waiting.state().last_progress = Instant::now();
                Ok(result)
            }
            () = self.watch_for_stall() => Err(Error::Silent(self.place())),
        }
    }

    async fn watch_for_stall(&self) {
        let started = Instant::now();
        // An owner that was told to wait longer for its host must get the time to do so.
        let patience = self.waiting.host_patience;
        let limit = SILENCE_LIMIT.max(patience.unwrap_or_default());
        loop {
            sleep(NOTICE_AFTER / 4).await;
            let idle = started.max(self.waiting.state().last_progress).elapsed();
            if idle >= limit {
                return;
            }
            if idle >= NOTICE_AFTER
                && patience.is_some()
                && is_due(&mut self.waiting.state().last_probe, NOTICE_AFTER)
            {
                Box::pin(self.tell_why_nothing_moves(idle)).await;
            }
        }
    }

    /// The owner holds a transfer in silence while its host is away, but tells whoever asks.
    async fn tell_why_nothing_moves(&self, idle: Duration) {
        match self.why_not_ready().await {
            Some(problem) => self.waiting.notice(problem),
            None if idle >= BETWEEN_NOTICES / 3 => self.waiting.notice(format_args!(
                "nothing has moved for {}",
                duration(idle.as_secs_f64())
            )),
            None => {}
        }
    }

    /// Asks once, and does not count as progress. `None` if the owner is ready or does not say.
    pub(super) async fn why_not_ready(&self) -> Option<Problem> {
        let ask = async {
            let mut response = self.request(Method::GET, READY).send().await.ok()?;
            serde_json::from_slice(&response.chunk().await.ok()??).ok()
        };
        timeout(SHORT_WAIT, ask).await.ok()?
    }
}
