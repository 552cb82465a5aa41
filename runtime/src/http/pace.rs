//! Measures how a client keeps up, and picks the slow clients that must give way to others.
//!
//! Being slow is no offence. It only matters while another client waits for a connection or for
//! memory that a slow one holds.

use std::time::Duration;

use keyroll_proto::limits::STEADY_PACE_LEN;
use tokio::time::Instant;

/// What has happened since a client last moved [`STEADY_PACE_LEN`] bytes. The time that the server
/// itself takes does not count.
#[derive(Clone, Copy, Default)]
pub(super) struct Pace {
    moved: usize,
    waited: Duration,
    waiting_since: Option<Instant>,
}

impl Pace {
    pub fn set_waiting(&mut self, is_waiting: bool, now: Instant) {
        self.waited = self.waited_until(now);
        self.waiting_since = is_waiting.then_some(now);
    }

    pub fn note_moved(&mut self, len: usize) {
        self.moved += len;
        if self.moved >= STEADY_PACE_LEN {
            self.restart();
        }
    }

    pub fn restart(&mut self) {
        *self = Self {
            waiting_since: self.waiting_since.map(|_| Instant::now()),
            ..Self::default()
        };
    }

    fn waited_until(&self, now: Instant) -> Duration {
        let current = self.waiting_since.map(|since| now - since);
        self.waited + current.unwrap_or_default()
    }

    /// Bytes a second, if the server is waiting for this client and has waited for `grace` in all.
    pub fn rate_if_slow(&self, grace: Duration, now: Instant) -> Option<u64> {
        let waited = self.waited_until(now);
        let is_slow = self.waiting_since.is_some() && waited >= grace;
        is_slow.then(|| (self.moved as f64 / waited.as_secs_f64()) as u64)
    }
}

/// A request with a part of something that is limited.
pub(super) struct Holder<T> {
    pub id: T,
    pub amount: usize,
    /// See [`Pace::rate_if_slow`].
    pub slow_rate: Option<u64>,
}

/// The holders that may be cut off, slowest first.
///
/// The oldest ones keep up to half of `capacity` however slow they are. Otherwise a crowd of honest
/// clients on slow links would cut each other off for ever, and none would finish.
pub(super) fn slowest_first<T>(
    oldest_first: impl IntoIterator<Item = Holder<T>>,
    capacity: usize,
) -> Vec<Holder<T>> {
    let mut held = 0;
    let unprotected = oldest_first.into_iter().skip_while(|holder| {
        held += holder.amount;
        held <= capacity / 2
    });
    let mut slow: Vec<_> = unprotected.filter(|it| it.slow_rate.is_some()).collect();
    slow.sort_by_key(|holder| holder.slow_rate);
    slow
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn only_the_time_spent_waiting_for_a_client_makes_it_slow() {
        let (mut pace, start) = (Pace::default(), Instant::now());
        let at = |tenths| start + SECOND * tenths / 10;
        pace.set_waiting(true, at(0));
        pace.set_waiting(false, at(6));
        pace.note_moved(1000);
        pace.set_waiting(true, at(100));
        assert_eq!(pace.rate_if_slow(SECOND, at(103)), None);
        assert_eq!(pace.rate_if_slow(SECOND, at(114)), Some(500));

        pace.set_waiting(false, at(114));
        assert_eq!(pace.rate_if_slow(SECOND, at(200)), None);
        pace.note_moved(STEADY_PACE_LEN);
        pace.set_waiting(true, at(200));
        assert_eq!(pace.rate_if_slow(SECOND, at(209)), None);
    }

    #[test]
    fn the_oldest_half_and_those_that_keep_up_are_spared() {
        let rates = [Some(0), Some(0), Some(9), None, Some(1)];
        let holders = rates.into_iter().enumerate().map(|(id, slow_rate)| Holder {
            id,
            amount: 2,
            slow_rate,
        });
        let victims = slowest_first(holders, 10);
        assert_eq!(Vec::from_iter(victims.iter().map(|it| it.id)), [4, 2]);
    }
}
