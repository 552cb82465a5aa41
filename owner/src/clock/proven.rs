//! The rules by which proven time follows the wall clock. All lengths of time are in milliseconds.

use keyroll_proto::clock::ClockState;
use serde::{Deserialize, Serialize};

use super::timestamp::Timestamp;

const MINUTE: u64 = 60_000;
/// A wall clock that is no further ahead than this is believed.
pub const CATCH_UP_AT_ONCE: u64 = 5 * MINUTE;
/// One that is no further ahead than this is believed once it has been steady for [`WAIT`].
const CATCH_UP_AFTER_WAIT: u64 = 7 * 24 * 60 * MINUTE;
const WAIT: u64 = 60 * MINUTE;
/// The two clocks are not read at one instant, and a time server makes small corrections.
const JITTER: u64 = 2000;

/// A time that has surely been reached, and what is known of the wall clock. It is stored as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProvenTime {
    pub proven: Timestamp,
    /// The wall clock at the same moment.
    pub wall: Timestamp,
    /// How long the owner has run while the wall clock was ahead and steady.
    waited: u64,
}

impl ProvenTime {
    pub fn at(time: Timestamp) -> Self {
        Self {
            proven: time,
            wall: time,
            waited: 0,
        }
    }

    /// Moves on to a moment at which the wall clock says `wall`, after the owner has run for `ran`.
    ///
    /// Catching up at once spends `slack`, and running earns it back. So a wall clock that races
    /// ahead in small steps is not followed either.
    pub fn advance(&mut self, wall: Timestamp, ran: u64, slack: &mut u64) {
        let expected = self.wall.0.saturating_add(ran);
        let went_back = wall.0.saturating_add(JITTER) < expected;
        // Downtime looks like a jump, but comes with no running time, and must not restart the wait.
        let jumped = ran > 0 && wall.0 > expected.saturating_add(CATCH_UP_AT_ONCE);
        let was_waiting = self.state() == ClockState::Waiting;
        self.proven.0 = self.proven.0.saturating_add(ran);
        self.wall = wall;
        *slack = slack.saturating_add(ran).min(CATCH_UP_AT_ONCE);

        let is_steady = was_waiting && !went_back && !jumped;
        self.waited = match self.state() {
            ClockState::Waiting if is_steady => self.waited.saturating_add(ran),
            _ => 0,
        };
        if self.waited >= WAIT {
            *self = Self::at(wall);
        } else if self.state() == ClockState::Trusted {
            let step = self.lead().min(*slack);
            self.proven.0 += step;
            *slack -= step;
        }
    }

    pub fn state(&self) -> ClockState {
        match self.lead() {
            _ if self.proven.0.saturating_sub(self.wall.0) > CATCH_UP_AT_ONCE => ClockState::Behind,
            lead if lead <= CATCH_UP_AT_ONCE => ClockState::Trusted,
            lead if lead <= CATCH_UP_AFTER_WAIT => ClockState::Waiting,
            _ => ClockState::Unconfirmed,
        }
    }

    pub(super) fn wait_left(&self) -> u64 {
        WAIT.saturating_sub(self.waited)
    }

    /// How far the wall clock is ahead.
    fn lead(&self) -> u64 {
        self.wall.0.saturating_sub(self.proven.0)
    }
}

#[cfg(test)]
mod tests {
    use ClockState::*;

    use super::*;

    const START: u64 = 1 << 41;
    const DAY: u64 = 24 * 60 * MINUTE;

    /// An owner, a wall clock that the test sets, and the true time.
    struct Machine {
        time: ProvenTime,
        slack: u64,
        wall: u64,
        truth: u64,
    }

    impl Machine {
        fn new() -> Self {
            Self {
                time: ProvenTime::at(Timestamp(START)),
                slack: CATCH_UP_AT_ONCE,
                wall: START,
                truth: START,
            }
        }

        fn pass(&mut self, passed: u64, ran: u64) -> ClockState {
            (self.wall, self.truth) = (self.wall + passed, self.truth + passed);
            self.time
                .advance(Timestamp(self.wall), ran, &mut self.slack);
            self.time.state()
        }

        fn run(&mut self, minutes: u64) -> ClockState {
            let states = (0..minutes).map(|_| self.pass(MINUTE, MINUTE));
            states.reduce(|_, last| last).unwrap()
        }

        fn restart_after(&mut self, downtime: u64) -> ClockState {
            self.slack = CATCH_UP_AT_ONCE;
            self.pass(downtime, 0)
        }

        fn is_exact(&self) -> bool {
            self.time.proven.0 == self.truth
        }
    }

    #[test]
    fn a_few_minutes_are_caught_up_at_once() {
        let mut machine = Machine::new();
        assert_eq!(machine.restart_after(5 * MINUTE), Trusted);
        assert!(machine.is_exact());
        assert_eq!(machine.restart_after(5 * MINUTE + 1), Waiting);
    }

    #[test]
    fn up_to_a_week_is_caught_up_after_an_hour_summed_over_restarts() {
        let mut machine = Machine::new();
        machine.restart_after(5 * DAY);
        machine.run(30);
        machine.restart_after(2 * DAY);
        assert_eq!(machine.run(29), Waiting);
        assert_eq!(machine.time.proven.0, START + 59 * MINUTE);
        assert_eq!(machine.time.wait_left(), MINUTE);
        assert_eq!(machine.run(1), Trusted);
        assert!(machine.is_exact());
    }

    #[test]
    fn a_clock_that_is_set_during_the_wait_starts_it_again() {
        let changes: [fn(&mut Machine); 3] = [
            |machine| machine.wall -= 10_000,
            |machine| machine.wall += DAY,
            |machine| {
                machine.wall -= 10_000;
                machine.restart_after(0);
            },
        ];
        for change in changes {
            let mut machine = Machine::new();
            machine.restart_after(DAY);
            machine.run(59);
            change(&mut machine);
            assert_eq!(machine.run(59), Waiting);
            assert_eq!(machine.run(2), Trusted);
        }
    }

    #[test]
    fn more_than_a_week_is_never_caught_up_and_leaves_no_trace() {
        let mut machine = Machine::new();
        machine.wall += 7 * DAY + 1;
        assert_eq!(machine.run(30 * 24 * 60), Unconfirmed);
        assert!(machine.is_exact());
        machine.wall = machine.truth;
        assert_eq!(machine.run(1), Trusted);
        assert!(machine.is_exact());
    }

    #[test]
    fn proven_time_goes_on_while_the_clock_is_behind() {
        let mut machine = Machine::new();
        machine.wall = 0;
        assert_eq!(machine.run(90), Behind);
        machine.wall = machine.truth;
        assert_eq!(machine.run(1), Trusted);
        assert!(machine.is_exact());
    }

    #[test]
    fn a_clock_that_races_in_small_steps_is_not_followed() {
        let mut machine = Machine::new();
        for _ in 0..10_000 {
            machine.wall += 4 * MINUTE;
            machine.pass(1000, 1000);
        }
        assert_eq!(machine.time.state(), Unconfirmed);
        assert!(machine.time.proven.0 <= machine.truth + CATCH_UP_AT_ONCE + MINUTE);
    }

    #[test]
    fn no_reading_of_the_clocks_overflows() {
        let ends = [0, 1, u64::MAX - 1, u64::MAX];
        for (start, wall, ran) in ends.iter().flat_map(|&a| {
            let pairs = ends.iter().flat_map(|&b| ends.map(|c| (b, c)));
            pairs.map(move |(b, c)| (a, b, c))
        }) {
            let mut time = ProvenTime::at(Timestamp(start));
            time.advance(Timestamp(wall), ran, &mut { CATCH_UP_AT_ONCE });
            assert!(time.proven.0 >= start);
        }
    }
}
