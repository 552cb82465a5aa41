//! An object's description, from the headers of a put and into those of a reply.

use std::collections::BTreeMap;

use axum::http::{HeaderMap, HeaderName, HeaderValue, header::CONTENT_TYPE};
use keyroll_proto::owner_api::METADATA_HEADER_PREFIX;

use super::error::{Result, bad_request};
pub use crate::api::header::set;
use crate::{api::header, objects::Object, records::Attributes};

fn text<'a>(name: &HeaderName, value: &'a HeaderValue) -> Result<&'a str> {
    std::str::from_utf8(value.as_bytes())
        .map_err(|_| bad_request(format!("the header {name} is not UTF-8")))
}

/// The headers that `key_of` picks, by those keys. The values of a repeated one are joined.
fn picked(
    headers: &HeaderMap,
    key_of: impl Fn(&str) -> Option<&str>,
) -> Result<Vec<(String, String)>> {
    let mut picked = BTreeMap::<String, String>::new();
    for (name, value) in headers {
        if let Some(key) = key_of(name.as_str()) {
            let value = text(name, value)?;
            let list = picked.entry(key.into());
            list.and_modify(|list| list.extend([", ", value]))
                .or_insert_with(|| value.into());
        }
    }
    Ok(picked.into_iter().collect())
}

pub fn from_request(headers: &HeaderMap) -> Result<Attributes> {
    let content_type = headers
        .get(CONTENT_TYPE)
        .map(|value| text(&CONTENT_TYPE, value));
    Ok(Attributes {
        content_type: content_type.transpose()?.unwrap_or_default().into(),
        metadata: picked(headers, |name| name.strip_prefix(METADATA_HEADER_PREFIX))?,
        headers: picked(headers, |name| {
            Attributes::HEADERS.contains(&name).then_some(name)
        })?,
        tags: Vec::new(),
    })
}

pub fn quoted_etag(object: &Object) -> String {
    format!("\"{}\"", hex::encode(object.description.etag))
}

pub fn validators(object: &Object) -> HeaderMap {
    header::validators(object, &quoted_etag(object))
}

/// What a 304 carries: the validators, and what tells a cache how long to keep its copy.
pub fn freshness(object: &Object) -> HeaderMap {
    let mut headers = validators(object);
    for (name, value) in &object.description.attributes.headers {
        if matches!(name.as_str(), "cache-control" | "expires") {
            set(&mut headers, name, value);
        }
    }
    headers
}

pub fn to_headers(object: &Object) -> HeaderMap {
    let mut headers = validators(object);
    let attributes = &object.description.attributes;
    header::describe(&mut headers, attributes, METADATA_HEADER_PREFIX);
    headers
}
