//! AWS Signature Version 4, in a header, a presigned URL or a form, and the chain of signed chunks.

use std::time::{Duration, SystemTime};

use axum::http::{HeaderMap, header::AUTHORIZATION, request::Parts};
use keyroll_proto::{
    limits::{MAX_S3_CLOCK_SKEW, MAX_S3_URL_LIFETIME},
    secret::{Secret, SecretText},
};
use percent_encoding::{percent_decode_str, percent_encode, utf8_percent_encode};
use ring::{
    digest::{Digest, SHA256, digest},
    hmac,
};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{
    error::{ErrorCode::*, Result, S3Error, not_implemented},
    headers::text,
    signature_v2::ADVICE,
    target::{IN_PATH, IN_QUERY, Query, number},
};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
pub const CONTENT_SHA256: &str = "x-amz-content-sha256";
pub const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";
/// The parameters that make a URL a presigned one.
pub const URL_PARAMETERS: [&str; 6] = [
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-SignedHeaders",
    "X-Amz-Signature",
];

/// What a request says about who signed it. None of it is checked yet.
pub struct Claim<'a> {
    pub key_id: &'a str,
    /// Any region will do, since clients insist on having one.
    pub region: &'a str,
    /// `DAY/REGION/s3/aws4_request`.
    scope: &'a str,
    time: SystemTime,
    signed_headers: &'a str,
    signature: &'a str,
    payload_hash: &'a str,
    /// For a presigned URL.
    lifetime: Option<Duration>,
}

impl<'a> Claim<'a> {
    pub fn read(headers: &'a HeaderMap, query: &'a Query) -> Result<Self> {
        let is_presigned = query.has("X-Amz-Algorithm") || query.has("X-Amz-Signature");
        match text(headers, AUTHORIZATION.as_str())? {
            Some(_) if is_presigned => {
                Err(InvalidArgument
                    .because("sign a request in its header or in its URL, not in both"))
            }
            Some(header) => Self::in_header(header, headers),
            None if is_presigned => Self::in_url(query),
            None => Err(unsigned()),
        }
    }

    fn in_header(header: &'a str, headers: &'a HeaderMap) -> Result<Self> {
        let fields = match header.split_once(' ') {
            Some((ALGORITHM, fields)) => fields,
            Some(("AWS", _)) => return Err(version_2()),
            _ => {
                return Err(AuthorizationHeaderMalformed.because(format_args!(
                    "the Authorization header must start with {ALGORITHM}"
                )));
            }
        };
        let field = |name: &str| {
            let found = fields
                .split(',')
                .find_map(|field| field.trim().strip_prefix(name)?.strip_prefix('='));
            found.ok_or_else(|| {
                AuthorizationHeaderMalformed
                    .because(format_args!("the Authorization header has no {name}"))
            })
        };
        let date = text(headers, "x-amz-date")?.or(text(headers, "date")?);
        let time = date.and_then(parse_time).ok_or_else(|| {
            AccessDenied.because("the request needs an x-amz-date such as 20300131T235959Z")
        })?;
        let (key_id, scope, region) = split_credential(field("Credential")?, time)
            .ok_or_else(|| AuthorizationHeaderMalformed.because(CREDENTIAL_RULE))?;
        let missing = || {
            InvalidRequest.because(format_args!(
                "the request needs the header {CONTENT_SHA256}"
            ))
        };
        Ok(Self {
            key_id,
            region,
            scope,
            time,
            signed_headers: field("SignedHeaders")?,
            signature: field("Signature")?,
            payload_hash: text(headers, CONTENT_SHA256)?.ok_or_else(missing)?,
            lifetime: None,
        })
    }

    fn in_url(query: &'a Query) -> Result<Self> {
        let [
            Some(algorithm),
            Some(credential),
            Some(date),
            Some(expires),
            Some(signed_headers),
            Some(signature),
        ] = URL_PARAMETERS.map(|name| query.get(name))
        else {
            return Err(AuthorizationQueryParametersError.because(format_args!(
                "a presigned URL needs {}",
                URL_PARAMETERS.join(", ")
            )));
        };
        if algorithm != ALGORITHM {
            return Err(not_implemented(format_args!(
                "signatures other than {ALGORITHM}"
            )));
        }
        let time = parse_time(date).ok_or_else(|| {
            AuthorizationQueryParametersError.because("X-Amz-Date must look like 20300131T235959Z")
        })?;
        let (key_id, scope, region) = split_credential(credential, time)
            .ok_or_else(|| AuthorizationQueryParametersError.because(CREDENTIAL_RULE))?;
        let most = MAX_S3_URL_LIFETIME.as_secs();
        let seconds = number(expires).filter(|seconds| (1..=most).contains(seconds));
        let seconds = seconds.ok_or_else(|| {
            AccessDenied.because(format_args!(
                "X-Amz-Expires must be from 1 to {most} seconds"
            ))
        })?;
        Ok(Self {
            key_id,
            region,
            scope,
            time,
            signed_headers,
            signature,
            payload_hash: query
                .get("X-Amz-Content-Sha256")
                .unwrap_or(UNSIGNED_PAYLOAD),
            lifetime: Some(Duration::from_secs(seconds)),
        })
    }

    /// Checks all but the body.
    pub fn verify(
        &self,
        request: &Parts,
        query: &Query,
        secret: &SecretText,
        now: SystemTime,
    ) -> Result<Verified> {
        let mut verified = Verified {
            key: SigningKey::derive(secret, self.scope),
            context: format!("{}\n{}", format_time(self.time), self.scope),
            previous: String::new(),
        };
        // Clients sign the path as S3 would encode it, or as they sent it. Both name the same key.
        let sent = request.uri.path();
        let encoded =
            percent_encode(&percent_decode_str(sent).collect::<Vec<_>>(), IN_PATH).to_string();
        let mut signs = |path: &str| {
            let hash = digest(&SHA256, &self.canonical_request(request, path, query));
            verified.accept(ALGORITHM, &hex::encode(hash), self.signature)
        };
        let wrong = "the signature is not that of this request and this key: check the secret key, and that \
            no proxy changes the path, the Host or another signed header";
        SignatureDoesNotMatch.unless(signs(&encoded) || (sent != encoded && signs(sent)), wrong)?;
        self.check_coverage(&request.headers)?;
        self.check_time(now)?;
        Ok(verified)
    }

    fn canonical_request(&self, request: &Parts, path: &str, query: &Query) -> Vec<u8> {
        let encode = |text| utf8_percent_encode(text, IN_QUERY).to_string();
        let parameters = query.iter().filter(|(name, _)| *name != "X-Amz-Signature");
        let mut parameters: Vec<_> = parameters
            .map(|(name, value)| (encode(name), encode(value)))
            .collect();
        parameters.sort_unstable();
        let parameters: Vec<_> = parameters
            .into_iter()
            .map(|(name, value)| name + "=" + &value)
            .collect();
        let mut canonical =
            format!("{}\n{path}\n{}\n", request.method, parameters.join("&")).into_bytes();
        // A name counts once, or a list that repeats it could make this text a thousand times as long.
        let mut seen = std::collections::BTreeSet::new();
        for name in self
            .signed_headers
            .split(';')
            .filter(|name| seen.insert(name.to_ascii_lowercase()))
        {
            let values = request.headers.get_all(name).iter().map(|value| {
                let words = value
                    .as_bytes()
                    .split(u8::is_ascii_whitespace)
                    .filter(|word| !word.is_empty());
                words.collect::<Vec<_>>().join(&b' ')
            });
            canonical.extend(
                [
                    name.as_bytes(),
                    b":",
                    &values.collect::<Vec<_>>().join(&b','),
                    b"\n",
                ]
                .concat(),
            );
        }
        canonical.extend(format!("\n{}\n{}", self.signed_headers, self.payload_hash).bytes());
        canonical
    }

    /// An unsigned `x-amz-copy-source` would turn a presigned upload into a copy of any object.
    fn check_coverage(&self, headers: &HeaderMap) -> Result<()> {
        let is_payload_hash = |name: &str| name == CONTENT_SHA256 && self.lifetime.is_none();
        let amazons = headers
            .keys()
            .map(|name| name.as_str())
            .filter(|name| name.starts_with("x-amz-") && !is_payload_hash(name));
        let mut needed = amazons.chain(["host"]);
        match needed.find(|name| !self.signed_headers.split(';').any(|signed| signed == *name)) {
            Some(name) => Err(AccessDenied.because(format_args!(
                "the header {name} is not signed: add it to SignedHeaders"
            ))),
            None => Ok(()),
        }
    }

    fn check_time(&self, now: SystemTime) -> Result<()> {
        let is_early = self.time > now + MAX_S3_CLOCK_SKEW;
        let is_late = now > self.time + self.lifetime.unwrap_or(MAX_S3_CLOCK_SKEW);
        match self.lifetime {
            _ if !is_early && !is_late => Ok(()),
            Some(_) if is_late => Err(AccessDenied.because("this presigned URL has expired: make a new one")),
            _ => Err(RequestTimeTooSkewed.because(format_args!(
                "the request is dated {} and the owner's clock says {}: set both to within {} minutes",
                format_time(self.time),
                format_time(now),
                MAX_S3_CLOCK_SKEW.as_secs() / 60
            ))),
        }
    }
}

/// What a form says about who signed its policy. None of it is checked yet.
pub struct PolicyClaim<'a> {
    pub key_id: &'a str,
    pub region: &'a str,
    scope: &'a str,
    signature: &'a str,
}

impl<'a> PolicyClaim<'a> {
    pub fn read(
        algorithm: &str,
        credential: &'a str,
        date: &str,
        signature: &'a str,
    ) -> Result<Self> {
        InvalidArgument.unless(
            algorithm == ALGORITHM,
            format_args!("x-amz-algorithm must be {ALGORITHM}"),
        )?;
        let time = parse_time(date)
            .ok_or_else(|| InvalidArgument.because("x-amz-date must look like 20300131T235959Z"))?;
        let (key_id, scope, region) = split_credential(credential, time)
            .ok_or_else(|| InvalidArgument.because(CREDENTIAL_RULE))?;
        Ok(Self {
            key_id,
            region,
            scope,
            signature,
        })
    }

    pub fn signs(&self, policy: &str, secret: &SecretText) -> bool {
        SigningKey::derive(secret, self.scope).has_signed(policy, self.signature)
    }
}

pub fn unsigned() -> S3Error {
    AccessDenied
        .because("nothing here is public: sign the request with a key from `keyroll s3-key create`")
}

const CREDENTIAL_RULE: &str =
    "the credential must be KEY/DAY/REGION/s3/aws4_request, with the day of the request's date";

/// The key's id, the scope and its region.
fn split_credential(credential: &str, time: SystemTime) -> Option<(&str, &str, &str)> {
    let (key_id, scope) = credential.split_once('/')?;
    let (day, region) = scope.strip_suffix("/s3/aws4_request")?.split_once('/')?;
    (day == &format_time(time)[..8] && !region.contains('/')).then_some((key_id, scope, region))
}

/// Some clients switch to version 4 when they see the first two sentences, which are Amazon's.
pub fn version_2() -> S3Error {
    InvalidRequest.because(format_args!(
        "The authorization mechanism you have provided is not supported. Please use {ALGORITHM}. {ADVICE}"
    ))
}

fn parse_time(text: &str) -> Option<SystemTime> {
    if text.len() != 16 || !text.is_ascii() {
        // botocore writes the zone of a Date header as a number.
        return httpdate::parse_http_date(&text.replace(" -0000", " GMT")).ok();
    }
    let (year, month, day_and_hour, minute, second) = (
        &text[..4],
        &text[4..6],
        &text[6..11],
        &text[11..13],
        &text[13..],
    );
    humantime::parse_rfc3339(&format!("{year}-{month}-{day_and_hour}:{minute}:{second}")).ok()
}

fn format_time(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time)
        .to_string()
        .replace(['-', ':'], "")
}

/// A secret access key, narrowed to one day and region.
struct SigningKey(Secret);

impl SigningKey {
    fn derive(secret: &SecretText, scope: &str) -> Self {
        let mut key = Zeroizing::new(["AWS4", secret.expose()].concat().into_bytes());
        for step in scope.split('/') {
            key = Zeroizing::new(mac(&key, step).as_ref().to_vec());
        }
        Self(Secret::filled(|bytes| bytes.copy_from_slice(&key)))
    }

    /// Compares in constant time with a signature in hex.
    fn has_signed(&self, text: &str, stated: &str) -> bool {
        let mut bytes = [0; 32];
        hex::decode_to_slice(stated, &mut bytes).is_ok()
            && bool::from(mac(self.0.expose(), text).as_ref().ct_eq(&bytes))
    }
}

fn mac(key: &[u8], text: &str) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text.as_bytes())
}

/// Proof that a request's signature is right. Each chunk's signature covers the one before it.
pub struct Verified {
    key: SigningKey,
    /// The request's time and scope.
    context: String,
    previous: String,
}

impl Verified {
    fn accept(&mut self, kind: &str, subject: &str, stated: &str) -> bool {
        let is_right = self
            .key
            .has_signed(&format!("{kind}\n{}\n{subject}", self.context), stated);
        if is_right {
            self.previous = stated.to_ascii_lowercase();
        }
        is_right
    }

    pub fn check_chunk(&mut self, hash: Digest, stated: &str) -> Result<()> {
        let subject = format!(
            "{}\n{}\n{}",
            self.previous,
            hex::encode(digest(&SHA256, b"")),
            hex::encode(hash)
        );
        let is_right = self.accept("AWS4-HMAC-SHA256-PAYLOAD", &subject, stated);
        SignatureDoesNotMatch.unless(
            is_right,
            "a chunk of the body does not match its signature: send it again",
        )
    }

    /// `lines` has each trailer as `name:value` and a line feed.
    pub fn check_trailers(&mut self, lines: &str, stated: &str) -> Result<()> {
        let subject = format!(
            "{}\n{}",
            self.previous,
            hex::encode(digest(&SHA256, lines.as_bytes()))
        );
        let is_right = self.accept("AWS4-HMAC-SHA256-TRAILER", &subject, stated);
        SignatureDoesNotMatch.unless(
            is_right,
            "the body's trailer does not match its signature: send it again",
        )
    }
}
