//! One request to the host, which may be sent several times, and its reply.

use std::{convert::Infallible, time::Duration};

use bytes::Bytes;
use futures_util::stream;
use http_body_util::{BodyExt, Empty, StreamBody, combinators::BoxBody};
use hyper::{
    body::Frame,
    http::{
        HeaderMap, HeaderValue, Method, Request,
        header::{CONTENT_LENGTH, HOST},
    },
};
use keyroll_proto::{
    host_api::BUCKET_HEADER,
    limits::{HOST_CALL_ATTEMPTS, HOST_CHECK_TIMEOUT},
};

use super::lanes::Load;

pub type Body = BoxBody<Bytes, Infallible>;

/// More than any reply has that carries neither blocks nor a bundle.
pub const MAX_MESSAGE_LEN: usize = 256 << 10;

#[derive(Clone)]
pub struct Call {
    method: Method,
    path: String,
    body: Vec<Bytes>,
    pub max_reply: usize,
    pub load: Load,
    pub max_attempts: u32,
    /// Ends an attempt however well it progresses. Without one, only a stall does.
    pub timeout: Option<Duration>,
}

pub struct Reply {
    pub body: Bytes,
    pub headers: HeaderMap,
}

impl Call {
    pub fn new(method: Method, path: impl Into<String>, max_reply: usize) -> Self {
        Self {
            method,
            path: path.into(),
            body: Vec::new(),
            max_reply,
            load: Load::Message,
            max_attempts: HOST_CALL_ATTEMPTS,
            timeout: None,
        }
    }

    /// Asks whether a host is alive.
    pub fn health_check(path: &str) -> Self {
        Self {
            load: Load::HealthCheck,
            ..Self::new(Method::GET, path, MAX_MESSAGE_LEN).fail_fast()
        }
    }

    pub fn body(self, body: Vec<Bytes>) -> Self {
        Self { body, ..self }
    }

    /// For a caller that would rather hear of trouble than wait it out.
    pub fn fail_fast(self) -> Self {
        Self {
            // The second is for a kept connection that the host has closed meanwhile.
            max_attempts: 2,
            timeout: Some(HOST_CHECK_TIMEOUT),
            ..self
        }
    }

    /// Marks the body as blocks, which wait for room on the link.
    pub fn uploading(self) -> Self {
        let load = Load::Upload(self.body_len());
        Self { load, ..self }
    }

    /// Marks the reply as a block, which waits for room on the link.
    pub fn downloading(self) -> Self {
        let load = Load::Download(self.max_reply);
        Self { load, ..self }
    }

    fn body_len(&self) -> usize {
        self.body.iter().map(Bytes::len).sum()
    }

    /// The parts of the body are sent as they are, without being joined.
    pub fn into_request(
        self,
        authority: &str,
        bucket: Option<HeaderValue>,
    ) -> hyper::http::Result<Request<Body>> {
        let mut request = Request::builder().method(&self.method).uri(&self.path);
        request = request.header(HOST, authority);
        if let Some(bucket) = bucket {
            request = request.header(BUCKET_HEADER, bucket);
        }
        if self.method == Method::GET {
            return request.body(Empty::new().boxed());
        }
        let request = request.header(CONTENT_LENGTH, self.body_len());
        let parts = self.body.into_iter().map(Frame::data).map(Ok);
        request.body(StreamBody::new(stream::iter(parts)).boxed())
    }
}
