//! A blocking client for the owner's API, and the answers of both daemons.

use std::{
    fmt,
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    path::Path,
};

use keyroll_proto::{
    owner_api::{self, ObjectInfo, Page, RotationReport, RotationTicket, Status},
    problem::{self, Code, Problem},
    tls::{HandshakeFailure, api_client, handshake_failure},
};
use reqwest::{Client, ClientBuilder, Method, RequestBuilder, header::HeaderMap};
use rustls::{ClientConnection, StreamOwned};
use serde::de::DeserializeOwned;

use super::{PATIENCE, block_on, wait_for};

pub(super) fn client(tls: rustls::ClientConfig) -> ClientBuilder {
    Client::builder()
        .tls_backend_preconfigured(tls)
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .timeout(PATIENCE)
        // Daemons are killed all the time, and a kept connection would fail after the restart.
        .pool_max_idle_per_host(0)
}

/// Sends the start of a request, and leaves the rest to the caller.
pub(super) fn begin_request(
    address: SocketAddr,
    certificate: &str,
    start: &str,
) -> StreamOwned<ClientConnection, TcpStream> {
    let tls = api_client(Some(certificate)).unwrap();
    let tls = ClientConnection::new(tls.into(), "localhost".try_into().unwrap()).unwrap();
    let tcp = TcpStream::connect(address).unwrap();
    tcp.set_nodelay(true).unwrap();
    tcp.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut stream = StreamOwned::new(tls, tcp);
    stream.write_all(start.as_bytes()).unwrap();
    stream
}

#[derive(Clone)]
pub struct Api {
    http: Client,
    base: String,
    token: Option<String>,
}

impl Api {
    pub(super) fn local(dir: &Path) -> Self {
        let builder = client(api_client(None).unwrap());
        let socket = dir.join(owner_api::SOCKET_FILE);
        Self {
            http: builder.unix_socket(socket).build().unwrap(),
            base: "http://localhost".into(),
            token: None,
        }
    }

    pub fn remote(base: String, certificate: &str, token: Option<&str>) -> Self {
        Self {
            http: client(api_client(Some(certificate)).unwrap())
                .build()
                .unwrap(),
            base,
            token: token.map(Into::into),
        }
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.http.request(method, format!("{}{path}", self.base));
        match &self.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    pub fn object(&self, method: Method, name: &str) -> RequestBuilder {
        self.request(method, owner_api::OBJECT)
            .query(&[("name", name)])
    }

    pub fn put(&self, name: &str, bytes: &[u8]) -> Answer {
        self.object(Method::PUT, name).body(bytes.to_vec()).ask()
    }

    pub fn get(&self, name: &str) -> Answer {
        self.object(Method::GET, name).ask()
    }

    pub fn get_range(&self, name: &str, range: &str) -> Answer {
        let request = self.object(Method::GET, name);
        request.header("range", format!("bytes={range}")).ask()
    }

    pub fn delete(&self, name: &str) -> Answer {
        self.object(Method::DELETE, name).ask()
    }

    #[track_caller]
    pub fn list(&self) -> Vec<ObjectInfo> {
        let (mut objects, mut after) = (Vec::new(), None);
        loop {
            let request = self.request(Method::GET, owner_api::OBJECTS);
            let page: Page = request.query(&[("after", after)]).ask().json();
            objects.extend(page.objects);
            after = page.next;
            if after.is_none() {
                return objects;
            }
        }
    }

    #[track_caller]
    pub fn status(&self) -> Status {
        self.request(Method::GET, owner_api::STATUS).ask().json()
    }

    pub fn is_ready(&self) -> bool {
        self.request(Method::GET, owner_api::READY).ask().is_ok()
    }

    pub fn start_rotation(&self) -> Answer {
        self.request(Method::POST, owner_api::ROTATIONS).ask()
    }

    /// Waits until the rotation to `epoch` has finished or failed.
    #[track_caller]
    pub fn follow(&self, epoch: u64) -> RotationReport {
        let path = format!("{}/{epoch}?wait_ms=1000", owner_api::ROTATIONS);
        wait_for("a rotation to end", || {
            let report = self.request(Method::GET, &path).ask().json();
            (!matches!(report, RotationReport::Running { .. })).then_some(report)
        })
    }

    /// Rotates a store that has no damage.
    #[track_caller]
    pub fn rotate(&self) -> owner_api::RotationRecord {
        let ticket: RotationTicket = self.start_rotation().json();
        match self.follow(ticket.epoch) {
            RotationReport::Finished { record, .. } if !record.old_key_retained => record,
            report => panic!("{report:?}"),
        }
    }
}

/// The start of a response on a bare connection, up to its status.
#[track_caller]
pub fn status_line(stream: &mut impl Read) -> String {
    let mut line = [0; 12];
    stream.read_exact(&mut line).unwrap();
    String::from_utf8_lossy(&line).into()
}

/// Why the handshake of `request` fails. In TLS 1.3 a refused identity is reported after the client's
/// handshake has ended, and hyper loses the reason if that comes before the request is queued.
#[track_caller]
pub fn failed_handshake(request: impl Fn() -> RequestBuilder) -> HandshakeFailure {
    wait_for("a handshake to fail with its reason", || {
        handshake_failure(&request().ask().broken.expect("the handshake fails"))
    })
}

pub trait Ask {
    fn ask(self) -> Answer;
}

impl Ask for RequestBuilder {
    fn ask(self) -> Answer {
        let mut answer = Answer::default();
        let read = block_on(async {
            let mut response = self.send().await?;
            answer.status = response.status().as_u16();
            answer.headers = response.headers().clone();
            while let Some(chunk) = response.chunk().await? {
                answer.body.extend_from_slice(&chunk);
            }
            Ok(())
        });
        answer.broken = read.err();
        answer
    }
}

/// As much of a response as arrived.
#[derive(Default)]
pub struct Answer {
    /// 0 if none arrived.
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    pub broken: Option<reqwest::Error>,
}

impl Answer {
    pub fn is_ok(&self) -> bool {
        (200..300).contains(&self.status) && self.broken.is_none()
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert!(self.is_ok(), "{self:?}");
        self
    }

    #[track_caller]
    pub fn has_status(self, status: u16) -> Self {
        assert!(
            self.status == status && self.broken.is_none(),
            "not {status}: {self:?}"
        );
        self
    }

    #[track_caller]
    pub fn holds(self, bytes: &[u8]) -> Self {
        assert!(
            self.is_ok() && self.body == bytes,
            "not the {} bytes expected: {self:?}",
            bytes.len()
        );
        self
    }

    #[track_caller]
    pub fn json<T: DeserializeOwned>(self) -> T {
        serde_json::from_slice(&self.ok().body).unwrap()
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        assert!(
            self.headers.contains_key(name),
            "no {name} in {:?}",
            self.headers
        );
        self.headers[name].to_str().unwrap()
    }

    pub fn problem(&self) -> Option<Problem> {
        serde_json::from_slice(&self.body).ok()
    }

    /// Checks that this is a problem document with this code, and these words in its detail.
    #[track_caller]
    pub fn refused(self, code: Code, words: &str) -> Self {
        let fits = |problem: Problem| problem.code == code && problem.detail.contains(words);
        assert!(
            self.problem().is_some_and(fits),
            "not {code:?} with {words:?}: {self:?}"
        );
        assert_eq!(self.header("content-type"), problem::CONTENT_TYPE);
        self.has_status(code.status())
    }
}

impl fmt::Debug for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "status {}, {} bytes", self.status, self.body.len())?;
        if let Some(problem) = self.problem() {
            write!(f, ", {:?}: {problem}", problem.code)?;
        } else if let Some(error) = self.elements("Error").first() {
            write!(f, ", {error}")?;
        }
        self.broken
            .iter()
            .try_for_each(|error| write!(f, ", then {error:?}"))
    }
}
