//! The S3 API. The object `key` in the bucket `b` is the name `b/key` of the native API.
//!
//! A request passes these steps in order, and no byte of its body is read before the last:
//! its signature ([`access`]), its operation ([`routes`]), its key's reach, and the operation
//! itself ([`operations`]).

mod access;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod operations;
mod port;
mod routes;
mod slow;
#[cfg(test)]
mod tests;
mod wire;

use std::{sync::Arc, time::Instant};

use axum::{
    Router,
    body::{Body, HttpBody},
    extract::{Request, State},
    http::{
        HeaderMap, HeaderName, HeaderValue,
        header::{CONNECTION, EXPECT},
        request::Parts,
    },
    response::Response,
};
use keyroll_proto::problem::Problem;
use keyroll_runtime::{
    http::{App, Peer, RequestId},
    metrics::Requests,
};
use tokio::sync::Semaphore;

pub use self::port::{S3Options, S3Port};
use self::{
    access::Caller,
    operations::Call,
    routes::Operation,
    wire::{
        error::{ErrorCode::InvalidArgument, Result, S3Error},
        headers::set,
        payload::Unread,
        signature::URL_PARAMETERS,
        target::{Query, Target},
    },
};
use super::FailedLogins;
use crate::{
    audit::{AuditLog, Event, Origin},
    keys::SharedKeyring,
    objects::Objects,
};

const REQUEST_ID: &str = "x-amz-request-id";
/// Requests that may hold a long XML document in memory at one time.
const LONG_DOCUMENTS: usize = 4;

pub struct S3Api {
    objects: Arc<Objects>,
    keyring: Arc<SharedKeyring>,
    audit: Arc<AuditLog>,
    requests: Requests,
    failed_logins: FailedLogins,
    /// The domain under which a `Host` names a bucket.
    domain: Option<String>,
    long_documents: Semaphore,
}

/// What the metrics and the audit log get to know of a request, however far it came.
struct Trace {
    operation: &'static str,
    origin: Origin,
}

impl S3Api {
    pub fn new(
        objects: Arc<Objects>,
        keyring: Arc<SharedKeyring>,
        audit: Arc<AuditLog>,
        requests: Requests,
    ) -> Self {
        Self {
            objects,
            keyring,
            audit,
            requests,
            failed_logins: FailedLogins::default(),
            domain: None,
            long_documents: Semaphore::new(LONG_DOCUMENTS),
        }
    }

    fn app(self, domain: Option<String>) -> App {
        let api = Arc::new(Self { domain, ..self });
        App::new(Router::new().fallback(serve).with_state(api)).refusing_with(refusal)
    }
}

fn refusal(problem: &Problem, RequestId(id): &RequestId) -> Response {
    let mut response = S3Error::from(problem).response(id);
    set(response.headers_mut(), REQUEST_ID, id);
    response
}

async fn serve(State(api): State<Arc<S3Api>>, request: Request) -> Response {
    let ((request, body), started) = (request.into_parts(), Instant::now());
    let id = request
        .extensions
        .get()
        .map(|RequestId(id)| id.clone())
        .unwrap_or_default();
    let address = match request.extensions.get() {
        Some(Peer::Remote { address, .. }) => Some(address.ip().to_canonical()),
        _ => None,
    };
    let origin = Origin {
        actor: None,
        address,
        request: Some(id.clone()),
    };
    let mut trace = Trace {
        operation: "s3_other",
        origin,
    };
    let (has_body, expects_continue) =
        (!body.is_end_stream(), request.headers.contains_key(EXPECT));

    let result = answer(&api, request, body, &mut trace).await;
    // After a refusal the body is unread. And some clients misread the next response on a
    // connection where they have waited in vain for a 100 Continue.
    let must_close = if has_body {
        result.is_err()
    } else {
        expects_continue
    };
    let Trace { operation, origin } = trace;
    let mut response = match result {
        Ok(response) => response,
        Err(error) => {
            let status = error.code.status().as_u16();
            if let Some(code) = error.code.refusal() {
                api.audit
                    .record(
                        origin,
                        Event::Refused {
                            operation,
                            status,
                            code,
                        },
                    )
                    .await;
            }
            // The message is left out, since it may hold an object's name.
            tracing::debug!(operation, code = ?error.code, "refused");
            error.response(&id)
        }
    };
    api.requests
        .observe(operation, response.status(), started.elapsed());
    set(response.headers_mut(), REQUEST_ID, &id);
    if must_close {
        set(response.headers_mut(), CONNECTION, "close");
    }
    response
}

async fn answer(
    api: &Arc<S3Api>,
    mut request: Parts,
    body: Body,
    trace: &mut Trace,
) -> Result<Response> {
    let query = Query::parse(request.uri.query().unwrap_or_default())?;
    let target = Target::of(&request, api.domain.as_deref())?;
    let operation = Operation::of(&request.method, &target, &query, &request.headers)?;
    trace.operation = operation.label();

    let (caller, verified) = Caller::authenticate(api, &request, &query, trace.origin.address)?;
    trace.origin.actor = Some(caller.label());
    add_headers_of_query(&mut request.headers, &query)?;
    operation.check(&query, &request.headers)?;
    caller.require_role(routes::role_for(&request.method))?;

    let (api, origin) = (api.clone(), trace.origin.clone());
    let call = Call {
        api,
        origin,
        caller,
        target,
        query,
        headers: request.headers,
    };
    call.perform(operation, Unread { body, verified }).await
}

/// A presigned URL may carry `x-amz-*` headers as parameters, all of which its signature covers.
fn add_headers_of_query(headers: &mut HeaderMap, query: &Query) -> Result<()> {
    for (name, value) in query
        .iter()
        .filter(|(name, _)| !URL_PARAMETERS.contains(name))
    {
        if name.to_ascii_lowercase().starts_with("x-amz-") {
            let header = HeaderName::try_from(name)
                .ok()
                .zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            let (name, value) = header.ok_or_else(|| {
                InvalidArgument.because("an x-amz- parameter must be valid as a header")
            })?;
            if headers.get(&name) != Some(&value) {
                headers
                    .try_append(name, value)
                    .map_err(|_| InvalidArgument.because("the request has too many parameters"))?;
            }
        }
    }
    Ok(())
}
