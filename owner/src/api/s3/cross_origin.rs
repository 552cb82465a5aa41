//! Answers a browser's preflights, and tells it which responses a page from another origin may read.
//!
//! A preflight carries no signature, and a rule grants no access: the request itself still needs one.

use axum::http::{
    HeaderMap,
    header::{ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN},
    request::Parts,
};

use super::{
    S3Api,
    wire::{
        cors::Access,
        error::{ErrorCode::*, Result},
        headers::text,
        target::Target,
    },
};

/// The request's headers on which the CORS headers of any response depend.
pub const VARIES_BY: &str = "Origin, Access-Control-Request-Headers, Access-Control-Request-Method";
/// Bounds the work that a caller with no key can ask for.
const MAX_HEADERS_NAMED: usize = 128;

impl S3Api {
    fn grant(&self, request: &Parts, access: &Access<'_>) -> Result<Option<HeaderMap>> {
        let bucket = Target::of(request, self.domain.as_deref())?.bucket;
        let rules = self.objects.settings(&bucket)?.cors.unwrap_or_default();
        Ok(access.granted_by(&rules))
    }

    /// Its refusal does not tell whether the bucket exists.
    pub(super) fn preflight(&self, request: &Parts) -> Result<HeaderMap> {
        let [origin, method, headers] = [
            ORIGIN,
            ACCESS_CONTROL_REQUEST_METHOD,
            ACCESS_CONTROL_REQUEST_HEADERS,
        ]
        .map(|name| text(&request.headers, name.as_str()));
        let (origin, method) = origin?.zip(method?).ok_or_else(|| {
            BadRequest
                .because("a preflight needs the headers Origin and Access-Control-Request-Method")
        })?;
        let headers = headers?.unwrap_or_default().split(',').map(str::trim);
        let headers: Vec<_> = headers.filter(|name| !name.is_empty()).collect();
        BadRequest.unless(
            headers.len() <= MAX_HEADERS_NAMED,
            format_args!("a preflight may name at most {MAX_HEADERS_NAMED} headers"),
        )?;
        self.grant(request, &Access { origin, method, headers })?.ok_or_else(|| {
            AccessForbidden.because(
                "no CORS rule of this bucket allows this origin with this method and these headers: \
                 add one with `aws s3api put-bucket-cors`",
            )
        })
    }

    /// The CORS headers for the response to any other request, be that a refusal.
    pub(super) fn cors_headers(&self, request: &Parts) -> Option<HeaderMap> {
        let access = Access {
            origin: text(&request.headers, ORIGIN.as_str()).ok()??,
            method: request.method.as_str(),
            headers: Vec::new(),
        };
        self.grant(request, &access).ok()?
    }
}
