//! How many blocks one transfer keeps in flight: enough to fill the link, and no long queue.

use std::time::Duration;

const FIRST: usize = 4;
const MOST: usize = 40;
/// A round trip is filled at this many blocks a second.
const BLOCKS_PER_SECOND: f64 = 400.0;
/// A block that takes longer than this has waited behind others on a slow link.
const SLOW: Duration = Duration::from_secs(4);

pub struct Window {
    size: usize,
    limit: usize,
}

impl Window {
    /// `base` is what keeps both daemons busy when the host is near.
    pub fn new(base: usize, round_trip: Duration) -> Self {
        let on_the_way = (round_trip.as_secs_f64() * BLOCKS_PER_SECOND) as usize;
        let limit = base.saturating_add(on_the_way).min(MOST);
        Self {
            size: FIRST.min(limit),
            limit,
        }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Learns from the time that one block took.
    pub fn observe(&mut self, took: Duration) {
        if took > SLOW {
            self.size = self.size.div_ceil(2);
        } else if took < SLOW / 2 {
            self.size = self.limit.min(self.size + 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_fills_a_long_link_and_shrinks_on_a_slow_one() {
        let width = |round_trip_ms, took_ms| {
            let mut window = Window::new(6, Duration::from_millis(round_trip_ms));
            (0..100).for_each(|_| window.observe(Duration::from_millis(took_ms)));
            window.size()
        };
        assert_eq!(
            [width(0, 5), width(100, 150), width(100, 10_000)],
            [6, MOST, 1]
        );
    }
}
