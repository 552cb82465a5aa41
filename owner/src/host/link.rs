//! One attempt at a call to one host: its turn, its connection, its time-out and its bounded reply.

use std::{error::Error, iter, sync::Arc, time::Duration};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::http::{HeaderValue, Response, Uri};
use keyroll_proto::{
    limits::HOST_CONNECT_TIMEOUT,
    problem::{Code, Problem},
    tls::{self, HandshakeFailure},
};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::{
    HostError, Result,
    call::{Call, Reply},
    lanes::Lanes,
    pool::{Connection, Credentials, Pool},
    quoted,
};
use crate::failure::joined;

const MAX_PROBLEM_LEN: usize = 16 << 10;

/// Whose identity is on offer. A refusal has a different remedy for each.
#[derive(Clone, Copy)]
pub enum Caller {
    Owner,
    Kit,
}

pub struct Link {
    url: String,
    caller: Caller,
    /// Time for which a call may make no progress.
    stall_timeout: Duration,
    lanes: Lanes,
    pool: Pool,
}

impl Link {
    pub fn new(url: &str, caller: Caller, stall_timeout: Duration) -> Self {
        Self {
            url: url.to_owned(),
            caller,
            stall_timeout,
            lanes: Lanes::default(),
            pool: Pool::new(),
        }
    }

    /// Runs in a task of its own, so that a caller who is slow to poll it holds up no other call.
    pub async fn attempt(
        self: &Arc<Self>,
        credentials: &Credentials,
        call: &Call,
        bucket: Option<&HeaderValue>,
    ) -> Result<Reply> {
        let (link, credentials) = (self.clone(), credentials.clone());
        let (call, bucket) = (call.clone(), bucket.cloned());
        let task = tokio::spawn(async move {
            let (load, limit) = (call.load, call.timeout);
            let attempt = link
                .lanes
                .run(load, link.exchange(&credentials, call, bucket));
            match limit {
                Some(limit) => (timeout(limit, attempt).await)
                    .unwrap_or_else(|_| Err(HostError::stalled(&link.url))),
                None => attempt.await,
            }
        });
        let stopping = |_| HostError::unavailable(&self.url, "this process is stopping");
        let ended = joined(AbortOnDropHandle::new(task)).await;
        ended.map_err(stopping)?
    }

    async fn exchange(
        &self,
        credentials: &Credentials,
        call: Call,
        bucket: Option<HeaderValue>,
    ) -> Result<Reply> {
        let max_reply = call.max_reply;
        let request = call.into_request(self.url.trim_start_matches("https://"), bucket);
        let request = request.map_err(|error| self.explain(&error))?;
        let mut connection = match self.pool.take(credentials) {
            Some(connection) => connection,
            None => self.connect(credentials).await?,
        };
        let stall = connection.meter.clone().stall(self.stall_timeout);
        let response = connection.sender.send_request(request);
        let reply = async {
            let response = response.await.map_err(|error| self.explain(&error))?;
            self.reply(response, max_reply).await
        };
        let result = tokio::select! {
            biased;
            result = connection.drive(reply) => result,
            () = stall => {
                // Whatever has silenced this connection has most likely silenced the others too.
                self.pool.clear();
                return Err(HostError::stalled(&self.url));
            }
        };
        self.pool.give_back(connection);
        result
    }

    async fn connect(&self, credentials: &Credentials) -> Result<Connection> {
        let url: Uri = self.url.parse().map_err(|error| self.explain(&error))?;
        // The handshake's state is large, and most calls need none.
        let open = Box::pin(Connection::open(&url, credentials));
        match timeout(HOST_CONNECT_TIMEOUT, open).await {
            Ok(opened) => opened.map_err(|error| self.explain(&*error)),
            Err(_) => Err(HostError::not_connected(&self.url)),
        }
    }

    async fn reply(&self, response: Response<Incoming>, max_len: usize) -> Result<Reply> {
        let (head, body) = response.into_parts();
        let status = head.status;
        if status.is_success() {
            return Ok(Reply {
                body: self.read(body, max_len).await?,
                headers: head.headers,
            });
        }
        let body = self.read(body, MAX_PROBLEM_LEN).await.ok();
        let problem = body.and_then(|body| serde_json::from_slice::<Problem>(&body).ok());
        Err(match problem {
            Some(problem) if problem.code == Code::Forbidden => self.refused(),
            Some(problem) => {
                HostError::Refused(Problem::new(problem.code, quoted(&problem.detail)))
            }
            None if status.is_server_error() => {
                HostError::unavailable(&self.url, format!("it answered {status}"))
            }
            None => HostError::Fault(format!("it answered {status}, and gave no reason")),
        })
    }

    async fn read(&self, mut body: Incoming, max_len: usize) -> Result<Bytes> {
        let announced = body.size_hint().lower();
        if announced > max_len as u64 {
            return Err(HostError::ReplyTooLong);
        }
        let mut bytes = Vec::with_capacity(announced as usize);
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| self.explain(&error))?;
            let Some(chunk) = frame.data_ref() else {
                continue;
            };
            if chunk.len() > max_len - bytes.len() {
                return Err(HostError::ReplyTooLong);
            }
            bytes.extend_from_slice(chunk);
        }
        Ok(bytes.into())
    }

    fn refused(&self) -> HostError {
        let url = self.url.clone();
        match self.caller {
            Caller::Owner => HostError::IdentityRefused { url },
            Caller::Kit => HostError::KitRefused { url },
        }
    }

    fn explain(&self, error: &(dyn Error + 'static)) -> HostError {
        let untrusted = |reason| HostError::Untrusted {
            url: self.url.clone(),
            reason,
        };
        match tls::handshake_failure(error) {
            Some(HandshakeFailure::IdentityRefused) => self.refused(),
            Some(HandshakeFailure::UntrustedServer) => {
                untrusted("the store's authority did not sign its certificate")
            }
            Some(HandshakeFailure::NoCommonKeyExchange) => {
                untrusted("it lacks TLS 1.3 with X25519MLKEM768")
            }
            Some(HandshakeFailure::NotTls) => untrusted("it does not speak TLS"),
            None => {
                let causes = iter::successors(Some(error), |error| (*error).source());
                let root_cause = causes.last().unwrap_or(error);
                HostError::unavailable(&self.url, quoted(&root_cause.to_string()))
            }
        }
    }
}
