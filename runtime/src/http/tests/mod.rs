//! The server against raw clients that stall, flood, leave and overrun.
//!
//! A test makes one time limit short and leaves the others at an hour, so none depends on speed.

mod load;
mod refusals;
mod stalls;

use std::{io, sync::Arc, time::Duration};

use axum::{
    Extension, Json, Router,
    body::Body,
    routing::{get, post},
};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use keyroll_proto::{
    limits::MAX_HEADER_LEN,
    problem::{Code, Problem},
    tls::{self, Authority, HandshakeFailure, HostTrust, Identity},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    sync::{Semaphore, watch},
    task::JoinHandle,
};
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_util::sync::CancellationToken;

use super::{App, Limits, Peer, bind, listen::Server, read_body, streamed};

const SHORT: Duration = Duration::from_millis(500);
/// More than the sockets between a client and the server hold.
const LARGE_LEN: usize = 8 << 20;
const PATIENT: Limits = Limits {
    connections: 2,
    eviction_grace: Duration::from_secs(3600),
    queue_timeout: Duration::from_secs(3600),
    header_timeout: Duration::from_secs(3600),
    idle_timeout: Duration::from_secs(3600),
    shutdown_grace: Duration::from_secs(3600),
};

/// Fails a test that would otherwise hang.
async fn eventually<T>(future: impl Future<Output = T>) -> T {
    let result = tokio::time::timeout(Duration::from_secs(60), future).await;
    result.expect("the awaited event never came")
}

/// Counts the handlers that have begun and ended, and holds them in between.
struct Gate {
    begun: Semaphore,
    open: CancellationToken,
    ended: Semaphore,
}

struct EndsOnDrop(Arc<Gate>);

impl Drop for EndsOnDrop {
    fn drop(&mut self) {
        self.0.ended.add_permits(1);
    }
}

fn app(gate: &Arc<Gate>) -> Router {
    let held = async |Extension(gate): Extension<Arc<Gate>>| {
        gate.begun.add_permits(1);
        gate.open.cancelled().await;
        gate.ended.add_permits(1);
        "released"
    };
    let endless = async |Extension(gate): Extension<Arc<Gate>>| {
        let state = (EndsOnDrop(gate), Bytes::from(vec![0; 1 << 16]));
        let chunks = stream::repeat(()).map(move |()| {
            let (_ends, chunk) = &state;
            io::Result::Ok(chunk.clone())
        });
        Body::from_stream(chunks)
    };
    let broken = async || {
        let chunks = [Ok("start".into()), Err(io::Error::other("a damaged block"))];
        streamed(stream::iter(chunks))
    };
    let peer = async |Extension(peer): Extension<Peer>| format!("{peer:?}");
    Router::new()
        .route("/peer", get(peer))
        .route("/large", get(async || "x".repeat(LARGE_LEN)))
        .route("/held", get(held))
        .route("/endless", get(endless))
        .route("/broken", get(broken))
        .route("/panic", get(async || -> () { panic!("on purpose") }))
        .route("/json", post(async |Json(_): Json<u8>| ()))
        .route("/echo", post(async |body: Body| read_body(body, 10).await))
        .merge(stalls::routes())
        .layer(Extension(gate.clone()))
}

struct Fixture {
    address: std::net::SocketAddr,
    identity: Identity,
    trust: HostTrust,
    gate: Arc<Gate>,
    stop: CancellationToken,
    served: JoinHandle<()>,
}

impl Fixture {
    async fn start(limits: Limits) -> Self {
        Self::start_with(limits, |app| app).await
    }

    async fn start_with(limits: Limits, adapt: fn(App) -> App) -> Self {
        let (authority, identity) = (Authority::random(), Identity::random());
        let pinned = identity.pin();
        let config = tls::host_server(&authority.enroll().unwrap(), move |pin| *pin == pinned);
        let listener = bind("127.0.0.1:0").await.unwrap();
        let gate = Arc::new(Gate {
            begun: Semaphore::new(0),
            open: CancellationToken::new(),
            ended: Semaphore::new(0),
        });
        let stop = CancellationToken::new();
        let server = Server::new(adapt(app(&gate).into()), limits, stop.clone());
        Self {
            address: listener.local_addr().unwrap(),
            served: tokio::spawn(server.tls(listener, watch::channel(config.unwrap()).1)),
            trust: HostTrust {
                authority: authority.pin(),
                hosts: Vec::new(),
            },
            identity,
            gate,
            stop,
        }
    }

    async fn connect_as(&self, identity: &Identity) -> Client {
        let config = tls::host_client(identity, &self.trust, drop).unwrap();
        let tcp = TcpStream::connect(self.address).await.unwrap();
        let connect = TlsConnector::from(Arc::new(config)).connect("host".try_into().unwrap(), tcp);
        Client(BufReader::new(eventually(connect).await.unwrap()))
    }

    async fn connect(&self) -> Client {
        self.connect_as(&self.identity).await
    }

    /// A client whose request has reached its handler and waits at the gate.
    async fn held_client(&self) -> Client {
        let mut client = self.connect().await;
        client.send("GET /held HTTP/1.1\r\n\r\n").await;
        let begun = eventually(self.gate.begun.acquire()).await;
        begun.unwrap().forget();
        client
    }
}

struct Client(BufReader<TlsStream<TcpStream>>);

struct Reply {
    head: String,
    body: String,
}

impl Reply {
    fn code(&self) -> Code {
        assert!(self.head.contains("application/problem+json"));
        let problem: Problem = serde_json::from_str(&self.body).unwrap();
        assert_eq!(self.head[9..12], problem.status.to_string());
        problem.code
    }
}

impl Client {
    async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        eventually(self.0.write_all(bytes.as_ref())).await.unwrap();
        eventually(self.0.flush()).await.unwrap();
    }

    async fn reply(&mut self) -> Reply {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            let count = eventually(self.0.read_line(&mut head)).await.unwrap();
            assert!(count > 0, "the connection closed after {head:?}");
        }
        let len = head
            .lines()
            .find_map(|l| l.strip_prefix("content-length: "));
        let mut body = vec![0; len.unwrap().parse().unwrap()];
        eventually(self.0.read_exact(&mut body)).await.unwrap();
        let body = String::from_utf8(body).unwrap();
        Reply { head, body }
    }

    async fn ask(&mut self, method_and_path: &str) -> Reply {
        let request = format!("{method_and_path} HTTP/1.1\r\n\r\n");
        self.send(request).await;
        self.reply().await
    }

    async fn close_sending_side(&mut self, tells_tls: bool) {
        match tells_tls {
            true => self.0.shutdown().await.unwrap(),
            false => self.0.get_mut().get_mut().0.shutdown().await.unwrap(),
        }
    }

    /// All that comes until the server closes the connection.
    async fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        let _ = eventually(self.0.read_to_end(&mut rest)).await;
        rest
    }
}

#[tokio::test]
async fn a_request_knows_its_peer_and_every_refusal_is_a_problem() {
    let server = Fixture::start(PATIENT).await;
    let mut client = server.connect().await;
    let reply = client.ask("GET /peer").await;
    assert!(reply.body.contains(&format!("{:?}", server.identity.pin())));
    assert!(reply.head.contains("x-request-id: "));
    assert_eq!(client.ask("GET /nowhere").await.code(), Code::NotFound);
    assert_eq!(client.ask("POST /json").await.code(), Code::BadRequest);
    assert_eq!(client.ask("GET /panic").await.code(), Code::Internal);
    let wrong_method = client.ask("DELETE /peer").await;
    assert_eq!(wrong_method.code(), Code::MethodNotAllowed);
    assert!(wrong_method.head.contains("allow: GET,HEAD"));
}

#[tokio::test]
async fn a_client_that_closes_its_sending_side_gets_its_whole_reply() {
    let server = Fixture::start(PATIENT).await;
    for tells_tls in [true, false] {
        let mut client = server.connect().await;
        client.send("GET /large HTTP/1.1\r\n\r\n").await;
        client.close_sending_side(tells_tls).await;
        assert_eq!(client.reply().await.body.len(), LARGE_LEN);

        let mut client = server.connect().await;
        let cut_short = "POST /echo HTTP/1.1\r\ncontent-length: 5\r\n\r\n1234";
        client.send(cut_short).await;
        client.close_sending_side(tells_tls).await;
        assert_eq!(client.reply().await.code(), Code::BadRequest);
    }
}

#[tokio::test]
async fn a_handshake_and_begun_headers_time_out_but_an_idle_connection_stays() {
    let server = Fixture::start(Limits {
        connections: 3,
        header_timeout: SHORT,
        ..PATIENT
    })
    .await;
    let mut idle = server.connect().await;
    idle.ask("GET /peer").await;
    let mut silent = TcpStream::connect(server.address).await.unwrap();
    let mut trickling = server.connect().await;
    trickling.send("GET /peer HT").await;
    assert_eq!(eventually(silent.read(&mut [0])).await.unwrap(), 0);
    assert_eq!(trickling.reply().await.code(), Code::Timeout);
    assert!(idle.ask("GET /peer").await.body.contains("Remote"));
}

#[tokio::test]
async fn an_idle_client_and_one_that_stops_reading_are_dropped_but_a_slow_handler_is_not() {
    let server = Fixture::start(Limits {
        connections: 3,
        idle_timeout: SHORT,
        ..PATIENT
    })
    .await;
    let mut waiting = server.held_client().await;
    let mut idle = server.connect().await;
    let mut not_reading = server.connect().await;
    not_reading.send("GET /endless HTTP/1.1\r\n\r\n").await;
    let _response_dropped = eventually(server.gate.ended.acquire()).await;
    assert_eq!(idle.rest().await, b"");
    server.gate.open.cancel();
    assert_eq!(waiting.reply().await.body, "released");
}

#[tokio::test]
async fn a_refusal_reaches_a_client_that_sends_its_whole_upload_first() {
    let server = Fixture::start(PATIENT).await;
    let upload = vec![b'x'; 16 << 20];
    let head = format!(
        "POST /echo HTTP/1.1\r\ncontent-length: {}\r\n\r\n",
        16 << 20
    );
    let mut client = server.connect().await;
    client.send(&head).await;
    client.send(&upload).await;
    assert_eq!(client.reply().await.code(), Code::TooLarge);

    let mut stranger = server.connect_as(&Identity::random()).await;
    stranger.send(&upload).await;
    let error = eventually(stranger.0.read_u8()).await.unwrap_err();
    let failure = tls::handshake_failure(&error);
    assert_eq!(failure, Some(HandshakeFailure::IdentityRefused));
}

#[tokio::test]
async fn long_headers_and_long_or_malformed_bodies_are_refused() {
    let server = Fixture::start(PATIENT).await;
    let long_path = format!("GET /{}", "x".repeat(MAX_HEADER_LEN));
    let reply = server.connect().await.ask(&long_path).await;
    assert!(reply.head.starts_with("HTTP/1.1 431"), "{}", reply.head);
    assert_eq!(reply.code(), Code::TooLarge);
    let reply = server.connect().await.ask("not a request line").await;
    assert_eq!(reply.code(), Code::BadRequest);

    let post_chunks = async |chunks: &str| {
        let mut client = server.connect().await;
        let head = "POST /echo HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n";
        client.send([head, chunks].concat()).await;
        client.reply().await
    };
    let at_limit = post_chunks("5\r\n12345\r\n5\r\n67890\r\n0\r\n\r\n").await;
    assert_eq!(at_limit.body, "1234567890");
    let over = post_chunks("5\r\n12345\r\n6\r\n678901\r\n0\r\n\r\n").await;
    assert_eq!(over.code(), Code::TooLarge);
    let malformed = post_chunks("5\r\n12345\r\nnonsense\r\n").await;
    assert_eq!(malformed.code(), Code::BadRequest);
}

#[tokio::test]
async fn a_response_that_fails_does_not_end_like_a_whole_one() {
    let server = Fixture::start(PATIENT).await;
    let mut client = server.connect().await;
    client.send("GET /broken HTTP/1.1\r\n\r\n").await;
    let mut received = Vec::new();
    let end = eventually(client.0.read_to_end(&mut received)).await;
    assert_eq!(end.unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    assert!(!received.ends_with(b"0\r\n\r\n"));
}

#[tokio::test]
async fn a_stop_closes_idle_connections_and_lets_requests_finish() {
    let server = Fixture::start(PATIENT).await;
    let (mut busy, mut idle) = (server.held_client().await, server.connect().await);
    idle.ask("GET /peer").await;
    server.stop.cancel();
    assert_eq!(idle.rest().await, b"");
    assert!(!server.served.is_finished());
    server.gate.open.cancel();
    assert_eq!(busy.reply().await.body, "released");
    eventually(server.served).await.unwrap();
}

#[tokio::test]
async fn a_stop_cuts_what_outlasts_the_grace_period() {
    let server = Fixture::start(Limits {
        shutdown_grace: SHORT,
        ..PATIENT
    })
    .await;
    let mut stuck = server.held_client().await;
    server.stop.cancel();
    eventually(server.served).await.unwrap();
    assert_eq!(stuck.rest().await, b"");
}

#[tokio::test]
async fn a_port_in_use_is_named() {
    let first = bind("127.0.0.1:0").await.unwrap();
    let address = first.local_addr().unwrap().to_string();
    let message = bind(&address).await.unwrap_err().to_string();
    let expected = format!("cannot listen on {address}: the port is already in use");
    assert!(message.starts_with(&expected), "{message}");
}

#[tokio::test]
async fn what_precedes_an_error_in_a_body_is_sent() {
    let server = Fixture::start(PATIENT).await;
    let mut client = server.connect().await;
    client.send("GET /broken HTTP/1.1\r\n\r\n").await;
    let sent = String::from_utf8(client.rest().await).unwrap();
    assert!(
        sent.starts_with("HTTP/1.1 200") && sent.ends_with("start\r\n"),
        "{sent}"
    );
}
