//! The messages of the routes that issue and list the S3 API's access keys.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    limits::MAX_NAME_LEN,
    owner_api::{CredentialInfo, CredentialRequest, Role, whole_number},
    secret::SecretText,
};

pub const S3_KEYS: &str = "/v1/s3-keys";

/// An S3 key is never an admin's.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum S3Role {
    Read,
    Write,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct S3KeyRequest {
    pub role: S3Role,
    /// Makes the key lapse this long from now.
    #[serde(default, deserialize_with = "whole_number")]
    pub expires_in_seconds: Option<u64>,
    /// Holds the key to names that start with this. A name is `BUCKET/KEY`.
    #[serde(default)]
    #[schemars(length(min = 1, max = MAX_NAME_LEN))]
    pub prefix: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct S3KeyInfo {
    pub access_key_id: String,
    /// Its `id` is the access key id too.
    #[serde(flatten)]
    pub grant: CredentialInfo,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct NewS3Key {
    /// Shown this once.
    pub secret_access_key: SecretText,
    #[serde(flatten)]
    pub info: S3KeyInfo,
}

impl From<S3KeyRequest> for CredentialRequest {
    fn from(request: S3KeyRequest) -> Self {
        Self {
            role: match request.role {
                S3Role::Read => Role::Read,
                S3Role::Write => Role::Write,
            },
            expires_in_seconds: request.expires_in_seconds,
            prefix: request.prefix,
        }
    }
}

impl From<CredentialInfo> for S3KeyInfo {
    fn from(grant: CredentialInfo) -> Self {
        Self {
            access_key_id: grant.id.clone(),
            grant,
        }
    }
}
