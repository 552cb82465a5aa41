//! How `backup` and `inspect` reach a store: through the socket of the host that has it open, or
//! else by opening it to read.
//!
//! A client sends one request and reads replies. Each message follows its length as a `u32`.

use std::{
    io::{self, Read, Write},
    net::Shutdown,
    os::unix::net::UnixStream,
    path::Path,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use keyroll_proto::{
    codec::{self, Envelope, FormatError},
    limits::{HEADER_TIMEOUT, IDLE_TIMEOUT, MAX_HOST_MESSAGE_LEN},
};
use keyroll_runtime::{durable::at, socket::SocketPath};
use serde::{Deserialize, Serialize};
use tokio::{net::UnixListener, task::JoinSet};
use tokio_util::sync::CancellationToken;

use crate::{
    Error, Inspection, directory,
    store::{Origin, SnapshotEntry, Store},
    sync::blocking,
};

pub const SOCKET_FILE: &str = "host.sock";
const MAX_CLIENTS: usize = 4;
/// How long a directory may be locked with nobody at its socket, as when a host is starting.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(50);

const REQUEST: Envelope = Envelope {
    what: "local request",
    magic: *b"KRHL",
    version: 2,
};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Request {
    /// Answered by one `Inspection`.
    Inspect,
    /// Answered by an `Origin`, then an `Entry` for each block, then `Doubts`.
    Backup,
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    /// First, so that a client of any version can read it.
    Failure(String),
    /// Follows the last reply, so that a broken connection is not taken for the end.
    End,
    Inspection(Box<Inspection>),
    Origin(Origin),
    Entry(SnapshotEntry),
    /// Why the store may have blocks that it did not list.
    Doubts(Vec<String>),
}

pub fn unexpected_reply() -> Error {
    FormatError::malformed("reply of the running host", "it does not fit the request").into()
}

type Sink<'a> = &'a mut dyn FnMut(Reply) -> Result<(), Error>;

/// Describes the host in `dir`, running or stopped, and changes nothing.
pub async fn inspect(dir: &Path) -> Result<Inspection, Error> {
    let dir = dir.to_owned();
    blocking(move || {
        let mut inspection = None;
        ask(&dir, Request::Inspect, &mut |reply| {
            if let Reply::Inspection(reply) = reply {
                inspection = Some(*reply);
            }
            Ok(())
        })?;
        inspection.ok_or_else(unexpected_reply)
    })
    .await
}

/// Hands `sink` each reply to `request`, from the store in `dir`. Blocks.
pub fn ask(dir: &Path, request: Request, sink: Sink) -> Result<(), Error> {
    let deadline = Instant::now() + CONNECT_TIMEOUT;
    loop {
        let in_use = match directory::open_to_read(dir) {
            Ok(store) => return answer(&store, request, sink),
            Err(error @ Error::InUse { .. }) => error,
            Err(error) => return Err(error),
        };
        let socket = SocketPath::new(dir, SOCKET_FILE)?;
        match UnixStream::connect(socket.path()) {
            Ok(stream) => return ask_running(&stream, request, sink),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                return Err(at("connect to", &dir.join(SOCKET_FILE))(error).into());
            }
            Err(_) if Instant::now() < deadline => thread::sleep(PAUSE),
            Err(_) => return Err(in_use),
        }
    }
}

fn ask_running(stream: &UnixStream, request: Request, sink: Sink) -> Result<(), Error> {
    send(stream, &REQUEST.wrap(&request)).map_err(Error::HostGone)?;
    loop {
        match codec::decode("reply", &receive(stream).map_err(Error::HostGone)?)? {
            Reply::End => return Ok(()),
            Reply::Failure(reason) => return Err(Error::HostRefused(reason)),
            reply => sink(reply)?,
        }
    }
}

fn answer(store: &dyn Store, request: Request, sink: Sink) -> Result<(), Error> {
    match request {
        Request::Inspect => sink(Reply::Inspection(Inspection::of(store)?.into())),
        Request::Backup => {
            let (origin, mut entries) = store.snapshot()?;
            sink(Reply::Origin(origin))?;
            entries.try_for_each(|entry| sink(Reply::Entry(entry?)))?;
            sink(Reply::Doubts(store.doubts()))
        }
    }
}

/// Answers local clients until `stop`. Whoever can open the socket can read the directory too.
pub async fn serve(listener: UnixListener, store: Arc<dyn Store>, stop: CancellationToken) {
    let mut clients = JoinSet::new();
    loop {
        tokio::select! {
            () = stop.cancelled() => break,
            Some(_) = clients.join_next() => {}
            accepted = listener.accept(), if clients.len() < MAX_CLIENTS => {
                match accepted.and_then(|(stream, _)| stream.into_std()) {
                    Ok(stream) => drop(clients.spawn(attend(stream, store.clone(), stop.clone()))),
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a local client");
                        tokio::time::sleep(PAUSE).await;
                    }
                }
            }
        }
    }
    clients.join_all().await;
}

async fn attend(stream: UnixStream, store: Arc<dyn Store>, stop: CancellationToken) {
    let stream = Arc::new(stream);
    let conversation = blocking({
        let stream = stream.clone();
        move || converse(&stream, &*store)
    });
    match stop.run_until_cancelled(conversation).await {
        Some(Ok(())) => {}
        Some(Err(error)) => tracing::warn!(%error, "a local client left before the end"),
        // Ends the blocked read or write, and with it the thread.
        None => drop(stream.shutdown(Shutdown::Both)),
    }
}

fn converse(stream: &UnixStream, store: &dyn Store) -> io::Result<()> {
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(HEADER_TIMEOUT))?;
    // A backup holds up rotations, so one that has stalled is dropped.
    stream.set_write_timeout(Some(IDLE_TIMEOUT))?;
    let reply = |reply| send(stream, &codec::encode(&reply));
    let answered = match REQUEST.unwrap(&receive(stream)?) {
        Ok(request) => answer(store, request, &mut |next| {
            reply(next).map_err(Error::HostGone)
        }),
        Err(error) => Err(error.into()),
    };
    match answered {
        Ok(()) => reply(Reply::End),
        Err(Error::HostGone(error)) => Err(error),
        Err(error) => reply(Reply::Failure(error.to_string())),
    }
}

fn send(mut stream: &UnixStream, message: &[u8]) -> io::Result<()> {
    stream.write_all(&(message.len() as u32).to_le_bytes())?;
    stream.write_all(message)
}

fn receive(mut stream: &UnixStream) -> io::Result<Vec<u8>> {
    let mut len = [0; 4];
    stream.read_exact(&mut len)?;
    let len = u32::from_le_bytes(len) as usize;
    if len > MAX_HOST_MESSAGE_LEN {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let mut message = vec![0; len];
    stream.read_exact(&mut message)?;
    Ok(message)
}
