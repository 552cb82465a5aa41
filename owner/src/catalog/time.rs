//! The durable copy of proven time, and the dates from which a catalog without one starts.

use std::ops::Bound::Unbounded;

use super::{
    error::Result,
    schema::*,
    table::{Change, Readable, View},
};
use crate::clock::{ProvenTime, Timestamp};

/// The bundle's proven time lags by no more than this, so that a recovery seldom needs a confirmation.
const BUNDLE_LAG_SECONDS: u64 = 86_400;

impl<T: Readable> View<T> {
    pub fn proven_time(&self) -> Result<Option<ProvenTime>> {
        Ok(self.get(TIME, &())?.map(|record| record.time))
    }

    /// The last date at which an object or an upload was written.
    pub fn last_write(&self) -> Result<Option<Timestamp>> {
        let stored = self.counters()?.latest_date;
        let mut last = (stored > 0).then_some(Timestamp(stored));
        for row in self.scan(UPLOADS, Unbounded)? {
            last = last.max(Some(row?.1.touched));
        }
        Ok(last)
    }
}

impl Change<'_> {
    /// Notes that the bundle is out of date, if proven time has gone back or far ahead.
    pub fn save_proven_time(&mut self, time: ProvenTime) -> Result<()> {
        let old = self.get(TIME, &())?;
        let mut bundled = old.map_or(time.proven, |old| old.bundled);
        let went_back = old.is_some_and(|old| time.proven < old.time.proven);
        if went_back || time.proven > bundled.plus_seconds(BUNDLE_LAG_SECONDS) {
            bundled = time.proven;
            self.outdate_bundle()?;
        }
        self.put(TIME, &(), &TimeRecord { time, bundled })
    }
}
