//! The client of the owner's API: sends requests, and reads their replies.

mod admin;
mod batch;
mod connect;
mod download;
mod error;
mod objects;
mod repair;
mod restore;
mod s3_keys;
pub mod source;
mod upload;
mod waiting;

use std::path::PathBuf;

use bytes::Bytes;
use keyroll_proto::batch::MAX_GET_REPLY_LEN;
use keyroll_runtime::socket::SocketPath;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{
    Method, RequestBuilder, Response,
    header::{CONTENT_TYPE, HeaderValue},
};
use serde::{Serialize, de::DeserializeOwned};
use zeroize::Zeroizing;

use self::{
    batch::BatchSupport,
    waiting::{Retry, Waiting},
};
pub use self::{
    batch::{Batched, Fetched, JOBS_AT_ONCE, Job, SmallObject, jobs},
    download::Download,
    error::Error,
    repair::SmallRepair,
    restore::SmallRestore,
    upload::Content,
};

/// Also holds a listing's full page of the longest names and metadata.
const MAX_REPLY_LEN: usize = MAX_GET_REPLY_LEN;

pub struct Client {
    http: reqwest::Client,
    place: Place,
    waiting: Waiting,
    batches: BatchSupport,
}

enum Place {
    Socket { dir: PathBuf, _path: SocketPath },
    Url(String),
}

impl Client {
    fn new(http: reqwest::Client, place: Place) -> Self {
        Self {
            http,
            place,
            waiting: Waiting::new(),
            batches: BatchSupport::new(),
        }
    }

    fn request(&self, method: Method, route: &str) -> RequestBuilder {
        let base = match &self.place {
            Place::Socket { .. } => "http://localhost",
            Place::Url(url) => url,
        };
        self.http.request(method, format!("{base}{route}"))
    }

    /// A request whose body may hold a secret, and is wiped once it is sent.
    fn json_request(&self, method: Method, route: &str, body: &impl Serialize) -> RequestBuilder {
        let mut json = Zeroizing::new(Vec::with_capacity(128 << 10));
        serde_json::to_writer(&mut *json, body).expect("requests have only string keys");
        self.request(method, route)
            .header(CONTENT_TYPE, HeaderValue::from_static("application/json"))
            .body(Bytes::from_owner(json))
    }

    /// Sends a request, again if waiting can help. Any status but a success is an error.
    async fn send(&self, request: RequestBuilder) -> Result<Response, Error> {
        let mut retry = Retry::default();
        loop {
            match self.send_once(&request).await {
                Err(error) => self.wait_to_retry(&mut retry, error).await?,
                response => return response,
            }
        }
    }

    /// Like `send`, and returns the reply's whole body.
    async fn fetch(&self, request: RequestBuilder) -> Result<Zeroizing<Vec<u8>>, Error> {
        let mut retry = Retry::default();
        loop {
            let attempt = async { self.read_body(self.send_once(&request).await?).await };
            match attempt.await {
                Err(error) => self.wait_to_retry(&mut retry, error).await?,
                body => return body,
            }
        }
    }

    async fn call<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Error> {
        self.parse(&self.fetch(request).await?)
    }

    fn parse<T: DeserializeOwned>(&self, body: &[u8]) -> Result<T, Error> {
        serde_json::from_slice(body).map_err(|error| self.malformed(error))
    }

    async fn send_once(&self, request: &RequestBuilder) -> Result<Response, Error> {
        let request = self.copy_of(request)?;
        self.checked(self.patiently(request.send()).await?).await
    }

    /// No request has a stream for its body yet, so only one that could not be built has no copy.
    fn copy_of(&self, request: &RequestBuilder) -> Result<RequestBuilder, Error> {
        request.try_clone().ok_or_else(|| Error::Unreachable {
            place: self.place(),
            cause: "the request does not fit into HTTP; is a name far too long?".into(),
        })
    }

    async fn checked(&self, response: Response) -> Result<Response, Error> {
        let status = response.status();
        self.waiting.note_reply(&response);
        if status.is_success() {
            return Ok(response);
        }
        let body = self.read_body(response).await?;
        Err(match serde_json::from_slice(&body) {
            Ok(problem) => Error::Refused(problem),
            Err(_) => Error::Foreign {
                place: self.place(),
                status,
            },
        })
    }

    async fn read_body(&self, mut response: Response) -> Result<Zeroizing<Vec<u8>>, Error> {
        let mut body = Zeroizing::new(Vec::new());
        while let Some(chunk) = self.patiently(response.chunk()).await? {
            if body.len() + chunk.len() > MAX_REPLY_LEN {
                return Err(self.malformed("it is too long"));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body)
    }

    /// One step of a request, which may take any time as long as this client's bytes keep moving.
    async fn patiently<T>(
        &self,
        step: impl Future<Output = reqwest::Result<T>>,
    ) -> Result<T, Error> {
        let result = self.unless_stalled(step).await?;
        result.map_err(|error| self.explain(error))
    }

    fn place(&self) -> String {
        match &self.place {
            Place::Socket { dir, .. } => dir.display().to_string(),
            Place::Url(url) => url.clone(),
        }
    }
}

/// Makes text safe as one part of a path or one value of a query.
fn escaped(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, NON_ALPHANUMERIC)
}
