//! The owner's routes and JSON messages. Errors are [`crate::problem`]s; times are RFC 3339, in UTC.

use std::{collections::BTreeMap, fmt, str::FromStr};

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::{
    clock::ClockStatus,
    limits::{LIFETIME_FAILURE_CEILING, MAX_LIFETIME_FAILURES, MAX_NAME_LEN},
    problem::Problem,
    secret::SecretText,
    verdict::Verdict,
};

/// The owner's Unix socket, in its directory. Whoever can reach it is an admin.
pub const SOCKET_FILE: &str = "owner.sock";
/// The API's certificate, in the owner's directory.
pub const CERTIFICATE_FILE: &str = "api-cert.pem";

/// `GET ?prefix&after&limit`: a [`Page`]. Below it, `/{name}` takes `PUT` (answered with an
/// [`ObjectInfo`]), `GET`, `HEAD` and `DELETE`.
pub const OBJECTS: &str = "/v1/objects";
/// The same four methods with `?name=`, for names such as `..` that clients drop from a path.
pub const OBJECT: &str = "/v1/object";
/// Headers that start with this carry an object's metadata.
pub const METADATA_HEADER_PREFIX: &str = "x-keyroll-meta-";
/// With the value `md5`, a put has the owner work out and keep the object's MD5.
pub const COMPUTE_HEADER: &str = "x-keyroll-compute";
/// `GET`: a [`Status`].
pub const STATUS: &str = "/v1/status";
/// `POST` a [`RotationRequest`] or nothing: a [`RotationTicket`]. `GET`: a `Vec<RotationRecord>`.
/// `GET /{epoch}?wait_ms=N`: a [`RotationReport`], held back for up to `N` ms while it runs.
pub const ROTATIONS: &str = "/v1/rotations";
/// `POST ?all=true|false`: one [`VerifyEvent`] on each line, ending in `done` or `failed`.
pub const VERIFICATIONS: &str = "/v1/verifications";
/// `POST`: a verification that also makes the host match the owner, by removing the blocks that
/// belong to no object. It is the admin's choice after a host has gone back.
pub const RECONCILIATIONS: &str = "/v1/reconciliations";
/// `POST` a [`CredentialRequest`]: a [`NewApiToken`]. `GET`: a `Vec<CredentialInfo>`. `DELETE /{id}` revokes.
pub const TOKENS: &str = "/v1/tokens";
/// Answers a change of credentials with `current` if the host's bundle has the change, and else
/// with `pending`. The change is in force either way, but until the bundle has it,
/// `recover --keep-credentials` would undo it.
pub const BUNDLE_HEADER: &str = "x-keyroll-bundle";
pub const BUNDLE_PENDING: &str = "pending";
/// `PUT` a [`PassphraseChange`]. Unix socket only.
pub const PASSPHRASE: &str = "/v1/passphrase";
/// `POST`: a [`KitDraft`], which is of no use until a rotation installs it. Unix socket only.
pub const KIT_DRAFTS: &str = "/v1/kit-drafts";
/// `GET`, with no token: 200 while the daemon runs.
pub const HEALTH: &str = "/healthz";
/// `GET`, with no token: 200 while the host can be used, else 503.
pub const READY: &str = "/readyz";
/// `GET`, with no token: metrics for Prometheus.
pub const METRICS: &str = "/metrics";
/// `GET`, with no token: the OpenAPI document.
pub const OPENAPI: &str = "/openapi.json";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ObjectInfo {
    pub name: String,
    pub size: u64,
    /// As in the `ETag` header, without its quotes.
    pub etag: String,
    /// The MD5 of its bytes in hex, if that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub md5: Option<String>,
    /// When it was stored.
    pub modified: String,
    pub content_type: String,
    pub metadata: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Page {
    pub objects: Vec<ObjectInfo>,
    /// The `after` of the next page, or null on the last.
    pub next: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Status {
    /// What all the other fields come to. An owner of an earlier release gives none.
    #[serde(default)]
    pub verdict: Option<Verdict>,
    /// The last epoch whose rotation has ended.
    pub epoch: u64,
    pub scheme: String,
    /// That of the newest key.
    #[serde(default)]
    pub parameter_set: u8,
    /// Blocks of `one-way` that were written while the store used parameter set 1. They can give
    /// away the keys of that time.
    #[serde(default)]
    pub set_1_blocks: u64,
    pub objects: u64,
    pub blocks: u64,
    /// The objects' sizes, added up.
    pub bytes: u64,
    pub rotation: Option<RotationProgress>,
    /// When the last rotation finished, or null if there has been none.
    #[serde(default)]
    pub last_rotation: Option<String>,
    /// When the next scheduled rotation is due, or null without a schedule.
    pub next_rotation: Option<String>,
    pub damaged_objects: u64,
    /// Old keys that are kept for damaged blocks.
    pub retained_keys: u64,
    /// Blocks that passed the keyless checks and failed to open, under the newest key.
    pub failures: u32,
    /// Whether a key in use has spent its failure budget.
    pub tampering: bool,
    /// Blocks that have failed to open in the whole life of the store.
    #[serde(default)]
    pub lifetime_failures: u32,
    /// Once there are this many, nothing is opened until an admin allows more.
    #[serde(default)]
    pub lifetime_failure_ceiling: u32,
    /// Whether the host lacks changes that it had acknowledged, as a restored backup would.
    #[serde(default)]
    pub host_went_back: bool,
    /// Whether a change of API tokens, S3 keys or the API's certificate has yet to reach the host's bundle.
    #[serde(default)]
    pub credentials_pending: bool,
    /// The wall clock and proven time. An earlier release does not send it.
    #[serde(default)]
    pub clock: Option<ClockStatus>,
    pub vector_path: String,
    pub host: HostStatus,
    #[serde(default)]
    pub owner: OwnerStatus,
}

/// The owner's own machine and port.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct OwnerStatus {
    /// Room on its disk, or null if that cannot be measured.
    pub free_bytes: Option<u64>,
    /// The dates of the certificate that the API presents.
    pub certificate_not_before: Option<String>,
    pub certificate_not_after: Option<String>,
    /// Whether the last line for the audit log could not be written.
    pub audit_log_failing: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct HostStatus {
    /// With several hosts, their URLs with commas between them.
    pub url: String,
    /// Those of several hosts that failed their last call, and are passed over.
    #[serde(default)]
    pub down: Vec<String>,
    /// Why the host cannot be used, or null.
    pub problem: Option<Problem>,
    pub vector_path: Option<String>,
    pub free_bytes: Option<u64>,
    /// Room that a rotation needs there.
    #[serde(default)]
    pub sweep_needs_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RotationRequest {
    pub verify_all: bool,
    /// Removes the damaged objects, so that no old key is retained for them.
    pub discard_damaged: bool,
    /// Stops waiting for blocks that the host cannot read. They are kept, with the old key.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub set_aside_unreadable: bool,
    /// Writes again every block from the time of parameter set 1.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub rewrite_set_1: bool,
    /// A new ceiling on the failures in the life of the store.
    #[serde(
        deserialize_with = "whole_number",
        skip_serializing_if = "Option::is_none"
    )]
    #[schemars(range(min = LIFETIME_FAILURE_CEILING, max = MAX_LIFETIME_FAILURES))]
    pub allow_failures: Option<u64>,
    /// Unix socket only. At once takes this new passphrase, revokes every API token and replaces
    /// the API's TLS key. A rotation under way is finished, and a fresh one follows it.
    pub compromised: Option<SecretText>,
    /// Unix socket only. A drafted kit's text, to replace the kit in a fresh rotation.
    pub new_kit: Option<SecretText>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct RotationTicket {
    /// The epoch that the store will be in when the request is fulfilled.
    pub epoch: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum RotationStep {
    /// Old objects are being rewritten.
    Refresh,
    Begin,
    Try,
    Sweep,
    Verify,
    Finish,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct RotationProgress {
    /// The epoch that it leads to.
    pub epoch: u64,
    pub step: RotationStep,
    /// The counts are those of the step.
    pub blocks_done: u64,
    pub blocks_total: u64,
    pub bytes_done: u64,
    pub bytes_total: u64,
    /// What it is waiting for, such as the host or room on a disk. It goes on by itself.
    pub waiting: Option<Problem>,
    /// Why it has stopped, with both keys kept. It goes on when an admin asks again.
    pub failed: Option<Problem>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum RotationReport {
    Running {
        progress: RotationProgress,
    },
    Failed {
        problem: Problem,
    },
    Finished {
        record: RotationRecord,
        /// Objects that are damaged now, and for which an old key is retained.
        damaged: Vec<DamagedObject>,
        /// Objects that this rotation gave up.
        discarded: Vec<String>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RotationRecord {
    pub epoch: u64,
    pub requested_by: String,
    pub started: String,
    /// When the old key was destroyed, unless damaged objects made the owner retain it.
    pub finished: String,
    pub seconds: f64,
    pub token_bytes: u64,
    /// Blocks re-keyed, and their stored bytes.
    pub blocks: u64,
    pub bytes: u64,
    /// Blocks that the owner opened after the sweep.
    pub blocks_opened: u64,
    pub verified_all: bool,
    pub refreshed_objects: u64,
    pub damaged_objects: u64,
    /// Whether the old key was kept when the rotation finished.
    pub old_key_retained: bool,
    /// Whether it has been destroyed by now.
    #[serde(default)]
    pub old_key_destroyed: bool,
    /// When, or null if it is still kept or an earlier release did not record the time.
    #[serde(default)]
    pub old_key_destroyed_at: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct DamagedObject {
    pub name: String,
    pub reason: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum VerifyEvent {
    Progress { blocks_done: u64, blocks_total: u64 },
    Damaged(DamagedObject),
    Done(VerifySummary),
    Failed { problem: Problem },
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct VerifySummary {
    pub objects: u64,
    pub blocks: u64,
    pub blocks_opened: u64,
    pub damaged_objects: u64,
    /// Heads on the host that belong to no object: it is an older backup, or has kept deleted ones.
    pub unknown_heads: u64,
    /// Objects that were found again, in heads that were lost or that the owner did not know.
    #[serde(default)]
    pub reclaimed_objects: u64,
    /// Blocks that a reconciliation has removed from the host.
    #[serde(default)]
    pub purged_blocks: u64,
}

/// Each role can do all that the ones before it can.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Read,
    Write,
    Admin,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        })
    }
}

impl FromStr for Role {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let roles = [Self::Read, Self::Write, Self::Admin];
        roles
            .into_iter()
            .find(|role| role.to_string() == text)
            .ok_or("a role is read, write or admin")
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("anyOf" = [
    { "properties": { "role": { "enum": ["read", "write"] } } },
    { "properties": { "prefix": { "type": "null" } } },
]))]
#[schemars(rename = "TokenRequest")]
pub struct CredentialRequest {
    pub role: Role,
    /// Makes the token lapse this long from now.
    #[serde(default, deserialize_with = "whole_number")]
    pub expires_in_seconds: Option<u64>,
    /// Holds a `read` or `write` token to names that start with this.
    #[serde(default)]
    #[schemars(length(min = 1, max = MAX_NAME_LEN))]
    pub prefix: Option<String>,
}

/// JSON Schema counts `60.0` as an integer, and some languages write no other kind.
pub(crate) fn whole_number<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u64>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Number {
        Whole(u64),
        Float(f64),
    }
    let is_whole = |float: f64| float.fract() == 0.0 && (0.0..u64::MAX as f64).contains(&float);
    match Option::<Number>::deserialize(from) {
        Ok(None) => Ok(None),
        Ok(Some(Number::Whole(number))) => Ok(Some(number)),
        Ok(Some(Number::Float(float))) if is_whole(float) => Ok(Some(float as u64)),
        _ => Err(de::Error::custom("expected a whole number, 0 or more")),
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "TokenInfo")]
pub struct CredentialInfo {
    pub id: String,
    pub role: Role,
    pub created: String,
    pub expires: Option<String>,
    pub prefix: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "NewToken")]
pub struct NewApiToken {
    /// Shown this once: the owner keeps only its hash.
    pub token: SecretText,
    #[serde(flatten)]
    pub info: CredentialInfo,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PassphraseChange {
    pub current: SecretText,
    pub new: SecretText,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct KitDraft {
    pub kit: SecretText,
}
