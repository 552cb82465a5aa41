//! Puts users' text into a reply's headers.

use axum::http::{HeaderMap, HeaderName, HeaderValue};

/// What came in as a header can go out as one. Anything else is left out.
pub fn set(headers: &mut HeaderMap, name: impl TryInto<HeaderName>, value: &str) {
    if let (Ok(name), Ok(value)) = (name.try_into(), HeaderValue::from_bytes(value.as_bytes())) {
        headers.insert(name, value);
    }
}
