//! How long a request waits for a host that fails. Nothing else in a request pauses and tries again.
//!
//! One loop, [`repeat`], serves two rules, each with a deadline that starts at the first failure:
//!
//! - [`briefly`]: every call gets a few attempts, within `HOST_RETRY_TIMEOUT`.
//! - [`Outages::wait_out`]: a step of work that is under way is repeated for the whole outage,
//!   up to `--host-patience`.
//!
//! A deadline never cuts off an attempt, which ends when it stalls. Within an attempt, the other
//! hosts and the other identity are tried without a pause.

use std::time::Duration;

use keyroll_proto::{
    limits::{HOST_RETRY_PAUSE, HOST_RETRY_TIMEOUT},
    problem::Code,
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::{HostError, Result};
use crate::failure::Failure;

const OUTAGE_PAUSE: Duration = Duration::from_millis(250);
/// A disk that has not read a block for this long is not waited for any longer.
const UNREADABLE_TIMEOUT: Duration = Duration::from_secs(4);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(10);

/// Whether to wait for a host that is away.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retry {
    /// Nothing is lost by asking again later, so the caller hears of it at once.
    Never,
    /// Work is under way, and would have to start again.
    UntilTimeout,
}

/// `next_pause` is given each error and the time since the first. It returns `None` to give up.
async fn repeat<T, E, F: Future<Output = Result<T, E>>>(
    mut attempt: impl FnMut() -> F,
    mut next_pause: impl FnMut(&E, Duration) -> Option<Duration>,
) -> Result<T, E> {
    let mut first_failure = None;
    loop {
        let pause = match attempt().await {
            Ok(value) => return Ok(value),
            Err(error) => {
                let waited = first_failure.get_or_insert_with(Instant::now).elapsed();
                next_pause(&error, waited).ok_or(error)?
            }
        };
        sleep(pause).await;
    }
}

pub(super) async fn briefly<T, F: Future<Output = Result<T>>>(
    max_attempts: u32,
    attempt: impl FnMut() -> F,
) -> Result<T> {
    let mut attempts = 1..max_attempts;
    let next_pause = |error: &HostError, waited| {
        let pause = HOST_RETRY_PAUSE * 3_u32.pow(attempts.next()? - 1);
        (error.is_retryable() && waited + pause <= HOST_RETRY_TIMEOUT).then_some(pause)
    };
    repeat(attempt, next_pause).await
}

/// What the requests that wait for one host share.
pub struct Outages {
    timeout: Duration,
    /// When a wait for an unreadable block last ran out. The next blocks are not waited for in turn.
    gave_up_reading: Mutex<Option<Instant>>,
    said_waiting: Mutex<Option<Instant>>,
}

impl Outages {
    pub fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            gave_up_reading: Mutex::default(),
            said_waiting: Mutex::default(),
        }
    }

    pub async fn wait_out<T, E: Failure, F: Future<Output = Result<T, E>>>(
        &self,
        retry: Retry,
        attempt: impl FnMut() -> F,
    ) -> Result<T, E> {
        let next_pause = |error: &E, waited| {
            let waits = retry == Retry::UntilTimeout && error.is_outage() && waited < self.timeout;
            if !waits || (error.code() == Code::Unreadable && self.gives_up_reading(waited)) {
                return None;
            }
            self.say_waiting(error);
            Some(OUTAGE_PAUSE)
        };
        repeat(attempt, next_pause).await
    }

    /// Many calls wait out one outage, and share a line in the log.
    fn say_waiting(&self, error: &impl Failure) {
        let mut last = self.said_waiting.lock();
        if last.is_none_or(|last| last.elapsed() >= BETWEEN_WARNINGS) {
            *last = Some(Instant::now());
            tracing::warn!("waiting for the host: {error}");
        }
    }

    fn gives_up_reading(&self, waited: Duration) -> bool {
        let mut last = self.gave_up_reading.lock();
        let gives_up = waited >= UNREADABLE_TIMEOUT
            || last.is_some_and(|at| at.elapsed() < UNREADABLE_TIMEOUT);
        if gives_up {
            *last = Some(Instant::now());
        }
        gives_up
    }
}
