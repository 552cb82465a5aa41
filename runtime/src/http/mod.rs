//! The HTTP/1.1 server of both daemons, built so that slow clients cannot starve the others.

mod admission;
mod app;
mod body;
mod budget;
mod connection;
mod listen;
mod pace;
mod paced;
mod problem;
mod request;
mod slots;
#[cfg(test)]
mod tests;
mod watched;

use std::{net::SocketAddr, time::Duration};

pub use app::{App, RefusalFormat, RequestId};
pub use body::{ProgressDeadline, next_chunk, read_body, streamed};
pub use budget::{Account, Budget, FREE_LEN};
use keyroll_proto::{ids::Pin, limits};
pub use listen::{bind, bind_local, serve_local, serve_plain, serve_tls};
pub use problem::ApiError;

/// Who sent a request. Each request has it as an extension.
#[derive(Clone, Debug)]
pub enum Peer {
    /// A client of the Unix socket.
    Local,
    Remote {
        address: SocketAddr,
        /// The key that the client proved in its handshake, if it was asked for one.
        pin: Option<Pin>,
    },
}

/// The limits of one listener. Tests use smaller ones.
#[derive(Clone, Copy)]
struct Limits {
    connections: usize,
    eviction_grace: Duration,
    queue_timeout: Duration,
    header_timeout: Duration,
    idle_timeout: Duration,
    shutdown_grace: Duration,
}

const LIMITS: Limits = Limits {
    connections: limits::MAX_CONNECTIONS,
    eviction_grace: limits::EVICTION_GRACE,
    queue_timeout: limits::QUEUE_TIMEOUT,
    header_timeout: limits::HEADER_TIMEOUT,
    idle_timeout: limits::IDLE_TIMEOUT,
    shutdown_grace: limits::SHUTDOWN_GRACE,
};
