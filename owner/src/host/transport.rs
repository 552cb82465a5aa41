//! Sends a call, and offers each identity that the host may know.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use hyper::http::HeaderValue;
use keyroll_proto::{
    ids::Pin,
    tls::{self, HostTrust, Identity},
};
use parking_lot::{Mutex, RwLock};

use super::{
    HostError, Result,
    call::{Call, Reply},
    link::{Caller, Link},
    pool::Credentials,
    retry,
    roster::{Member, Roster},
};

const MAX_HOSTS_SEEN: usize = 64;
/// The host can change its pin between two tries, so each identity gets more than one.
const MAX_IDENTITY_TRIES: usize = 4;

pub struct Transport {
    /// One URL, or several with commas between them.
    url: String,
    pub(super) roster: Roster,
    /// The copy of the store that several hosts must all serve.
    pub(super) bucket: OnceLock<HeaderValue>,
    /// The identities that the host may know.
    identities: RwLock<Arc<[Credentials]>>,
    /// The index of the one that a host took last.
    last_accepted: AtomicUsize,
    hosts_seen: Arc<Mutex<Vec<Pin>>>,
}

impl Transport {
    pub fn new(url: &str, caller: Caller, stall_timeout: Duration) -> Self {
        Self {
            url: url.to_owned(),
            roster: Roster::new(url, |url| Link::new(url, caller, stall_timeout)),
            bucket: OnceLock::new(),
            identities: RwLock::default(),
            last_accepted: 0.into(),
            hosts_seen: Arc::default(),
        }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    pub fn hosts_seen(&self) -> Vec<Pin> {
        self.hosts_seen.lock().clone()
    }

    pub fn use_identities(&self, identities: &[(&Identity, &HostTrust)]) -> Result<()> {
        if identities.is_empty() {
            return Err(HostError::Tls("there is no identity to offer".into()));
        }
        let credentials = identities
            .iter()
            .map(|(identity, trust)| self.credentials(identity, trust));
        *self.identities.write() = credentials.collect::<Result<_>>()?;
        Ok(())
    }

    fn credentials(&self, identity: &Identity, trust: &HostTrust) -> Result<Credentials> {
        let seen = self.hosts_seen.clone();
        let config = tls::host_client(identity, trust, move |host| {
            let mut seen = seen.lock();
            if !seen.contains(&host) && seen.len() < MAX_HOSTS_SEEN {
                seen.push(host);
            }
        })?;
        Ok(config.into())
    }

    /// The identity that a host took last.
    pub(super) fn accepted_identity(&self) -> Credentials {
        let identities = self.identities.read();
        identities[self.last_accepted.load(Ordering::Relaxed) % identities.len()].clone()
    }

    /// Retries only briefly. Whether to wait out a longer outage is the caller's choice.
    ///
    /// `on_failure` is told of each attempt that did not succeed, and so may yet take effect.
    pub async fn send(&self, call: &Call, on_failure: impl Fn()) -> Result<Reply> {
        retry::briefly(call.max_attempts, || self.try_hosts(call, &on_failure)).await
    }

    /// One attempt at one host, with each identity that it may know.
    pub(super) async fn try_identities(
        &self,
        host: &Member,
        call: &Call,
        bucket: Option<&HeaderValue>,
        on_failure: &impl Fn(),
    ) -> Result<Reply> {
        // Its own count, so that other calls cannot hand this one the same identity each time.
        let first = self.last_accepted.load(Ordering::Relaxed);
        let (mut tries, mut broken) = (0, None);
        loop {
            let identities = self.identities.read().clone();
            let index = (first + tries) % identities.len();
            // An attempt that is cancelled on its way counts as failed too.
            let mut report = OnDrop(Some(on_failure));
            let error = match host.link.attempt(&identities[index], call, bucket).await {
                Ok(reply) => {
                    report.0.take();
                    self.last_accepted.store(index, Ordering::Relaxed);
                    return Ok(reply);
                }
                Err(error) => error,
            };
            tries += 1;
            let choice = identities.len() > 1 || !Arc::ptr_eq(&identities, &self.identities.read());
            // A refused handshake can also look like a broken connection.
            let maybe_refused = match error {
                HostError::IdentityRefused { .. } => true,
                HostError::Unavailable { .. } => !error.is_timeout(),
                _ => false,
            };
            let is_refused = matches!(error, HostError::IdentityRefused { .. });
            if !(choice && maybe_refused && tries < MAX_IDENTITY_TRIES) {
                // The identity that the host knows may be the one that did not get through.
                return Err(broken.filter(|_| is_refused).unwrap_or(error));
            }
            if !is_refused {
                broken = Some(error);
            }
        }
    }
}

/// Calls its function when it is dropped, unless it was disarmed.
struct OnDrop<'a, F: Fn()>(Option<&'a F>);

impl<F: Fn()> Drop for OnDrop<'_, F> {
    fn drop(&mut self) {
        self.0.inspect(|report| report());
    }
}
