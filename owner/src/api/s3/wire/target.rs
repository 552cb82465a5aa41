//! What a request's URL names: a bucket, a key and parameters.

use std::{collections::BTreeMap, net::Ipv4Addr, str::FromStr};

use axum::http::{header::HOST, request::Parts};
use keyroll_proto::limits::MAX_S3_KEY_LEN;
use keyroll_runtime::text::printable;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str};

use super::error::{ErrorCode::*, Result};

/// What S3 percent-encodes in a parameter.
pub const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
/// What it encodes in a path.
pub const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');

pub fn decode(text: &str) -> Result<String> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded
        .map(Into::into)
        .map_err(|_| InvalidURI.because("a key or a parameter is not UTF-8"))
}

/// The pairs of `a=1&b`, in which `+` is a space.
pub fn pairs(text: &str) -> Result<Vec<(String, String)>> {
    let decode = |text: &str| decode(&text.replace('+', " "));
    let pair = |pair: &str| {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        Ok((decode(name)?, decode(value)?))
    };
    text.split('&')
        .filter(|pair| !pair.is_empty())
        .map(pair)
        .collect()
}

/// Takes digits alone, where `parse` would also take a sign.
pub fn number<T: FromStr>(digits: &str) -> Option<T> {
    digits
        .parse()
        .ok()
        .filter(|_| digits.bytes().all(|byte| byte.is_ascii_digit()))
}

#[derive(Default)]
pub struct Query(BTreeMap<String, String>);

impl Query {
    pub fn parse(text: &str) -> Result<Self> {
        let mut parameters = BTreeMap::new();
        for (name, value) in pairs(text)? {
            if parameters.contains_key(&name) {
                return Err(InvalidArgument.because(format_args!(
                    "the parameter {} is given twice",
                    printable(&name)
                )));
            }
            parameters.insert(name, value);
        }
        Ok(Self(parameters))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let invalid = || {
            InvalidArgument.because(format_args!(
                "the parameter {name} must be a whole number, and not too large"
            ))
        };
        self.get(name)
            .map(|text| number(text).ok_or_else(invalid))
            .transpose()
    }

    /// Each object has one version, which S3 calls `null`.
    pub fn check_version(&self) -> Result<()> {
        check_version(self.get("versionId"))
    }
}

pub fn check_version(id: Option<&str>) -> Result<()> {
    InvalidArgument.unless(
        matches!(id, None | Some("null")),
        "keyroll keeps no versions, so the only version id is `null`",
    )
}

pub fn is_bucket_name(name: &str) -> bool {
    let is_label = |label: &str| {
        let allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
        !label.is_empty()
            && label.bytes().all(allowed)
            && !label.starts_with('-')
            && !label.ends_with('-')
    };
    (3..=63).contains(&name.len())
        && name.split('.').all(is_label)
        && name.parse::<Ipv4Addr>().is_err()
}

/// The key is empty for a request about a bucket, and both are for one about the service.
#[derive(Debug, PartialEq, Eq)]
pub struct Target {
    pub bucket: String,
    pub key: String,
}

impl Target {
    /// A `Host` names a bucket only if it lies under `domain`.
    pub fn of(request: &Parts, domain: Option<&str>) -> Result<Self> {
        let host = request
            .headers
            .get(HOST)
            .and_then(|host| host.to_str().ok())
            .unwrap_or_default();
        let host = host
            .rsplit_once(':')
            .map_or(host, |(name, _port)| name)
            .to_ascii_lowercase();
        let path = decode(request.uri.path())?;
        let path = path
            .strip_prefix('/')
            .ok_or_else(|| InvalidURI.because("the path must start with a slash"))?;
        match domain.and_then(|domain| host.strip_suffix(domain)?.strip_suffix('.')) {
            Some(bucket) => Ok(Self {
                bucket: bucket.into(),
                key: path.into(),
            }),
            None => Ok(Self::in_path(path)),
        }
    }

    pub fn in_path(path: &str) -> Self {
        let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
        Self {
            bucket: bucket.into(),
            key: key.into(),
        }
    }

    pub fn is_service(&self) -> bool {
        self.bucket.is_empty() && self.key.is_empty()
    }

    pub fn check(&self) -> Result<()> {
        let rule = "a bucket's name has 3 to 63 lower-case letters, digits, hyphens and dots, with a letter or \
            digit at each end and on both sides of a dot, and is no IP address";
        InvalidBucketName.unless(is_bucket_name(&self.bucket), rule)?;
        KeyTooLongError.unless(
            self.key.len() <= MAX_S3_KEY_LEN,
            format_args!("a key may have at most {MAX_S3_KEY_LEN} bytes"),
        )
    }

    /// The object's name in the store. For a bucket, it is the name of its marker.
    pub fn name(&self) -> String {
        self.name_of(&self.key)
    }

    /// The name of another key in this bucket.
    pub fn name_of(&self, key: &str) -> String {
        [&self.bucket, "/", key].concat()
    }

    /// The key of a name in this bucket.
    pub fn key_of<'a>(&self, name: &'a str) -> &'a str {
        &name[self.bucket.len() + 1..]
    }
}
