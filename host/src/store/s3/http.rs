//! Carries `object_store`'s requests with our TLS, and bounds and cleans what comes back.

use std::{
    convert::Infallible,
    error::Error,
    iter,
    path::Path,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use async_trait::async_trait;
use axum::http::{Response, header::CONTENT_LENGTH};
use bytes::Bytes;
use futures_util::stream;
use http_body_util::BodyExt;
use keyroll_proto::{
    limits::{BUCKET_REQUEST_TIMEOUT, HOST_CONNECT_TIMEOUT, MAX_HOST_MESSAGE_LEN},
    tls::{api_client, api_client_trusting, handshake_failure},
};
use keyroll_runtime::text::read_typed_file;
use object_store::{
    ClientOptions,
    client::{
        HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    },
};
use reqwest::{Body, Client, redirect};
use rustls::{ClientConfig, RootCertStore};

use tokio::time::{Instant, timeout_at};

use super::error::{BucketError, NoAnswer, Refusal};
use crate::sync::lock;

const MAX_CERTIFICATES_LEN: usize = 4 << 20;
/// A longer body is sent in pieces of this length, each of which counts as progress.
const PIECE_LEN: usize = 64 << 10;
const TOO_SLOW: &str = "it did not answer in time";
/// S3 closes a connection that has been idle for 20 seconds.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(15);

/// The HTTP client under `object_store`.
#[derive(Clone, Debug)]
pub struct Connector {
    client: Client,
    /// Time for which a request may make no progress.
    pub timeout: Duration,
}

impl Connector {
    pub fn new(
        ca_file: Option<&str>,
        timeout: Option<&str>,
        local: bool,
    ) -> Result<Self, BucketError> {
        let timeout = timeout.map_or(Ok(BUCKET_REQUEST_TIMEOUT), humantime::parse_duration);
        let timeout = timeout.ok().filter(|timeout| !timeout.is_zero());
        let timeout = timeout.ok_or_else(|| {
            BucketError::Setting("AWS_TIMEOUT is not a duration: write one such as 30s".into())
        })?;
        let tls = tls(ca_file)
            .map_err(|error| BucketError::Setting(format!("cannot use AWS_CA_BUNDLE: {error}")))?;
        let mut builder = Client::builder()
            .tls_backend_preconfigured(tls)
            .redirect(redirect::Policy::none())
            .connect_timeout(HOST_CONNECT_TIMEOUT)
            .pool_idle_timeout(POOL_IDLE_TIMEOUT);
        if local {
            builder = builder.no_proxy();
        }
        let client = builder
            .build()
            .map_err(|e| BucketError::Setting(e.to_string()))?;
        Ok(Self { client, timeout })
    }
}

fn tls(ca_file: Option<&str>) -> Result<ClientConfig, Box<dyn Error>> {
    if let Some(file) = ca_file {
        let pem = read_typed_file(Path::new(file), MAX_CERTIFICATES_LEN)?;
        return Ok(api_client(Some(&pem))?);
    }
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Ok(api_client_trusting(roots)?)
}

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

/// Marks a conditional write that may be repeated only once the server has turned it down.
///
/// If it is unknown whether the write landed, it is answered as one whose condition failed, so that
/// its caller looks at the key. Any repeat gets that answer too, without being sent.
#[derive(Clone, Default)]
pub struct SendOnce {
    is_in_doubt: Arc<AtomicBool>,
}

#[async_trait]
impl HttpService for Connector {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let Some(SendOnce { is_in_doubt }) = request.extensions().get().cloned() else {
            return Ok(self.send(request).await?.map(Into::into));
        };
        if !is_in_doubt.swap(true, Relaxed)
            && let Ok(reply) = self.send(request).await
            && !leaves_doubt(&reply)
        {
            is_in_doubt.store(false, Relaxed);
            return Ok(reply.map(Into::into));
        }
        let mut refusal = HttpResponse::new(Vec::new().into());
        *refusal.status_mut() = reqwest::StatusCode::PRECONDITION_FAILED;
        Ok(refusal)
    }
}

/// When a request last moved a byte.
#[derive(Clone)]
struct Progress(Arc<Mutex<Instant>>);

impl Progress {
    fn note(&self) {
        *lock(&self.0) = Instant::now();
    }

    fn body(self, mut bytes: Bytes) -> Body {
        if bytes.len() <= PIECE_LEN {
            return bytes.into();
        }
        Body::wrap_stream(stream::iter(iter::from_fn(move || {
            self.note();
            let piece = bytes.split_to(bytes.len().min(PIECE_LEN));
            (!piece.is_empty()).then_some(Ok::<_, Infallible>(piece))
        })))
    }
}

impl Connector {
    /// One attempt, which may take any time as long as it makes progress.
    pub async fn send(&self, request: HttpRequest) -> Result<Response<Vec<u8>>, HttpError> {
        let progress = Progress(Arc::new(Mutex::new(Instant::now())));
        let mut exchange = std::pin::pin!(self.exchange(request, &progress));
        loop {
            let last = *lock(&progress.0);
            let Some(deadline) = last.checked_add(self.timeout) else {
                return exchange.await;
            };
            match timeout_at(deadline, &mut exchange).await {
                Ok(result) => return result,
                Err(_) if *lock(&progress.0) > last => {}
                Err(_) => {
                    let error = NoAnswer(TOO_SLOW.into());
                    return Err(HttpError::new(HttpErrorKind::Request, error));
                }
            }
        }
    }

    async fn exchange(
        &self,
        request: HttpRequest,
        progress: &Progress,
    ) -> Result<Response<Vec<u8>>, HttpError> {
        let (mut head, body) = request.into_parts();
        let body = body.collect().await?.to_bytes();
        if !body.is_empty() {
            head.headers.insert(CONTENT_LENGTH, body.len().into());
        }
        let mut query = head.uri.query().unwrap_or_default().split('&');
        let is_listing = query.any(|pair| pair == "list-type=2");
        let request = self.client.request(head.method, head.uri.to_string());
        let request = request
            .headers(head.headers)
            .body(progress.clone().body(body));
        let mut response = request.send().await.map_err(no_answer)?;
        progress.note();

        let announced = response.content_length().unwrap_or(0);
        let mut body = Vec::with_capacity(announced.min(MAX_HOST_MESSAGE_LEN as u64) as usize);
        while let Some(chunk) = response.chunk().await.map_err(no_answer)? {
            if chunk.len() > MAX_HOST_MESSAGE_LEN - body.len() {
                let error = NoAnswer("its reply is too long".into());
                return Err(HttpError::new(HttpErrorKind::Decode, error));
            }
            body.extend_from_slice(&chunk);
            progress.note();
        }
        let status = response.status();
        if !status.is_success() {
            body = Refusal::body(status.as_u16(), &body);
        } else if is_listing && !is_whole_listing(&String::from_utf8_lossy(&body)) {
            let error = NoAnswer("its reply is not a whole listing".into());
            return Err(HttpError::new(HttpErrorKind::Request, error));
        }
        let mut reply = Response::new(body);
        *reply.status_mut() = status;
        *reply.headers_mut() = std::mem::take(response.headers_mut());
        // Redirects are not followed, and `object_store` drops the body of one.
        if status.is_redirection() && status != reqwest::StatusCode::NOT_MODIFIED {
            *reply.status_mut() = reqwest::StatusCode::MISDIRECTED_REQUEST;
        }
        // Amazon has dropped a request whose body paused. `object_store` retries by the status
        // alone, and 429 is the one that also says that nothing was done.
        if status == 400 && *reply.body() == Refusal::body(400, b"<Code>RequestTimeout") {
            *reply.status_mut() = reqwest::StatusCode::TOO_MANY_REQUESTS;
        }
        Ok(reply)
    }
}

/// `object_store` takes any XML document for the last page of a listing. It does the same with a
/// page that is cut short and does not say where to go on.
pub fn is_whole_listing(text: &str) -> bool {
    let content_of = |start: &str| Some(text.split_once(start)?.1.split_once('<')?.0.trim());
    let goes_on = content_of("<NextContinuationToken>").is_some_and(|token| !token.is_empty());
    text.contains("<ListBucketResult") && (goes_on || content_of("<IsTruncated>") != Some("true"))
}

/// Whether the request may yet be carried out, as when a proxy has given up on it.
fn leaves_doubt(reply: &Response<Vec<u8>>) -> bool {
    match reply.status().as_u16() {
        501 => false,
        503 => *reply.body() != Refusal::body(503, b"<Code>SlowDown"),
        status => status == 408 || status >= 500,
    }
}

/// Each of our requests may be repeated, so even one that timed out is marked for a retry.
fn no_answer(error: reqwest::Error) -> HttpError {
    let causes = iter::successors(Some(&error as &dyn Error), |&error| error.source());
    let cause = causes.last().map(ToString::to_string).unwrap_or_default();
    let (kind, reason) = match handshake_failure(&error) {
        Some(_) => (HttpErrorKind::Unknown, format!("TLS failed: {cause}")),
        None if error.is_timeout() => (HttpErrorKind::Request, TOO_SLOW.into()),
        None => (HttpErrorKind::Request, cause),
    };
    HttpError::new(kind, NoAnswer(reason))
}

#[cfg(test)]
mod tests {
    use axum::http::Request;
    use keyroll_test_bucket::{Act, RUNTIME, TestBucket};

    use super::*;

    #[test]
    fn a_write_in_doubt_is_not_sent_again_whatever_the_client_repeats() {
        let bucket = TestBucket::start();
        let connector = Connector::new(None, None, true).unwrap();
        let request = Request::put(&bucket.variables()[0].1).extension(SendOnce::default());
        let request: HttpRequest = request.body(Bytes::new().into()).unwrap();
        let status = || {
            RUNTIME
                .block_on(connector.call(request.clone()))
                .unwrap()
                .status()
        };
        bucket.intercept(|_| Act::Refuse(503, "SlowDown"));
        assert_eq!([status(), status()], [503, 503]);
        bucket.intercept(|_| Act::Refuse(500, "InternalError"));
        assert_eq!([status(), status()], [412, 412]);
        assert_eq!(bucket.take_log().len(), 3);
    }
}
