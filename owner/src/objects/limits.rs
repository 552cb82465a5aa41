//! The limits on names and attributes, which hold whichever API an object comes through.

use keyroll_proto::limits::*;

use super::error::{Limit, ObjectError, Result};
use crate::records::Attributes;

fn require(holds: bool, limit: Limit, rule: impl FnOnce() -> String) -> Result<()> {
    holds
        .then_some(())
        .ok_or_else(|| ObjectError::Invalid(limit, rule()))
}

fn total_len(pairs: &[(String, String)]) -> usize {
    pairs
        .iter()
        .map(|(key, value)| key.len() + value.len())
        .sum()
}

/// Whether `text` can be sent as a header's value, and come back the same.
fn is_header_text(text: &str) -> bool {
    !text
        .bytes()
        .any(|byte| byte != b'\t' && byte.is_ascii_control())
}

fn is_header_name(text: &str) -> bool {
    let allowed =
        |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9') || b"!#$%&'*+-.^_`|~".contains(&byte);
    text.bytes().all(allowed)
}

pub fn check_name(name: &str) -> Result<()> {
    require(
        (1..=MAX_NAME_LEN).contains(&name.len()),
        Limit::Name,
        || format!("an object's name must have from 1 to {MAX_NAME_LEN} bytes"),
    )
}

/// Checks the attributes, and puts their lists in order.
pub fn checked(mut attributes: Attributes) -> Result<Attributes> {
    let Attributes {
        content_type,
        metadata,
        headers,
        tags,
    } = &mut attributes;
    for list in [&mut *metadata, headers, tags] {
        list.sort_unstable();
    }
    require(
        content_type.len() <= MAX_CONTENT_TYPE_LEN,
        Limit::Metadata,
        || format!("a content type may have at most {MAX_CONTENT_TYPE_LEN} bytes"),
    )?;
    let fits = metadata.len() <= MAX_METADATA_ENTRIES && total_len(metadata) <= MAX_METADATA_LEN;
    require(fits, Limit::Metadata, || {
        format!(
            "metadata may have at most {MAX_METADATA_ENTRIES} entries and {MAX_METADATA_LEN} bytes"
        )
    })?;
    require(
        total_len(headers) <= MAX_METADATA_LEN,
        Limit::Metadata,
        || {
            format!(
                "the headers that are stored with an object may have at most {MAX_METADATA_LEN} bytes"
            )
        },
    )?;
    let is_header = |(key, value): &(String, String)| is_header_name(key) && is_header_text(value);
    let is_text = is_header_text(content_type) && metadata.iter().chain(&*headers).all(is_header);
    require(is_text, Limit::Metadata, || {
        "a key of metadata must be a header's name in lower case, and no value may hold a control character".into()
    })?;
    let fits = |(key, value): &(String, String)| {
        (1..=MAX_TAG_KEY_LEN).contains(&key.chars().count())
            && value.chars().count() <= MAX_TAG_VALUE_LEN
    };
    let distinct = tags.is_sorted_by(|a, b| a.0 < b.0);
    require(
        tags.len() <= MAX_TAGS && distinct && tags.iter().all(fits),
        Limit::Tags,
        || {
            format!(
                "an object may have at most {MAX_TAGS} tags, with distinct keys of 1 to \
             {MAX_TAG_KEY_LEN} characters and values of up to {MAX_TAG_VALUE_LEN}"
            )
        },
    )?;
    Ok(attributes)
}
