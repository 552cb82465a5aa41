//! The digests that a client states for an upload. A wrong one keeps the object from being stored.

use axum::http::HeaderMap;
use base64ct::{Base64, Encoding};
use keyroll_proto::owner_api::COMPUTE_HEADER;
use md5::{Digest, Md5};
use ring::digest::{Context, SHA256, SHA512};

use super::error::{Result, bad_request};
use crate::records::Digests;

/// RFC 9530. An object is stored as it is sent, so both are digests of the same bytes.
const DIGEST_FIELDS: [&str; 2] = ["content-digest", "repr-digest"];
const CONTENT_MD5: &str = "content-md5";
const MAX_CLAIMS: usize = 8;

enum Hasher {
    Md5(Md5),
    Sha2(Box<Context>),
}

struct Claim {
    header: &'static str,
    hasher: Hasher,
    /// `None` if the client only asks for it to be worked out.
    expected: Option<Vec<u8>>,
}

pub struct Claims(Vec<Claim>);

impl Claim {
    fn new(header: &'static str, hasher: Hasher, base64: &str) -> Result<Self> {
        let expected = Base64::decode_vec(base64)
            .map_err(|_| bad_request(format!("the digest in {header} is not Base64")))?;
        Ok(Self {
            header,
            hasher,
            expected: Some(expected),
        })
    }
}

/// The members of a digest field whose algorithm we have.
fn known_members(header: &'static str, field: &str) -> Result<Vec<Claim>> {
    let mut claims = Vec::new();
    for member in field.split(',') {
        let (algorithm, value) = member.trim().split_once('=').unwrap_or((member, ""));
        let hasher = match algorithm {
            "sha-256" => Hasher::Sha2(Context::new(&SHA256).into()),
            "sha-512" => Hasher::Sha2(Context::new(&SHA512).into()),
            "md5" => Hasher::Md5(Md5::new()),
            _ => continue,
        };
        let value = value
            .split(';')
            .next()
            .and_then(|it| it.strip_prefix(':')?.strip_suffix(':'));
        let value =
            value.ok_or_else(|| bad_request(format!("write {header} as {algorithm}=:BASE64:")))?;
        claims.push(Claim::new(header, hasher, value)?);
    }
    match claims.is_empty() {
        true => Err(bad_request(format!(
            "{header} cannot be checked: give a sha-256 or sha-512 digest"
        ))),
        false => Ok(claims),
    }
}

impl Claims {
    pub fn of(headers: &HeaderMap) -> Result<Self> {
        let values = |name| {
            headers
                .get_all(name)
                .iter()
                .map(|value| value.to_str().unwrap_or("?"))
        };
        let mut claims = Vec::new();
        for value in values(CONTENT_MD5) {
            claims.push(Claim::new(
                CONTENT_MD5,
                Hasher::Md5(Md5::new()),
                value.trim(),
            )?);
        }
        for header in DIGEST_FIELDS
            .into_iter()
            .filter(|name| headers.contains_key(*name))
        {
            claims.extend(known_members(
                header,
                &values(header).collect::<Vec<_>>().join(","),
            )?);
        }
        for value in values(COMPUTE_HEADER) {
            if !value.eq_ignore_ascii_case("md5") {
                return Err(bad_request(format!("{COMPUTE_HEADER} takes only md5")));
            }
            claims.push(Claim {
                header: COMPUTE_HEADER,
                hasher: Hasher::Md5(Md5::new()),
                expected: None,
            });
        }
        match claims.len() <= MAX_CLAIMS {
            true => Ok(Self(claims)),
            false => Err(bad_request(format!(
                "a request may state at most {MAX_CLAIMS} digests"
            ))),
        }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        for claim in &mut self.0 {
            match &mut claim.hasher {
                Hasher::Md5(hasher) => hasher.update(bytes),
                Hasher::Sha2(hasher) => hasher.update(bytes),
            }
        }
    }

    /// Returns what is kept of them: an MD5, which the S3 API gives as the object's ETag.
    pub fn check(self) -> Result<Digests> {
        let mut digests = Digests::default();
        for Claim {
            header,
            hasher,
            expected,
        } in self.0
        {
            let found = match hasher {
                Hasher::Md5(hasher) => digests.md5.insert(hasher.finalize().into()).to_vec(),
                Hasher::Sha2(hasher) => hasher.finish().as_ref().to_vec(),
            };
            if expected.is_some_and(|expected| expected != found) {
                return Err(bad_request(format!(
                    "the body does not have the digest in {header}, so nothing was stored: send it again"
                )));
            }
        }
        Ok(digests)
    }
}
