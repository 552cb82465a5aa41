//! Time. The wall clock labels records, and only proven time lets anything be destroyed.
//!
//! Date the start of a period with [`Clock::latest`], and end it by [`Clock::earliest`]. Then a
//! wrong wall clock can make the period longer, and never shorter.

mod proven;
mod timestamp;

use keyroll_proto::clock::{ClockState, ClockStatus};
use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};

use self::proven::CATCH_UP_AT_ONCE;
pub use self::{proven::ProvenTime, timestamp::Timestamp};

/// Keeps proven time in step with the machine's clocks. The timekeeper saves it.
pub struct Clock(Mutex<Running>);

struct Running {
    time: ProvenTime,
    /// [`uptime`] when `time` was last advanced.
    uptime: u64,
    /// See [`ProvenTime::advance`].
    slack: u64,
    #[cfg(test)]
    wall_error: i64,
}

/// Milliseconds since the machine started, which nobody can set.
fn uptime() -> u64 {
    #[cfg(target_os = "linux")]
    let time = clock_gettime(ClockId::Boottime);
    #[cfg(not(target_os = "linux"))]
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec.unsigned_abs() * 1000 + time.tv_nsec.unsigned_abs() / 1_000_000
}

impl Clock {
    /// Goes on from `time`. What has passed since then is not proven.
    pub fn resume(mut time: ProvenTime) -> Self {
        let mut slack = CATCH_UP_AT_ONCE;
        time.advance(Timestamp::now(), 0, &mut slack);
        Self(Mutex::new(Running {
            time,
            uptime: uptime(),
            slack,
            #[cfg(test)]
            wall_error: 0,
        }))
    }

    pub fn read(&self) -> ProvenTime {
        let running = &mut *self.0.lock();
        let (wall, uptime) = (Timestamp::now(), uptime());
        #[cfg(test)]
        let wall = Timestamp(wall.0.saturating_add_signed(running.wall_error));
        let ran = uptime.saturating_sub(std::mem::replace(&mut running.uptime, uptime));
        running.time.advance(wall, ran, &mut running.slack);
        running.time
    }

    /// It is at least this late. Whatever is destroyed at a date goes by this.
    pub fn earliest(&self) -> Timestamp {
        let time = self.read();
        time.proven.min(time.wall)
    }

    /// It may be this late. A period that ends in destruction starts from this.
    pub fn latest(&self) -> Timestamp {
        let time = self.read();
        time.proven.max(time.wall)
    }

    /// Takes an admin's word for the time.
    pub fn set(&self, time: ProvenTime) {
        let mut running = self.0.lock();
        (running.time, running.uptime) = (time, uptime());
    }

    pub fn status(&self) -> ClockStatus {
        let time = self.read();
        let state = time.state();
        let wait = (state == ClockState::Waiting).then(|| time.wait_left().div_ceil(1000));
        ClockStatus {
            state,
            wall: time.wall.rfc3339(),
            proven: time.proven.rfc3339(),
            catches_up_in_seconds: wait,
        }
    }

    /// Makes the wall clock wrong by this much.
    #[cfg(test)]
    pub fn set_wall_error(&self, days: i64) {
        self.0.lock().wall_error = days * 86_400_000;
    }
}
