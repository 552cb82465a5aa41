//! Opens connections to one host, and keeps them between calls.
//!
//! A connection has no task of its own. The call that uses it drives it, so a block does not pass
//! from one thread to another in pieces.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{Arc, Once, Weak},
    time::Duration,
};

use futures_util::FutureExt;
use hyper::{
    Uri,
    client::conn::http1::{self, SendRequest},
};
use hyper_util::{client::legacy::connect::HttpConnector, rt::TokioIo};
use keyroll_proto::limits::IDLE_TIMEOUT;
use keyroll_runtime::net::{self, Coalesced};
use parking_lot::Mutex;
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::{
    io::BufReader,
    task::unconstrained,
    time::{Instant, sleep},
};
use tokio_rustls::{TlsConnector, client::TlsStream};
use tower_service::Service;

use super::{
    call::Body,
    progress::{Meter, Metered},
};

/// Caps each of a connection's buffers. rustls by itself makes a system call for every 4 KiB.
const BUFFER_LEN: usize = 64 << 10;
/// An unused connection is closed between this and twice this, which is before the host would.
const IDLE_LIFE: Duration = Duration::from_secs(IDLE_TIMEOUT.as_secs() / 3);
/// Keeps a firewall from forgetting a connection that waits for a slow reply.
const KEEPALIVE: Duration = Duration::from_secs(15);

type BoxError = Box<dyn std::error::Error + Send + Sync>;
type Stream = TokioIo<Coalesced<TlsStream<BufReader<Metered>>>>;

/// One identity of the caller's, and the hosts that it trusts.
pub type Credentials = Arc<ClientConfig>;

pub struct Connection {
    credentials: Credentials,
    pub sender: SendRequest<Body>,
    pub meter: Arc<Meter>,
    /// Moves the bytes while it is polled. `None` once the connection has ended.
    driver: Option<Box<http1::Connection<Stream, Body>>>,
}

impl Connection {
    pub async fn open(url: &Uri, credentials: &Credentials) -> Result<Self, BoxError> {
        let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
        let name = ServerName::try_from(host)?.to_owned();
        // It tries a name's IPv6 and IPv4 addresses side by side.
        let mut connector = HttpConnector::new();
        connector.enforce_http(false);
        connector.set_keepalive(Some(KEEPALIVE));
        let tcp = connector.call(url.clone()).await?.into_inner();
        net::tune(&tcp);
        let meter = Arc::<Meter>::default();
        let socket = meter.attach(tcp);
        let tls = TlsConnector::from(credentials.clone());
        let stream = tls
            .connect(name, BufReader::with_capacity(BUFFER_LEN, socket))
            .await?;
        let (sender, driver) = http1::Builder::new()
            .max_buf_size(BUFFER_LEN)
            .handshake(TokioIo::new(Coalesced::new(stream)))
            .await?;
        Ok(Self {
            credentials: credentials.clone(),
            sender,
            meter,
            driver: Some(Box::new(driver)),
        })
    }

    /// Moves the connection's bytes until `exchange` ends. hyper reports any failure to that.
    pub async fn drive<T>(&mut self, exchange: impl Future<Output = T>) -> T {
        let mut exchange = pin!(exchange);
        poll_fn(|cx| {
            self.driver
                .take_if(|driver| driver.poll_unpin(cx).is_ready());
            exchange.as_mut().poll(cx)
        })
        .await
    }

    /// Whether its last exchange is complete, and the host has not closed it since.
    fn is_reusable(&mut self) -> bool {
        self.driver
            .take_if(|driver| unconstrained(driver).now_or_never().is_some());
        self.driver.is_some() && self.sender.is_ready()
    }
}

/// Unused connections and since when, the most recently used one last.
type Idle = Mutex<Vec<(Connection, Instant)>>;

pub struct Pool {
    idle: Arc<Idle>,
    expiry_started: Once,
}

impl Pool {
    pub fn new() -> Self {
        Self {
            idle: Arc::default(),
            expiry_started: Once::new(),
        }
    }

    /// A kept connection made with these very credentials: other ones may trust other hosts.
    pub fn take(&self, credentials: &Credentials) -> Option<Connection> {
        let fits = |(it, _): &(Connection, _)| Arc::ptr_eq(&it.credentials, credentials);
        loop {
            let mut idle = self.idle.lock();
            let Some(index) = idle.iter().rposition(fits) else {
                // The caller's new connection replaces this one, so their number stays bounded.
                idle.pop();
                return None;
            };
            let (mut connection, _) = idle.remove(index);
            drop(idle);
            if connection.is_reusable() {
                return Some(connection);
            }
        }
    }

    pub fn give_back(&self, mut connection: Connection) {
        if connection.is_reusable() {
            self.idle.lock().push((connection, Instant::now()));
            let start = || drop(tokio::spawn(close_unused(Arc::downgrade(&self.idle))));
            self.expiry_started.call_once(start);
        }
    }

    pub fn clear(&self) {
        self.idle.lock().clear();
    }
}

async fn close_unused(idle: Weak<Idle>) {
    loop {
        sleep(IDLE_LIFE).await;
        let Some(idle) = idle.upgrade() else { return };
        idle.lock().retain(|(_, since)| since.elapsed() < IDLE_LIFE);
    }
}
