//! The headers that a presigned URL carries in its query.

use axum::http::{HeaderMap, HeaderName, HeaderValue};

use super::{
    checksum,
    error::{ErrorCode::InvalidArgument, Result},
    payload::{SDK_ALGORITHM, TRAILER},
    signature::URL_PARAMETERS,
    target::Query,
};

/// A presigned URL may carry `x-amz-*` headers as parameters, all of which its signature covers.
pub fn add_headers_of_query(headers: &mut HeaderMap, query: &Query) -> Result<()> {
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

/// SDKs presign an upload before they have its body. The one for JavaScript then puts the checksum
/// of no bytes in the URL, and others name an algorithm with no checksum. Neither is about the upload.
pub fn drop_placeholder_checksum(headers: &mut HeaderMap, query: &Query) -> Result<()> {
    let in_url = |header: &str| {
        query
            .iter()
            .any(|(name, _)| name.eq_ignore_ascii_case(header))
    };
    if let Some((algorithm, value)) = checksum::stated(headers)? {
        let header = checksum::names(algorithm).header;
        if !(in_url(header) && checksum::is_of_nothing(algorithm, &value)) {
            return Ok(());
        }
        headers.remove(header);
    }
    if in_url(SDK_ALGORITHM) && !headers.contains_key(TRAILER) {
        headers.remove(SDK_ALGORITHM);
    }
    Ok(())
}
