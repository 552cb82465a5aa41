//! The host's routes and messages. Bodies use [`crate::codec`]; errors are [`crate::problem`]s.
//!
//! Every call can be repeated, and a success means that its effect is durable. Only the pinned
//! owner and the kit are served; the pins are checked at the handshake and again at each request.
//!
//! Single blocks are at [`BlockName::path`]: `GET` returns the stored bytes unchecked, wherever
//! they are, quarantine included; `PUT ?stamp=N` and `DELETE` are the one-block forms of
//! [`BLOCKS`] and [`SETTLE`].
//!
//! Each call that changes the store has a [`Guard`] in its query.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{
    bundle::SealedBundle,
    ids::{BlockName, KeyRef, Pin, StoreSpec, Term},
    token::{EncodedToken, TokenDigest},
};

/// `GET`: [`StoreInfo`], with [`Features`] in the reply's headers.
pub const STORE: &str = "/v1/store";
/// `PUT` a [`Claim`].
pub const TERM: &str = "/v1/term";
/// `GET` and `PUT` the bytes of a [`SealedBundle`].
///
/// Wherever a bundle is handed over, it must name the store and its newest key, and be either the
/// installed one or of a higher revision.
pub const BUNDLE: &str = "/v1/bundle";
/// `PUT` a [`Pin`], as the kit only: the owner's identity from now on.
pub const OWNER: &str = "/v1/owner";
/// `POST ?stamp=N` a batch of blocks. Each must be intact, of age 0, and under the current key
/// (else `wrong_key`). A stamp below the fence is `fenced`. A block that exists already is kept.
pub const BLOCKS: &str = "/v1/blocks";
/// `POST` a [`Settle`]. To a host with terms, a `Vec<BlockName>` may follow it: blocks that the
/// host has stored since the last such call. If it lacks one, it answers `host_went_back` and
/// changes nothing.
pub const SETTLE: &str = "/v1/blocks/settle";
/// `POST` a [`List`]: a `Vec<BlockState>` in the order of names, empty at the end.
pub const LIST: &str = "/v1/blocks/list";
/// `POST` a `Vec<BlockName>`: a `Vec<Option<BlockState>>` in the same order.
pub const LOCATE: &str = "/v1/blocks/locate";
/// `POST` a `Vec<NameRange>`: a `Vec<[u8; 32]>`, the [`RangeDigest`] of each range's swept blocks,
/// which are those under the current key, of age 1 or more, and not in quarantine.
pub const DIGESTS: &str = "/v1/blocks/digests";
/// `PUT` a [`Begin`]. `GET ?wait_ms=N`: an `Option<RotationInfo>`, held back for up to `N`
/// milliseconds while the sweep runs.
pub const ROTATION: &str = "/v1/rotation";
/// `POST` a [`Trial`]: a batch with the updated copy of each block, in order. A block that is
/// missing, damaged, too old or not under the old key gives an empty entry. Nothing is stored.
pub const TRIAL: &str = "/v1/rotation/trial";
/// `POST` the [`TokenDigest`] that passed its trial: starts the sweep, or runs it again.
pub const SWEEP: &str = "/v1/rotation/sweep";
/// `POST` the [`TokenDigest`] of the sweep under way: an admin's order to stop waiting for the
/// blocks that cannot be read. The sweep records them as quarantined, and keeps their bytes.
pub const SET_ASIDE: &str = "/v1/rotation/set-aside";
/// `POST` a [`Finish`].
pub const FINISH: &str = "/v1/rotation/finish";

/// In a reply, the [`crate::ids::BucketId`] of a host that serves a bucket. In a request, the one
/// that the host must serve, or [`ANY_BUCKET`]; any other host answers `precondition_failed`.
pub const BUCKET_HEADER: &str = "keyroll-bucket";
pub const ANY_BUCKET: &str = "any";

/// What `init` gives a new host, besides its identity.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Genesis {
    pub spec: StoreSpec,
    pub key: KeyRef,
    pub owner: Pin,
    pub kit: Pin,
    pub bundle: SealedBundle,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoreInfo {
    pub spec: StoreSpec,
    /// The key for new blocks: during a rotation, the new one.
    pub key: KeyRef,
    /// The highest sequence number that an owner has settled.
    pub sequence: u64,
    pub bundle_revision: u64,
    pub rotation: Option<RotationInfo>,
    /// Room for new data beyond the host's reserve, if the engine has such a limit.
    pub free_bytes: Option<u64>,
    /// Room that a sweep of the whole store needs.
    pub sweep_needs_bytes: u64,
    /// The vector instructions that the sweep uses.
    pub vector_path: String,
    /// No rotation can begin or finish until it has ended.
    pub backup_running: bool,
    /// Sent in headers, since the last release takes no further field.
    #[serde(skip)]
    pub features: Features,
}

/// What a host can do. The default is a host that says nothing, as the last release's does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// The newest format of a bundle that the host keeps, or 0 if it does not say.
    pub bundle_version: u16,
    pub term: TermStatus,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TermStatus {
    #[default]
    Unsupported,
    Unclaimed,
    Claimed(Term),
}

impl TermStatus {
    pub fn claimed(self) -> Option<Term> {
        match self {
            Self::Claimed(term) => Some(term),
            Self::Unsupported | Self::Unclaimed => None,
        }
    }
}

impl Features {
    const BUNDLE_VERSION_HEADER: &str = "keyroll-bundle-version";
    const TERM_HEADER: &str = "keyroll-term";
    const UNCLAIMED: &str = "none";

    /// Those of a host of this release, whose store is in `term`.
    pub fn current(term: Option<Term>) -> Self {
        Self {
            bundle_version: SealedBundle::VERSION,
            term: term.map_or(TermStatus::Unclaimed, TermStatus::Claimed),
        }
    }

    pub fn to_headers(self) -> Vec<(&'static str, String)> {
        let mut headers = vec![(Self::BUNDLE_VERSION_HEADER, self.bundle_version.to_string())];
        match self.term {
            TermStatus::Unsupported => {}
            TermStatus::Unclaimed => headers.push((Self::TERM_HEADER, Self::UNCLAIMED.into())),
            TermStatus::Claimed(term) => headers.push((Self::TERM_HEADER, term.to_string())),
        }
        headers
    }

    /// `None` if a header is malformed.
    pub fn from_headers<'a>(header: impl Fn(&str) -> Option<&'a [u8]>) -> Option<Self> {
        let text = |name| header(name).map(str::from_utf8).transpose().ok();
        let version = text(Self::BUNDLE_VERSION_HEADER)?;
        Some(Self {
            bundle_version: version.map_or(Ok(0), str::parse).ok()?,
            term: match text(Self::TERM_HEADER)? {
                None => TermStatus::Unsupported,
                Some(Self::UNCLAIMED) => TermStatus::Unclaimed,
                Some(term) => TermStatus::Claimed(term.parse().ok()?),
            },
        })
    }
}

/// What must be true of a store for a change to land. It is displayed as a query.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Guard {
    /// Must be the store's term, else `outdated_owner`. Only the kit needs none after a claim.
    pub term: Option<Term>,
    /// The store's sequence number must be at least this, else `fenced`.
    pub seen: u64,
}

impl fmt::Display for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "seen={}", self.seen)?;
        self.term.map_or(Ok(()), |term| write!(f, "&term={term}"))
    }
}

/// Starts a new term, and raises the sequence number, in one step.
///
/// The store's term and sequence number must be exactly those of the call's [`Guard`], and its
/// bundle of this revision, else `outdated_owner`. A claim of the store's own term succeeds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claim {
    pub term: Term,
    /// Above the store's.
    pub sequence: u64,
    pub bundle_revision: u64,
    /// Blocks that the host must have, as in [`SETTLE`].
    pub stored: Vec<BlockName>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RotationInfo {
    pub from: KeyRef,
    pub to: KeyRef,
    pub token: TokenDigest,
    pub phase: SweepPhase,
    /// Blocks updated or quarantined, and their bytes.
    pub blocks_done: u64,
    pub bytes_done: u64,
    pub blocks_total: u64,
    pub bytes_total: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SweepPhase {
    /// The token has not passed a trial, or the stored one no longer decodes.
    AwaitingTrial,
    Sweeping,
    /// The sweep cannot go on, for a full disk say. The host tries again by itself.
    Stalled {
        reason: String,
    },
    /// No block is left under the old key, but for those in quarantine.
    Swept,
}

/// Deletes blocks, heads before data, and records how far the owner's catalog has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settle {
    /// Raises the host's sequence number. It is durable before any block is deleted.
    pub sequence: u64,
    /// Also raises the fence to `sequence`: no write with a lower stamp lands after this call.
    pub fence: bool,
    /// Absent blocks are no error.
    pub delete: Vec<BlockName>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct List {
    pub after: Option<BlockName>,
    pub limit: u32,
}

/// What the host has on record for a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockState {
    pub name: BlockName,
    /// The epoch of the key that it is under.
    pub epoch: u64,
    pub age: u16,
    pub stored_len: u32,
    /// A sweep could not update it, and left it as it was.
    pub quarantined: bool,
}

/// Both ends are included.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct NameRange {
    pub first: BlockName,
    pub last: BlockName,
}

/// A digest of block names, added in ascending order.
pub struct RangeDigest(blake3::Hasher);

impl Default for RangeDigest {
    fn default() -> Self {
        Self(blake3::Hasher::new_derive_key("keyroll 1 range digest"))
    }
}

impl RangeDigest {
    pub fn add(&mut self, name: BlockName) {
        self.0.update(&name.to_bytes());
    }

    pub fn finish(&self) -> [u8; 32] {
        self.0.finalize().into()
    }
}

/// Starts a rotation in one atomic step. From its success on, no block lands under the old key and
/// the old identity is refused.
///
/// The token must start from the store's current key (else `wrong_key`). If it joins the two keys
/// of the rotation under way, it replaces that one's token and awaits a trial of its own.
#[derive(Clone, Serialize, Deserialize)]
pub struct Begin {
    pub token: EncodedToken,
    /// Holds both keys.
    pub bundle: SealedBundle,
    pub owner: Pin,
    pub kit: Pin,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trial {
    pub token: TokenDigest,
    pub blocks: Vec<BlockName>,
}

/// Ends a rotation that is swept: installs a bundle without the old key, and destroys the token
/// and all that is left of the old epoch. With no rotation under way, it installs the bundle.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finish {
    /// Must be the store's current key.
    pub key: KeyRef,
    pub bundle: SealedBundle,
}
