//! The S3 API. The object `key` in the bucket `b` is the name `b/key` of the native API.
//!
//! A request passes these steps in order, and no byte of its body is read before the last:
//! its operation ([`routes`]), its signature ([`access`]), what else it asks for ([`unsupported`]),
//! its key's reach, and the operation itself ([`operations`]). A browser's form differs in that its
//! signature is among the fields at the start of its body, and a preflight ([`cross_origin`]) has none.

mod access;
mod cross_origin;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod operations;
mod port;
mod routes;
mod slow;
#[cfg(test)]
mod tests;
mod unsupported;
mod wire;

use std::{
    sync::Arc,
    time::{Instant, SystemTime},
};

use axum::{
    Router,
    body::{Body, HttpBody},
    extract::{Request, State},
    http::{
        Method,
        header::{CONNECTION, EXPECT, HOST, VARY},
        request::Parts,
    },
    response::{IntoResponse, Response},
};
use keyroll_proto::{limits::MAX_FAILED_LOGINS, problem::Problem};
use keyroll_runtime::{
    http::{App, Peer, RequestId},
    metrics::Requests,
};

pub use self::port::{S3Options, S3Port};
use self::{
    access::Caller,
    operations::Call,
    routes::Operation,
    unsupported::IgnoredNames,
    wire::{
        error::{Result, S3Error},
        form::{self, Allowed, Form, Signer},
        headers::{AES256, ENCRYPTION, set, text},
        payload::Unread,
        signature,
        target::{Query, Target},
    },
};
use super::{Budgets, FailedLogins};
use crate::{
    audit::{AuditLog, Event, Origin},
    keys::SharedKeyring,
    objects::Objects,
};

const REQUEST_ID: &str = "x-amz-request-id";

pub struct S3Api {
    objects: Arc<Objects>,
    keyring: Arc<SharedKeyring>,
    audit: Arc<AuditLog>,
    requests: Requests,
    failed_logins: FailedLogins,
    /// Counts the refusals of callers with no key, who must not be able to fill the log.
    unsigned_refusals: FailedLogins,
    ignored: IgnoredNames,
    takes_signature_v2: bool,
    has_tls: bool,
    /// The domain under which a `Host` names a bucket.
    domain: Option<String>,
    budgets: Budgets,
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
        budgets: Budgets,
    ) -> Self {
        Self {
            objects,
            keyring,
            audit,
            requests,
            failed_logins: FailedLogins::default(),
            unsigned_refusals: FailedLogins::default(),
            ignored: IgnoredNames::default(),
            takes_signature_v2: true,
            has_tls: true,
            domain: None,
            budgets,
        }
    }

    fn allow_signature_v2(&self) -> Result<()> {
        self.takes_signature_v2.then_some(()).ok_or_else(|| {
            signature::version_2()
                .logged_as("--s3-no-signature-v2 has turned off signature version 2")
        })
    }

    /// Enters a refusal in the log, and in the audit log if it is one of access.
    async fn record_refusal(&self, Trace { operation, origin }: Trace, error: &S3Error) {
        let stranger = origin.address.filter(|_| origin.actor.is_none());
        if stranger.is_none_or(|address| self.unsigned_refusals.count(address) <= MAX_FAILED_LOGINS)
        {
            error.log(operation);
        }
        if let Some(code) = error.code.refusal() {
            let status = error.code.status().as_u16();
            self.audit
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
    }

    fn app(self, options: &S3Options) -> App {
        let api = Arc::new(Self {
            domain: options.domain.clone(),
            takes_signature_v2: options.signature_v2,
            has_tls: !options.plain_http,
            ..self
        });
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

    let cors = (request.method != Method::OPTIONS).then(|| api.cors_headers(&request));
    let result = answer(&api, request, body, &mut trace).await;
    // After a refusal the body is unread. And some clients misread the next response on a
    // connection where they have waited in vain for a 100 Continue.
    let must_close = if has_body {
        result.is_err()
    } else {
        expects_continue
    };
    let operation = trace.operation;
    let mut response = match result {
        Ok(response) => response,
        Err(error) => {
            api.record_refusal(trace, &error).await;
            error.response(&id)
        }
    };
    api.requests
        .observe(operation, response.status(), started.elapsed());
    set(response.headers_mut(), REQUEST_ID, &id);
    response
        .headers_mut()
        .extend(cors.flatten().unwrap_or_default());
    set(response.headers_mut(), VARY, cross_origin::VARIES_BY);
    if must_close {
        set(response.headers_mut(), CONNECTION, "close");
    }
    response
}

async fn answer(
    api: &Arc<S3Api>,
    request: Parts,
    body: Body,
    trace: &mut Trace,
) -> Result<Response> {
    if request.method == Method::OPTIONS {
        trace.operation = "s3_preflight";
        return Ok(api.preflight(&request)?.into_response());
    }
    let query = Query::parse(request.uri.query().unwrap_or_default())?;
    let target = Target::of(&request, api.domain.as_deref())?;
    let operation = Operation::of(&request.method, &target, &query, &request.headers)?;
    trace.operation = operation.label();
    let routed = Routed {
        api: api.clone(),
        request,
        operation,
        target,
        query,
    };
    let mut response = match operation {
        Operation::PostObject => routed.answer_form(body, trace).await?,
        _ => routed.answer_signed(body, trace).await?,
    };
    if operation.reports_encryption() {
        set(response.headers_mut(), ENCRYPTION, AES256);
    }
    Ok(response)
}

/// A request whose operation is known, and whose caller is not.
struct Routed {
    api: Arc<S3Api>,
    request: Parts,
    operation: Operation,
    target: Target,
    query: Query,
}

impl Routed {
    async fn answer_signed(mut self, body: Body, trace: &mut Trace) -> Result<Response> {
        let Self {
            api,
            request,
            target,
            query,
            ..
        } = &mut self;
        let (caller, chain) =
            Caller::authenticate(api, request, target, query, trace.origin.address)?;
        trace.origin.actor = Some(caller.label());
        wire::presigned::drop_placeholder_checksum(&mut request.headers, query)?;
        let operation = self.operation;
        self.into_call(caller, trace)?
            .perform(operation, Unread { body, chain })
            .await
    }

    /// A form's fields take the place of the request's key and headers, which nobody has signed.
    async fn answer_form(mut self, body: Body, trace: &mut Trace) -> Result<Response> {
        self.refuse_false_promises()?;
        let form = Form::read(&self.request.headers, body).await?;
        let signer = form.signer()?;
        if let Signer::V2 { .. } = signer {
            self.api.allow_signature_v2()?;
        }
        let ((key_id, region), verify) = (signer.credential(), |secret: &_| {
            form.verify(&signer, secret)
        });
        let (caller, ()) =
            Caller::identify(&self.api, key_id, region, trace.origin.address, verify)?;
        trace.origin.actor = Some(caller.label());
        let Allowed { key, fields, file } =
            form.check_policy(&self.target.bucket, SystemTime::now())?;

        let scheme = if self.api.has_tls { "https" } else { "http" };
        let host = text(&self.request.headers, HOST.as_str())?.unwrap_or_default();
        let url = format!("{scheme}://{host}{}", self.request.uri.path());
        (self.target.key, self.request.headers) = (key, form::headers_of(&fields)?);
        self.query = Query::default();
        self.into_call(caller, trace)?
            .post_object(&url, &fields, file)
            .await
    }

    /// Returns the names that are ignored.
    fn refuse_false_promises(&self) -> Result<Vec<&str>> {
        let Parts {
            method, headers, ..
        } = &self.request;
        unsupported::check(self.operation, method, &self.query, headers)
    }

    fn into_call(mut self, caller: Caller, trace: &Trace) -> Result<Call> {
        self.api
            .ignored
            .log(self.operation, self.refuse_false_promises()?);
        caller.require_role(routes::role_for(&self.request.method))?;
        Ok(Call {
            api: self.api,
            origin: trace.origin.clone(),
            caller,
            target: self.target,
            query: self.query,
            headers: self.request.headers,
            account: self.request.extensions.remove(),
        })
    }
}
