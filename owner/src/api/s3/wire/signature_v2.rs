//! AWS Signature Version 2 in a presigned URL, which is what boto3 makes unless it is told otherwise.
//!
//! It covers less than version 4: of a URL's parameters, only those that name an operation or set a
//! response's header. So it is taken only for a request about one object, and never in a header.

use std::{
    collections::BTreeSet,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use axum::http::request::Parts;
use base64ct::{Base64, Encoding};
use keyroll_proto::{
    limits::{MAX_S3_CLOCK_SKEW, MAX_S3_URL_LIFETIME},
    secret::SecretText,
};
use percent_encoding::utf8_percent_encode;
use ring::hmac;

use super::{
    error::{ErrorCode::*, Result},
    headers::text,
    target::{IN_PATH, Query, Target, decode, number},
};

pub const URL_PARAMETERS: [&str; 3] = ["AWSAccessKeyId", "Expires", "Signature"];
/// Version 2 names no region, and this is the one that clients take for granted.
pub const REGION: &str = "us-east-1";
/// How a client is made to sign with version 4.
pub const ADVICE: &str = "In boto3, that is Config(signature_version=\"s3v4\")";

/// What a URL says about who signed it. None of it is checked yet.
pub struct Claim<'a> {
    pub key_id: &'a str,
    /// Seconds since 1970, in the digits that were signed.
    expires: &'a str,
    signature: &'a str,
}

impl<'a> Claim<'a> {
    /// `None` if the URL has no such signature.
    pub fn read(query: &'a Query) -> Result<Option<Self>> {
        match URL_PARAMETERS.map(|name| query.get(name)) {
            [None, ..] => Ok(None),
            [Some(key_id), Some(expires), Some(signature)] => Ok(Some(Self {
                key_id,
                expires,
                signature,
            })),
            _ => Err(AccessDenied.because(format_args!(
                "a presigned URL of signature version 2 needs {}",
                URL_PARAMETERS.join(", ")
            ))),
        }
    }

    /// `request` has the URL's `x-amz-*` parameters among its headers, as they are signed.
    /// `is_signed` picks the other parameters that the signature must cover.
    pub fn verify(
        &self,
        request: &Parts,
        target: &Target,
        query: &Query,
        is_signed: impl Fn(&str) -> bool,
        secret: &SecretText,
        now: SystemTime,
    ) -> Result<()> {
        // Whoever had the URL of a listing could change its prefix.
        InvalidRequest.unless(
            !target.key.is_empty(),
            format_args!(
                "only an object's URL may have signature version 2: use version 4. {ADVICE}"
            ),
        )?;
        let parameters = query.iter().filter(|(name, _)| is_signed(name));
        // Values are signed unescaped, so one could swallow the next parameter and undo its effect.
        let hides_another = |value: &str| {
            let mut pieces = value.split('&').skip(1);
            pieces.any(|piece| piece.split('=').next().is_some_and(&is_signed))
        };
        InvalidRequest.unless(
            !query.iter().any(|(name, value)| is_signed(name) && hides_another(value)),
            format_args!("signature version 2 cannot cover a value that holds a parameter: use version 4. {ADVICE}"),
        )?;
        let parameters = parameters.map(|(name, value)| match value {
            "" => name.to_owned(),
            value => format!("{name}={value}"),
        });
        let parameters = match Vec::from_iter(parameters).join("&") {
            none if none.is_empty() => none,
            some => format!("?{some}"),
        };
        let start = self.method_and_headers(request)?;
        let signs = |path: &str| {
            let text = [&start, path.as_bytes(), parameters.as_bytes()].concat();
            is_signature_of(&text, secret, self.signature)
        };
        // Clients sign the path as S3 would encode it, or as they sent it. The bucket is always in it.
        let encoded = format!("/{}", utf8_percent_encode(&target.name(), IN_PATH));
        let sent = request.uri.path();
        let sent = match decode(sent)?.strip_prefix('/') == Some(&target.key) {
            true => format!("/{}{sent}", utf8_percent_encode(&target.bucket, IN_PATH)),
            false => sent.to_owned(),
        };
        SignatureDoesNotMatch.unless(
            signs(&encoded) || signs(&sent),
            "the signature is not that of this request and this key: check the secret key, and send \
             just the Content-Type, Content-MD5 and x-amz- headers that the URL was made with",
        )?;
        self.check_time(now)
    }

    /// The lines of the string to sign that come before its path.
    fn method_and_headers(&self, request: &Parts) -> Result<Vec<u8>> {
        let headers = &request.headers;
        let [md5, content_type] = ["content-md5", "content-type"].map(|name| text(headers, name));
        let (md5, content_type) = (md5?.unwrap_or_default(), content_type?.unwrap_or_default());
        let mut lines = format!(
            "{}\n{md5}\n{content_type}\n{}\n",
            request.method, self.expires
        )
        .into_bytes();
        let names = headers.keys().map(|name| name.as_str());
        for name in BTreeSet::from_iter(names.filter(|name| name.starts_with("x-amz-"))) {
            let values = headers
                .get_all(name)
                .iter()
                .map(|value| value.as_bytes().trim_ascii());
            lines.extend(
                [
                    name.as_bytes(),
                    b":",
                    &Vec::from_iter(values).join(&b','),
                    b"\n",
                ]
                .concat(),
            );
        }
        Ok(lines)
    }

    fn check_time(&self, now: SystemTime) -> Result<()> {
        let latest = now + MAX_S3_URL_LIFETIME + MAX_S3_CLOCK_SKEW;
        let end = number(self.expires)
            .and_then(|seconds| UNIX_EPOCH.checked_add(Duration::from_secs(seconds)));
        match end.filter(|end| *end <= latest) {
            Some(end) => {
                AccessDenied.unless(now <= end, "this presigned URL has expired: make a new one")
            }
            None => Err(AccessDenied.because(format_args!(
                "Expires must be a time in seconds since 1970, at most {} seconds from now",
                MAX_S3_URL_LIFETIME.as_secs()
            ))),
        }
    }
}

/// Compares in constant time. HMAC does not need the resistance to collisions that SHA-1 has lost.
pub fn is_signature_of(text: &[u8], secret: &SecretText, stated: &str) -> bool {
    let key = hmac::Key::new(
        hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
        secret.expose().as_bytes(),
    );
    Base64::decode_vec(stated).is_ok_and(|stated| hmac::verify(&key, text, &stated).is_ok())
}
