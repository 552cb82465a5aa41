//! The contents of keyrings and bundles as they are written. [`super::legacy`] has earlier formats.

use keyroll_proto::{
    codec,
    ids::{BlockName, KeyId},
    secret,
    tls::{ApiCertificate, Identity},
};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{
    credentials::{ApiToken, Bundled, Credentials, S3Key},
    history::PastRotation,
    key_set::KeySet,
    keyring::{Keyring, Pending, RotationPlan},
    kit::KitPublic,
};
use crate::{clock::Timestamp, records::Damage};

/// The format version that keyrings and bundles are written in.
pub const VERSION: u16 = 3;

#[derive(Serialize, Deserialize)]
pub(super) struct KeyringV3 {
    pub keys: KeySet,
    #[serde(with = "secret::stored")]
    pub identity: Identity,
    pub kit: KitPublic,
    pub api_certificate: ApiCertificate,
    pub api_tokens: Vec<ApiToken>,
    pub s3_keys: Vec<S3Key>,
    pub pending: Option<Pending>,
    pub queued: Option<RotationPlan>,
    pub history: Vec<PastRotation>,
    pub bundled: Option<Bundled>,
}

pub fn encode_keyring(keyring: &Keyring) -> Zeroizing<Vec<u8>> {
    let live = keyring.clone();
    codec::encode_secret(&KeyringV3 {
        keys: live.keys,
        identity: live.identity,
        kit: live.kit,
        api_certificate: live.api_certificate,
        api_tokens: live.api_tokens,
        s3_keys: live.s3_keys,
        pending: live.pending,
        queued: live.queued,
        history: live.history,
        bundled: live.bundled,
    })
}

/// The plaintext of a bundle, in the current format.
#[derive(Serialize, Deserialize)]
pub struct Bundle {
    pub sealed_at: Timestamp,
    pub keys: KeySet,
    pub history: Vec<PastRotation>,
    pub findings: Findings,
    /// [`super::bundle::seal`] says when they are left out.
    pub credentials: Option<Credentials>,
}

/// What the owner has learnt of the host and of the time, which must outlive the owner.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Findings {
    /// Tells a recovery which blocks the retained keys are for.
    pub damage: Vec<(BlockName, Damage)>,
    /// What each key has spent of its failure budget.
    pub failures: Vec<(KeyId, u32)>,
    /// Failures in the whole life of the store.
    pub lifetime_failures: u32,
    /// The ceiling on those that an admin has set, or 0.
    pub allowed_failures: u32,
    /// Absent until the owner has saved one.
    pub proven_time: Option<Timestamp>,
}
