//! Spreads calls over several hosts on one bucket, and passes over those that fail.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use hyper::http::{HeaderValue, Method};
use keyroll_proto::{
    host_api::{self, ANY_BUCKET, BUCKET_HEADER},
    limits::HOST_CHECK_PAUSE,
    problem::Code,
};
use tokio::time::{Instant, sleep};

use super::{
    HostError, Result,
    call::{Call, MAX_MESSAGE_LEN, Reply},
    pool::Credentials,
    roster::{Check, Member},
    transport::Transport,
};

/// Whether another host might do better.
fn may_fail_over(error: &HostError) -> bool {
    match error {
        error if error.is_guard_refusal() => false,
        HostError::IdentityRefused { .. }
        | HostError::KitRefused { .. }
        | HostError::Untrusted { .. } => true,
        error => error.code() == Code::HostUnavailable,
    }
}

/// A host that is away says less about the store than one that refuses.
fn more_telling(earlier: Option<HostError>, error: HostError) -> Option<HostError> {
    earlier.filter(|it| !it.is_passing()).or(Some(error))
}

/// Whether a recent health check of `host` got no answer in time. Makes one if there is none.
async fn is_silent(host: Arc<Member>, identity: Credentials) -> bool {
    let mut last_check = host.last_check.lock().await;
    if let Some(check) = last_check.filter(|check| check.ended.elapsed() < HOST_CHECK_PAUSE) {
        return check.timed_out;
    }
    let check = Call::health_check("/healthz");
    let answer = host.link.attempt(&identity, &check, None).await;
    let (ended, timed_out) = (
        Instant::now(),
        answer.is_err_and(|error| error.is_timeout()),
    );
    *last_check = Some(Check { ended, timed_out });
    timed_out
}

impl Transport {
    /// One attempt at each host in turn, until one of them gives an answer that stands.
    pub(super) async fn try_hosts(&self, call: &Call, on_failure: &impl Fn()) -> Result<Reply> {
        let bucket = self.common_bucket().await?;
        let (mut tried, mut failure) = (Vec::new(), None);
        while let Some(host) = self.roster.next(&tried) {
            match self.try_host(&host, call, bucket, on_failure).await {
                Err(error) if may_fail_over(&error) || error.is_refusal(Code::Unreadable) => {
                    failure = more_telling(failure, error);
                }
                result => return result,
            }
            tried.push(host);
        }
        Err(failure.unwrap_or_else(|| self.no_host()))
    }

    /// The replies of all hosts that are up, of which there is at least one.
    pub async fn send_to_each(&self, call: &Call) -> Result<Vec<Bytes>> {
        let mut replies = Vec::new();
        if let Some(bucket) = self.common_bucket().await? {
            let hosts = self.roster.candidates().into_iter();
            let ask = |host| self.try_host(host, call, Some(bucket), &|| ());
            for result in join_all(hosts.map(ask)).await {
                match result {
                    Err(error) if may_fail_over(&error) => {}
                    result => replies.push(result?.body),
                }
            }
        }
        if replies.is_empty() {
            replies.push(self.send(call, || ()).await?.body);
        }
        Ok(replies)
    }

    /// One attempt at `host`. With several, it is given up once that host fails a health check.
    async fn try_host(
        &self,
        host: &Arc<Member>,
        call: &Call,
        bucket: Option<&HeaderValue>,
        on_failure: &impl Fn(),
    ) -> Result<Reply> {
        let attempt = self.try_identities(host, call, bucket, on_failure);
        if !self.roster.has_several() {
            return attempt.await;
        }
        self.check_those_down(bucket);
        let result = tokio::select! {
            result = attempt => result,
            () = self.until_silent(host) => Err(HostError::unavailable(&host.url, "it has stopped answering")),
        };
        self.note(host, result.as_ref().err());
        result
    }

    fn no_host(&self) -> HostError {
        HostError::unavailable(self.url(), "no host answered")
    }

    fn note(&self, host: &Member, error: Option<&HostError>) {
        match error.filter(|error| may_fail_over(error)) {
            Some(error) if host.mark_down() => tracing::warn!("passing over a host: {error}"),
            Some(_) => {}
            None => host.mark_up(),
        }
    }

    /// A slow call says nothing of its host. An unanswered health check does.
    async fn until_silent(&self, host: &Arc<Member>) {
        loop {
            sleep(HOST_CHECK_PAUSE).await;
            let check = tokio::spawn(is_silent(host.clone(), self.accepted_identity()));
            if check.await.unwrap_or(false) && self.roster.has_other_up(host) {
                return;
            }
        }
    }

    /// In the background, so that no caller waits for a host that is still down.
    fn check_those_down(&self, bucket: Option<&HeaderValue>) {
        for host in self.roster.take_due() {
            let (identity, bucket) = (self.accepted_identity(), bucket.cloned());
            tokio::spawn(async move {
                let check = Call::health_check(host_api::STORE);
                match host.link.attempt(&identity, &check, bucket.as_ref()).await {
                    Ok(_) => {
                        host.mark_up();
                    }
                    Err(_) => drop(host.mark_down()),
                }
            });
        }
    }

    /// With several hosts, the bucket that all which answer agree on. Each call then names it.
    async fn common_bucket(&self) -> Result<Option<&HeaderValue>> {
        if !self.roster.has_several() {
            return Ok(None);
        }
        if let Some(bucket) = self.bucket.get() {
            return Ok(Some(bucket));
        }
        let bucket = self.ask_for_bucket().await?;
        Ok(Some(self.bucket.get_or_init(|| bucket)))
    }

    async fn ask_for_bucket(&self) -> Result<HeaderValue> {
        let call = Call::new(Method::GET, "/healthz", MAX_MESSAGE_LEN).fail_fast();
        let (hosts, any) = (self.roster.all(), HeaderValue::from_static(ANY_BUCKET));
        let ask = |host: &Arc<Member>| {
            let (host, call, any) = (host.clone(), &call, &any);
            async move { self.try_identities(&host, call, Some(any), &|| ()).await }
        };
        let (mut agreed, mut failure) = (None::<(HeaderValue, &str)>, None);
        for (host, result) in hosts.iter().zip(join_all(hosts.iter().map(ask)).await) {
            self.note(host, result.as_ref().err());
            let bucket = match result {
                Err(error) if may_fail_over(&error) => {
                    failure = more_telling(failure, error);
                    continue;
                }
                result => result?.headers.remove(BUCKET_HEADER),
            };
            let bucket = bucket.ok_or_else(|| HostError::Fault("it names no bucket".into()))?;
            match &agreed {
                Some((first, url)) if *first != bucket => {
                    return Err(HostError::HostsDiffer((*url).into(), host.url.clone()));
                }
                _ => agreed = Some((bucket, &host.url)),
            }
        }
        let agreed = agreed.map(|(bucket, _)| bucket);
        agreed.ok_or_else(|| failure.unwrap_or_else(|| self.no_host()))
    }
}
