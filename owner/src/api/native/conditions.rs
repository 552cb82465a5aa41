//! Conditional requests, evaluated in the order of RFC 9110, section 13.2.2.

use std::time::SystemTime;

use axum::http::{
    HeaderMap, HeaderName,
    header::{IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE},
};
use keyroll_proto::problem::Code;

use super::{
    description::quoted_etag,
    error::{Refusal, Result},
};
use crate::objects::Object;

pub struct Conditions<'a>(pub &'a HeaderMap);

fn failed(header: &str) -> Refusal {
    Refusal::new(
        Code::PreconditionFailed,
        format!("the condition in {header} does not hold: look at the object again"),
    )
}

impl Conditions<'_> {
    /// `None` without the header. Only a `weak` comparison takes `W/` tags.
    fn lists(&self, header: HeaderName, object: Option<&Object>, weak: bool) -> Option<bool> {
        self.0.get(&header)?;
        let Some(etag) = object.map(quoted_etag) else {
            return Some(false);
        };
        let mut tags = self
            .0
            .get_all(header)
            .iter()
            .filter_map(|value| value.to_str().ok())
            .flat_map(|list| list.split(','))
            .map(str::trim);
        Some(tags.any(|tag| {
            tag == "*" || tag == etag || (weak && tag.strip_prefix("W/") == Some(&etag))
        }))
    }

    fn date(&self, header: HeaderName) -> Option<SystemTime> {
        httpdate::parse_http_date(self.0.get(header)?.to_str().ok()?).ok()
    }

    fn modified_since(&self, header: HeaderName, object: Option<&Object>) -> Option<bool> {
        Some(object?.description.is_modified_since(self.date(header)?))
    }

    fn require_match(&self, object: Option<&Object>) -> Result<()> {
        match self.lists(IF_MATCH, object, false) {
            Some(false) => Err(failed("If-Match")),
            None if self.modified_since(IF_UNMODIFIED_SINCE, object) == Some(true) => {
                Err(failed("If-Unmodified-Since"))
            }
            _ => Ok(()),
        }
    }

    pub fn allow_change(&self, object: Option<&Object>) -> Result<()> {
        self.require_match(object)?;
        match self.lists(IF_NONE_MATCH, object, true) {
            Some(true) => Err(failed("If-None-Match")),
            _ => Ok(()),
        }
    }

    /// Whether a read gets a 304.
    pub fn is_cached(&self, object: &Object) -> Result<bool> {
        let object = Some(object);
        self.require_match(object)?;
        Ok(self
            .lists(IF_NONE_MATCH, object, true)
            .unwrap_or_else(|| self.modified_since(IF_MODIFIED_SINCE, object) == Some(false)))
    }

    /// A date never passes: an object can change twice in a second, so it is no strong validator.
    pub fn allow_range(&self, object: &Object) -> bool {
        self.0
            .get(IF_RANGE)
            .is_none_or(|value| *value == quoted_etag(object))
    }
}
