//! Stands between the owner and a real host, to watch the calls, lose them or lie in the replies.
//!
//! It shows the owner the host's identity, and the host the kit's. Since the host then sees no
//! owner, the proxy checks the owner against the pins in the host's state, as the host would.

use std::{
    convert::Infallible,
    fs, io, mem,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use axum::{body::Body, response::IntoResponse};
use bytes::Bytes;
use futures_util::stream;
use hyper::{Request, Response, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use keyroll_proto::{
    codec::{self, Envelope},
    ids::{BlockKind, BlockName, KeyRef, Pin, StoreSpec},
    problem::Code,
    tls::{HostIdentity, host_server, pin_of},
};
use keyroll_runtime::http::ApiError;
use reqwest::{Method, header::HeaderMap};
use serde::{Serialize, de::DeserializeOwned};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Ask, HostClient, Port, RUNTIME, block_on, wait_until};

/// A request of the owner's, which has not reached the host yet.
#[derive(Clone)]
pub struct Call {
    pub method: Method,
    /// The path, with its query.
    pub target: String,
    pub body: Vec<u8>,
    caller: Pin,
    /// Those of the host's last reply to it.
    reply_headers: Arc<Mutex<HeaderMap>>,
    shared: Arc<Shared>,
}

impl Call {
    /// Whether the host would still serve the identity that made it.
    pub fn is_admitted(&self) -> bool {
        self.shared.admits(self.caller)
    }

    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap()
    }

    pub fn is(&self, method: Method, path: &str) -> bool {
        self.method == method && self.path() == path
    }

    /// The block that it reads.
    pub fn fetches(&self) -> Option<BlockName> {
        let id = self.path().rsplit('/').next()?.parse().ok()?;
        let names = [BlockKind::Head, BlockKind::Data].map(|kind| BlockName { kind, id });
        names
            .into_iter()
            .find(|name| self.is(Method::GET, &name.path()))
    }

    pub fn message<T: DeserializeOwned>(&self) -> T {
        codec::decode("request", &self.body).unwrap()
    }

    pub fn forward(&self) -> Reply {
        let request = self.shared.host.request(self.method.clone(), &self.target);
        let answer = request.body(self.body.clone()).ask();
        *self.reply_headers.lock().unwrap() = answer.headers;
        match answer.broken {
            None => Reply::Whole(answer.status, answer.body),
            Some(_) => Reply::HangUp,
        }
    }
}

pub enum Reply {
    Whole(u16, Vec<u8>),
    /// A success whose body never ends.
    Endless,
    HangUp,
}

impl Reply {
    /// Changes the body of a success.
    pub fn edit(mut self, change: impl FnOnce(&mut Vec<u8>)) -> Self {
        if let Self::Whole(200, body) = &mut self {
            change(body);
        }
        self
    }

    pub fn edit_message<T: Serialize + DeserializeOwned>(
        self,
        change: impl FnOnce(&mut T),
    ) -> Self {
        self.edit(|body| {
            let mut message = codec::decode("reply", body).unwrap();
            change(&mut message);
            *body = codec::encode(&message);
        })
    }
}

/// A call that has ended, and the length of its reply's body.
pub struct Exchange {
    pub call: Call,
    pub reply_len: usize,
}

type Behaviour = Arc<dyn Fn(&Call) -> Reply + Send + Sync>;

struct Shared {
    host: HostClient,
    host_dir: PathBuf,
    behaviour: Mutex<Behaviour>,
    record: Mutex<Option<Vec<Exchange>>>,
}

pub struct Proxy {
    pub port: Port,
    shared: Arc<Shared>,
    _running: DropGuard,
}

impl Proxy {
    pub(super) fn start(host: HostClient, host_dir: &Path) -> Self {
        let port = Port::reserve();
        let pem = fs::read_to_string(host_dir.join("identity.pem")).unwrap();
        let shared = Arc::new(Shared {
            host,
            host_dir: host_dir.to_owned(),
            behaviour: Mutex::new(Arc::new(Call::forward)),
            record: Mutex::default(),
        });
        let pins = shared.clone();
        let identity = HostIdentity::from_pem(&pem).unwrap();
        let tls = TlsAcceptor::from(host_server(&identity, move |pin| pins.admits(*pin)).unwrap());
        let listener = block_on(TcpListener::bind(port.address())).unwrap();

        let stop = CancellationToken::new();
        let (serving, stopping) = (shared.clone(), stop.clone());
        RUNTIME.spawn(stop.clone().run_until_cancelled_owned(async move {
            while let Ok((tcp, _)) = listener.accept().await {
                let connection = serving.clone().serve(tcp, tls.clone());
                tokio::spawn(stopping.clone().run_until_cancelled_owned(connection));
            }
        }));
        Self {
            port,
            shared,
            _running: stop.drop_guard(),
        }
    }

    /// From now on `behaviour` answers each call. It may block.
    pub fn behave(&self, behaviour: impl Fn(&Call) -> Reply + Send + Sync + 'static) {
        *self.shared.behaviour.lock().unwrap() = Arc::new(behaviour);
    }

    pub fn be_honest(&self) {
        self.behave(Call::forward);
    }

    /// Keeps the calls to one route from the host. They are lost if the gate is dropped unopened.
    pub fn hold(&self, method: Method, path: &'static str) -> Gate {
        let gate = Gate(Arc::default());
        let state = gate.0.clone();
        self.behave(move |call| {
            if call.is(method.clone(), path) && !state.ended.load(SeqCst) {
                state.reached.store(true, SeqCst);
                wait_until("a gate to open", || state.ended.load(SeqCst));
                if !state.opened.load(SeqCst) {
                    return Reply::HangUp;
                }
            }
            call.forward()
        });
        gate
    }

    /// The calls that end while `work` runs.
    pub fn record(&self, work: impl FnOnce()) -> Vec<Exchange> {
        *self.shared.record.lock().unwrap() = Some(Vec::new());
        work();
        mem::take(&mut *self.shared.record.lock().unwrap()).unwrap()
    }
}

#[derive(Default)]
struct GateState {
    reached: AtomicBool,
    opened: AtomicBool,
    ended: AtomicBool,
}

pub struct Gate(Arc<GateState>);

impl Gate {
    #[track_caller]
    pub fn wait_for_a_call(&self) {
        wait_until("a call to reach its gate", || self.0.reached.load(SeqCst));
    }

    pub fn open(self) {
        self.0.opened.store(true, SeqCst);
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.0.ended.store(true, SeqCst);
    }
}

impl Shared {
    fn admits(&self, caller: Pin) -> bool {
        let envelope = Envelope {
            what: "host state",
            magic: *b"KRHS",
            version: u16::MAX,
        };
        let state = fs::read(self.host_dir.join("state")).unwrap_or_default();
        let pins = envelope.versioned_content(&state).and_then(|(_, content)| {
            codec::decode_prefix::<(StoreSpec, KeyRef, [Pin; 2])>(envelope.what, content)
        });
        pins.is_ok_and(|((_, _, pins), _)| pins.contains(&caller))
    }

    async fn serve(self: Arc<Self>, tcp: TcpStream, tls: TlsAcceptor) -> Option<()> {
        tcp.set_nodelay(true).ok()?;
        let stream = match tls.accept(tcp).into_fallible().await {
            Ok(stream) => stream,
            // Closing with unread bytes would reset the connection, and lose the alert.
            Err((_, mut tcp)) => {
                return tokio::io::copy(&mut tcp, &mut tokio::io::sink())
                    .await
                    .ok()
                    .map(drop);
            }
        };
        let caller = pin_of(stream.get_ref().1.peer_certificates()?.first()?)?;
        let service = service_fn(|request| self.clone().answer(caller, request));
        let connection = http1::Builder::new().serve_connection(TokioIo::new(stream), service);
        connection.await.ok()
    }

    async fn answer(
        self: Arc<Self>,
        caller: Pin,
        request: Request<Incoming>,
    ) -> io::Result<Response<Body>> {
        let (head, body) = request.into_parts();
        let body = axum::body::to_bytes(Body::new(body), usize::MAX).await;
        let call = Call {
            method: head.method,
            target: head.uri.path_and_query().unwrap().to_string(),
            body: body.map_err(io::Error::other)?.into(),
            caller,
            reply_headers: Arc::default(),
            shared: self.clone(),
        };
        if !call.is_admitted() {
            return Ok(
                ApiError::new(Code::Forbidden, "this identity is not pinned").into_response(),
            );
        }
        let behaviour = self.behaviour.lock().unwrap().clone();
        let (reply, call) = tokio::task::spawn_blocking(move || (behaviour(&call), call)).await?;
        let headers = call.reply_headers.lock().unwrap().clone();
        if let Some(record) = &mut *self.record.lock().unwrap() {
            let reply_len = match &reply {
                Reply::Whole(_, body) => body.len(),
                _ => 0,
            };
            record.push(Exchange { call, reply_len });
        }
        let (status, body) = match reply {
            Reply::Whole(status, body) => (status, body.into()),
            Reply::Endless => {
                let chunk = Ok::<_, Infallible>(Bytes::from(vec![1; 64 << 10]));
                (200, Body::from_stream(stream::repeat(chunk)))
            }
            Reply::HangUp => return Err(io::ErrorKind::ConnectionAborted.into()),
        };
        let content_type = match status {
            400.. => keyroll_proto::problem::CONTENT_TYPE,
            _ => "application/octet-stream",
        };
        let mut response = Response::builder().status(status);
        for (name, value) in &headers {
            if name.as_str().starts_with("keyroll-") {
                response = response.header(name, value);
            }
        }
        Ok(response
            .header("content-type", content_type)
            .body(body)
            .unwrap())
    }
}
