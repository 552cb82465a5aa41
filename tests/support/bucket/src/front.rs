//! Takes each request, and passes it on, changes it, holds it back or fails it, as a test says.

use std::{convert::Infallible, sync::Arc, time::Duration};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{Method, Request, Response, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{
    net::TcpListener,
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    RUNTIME,
    upstream::{Upstream, keys_in, refusal},
};

/// Only a test that has failed waits this long.
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Call {
    /// Below the prefix. Empty for a listing or a batch of deletes.
    pub key: String,
    pub request: Request<Bytes>,
}

pub enum Act {
    Pass,
    /// Passes on a request that the rule has changed.
    SignAgain,
    /// Answers with this status and code, and does nothing.
    Refuse(u16, &'static str),
    /// Carries the request out, then answers 500.
    LoseReply,
    /// Carries it out when the gate opens, even if its sender has given up.
    Hold(Gate),
    /// Answers as a bucket with versioning would.
    AddVersion,
    /// Checks a write's condition, and writes a moment later whatever has happened meanwhile.
    CheckThenWrite,
    /// Deletes all keys of a batch but the first, and reports that one as failed.
    SpareFirstKey,
    /// Answers with 200 and this body, and does nothing.
    Answer(Bytes),
}

pub struct Served {
    pub method: Method,
    pub key: String,
    pub sent: usize,
    pub status: u16,
}

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Stage {
    #[default]
    Empty,
    Holding,
    Open,
    Served,
}

#[derive(Clone, Default)]
pub struct Gate(watch::Sender<Stage>);

type Rule = Box<dyn FnMut(&mut Call) -> Act + Send>;

pub struct Front {
    pub upstream: Upstream,
    pub prefix: String,
    pub rule: Mutex<Rule>,
    pub delay: Mutex<Duration>,
    pub log: Mutex<Vec<Served>>,
}

impl Call {
    pub fn is_put(&self) -> bool {
        self.request.method() == Method::PUT
    }

    pub fn is_delete(&self) -> bool {
        self.request.method() == Method::POST
    }

    /// Whether it reads this key.
    pub fn reads(&self, key: &str) -> bool {
        self.request.method() == Method::GET && self.key == key
    }

    pub fn asks_for_versioning(&self) -> bool {
        asks_for_versioning(&self.request)
    }

    /// Whether it writes a block's bytes, and not a placeholder or a record.
    pub fn writes_a_block(&self) -> bool {
        self.is_put() && self.request.body().starts_with(b"KRBL")
    }
}

fn asks_for_versioning(request: &Request<Bytes>) -> bool {
    (request.uri().query()).is_some_and(|query| query.contains("versioning"))
}

impl Gate {
    pub fn wait_for_a_request(&self) {
        RUNTIME.block_on(self.reach(Stage::Holding));
    }

    /// Returns when the request has been carried out.
    pub fn open(&self) {
        self.advance(Stage::Open);
        RUNTIME.block_on(self.reach(Stage::Served));
    }

    fn advance(&self, to: Stage) {
        self.0.send_modify(|stage| {
            if *stage < to {
                *stage = to;
            }
        });
    }

    async fn reach(&self, wanted: Stage) {
        let mut stage = self.0.subscribe();
        let reached = timeout(PATIENCE, stage.wait_for(|stage| *stage >= wanted));
        assert!(reached.await.is_ok(), "gave up waiting at a gate");
    }
}

impl Front {
    pub fn new(upstream: Upstream, prefix: String) -> Self {
        Self {
            upstream,
            prefix,
            rule: Mutex::new(Box::new(|_| Act::Pass)),
            delay: Mutex::default(),
            log: Mutex::default(),
        }
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        loop {
            let Ok((socket, _)) = listener.accept().await else {
                sleep(Duration::from_millis(10)).await;
                continue;
            };
            let _ = socket.set_nodelay(true);
            let front = self.clone();
            let service = service_fn(move |request| front.clone().take(request));
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
        }
    }

    async fn take(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Full<Bytes>>, Infallible> {
        let (head, body) = request.into_parts();
        let Ok(body) = body.collect().await else {
            return Ok(refusal(400, "IncompleteBody").map(Full::new));
        };
        let request = Request::from_parts(head, body.to_bytes());
        // A task of its own, so that a sender who leaves cannot cut a write in half.
        let reply = tokio::spawn(async move { self.handle(request).await }).await;
        let reply = reply.unwrap_or_else(|_| refusal(500, "InternalError"));
        Ok(reply.map(Full::new))
    }

    async fn handle(&self, request: Request<Bytes>) -> Response<Bytes> {
        let delay = *self.delay.lock();
        if !delay.is_zero() {
            sleep(delay).await;
        }
        let key = request.uri().path().split_once(&self.prefix);
        let key = key.map_or("", |(_, key)| key).to_owned();
        let mut call = Call { key, request };
        let act = (self.rule.lock())(&mut call);
        let Call { key, request } = call;
        let (method, sent) = (request.method().clone(), request.body().len());
        let reply = self.carry_out(act, request).await;
        self.log.lock().push(Served {
            method,
            key,
            sent,
            status: reply.status().as_u16(),
        });
        reply
    }

    async fn carry_out(&self, act: Act, request: Request<Bytes>) -> Response<Bytes> {
        let upstream = &self.upstream;
        match act {
            Act::Pass => upstream.forward(request).await,
            Act::SignAgain => upstream.forward(upstream.sign(request)).await,
            Act::Refuse(status, code) => refusal(status, code),
            Act::Answer(body) => Response::new(body),
            Act::LoseReply => {
                upstream.forward(request).await;
                refusal(500, "InternalError")
            }
            Act::Hold(gate) => {
                gate.advance(Stage::Holding);
                gate.reach(Stage::Open).await;
                let reply = upstream.forward(request).await;
                gate.advance(Stage::Served);
                reply
            }
            Act::AddVersion if asks_for_versioning(&request) => Response::new(
                "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"
                    .into(),
            ),
            Act::AddVersion => {
                let mut reply = upstream.forward(request).await;
                let version = "3HL4kqtJlcpXroDTDmJ".parse().unwrap();
                reply.headers_mut().insert("x-amz-version-id", version);
                reply
            }
            Act::CheckThenWrite => {
                let read = Request::get(request.uri()).body(Bytes::new()).unwrap();
                let found = upstream.forward(upstream.sign(read)).await;
                let (mut request, tag) = (request, found.headers().get("etag"));
                let holds = match request.headers_mut().remove("if-match") {
                    Some(wanted) => tag == Some(&wanted),
                    None => {
                        request.headers_mut().remove("if-none-match").is_none() || tag.is_none()
                    }
                };
                if !holds {
                    return refusal(412, "PreconditionFailed");
                }
                sleep(Duration::from_millis(300)).await;
                upstream.forward(upstream.sign(request)).await
            }
            Act::SpareFirstKey => {
                let keys = keys_in(request.body());
                for key in &keys[1..] {
                    (upstream.ask(Method::DELETE, &format!("/{key}"), Bytes::new())).await;
                }
                let error = "<Code>InternalError</Code><Message>Try again</Message>";
                let failed = format!("<Error><Key>{}</Key>{error}</Error>", keys[0]);
                Response::new(format!("<DeleteResult>{failed}</DeleteResult>").into())
            }
        }
    }
}
