//! Conditional requests, on S3's ETags and in the order of RFC 9110, section 13.2.2.

use std::time::SystemTime;

use axum::http::HeaderMap;
use keyroll_proto::problem::{Code, Problem};

use super::{
    error::Result,
    headers::{etag, text},
};
use crate::objects::{Object, ObjectError};

pub const HEADERS: [&str; 4] = [
    "if-match",
    "if-none-match",
    "if-modified-since",
    "if-unmodified-since",
];
/// Before one of [`HEADERS`], it makes a condition on the source of a copy.
pub const ON_SOURCE: &str = "x-amz-copy-source-";

#[derive(Clone, Default)]
pub struct Conditions {
    prefix: &'static str,
    if_match: Option<String>,
    if_none_match: Option<String>,
    if_modified_since: Option<SystemTime>,
    if_unmodified_since: Option<SystemTime>,
}

/// S3 takes an ETag with or without its quotes.
fn lists(tags: &str, object: &Object) -> bool {
    let etag = etag(object);
    tags.split(',')
        .map(str::trim)
        .any(|tag| tag == "*" || tag.trim_matches('"') == etag)
}

impl Conditions {
    /// `prefix` is empty, or [`ON_SOURCE`].
    pub fn read(headers: &HeaderMap, prefix: &'static str) -> Result<Self> {
        let [if_match, if_none_match, modified, unmodified] =
            HEADERS.map(|name| text(headers, &[prefix, name].concat()));
        let date = |text: Option<&str>| httpdate::parse_http_date(text?).ok();
        Ok(Self {
            prefix,
            if_match: if_match?.map(Into::into),
            // This comparison is the weak one.
            if_none_match: if_none_match?.map(|tags| tags.replace("W/", "")),
            if_modified_since: date(modified?),
            if_unmodified_since: date(unmodified?),
        })
    }

    pub fn matching(etag: Option<&str>) -> Self {
        Self {
            if_match: etag.map(Into::into),
            ..Self::default()
        }
    }

    pub fn absent() -> Self {
        Self {
            if_none_match: Some("*".into()),
            ..Self::default()
        }
    }

    fn failed(&self, header: &str) -> ObjectError {
        let detail = format!(
            "the condition in {}{header} does not hold: look at the object again",
            self.prefix
        );
        Problem::new(Code::PreconditionFailed, detail).into()
    }

    fn require_match(&self, object: &Object) -> Result<(), ObjectError> {
        match (&self.if_match, self.if_unmodified_since) {
            (Some(tags), _) if !lists(tags, object) => Err(self.failed("if-match")),
            (None, Some(date)) if object.description.is_modified_since(date) => {
                Err(self.failed("if-unmodified-since"))
            }
            _ => Ok(()),
        }
    }

    /// Whether a read gets a 304.
    pub fn is_cached(&self, object: &Object) -> Result<bool, ObjectError> {
        self.require_match(object)?;
        Ok(match &self.if_none_match {
            Some(tags) => lists(tags, object),
            None => self
                .if_modified_since
                .is_some_and(|date| !object.description.is_modified_since(date)),
        })
    }

    pub fn allow_copy(&self, source: &Object) -> Result<(), ObjectError> {
        match (self.is_cached(source)?, &self.if_none_match) {
            (false, _) => Ok(()),
            (true, Some(_)) => Err(self.failed("if-none-match")),
            (true, None) => Err(self.failed("if-modified-since")),
        }
    }

    /// `object` is what `name` holds at the moment of the change.
    pub fn allow_change(&self, name: &str, object: Option<&Object>) -> Result<(), ObjectError> {
        match object {
            None if self.if_match.is_some() => Err(ObjectError::NoSuchObject(name.into())),
            None => Ok(()),
            Some(object)
                if self
                    .if_none_match
                    .as_ref()
                    .is_some_and(|tags| lists(tags, object)) =>
            {
                Err(self.failed("if-none-match"))
            }
            Some(object) => self.require_match(object),
        }
    }
}
