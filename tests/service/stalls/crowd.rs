//! Clients that begin a request, and then send or read slowly or not at all.

use std::{
    io::{ErrorKind, Read, Write},
    net::TcpStream,
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use bytes::{Buf, Bytes};
use rustls::{ClientConnection, StreamOwned};

use crate::harness::*;

pub type Connection = StreamOwned<ClientConnection, TcpStream>;

const TICKS_PER_SECOND: u32 = 10;
const STATUS_LINE_LEN: usize = "HTTP/1.1 200".len();

/// The head of a request to the native API whose body has `len` bytes.
pub fn begin(store: &Store, token: &str, method_and_path: &str, len: usize) -> Connection {
    store.begin_request(&format!(
        "{method_and_path} HTTP/1.1\r\nhost: localhost\r\n\
         authorization: Bearer {token}\r\ncontent-length: {len}\r\n\r\n"
    ))
}

/// A client that has sent its request's head.
pub struct Stalled {
    connection: Connection,
    unsent: Bytes,
    /// Bytes that it sends as fast as it can.
    burst: usize,
    /// Bytes that it sends after those in each tick, and that it reads after the status line.
    step: usize,
    status_line: Vec<u8>,
}

impl Stalled {
    /// It never sends more than `body`, whatever length it has announced.
    pub fn new(connection: Connection, body: Bytes, burst: usize, bytes_per_second: usize) -> Self {
        connection.sock.set_nonblocking(true).unwrap();
        let mut stalled = Self {
            connection,
            unsent: body,
            burst,
            step: bytes_per_second / TICKS_PER_SECOND as usize,
            status_line: Vec::new(),
        };
        stalled.tick();
        stalled
    }

    fn status(&self) -> Option<u16> {
        let digits = self.status_line.get(STATUS_LINE_LEN - 3..STATUS_LINE_LEN)?;
        str::from_utf8(digits).ok()?.parse().ok()
    }

    /// A connection that was closed without a response counts as the status 0.
    fn tick(&mut self) {
        let mut allowed = self.burst.max(self.step).min(self.unsent.len());
        while allowed > 0
            && let Ok(len @ 1..) = self.connection.write(&self.unsent[..allowed])
        {
            self.unsent.advance(len);
            (allowed, self.burst) = (allowed - len, self.burst.saturating_sub(len));
        }
        let _ = self.connection.flush();

        let missing = STATUS_LINE_LEN - self.status_line.len();
        let mut read = Vec::new();
        let wanted = if missing > 0 { missing } else { self.step };
        let result = (&mut self.connection)
            .take(wanted as u64)
            .read_to_end(&mut read);
        if missing > 0 {
            self.status_line.extend(read);
            let is_open = result.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
            if !is_open && self.status().is_none() {
                self.status_line = b"HTTP/1.1 000".into();
            }
        }
    }
}

/// Keeps stalled clients going in one thread, until it is dropped.
pub struct Crowd(Arc<Mutex<Vec<Member>>>);

/// Each has a lock of its own, so that a newcomer does not wait for a whole round of ticks.
type Member = Arc<Mutex<Stalled>>;

impl Crowd {
    pub fn new() -> Self {
        let members = Arc::new(Mutex::new(Vec::new()));
        let weak = Arc::downgrade(&members);
        thread::spawn(move || {
            while let Some(crowd) = weak.upgrade().map(Self) {
                for member in crowd.members() {
                    member.lock().unwrap().tick();
                }
                drop(crowd);
                thread::sleep(Duration::from_secs(1) / TICKS_PER_SECOND);
            }
        });
        Self(members)
    }

    fn members(&self) -> Vec<Member> {
        self.0.lock().unwrap().clone()
    }

    pub fn add(&self, client: Stalled) {
        self.0.lock().unwrap().push(Arc::new(client.into()));
    }

    /// Of the clients that have got a response.
    pub fn statuses(&self) -> Vec<u16> {
        let status = |member: &Member| member.lock().unwrap().status();
        self.members().iter().filter_map(status).collect()
    }

    /// All hang up.
    pub fn disperse(&self) {
        self.0.lock().unwrap().clear();
    }
}
