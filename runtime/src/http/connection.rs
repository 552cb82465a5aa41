//! One connection, from its handshake to its lingering close.

use std::{
    convert::Infallible, future::poll_fn, io, net::SocketAddr, pin::pin, sync::Arc, task::Poll,
    time::Duration,
};

use axum::http::Request;
use futures_util::FutureExt;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use keyroll_proto::{
    limits::{MAX_HEADER_LEN, MAX_METADATA_ENTRIES},
    problem::{Code, Problem},
    tls::pin_of,
};
use rustls::{CertificateError, ServerConfig, server::Acceptor};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::{TcpStream, UnixStream},
    time::{sleep, timeout},
};
use tokio_rustls::LazyConfigAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{App, Limits, Peer, app, request, slots::Slot, watched::Watched};
use crate::net::{self, Coalesced};

/// An object's metadata, and as many other headers again.
const MAX_HEADERS: usize = 2 * MAX_METADATA_ENTRIES;
/// A closing connection that is silent for this long has sent all that it will.
const LINGER_SILENCE: Duration = Duration::from_secs(2);

/// The most that one connection buffers, in bytes.
#[derive(Clone, Copy)]
pub(super) struct Buffers {
    /// In hyper, for each direction. A request's headers must fit.
    http: usize,
    /// Ahead of rustls, which by itself makes a system call for every 4 KiB.
    tls_read: usize,
    tls_write: usize,
}

impl Buffers {
    /// Large buffers make a transfer fast, and small ones keep a full listener's memory low.
    pub fn beside(other_connections: usize) -> Self {
        match other_connections {
            ..64 => Self {
                http: 128 << 10,
                tls_read: 64 << 10,
                tls_write: 64 << 10,
            },
            _ => Self::SMALL,
        }
    }

    pub const SMALL: Self = Self {
        http: MAX_HEADER_LEN,
        tls_read: 4 << 10,
        tls_write: 16 << 10,
    };
}

pub(super) struct Connection {
    pub app: App,
    pub slot: Arc<Slot>,
    pub buffers: Buffers,
    pub limits: Limits,
    pub tasks: TaskTracker,
    pub stop: CancellationToken,
}

/// Why a connection takes no more requests.
enum End {
    /// hyper has finished with it.
    Closed(hyper::Result<()>),
    /// It was idle when it was evicted, or when the server stopped.
    ToldToClose,
    TimedOut,
    /// It was cut off, and does not take the rest of its response.
    Cut,
}

impl Connection {
    pub async fn serve_tls(self, mut tcp: TcpStream, address: SocketAddr, tls: Arc<ServerConfig>) {
        net::tune(&tcp);
        self.slot.begin_handshake();
        let handshake = async {
            let socket = BufReader::with_capacity(self.buffers.tls_read, &mut tcp);
            let hello = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
            self.slot.note_client_hello();
            hello.into_stream(tls).await
        };
        let handshake = tokio::select! {
            biased;
            result = timeout(self.limits.header_timeout, handshake) => result,
            () = self.told_to_close() => return,
        };
        match handshake.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(mut stream) => {
                self.slot.finish_handshake();
                let session = stream.get_mut().1;
                session.set_buffer_limit(Some(self.buffers.tls_write));
                let certificates = session.peer_certificates();
                let pin = certificates.and_then(<[_]>::first).and_then(pin_of);
                let peer = Peer::Remote { address, pin };
                self.serve_http(Coalesced::new(stream), peer).await;
            }
            Err(error) => log_failed_handshake(address, &error),
        }
        self.linger(tcp).await;
    }

    pub async fn serve_plain(self, mut tcp: TcpStream, address: SocketAddr) {
        net::tune(&tcp);
        self.serve_http(&mut tcp, Peer::Remote { address, pin: None })
            .await;
        self.linger(tcp).await;
    }

    pub async fn serve_local(self, mut stream: UnixStream) {
        self.serve_http(&mut stream, Peer::Local).await;
        self.linger(stream).await;
    }

    async fn serve_http(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin, peer: Peer) {
        let mut held_back = false;
        let watched = Watched {
            stream: &mut stream,
            slot: &self.slot,
            held_back: &mut held_back,
        };
        let problem = match self.serve_requests(watched, peer).await {
            End::Closed(Err(error)) if held_back => unparsable(&error),
            End::Closed(Err(error)) => return tracing::debug!(%error, "a connection broke off"),
            End::Cut => return,
            _ if self.slot.owes_response() => return,
            // The client may be sending a request just now, and takes this for its response.
            End::ToldToClose if self.slot.evicted.is_cancelled() => app::busy(),
            End::TimedOut if self.slot.is_in_headers() => {
                let detail = "the request's headers took too long to arrive: send it again";
                Problem::new(Code::Timeout, detail)
            }
            End::Closed(Ok(())) | End::ToldToClose | End::TimedOut => return,
        };
        let refuse = async {
            let refusal = self.app.encode_refusal(problem).await;
            stream.write_all(&refusal).await?;
            stream.shutdown().await
        };
        let _ = timeout(LINGER_SILENCE, refuse).await;
    }

    async fn serve_requests(&self, stream: impl AsyncRead + AsyncWrite + Unpin, peer: Peer) -> End {
        let slot = &self.slot;
        let service = service_fn(|mut request: Request<Incoming>| {
            request.extensions_mut().insert(peer.clone());
            request::handle(&self.app, &self.tasks, request, slot.begin_request())
                .map(Ok::<_, Infallible>)
        });
        let mut http = pin!(
            http1::Builder::new()
                // hyper's own timer would count the wait between requests too.
                .header_read_timeout(None)
                // A client may close its sending side and still wait for the response.
                .half_close(true)
                .max_header_size(MAX_HEADER_LEN)
                .max_headers(MAX_HEADERS)
                .max_buf_size(self.buffers.http)
                .serve_connection(TokioIo::new(stream), service)
        );
        let mut told_to_close = pin!(self.told_to_close());
        let mut cut = pin!(slot.cut.cancelled());
        let mut closing = false;
        let mut timer = pin!(sleep(self.limits.idle_timeout));
        // The slot's state moves only while `http` is polled, so it is read after each poll. A
        // request that has arrived is thus served, even if the order to close came first.
        poll_fn(|cx| {
            if let Poll::Ready(result) = http.as_mut().poll(cx) {
                return Poll::Ready(End::Closed(result));
            }
            let is_cut = cut.as_mut().poll(cx).is_ready();
            if is_cut && slot.is_blocked() {
                return Poll::Ready(End::Cut);
            }
            let newly_told = !closing && (is_cut || told_to_close.as_mut().poll(cx).is_ready());
            closing |= newly_told;
            if closing && slot.idle_since().is_some() {
                return Poll::Ready(End::ToldToClose);
            }
            if newly_told {
                http.as_mut().graceful_shutdown();
                cx.waker().wake_by_ref();
            }
            let Some(deadline) = slot.deadline(&self.limits) else {
                return Poll::Pending;
            };
            if timer.deadline() != deadline {
                timer.as_mut().reset(deadline);
            }
            timer.as_mut().poll(cx).map(|()| End::TimedOut)
        })
        .await
    }

    /// Closing a socket with unread bytes resets it, which can destroy the alert or the response
    /// that explains a refusal. So what the peer still sends is discarded first, for a bounded time.
    async fn linger(&self, mut socket: impl AsyncRead + AsyncWrite + Unpin) {
        self.slot.note_write(false, 0);
        let discard = async {
            let _ = socket.shutdown().await;
            let mut discarded = vec![0; 8 << 10];
            while let Ok(Ok(1..)) = timeout(LINGER_SILENCE, socket.read(&mut discarded)).await {}
        };
        tokio::select! {
            _ = timeout(self.limits.header_timeout, discard) => {}
            () = self.told_to_close() => {}
        }
    }

    async fn told_to_close(&self) {
        tokio::select! {
            () = self.stop.cancelled() => {}
            () = self.slot.evicted.cancelled() => {}
        }
    }
}

fn unparsable(error: &hyper::Error) -> Problem {
    if !error.is_parse_too_large() {
        let detail = format!("the request is not valid HTTP/1.1: {error}");
        return Problem::new(Code::BadRequest, detail);
    }
    let detail = format!(
        "a request may have at most {MAX_HEADERS} headers, and {MAX_HEADER_LEN} bytes in them and its first line"
    );
    Problem {
        status: 431,
        title: "Request Header Fields Too Large".into(),
        ..Problem::new(Code::TooLarge, detail)
    }
}

fn log_failed_handshake(peer: SocketAddr, error: &io::Error) {
    let reason = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(
            CertificateError::ApplicationVerificationFailure,
        )) => "the client's identity is neither the current owner's nor the kit's".to_owned(),
        Some(rustls::Error::NoCertificatesPresented) => "the client sent no certificate".to_owned(),
        Some(rustls::Error::PeerIncompatible(why)) => {
            format!("the client offers no key exchange or TLS version that is allowed ({why:?})")
        }
        Some(other) => other.to_string(),
        // Port scans and health checks connect and leave all day.
        None => return tracing::debug!(%peer, %error, "a client left its TLS handshake"),
    };
    tracing::warn!(%peer, "refused a TLS handshake: {reason}");
}
