//! The headers of a reply that both APIs write: users' text, and what describes an object.

use axum::http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{
        ACCEPT_RANGES, CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG, LAST_MODIFIED,
        X_CONTENT_TYPE_OPTIONS,
    },
};

use crate::{objects::Object, records::Attributes};

/// What came in as a header can go out as one. Anything else is left out.
pub fn set(headers: &mut HeaderMap, name: impl TryInto<HeaderName>, value: &str) {
    if let (Ok(name), Ok(value)) = (name.try_into(), HeaderValue::from_bytes(value.as_bytes())) {
        headers.insert(name, value);
    }
}

pub fn validators(object: &Object, quoted_etag: &str) -> HeaderMap {
    let mut headers = HeaderMap::new();
    let modified = httpdate::fmt_http_date(object.description.modified.system_time());
    set(&mut headers, ETAG, quoted_etag);
    set(&mut headers, LAST_MODIFIED, &modified);
    headers
}

/// Adds what goes with an object's bytes.
pub fn describe(headers: &mut HeaderMap, attributes: &Attributes, metadata_prefix: &str) {
    set(headers, CONTENT_TYPE, attributes.content_type());
    for (name, value) in &attributes.headers {
        set(headers, name, value);
    }
    set(headers, ACCEPT_RANGES, "bytes");
    // A stored page must not run as the owner's own in a browser.
    set(headers, X_CONTENT_TYPE_OPTIONS, "nosniff");
    set(headers, CONTENT_SECURITY_POLICY, "sandbox");
    for (key, value) in &attributes.metadata {
        set(headers, format!("{metadata_prefix}{key}"), value);
    }
}
