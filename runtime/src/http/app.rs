//! What a listener serves: its routes, the ids of its requests, and the format of its refusals.

use std::hash::{BuildHasher, RandomState};

use axum::{
    Router,
    http::{
        HeaderValue,
        header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, WWW_AUTHENTICATE},
    },
    response::{IntoResponse, Response},
};
use keyroll_proto::problem::{Code, Problem};

use super::{ApiError, problem::from_rejection};

const REQUEST_ID: &str = "x-request-id";

/// What a request is called in the log and in its response. Each request has it as an extension.
#[derive(Clone)]
pub struct RequestId(pub String);

impl RequestId {
    pub(super) fn new() -> Self {
        Self(format!("{:016x}", RandomState::new().hash_one(())))
    }

    pub(super) fn add_to(&self, response: &mut Response) {
        if let Ok(id) = HeaderValue::from_str(&self.0) {
            response.headers_mut().insert(REQUEST_ID, id);
        }
    }
}

/// Makes the response for a refusal, in the format of a protocol that has no problem documents.
pub type RefusalFormat = fn(&Problem, &RequestId) -> Response;

#[derive(Clone)]
pub struct App {
    pub(super) router: Router,
    format: Option<RefusalFormat>,
}

impl From<Router> for App {
    fn from(router: Router) -> Self {
        Self::new(router)
    }
}

impl App {
    /// Its refusals are problem documents.
    pub fn new(router: Router) -> Self {
        Self {
            // Builds the routes now, rather than for each request.
            router: router.with_state(()),
            format: None,
        }
    }

    /// Sends every problem through `format`: those of the server (busy, headers that are too long,
    /// too slow or malformed), those of the router (404, 405) and any [`ApiError`] of a handler.
    ///
    /// A handler's own error response is left alone if it has a content type other than plain text.
    pub fn refusing_with(self, format: RefusalFormat) -> Self {
        let format = Some(format);
        Self { format, ..self }
    }

    /// The application for connections that came when every slot was at work.
    pub(super) fn always_busy(&self) -> Self {
        let refuse = async || ([(CONNECTION, "close")], ApiError(busy()));
        Self {
            format: self.format,
            ..Self::new(Router::new().fallback(refuse))
        }
    }

    /// Puts a refusal into this application's format, and gives any response its request's id.
    pub(super) async fn finish(&self, response: Response, id: &RequestId) -> Response {
        let mut response = from_rejection(response).await;
        if let Some((format, problem)) = self.format.zip(response.extensions().get()) {
            let (parts, body) = format(problem, id).into_parts();
            // Headers such as Allow and Retry-After mean the same in any format.
            let mut headers = std::mem::take(response.headers_mut());
            for name in [CONTENT_TYPE, CONTENT_LENGTH, WWW_AUTHENTICATE] {
                headers.remove(name);
            }
            headers.extend(parts.headers);
            response = (parts.status, headers, body).into_response();
        }
        id.add_to(&mut response);
        response
    }

    /// The whole response, as bytes, to a client whose request never reached the router.
    pub(super) async fn encode_refusal(&self, problem: Problem) -> Vec<u8> {
        let response = ApiError(problem).into_response();
        let (mut parts, body) = self.finish(response, &RequestId::new()).await.into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await;
        let body = body.unwrap_or_default();
        parts.headers.insert(CONTENT_LENGTH, body.len().into());
        let mut bytes = format!("HTTP/1.1 {}\r\nconnection: close\r\n", parts.status).into_bytes();
        for (name, value) in &parts.headers {
            bytes.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
        }
        [&bytes[..], b"\r\n", &body].concat()
    }
}

pub(super) fn busy() -> Problem {
    let detail = "the daemon has too many requests in flight: try again shortly";
    Problem::new(Code::Busy, detail)
}
