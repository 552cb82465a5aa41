//! Reads names and parameters from a URL, strictly: a name is kept byte for byte or refused.

use std::str::FromStr;

use axum::http::Uri;
use keyroll_proto::owner_api::OBJECTS;
use percent_encoding::percent_decode_str;

use super::error::{Result, bad_request};
use crate::objects::check_name;

fn decoded(what: &str, text: &str) -> Result<String> {
    let text = percent_decode_str(text).decode_utf8();
    text.map(Into::into).map_err(|_| {
        bad_request(format!(
            "the {what} is not UTF-8: percent-encode its UTF-8 bytes"
        ))
    })
}

pub fn text(uri: &Uri, key: &str) -> Result<Option<String>> {
    let pairs = uri
        .query()
        .unwrap_or("")
        .split('&')
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let mut values = pairs
        .filter(|(found, _)| *found == key)
        .map(|(_, value)| value);
    match (values.next(), values.next()) {
        (value, None) => value
            .map(|value| decoded(key, &value.replace('+', " ")))
            .transpose(),
        _ => Err(bad_request(format!("the parameter {key} is given twice"))),
    }
}

pub fn value<T: FromStr>(uri: &Uri, key: &str, expected: &str) -> Result<Option<T>> {
    text(uri, key)?
        .map(|text| {
            text.parse()
                .map_err(|_| bad_request(format!("the parameter {key} must be {expected}")))
        })
        .transpose()
}

pub fn object_name(uri: &Uri) -> Result<String> {
    let name = match uri
        .path()
        .strip_prefix(OBJECTS)
        .and_then(|rest| rest.strip_prefix('/'))
    {
        Some(encoded) => decoded("name", encoded)?,
        None => text(uri, "name")?.unwrap_or_default(),
    };
    check_name(&name)?;
    Ok(name)
}
