//! What clients prove themselves with: bearer tokens for the native API, and keys for the S3 API.

use base64ct::{Base64UrlUnpadded, Encoding};
use keyroll_proto::{
    codec,
    owner_api::{CredentialInfo, CredentialRequest, Role},
    secret::{self, Secret, SecretText},
    secret_type,
    tls::ApiCertificate,
};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::clock::Timestamp;

/// All that applications are configured with, as a bundle keeps it for a recovery.
#[derive(Clone, Serialize, Deserialize)]
pub struct Credentials {
    pub api_certificate: ApiCertificate,
    pub api_tokens: Vec<ApiToken>,
    pub s3_keys: Vec<S3Key>,
}

impl Credentials {
    /// Tells one bundle's credentials, or its lack of them, from any other's.
    pub fn digest(credentials: Option<&Self>) -> [u8; 32] {
        blake3::derive_key("keyroll 3 credentials", &codec::encode_secret(&credentials))
    }
}

/// Names the credentials in a bundle that the host has acknowledged.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bundled {
    pub(super) digest: [u8; 32],
    pub(super) revision: u64,
}

/// What a credential allows, and for how long. It is stored as it is.
#[derive(Clone, Serialize, Deserialize)]
pub struct Grant {
    pub id: String,
    pub role: Role,
    pub(super) created: Timestamp,
    pub(super) expires: Option<Timestamp>,
    /// It was once seen to have expired, and stays so even if the clock goes back.
    pub(super) lapsed: bool,
    pub prefix: Option<String>,
}

impl Grant {
    fn new(id: String, request: CredentialRequest) -> Self {
        let created = Timestamp::now();
        let lifetime = request.expires_in_seconds;
        Self {
            id,
            role: request.role,
            created,
            expires: lifetime.map(|seconds| created.plus_seconds(seconds)),
            lapsed: false,
            prefix: request.prefix,
        }
    }

    pub fn has_expired(&self) -> bool {
        self.lapsed || self.has_just_expired()
    }

    /// Whether it has expired, and the keyring does not say so yet.
    pub fn has_just_expired(&self) -> bool {
        !self.lapsed && self.expires.is_some_and(|end| end <= Timestamp::now())
    }

    pub fn info(&self) -> CredentialInfo {
        CredentialInfo {
            id: self.id.clone(),
            role: self.role,
            created: self.created.rfc3339(),
            expires: self.expires.map(Timestamp::rfc3339),
            prefix: self.prefix.clone(),
        }
    }
}

/// A bearer token, of which only the hash is kept.
#[derive(Clone, Serialize, Deserialize)]
pub struct ApiToken {
    pub grant: Grant,
    pub(super) hash: [u8; 32],
}

/// A fast hash will do: a token has 256 random bits.
fn hash(token: &str) -> [u8; 32] {
    blake3::derive_key("keyroll 1 api token", token.as_bytes())
}

impl ApiToken {
    pub fn issue(request: CredentialRequest) -> (Self, SecretText) {
        let id = hex::encode(rand::random::<[u8; 6]>());
        let secret = Zeroizing::new(Base64UrlUnpadded::encode_string(Secret::random().expose()));
        let token = SecretText::new(["keyroll", &id, &secret].join("_"));
        let (grant, hash) = (Grant::new(id, request), hash(token.expose()));
        (Self { grant, hash }, token)
    }

    pub fn find<'a>(tokens: &'a [Self], presented: &str) -> Option<&'a Self> {
        let presented = hash(presented);
        let mut tokens = tokens.iter();
        tokens.find(|token| token.hash.ct_eq(&presented).into())
    }
}

secret_type! {
    /// The random bytes behind an S3 key's secret.
    pub S3Secret
}

/// An S3 access key. Checking a signature takes the secret itself, so the keyring holds it.
#[derive(Clone, Serialize, Deserialize)]
pub struct S3Key {
    /// Its id is the access key id.
    pub grant: Grant,
    #[serde(with = "secret::stored")]
    secret: S3Secret,
}

impl S3Key {
    pub fn issue(request: CredentialRequest) -> Self {
        let id = format!("KR{}", hex::encode_upper(rand::random::<[u8; 9]>()));
        Self {
            grant: Grant::new(id, request),
            secret: S3Secret::random(),
        }
    }

    /// The secret access key. It starts with a letter, so that no program takes it for a flag.
    pub fn secret(&self) -> SecretText {
        let bytes = &self.secret.as_ref().expose()[..30];
        let letters = Zeroizing::new(Base64UrlUnpadded::encode_string(bytes));
        SecretText::new(["k", &letters[..39]].concat())
    }
}

#[cfg(test)]
mod tests {
    use keyroll_crypto::SchemeKind;

    use super::*;
    use crate::{
        NewStore,
        keys::{SharedKeyring, decode, stored},
    };

    #[tokio::test]
    async fn a_token_that_was_seen_expired_stays_so_when_the_clock_goes_back() {
        let mut keyring = NewStore::generate(SchemeKind::Compact, &[])
            .unwrap()
            .keyring;
        keyring.api_tokens.extend([0, 3600].map(|seconds| {
            ApiToken::issue(CredentialRequest {
                role: Role::Read,
                expires_in_seconds: Some(seconds),
                prefix: None,
            })
            .0
        }));
        let shared = SharedKeyring::new(None, keyring);
        shared.lapse_expired().await.unwrap();
        let restarted = decode::keyring(stored::VERSION, &stored::encode_keyring(&shared.get()));
        let an_hour_earlier = |token: ApiToken| {
            let expires = token.grant.expires.map(|end| end.plus_seconds(3600));
            Grant {
                expires,
                ..token.grant
            }
            .has_expired()
        };
        assert!(
            restarted
                .unwrap()
                .api_tokens
                .into_iter()
                .map(an_hour_earlier)
                .eq([true, false])
        );
    }
}
