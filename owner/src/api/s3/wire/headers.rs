//! An object's attributes, from a request's headers and into a response's.

use std::collections::BTreeMap;

use axum::http::{HeaderMap, HeaderValue, header::CONTENT_TYPE};

use super::{
    error::{ErrorCode::InvalidArgument, Result},
    target::pairs,
};
pub use crate::api::header::set;
use crate::{
    api::header,
    clock::Timestamp,
    objects::Object,
    records::{Attributes, Digests},
};

pub const METADATA_PREFIX: &str = "x-amz-meta-";
pub const TAGGING: &str = "x-amz-tagging";
pub const ENCRYPTION: &str = "x-amz-server-side-encryption";
/// S3's name for encryption under keys that the store manages, which every object has.
pub const AES256: &str = "AES256";
/// The id of the one account, which owns every bucket.
pub const OWNER: &str = "keyroll";

fn utf8<'a>(name: &str, value: &'a HeaderValue) -> Result<&'a str> {
    str::from_utf8(value.as_bytes())
        .map_err(|_| InvalidArgument.because(format_args!("the header {name} is not UTF-8")))
}

/// The value of a header that can have only one.
pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a str>> {
    let Some(first) = headers.get(name) else {
        return Ok(None);
    };
    let is_single = headers.get_all(name).iter().all(|value| value == first);
    InvalidArgument.unless(is_single, format_args!("the header {name} is given twice"))?;
    utf8(name, first).map(Some)
}

pub fn attributes(headers: &HeaderMap) -> Result<Attributes> {
    let (mut metadata, mut standard) = (BTreeMap::new(), BTreeMap::new());
    for (name, value) in headers {
        let (list, key) = match name.as_str().strip_prefix(METADATA_PREFIX) {
            Some(key) => (&mut metadata, key),
            None if Attributes::HEADERS.contains(&name.as_str()) => (&mut standard, name.as_str()),
            None => continue,
        };
        let value = utf8(name.as_str(), value)?;
        let append = |values: &mut String| values.extend([",", value]);
        list.entry(key.to_owned())
            .and_modify(append)
            .or_insert_with(|| value.to_owned());
    }
    // `aws-chunked` is how the body travelled, and says nothing about the object.
    if let Some((name, codings)) = standard.remove_entry("content-encoding") {
        let others: Vec<_> = codings
            .split(',')
            .filter(|coding| !coding.trim().eq_ignore_ascii_case("aws-chunked"))
            .collect();
        if !others.is_empty() {
            standard.insert(name, others.join(",").trim().to_owned());
        }
    }
    Ok(Attributes {
        content_type: text(headers, CONTENT_TYPE.as_str())?
            .unwrap_or_default()
            .into(),
        metadata: metadata.into_iter().collect(),
        headers: standard.into_iter().collect(),
        tags: pairs(text(headers, TAGGING)?.unwrap_or_default())?,
    })
}

/// An object's ETag, without its quotes. One that has no MD5 gets the form of an upload in parts,
/// which clients know not to be an MD5.
pub fn etag(object: &Object) -> String {
    match (object.digests.md5, object.digests.parts) {
        (Some(md5), 0) => hex::encode(md5),
        (Some(md5), parts) => format!("{}-{parts}", hex::encode(md5)),
        (None, _) => format!("{}-1", hex::encode(object.description.etag)),
    }
}

pub fn quoted_etag(object: &Object) -> String {
    format!("\"{}\"", etag(object))
}

pub fn part_etag(digests: &Digests) -> String {
    format!("\"{}\"", hex::encode(digests.md5.unwrap_or_default()))
}

/// A date for XML. It is cut to the second, so that a listing and a HEAD agree.
pub fn date(time: Timestamp) -> impl std::fmt::Display {
    humantime::format_rfc3339_millis(time.system_time())
}

/// The headers that a 304 has too.
pub fn for_caches(object: &Object) -> HeaderMap {
    let mut headers = header::validators(object, &quoted_etag(object));
    for (name, value) in &object.description.attributes.headers {
        if !name.starts_with("content-") {
            set(&mut headers, name, value);
        }
    }
    headers
}

pub fn describing(object: &Object) -> HeaderMap {
    let (mut headers, attributes) = (for_caches(object), &object.description.attributes);
    header::describe(&mut headers, attributes, METADATA_PREFIX);
    if !attributes.tags.is_empty() {
        headers.insert("x-amz-tagging-count", attributes.tags.len().into());
    }
    headers
}
