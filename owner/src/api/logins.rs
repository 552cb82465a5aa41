//! Counts failed logins by address, so that an API can slow down guessing.

use std::{collections::HashMap, net::IpAddr, time::Instant};

use keyroll_proto::limits::FAILED_LOGIN_WINDOW;
use parking_lot::Mutex;

const MAX_ADDRESSES_TRACKED: usize = 4096;

/// A valid credential always passes, so that nobody can lock out those who share their address.
#[derive(Default)]
pub struct FailedLogins(Mutex<HashMap<IpAddr, (Instant, u32)>>);

impl FailedLogins {
    /// Adds a failure, and returns how many the address has had in its window.
    pub fn count(&self, address: IpAddr) -> u32 {
        let mut failures = self.0.lock();
        failures.retain(|_, (since, _)| since.elapsed() < FAILED_LOGIN_WINDOW);
        if failures.len() >= MAX_ADDRESSES_TRACKED && !failures.contains_key(&address) {
            return u32::MAX;
        }
        let (_, count) = failures.entry(address).or_insert((Instant::now(), 0));
        *count = count.saturating_add(1);
        *count
    }
}
