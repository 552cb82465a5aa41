//! Keyrings and bundles of formats 1 and 2, each with its conversion to the next format.

use keyroll_proto::{
    ids::{BlockName, KeyId},
    owner_api::Role,
    secret,
    tls::{ApiCertificate, Identity},
};
use serde::Deserialize;

use super::{
    credentials::{ApiToken, Grant, S3Key},
    history::{OldKey, PastRotation},
    key_set::{KeySet, KeySetV1},
    keyring::{Pending, RotationPlan},
    kit::KitPublic,
    stored::{Bundle, Findings, KeyringV3},
};
use crate::{clock::Timestamp, records::Damage};

#[derive(Deserialize)]
pub struct KeyringV2 {
    keys: KeySet,
    #[serde(with = "secret::stored")]
    identity: Identity,
    kit: KitPublic,
    api_certificate: ApiCertificate,
    api_tokens: Vec<ApiToken>,
    s3_keys: Vec<S3Key>,
    pending: Option<Pending>,
    queued: Option<RotationPlan>,
    history: Vec<PastRotationV2>,
}

#[derive(Deserialize)]
pub struct BundleV2 {
    sealed_at: Timestamp,
    keys: KeySet,
    history: Vec<PastRotationV2>,
    damage: Vec<(BlockName, Damage)>,
    failures: Vec<(KeyId, u32)>,
    lifetime_failures: u32,
    allowed_failures: u32,
}

/// Format 1 has the same.
#[derive(Deserialize)]
struct PastRotationV2 {
    epoch: u64,
    requested_by: String,
    started: Timestamp,
    finished: Timestamp,
    token_bytes: u64,
    blocks: u64,
    bytes: u64,
    blocks_opened: u64,
    verified_all: bool,
    refreshed_objects: u64,
    damaged_objects: u64,
    old_key_retained: bool,
}

/// Format 2 did not record the end of a retained key, but `keys` shows whether it has gone.
fn upgrade_history(history: Vec<PastRotationV2>, keys: &KeySet) -> Vec<PastRotation> {
    let upgrade = |old: PastRotationV2| PastRotation {
        old_key: match (old.old_key_retained, keys.has_key_before(old.epoch)) {
            (false, _) => OldKey::Destroyed,
            (true, true) => OldKey::Retained,
            (true, false) => OldKey::DestroyedLater(None),
        },
        epoch: old.epoch,
        requested_by: old.requested_by,
        started: old.started,
        finished: old.finished,
        token_bytes: old.token_bytes,
        blocks: old.blocks,
        bytes: old.bytes,
        blocks_opened: old.blocks_opened,
        verified_all: old.verified_all,
        refreshed_objects: old.refreshed_objects,
        damaged_objects: old.damaged_objects,
    };
    history.into_iter().map(upgrade).collect()
}

impl From<KeyringV2> for KeyringV3 {
    fn from(old: KeyringV2) -> Self {
        Self {
            history: upgrade_history(old.history, &old.keys),
            keys: old.keys,
            identity: old.identity,
            kit: old.kit,
            api_certificate: old.api_certificate,
            api_tokens: old.api_tokens,
            s3_keys: old.s3_keys,
            pending: old.pending,
            queued: old.queued,
            bundled: None,
        }
    }
}

impl From<BundleV2> for Bundle {
    fn from(old: BundleV2) -> Self {
        Self {
            sealed_at: old.sealed_at,
            history: upgrade_history(old.history, &old.keys),
            keys: old.keys,
            findings: Findings {
                damage: old.damage,
                failures: old.failures,
                lifetime_failures: old.lifetime_failures,
                allowed_failures: old.allowed_failures,
                proven_time: None,
            },
            credentials: None,
        }
    }
}

#[derive(Deserialize)]
pub struct KeyringV1 {
    keys: KeySetV1,
    #[serde(with = "secret::stored")]
    identity: Identity,
    kit: KitPublic,
    api_certificate: ApiCertificate,
    api_tokens: Vec<ApiTokenV1>,
    pending: Option<PendingV1>,
    queued: Option<RotationPlanV1>,
    history: Vec<PastRotationV2>,
}

#[derive(Deserialize)]
struct ApiTokenV1 {
    id: String,
    hash: [u8; 32],
    role: Role,
    created: Timestamp,
    expires: Option<Timestamp>,
    prefix: Option<String>,
}

#[derive(Deserialize)]
struct RotationPlanV1 {
    requested_by: String,
    verify_all: bool,
    new_kit: Option<KitPublic>,
}

#[derive(Deserialize)]
struct PendingV1 {
    plan: RotationPlanV1,
    started: Timestamp,
    #[serde(with = "secret::stored")]
    identity: Identity,
}

impl From<ApiTokenV1> for ApiToken {
    fn from(old: ApiTokenV1) -> Self {
        let grant = Grant {
            id: old.id,
            role: old.role,
            created: old.created,
            expires: old.expires,
            lapsed: false,
            prefix: old.prefix,
        };
        let hash = old.hash;
        Self { grant, hash }
    }
}

impl From<RotationPlanV1> for RotationPlan {
    fn from(old: RotationPlanV1) -> Self {
        Self {
            verify_all: old.verify_all,
            new_kit: old.new_kit,
            ..Self::by(old.requested_by)
        }
    }
}

impl From<KeyringV1> for KeyringV2 {
    fn from(old: KeyringV1) -> Self {
        Self {
            keys: old.keys.0,
            identity: old.identity,
            kit: old.kit,
            api_certificate: old.api_certificate,
            api_tokens: old.api_tokens.into_iter().map(Into::into).collect(),
            s3_keys: Vec::new(),
            pending: old.pending.map(|pending| Pending {
                plan: pending.plan.into(),
                started: pending.started,
                identity: pending.identity,
            }),
            queued: old.queued.map(Into::into),
            history: old.history,
        }
    }
}

#[derive(Deserialize)]
pub struct BundleV1 {
    sealed_at: Timestamp,
    keys: KeySetV1,
    history: Vec<PastRotationV2>,
    damage: Vec<(BlockName, Damage)>,
}

impl From<BundleV1> for BundleV2 {
    fn from(old: BundleV1) -> Self {
        Self {
            sealed_at: old.sealed_at,
            keys: old.keys.0,
            history: old.history,
            damage: old.damage,
            failures: Vec::new(),
            lifetime_failures: 0,
            allowed_failures: 0,
        }
    }
}
