//! The public names of stores, keys, blocks and peers.

use std::{fmt, str::FromStr};

use keyroll_crypto::SchemeKind;
use serde::{Deserialize, Serialize};

#[derive(Debug, thiserror::Error)]
#[error("an id is 32 lower-case hexadecimal digits")]
pub struct InvalidId;

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub [u8; 16]);

        impl $name {
            pub fn random() -> Self {
                Self(rand::random())
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = InvalidId;

            fn from_str(text: &str) -> Result<Self, InvalidId> {
                let mut bytes = [0; 16];
                let lower_case = !text.bytes().any(|b| b.is_ascii_uppercase());
                match hex::decode_to_slice(text, &mut bytes) {
                    Ok(()) if lower_case => Ok(Self(bytes)),
                    _ => Err(InvalidId),
                }
            }
        }
    };
}

random_id! {
    /// Tells one store from another.
    StoreId
}
random_id! {
    /// Tells one epoch key from another, and reveals nothing of it.
    KeyId
}
random_id! {
    /// Never used twice, not even when an object is overwritten.
    BlockId
}

random_id! {
    /// Tells one copy of a store in a bucket from another.
    BucketId
}

random_id! {
    /// Names the one owner process that may change a store. Each process claims a fresh one.
    Term
}

/// An epoch key, as the host knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyRef {
    pub epoch: u64,
    pub id: KeyId,
}

/// Heads sort before data, so that they can be listed apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "u8", try_from = "u8")]
pub enum BlockKind {
    Head,
    Data,
}

impl From<BlockKind> for u8 {
    fn from(kind: BlockKind) -> u8 {
        kind as u8
    }
}

impl TryFrom<u8> for BlockKind {
    type Error = String;

    fn try_from(code: u8) -> Result<Self, String> {
        match code {
            0 => Ok(Self::Head),
            1 => Ok(Self::Data),
            _ => Err(format!("unknown block kind {code}")),
        }
    }
}

/// Where the host files a block. Names are ordered as their bytes are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlockName {
    pub kind: BlockKind,
    pub id: BlockId,
}

impl BlockName {
    pub const LEN: usize = 17;

    pub fn random(kind: BlockKind) -> Self {
        Self {
            kind,
            id: BlockId::random(),
        }
    }

    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let mut bytes = [self.kind.into(); Self::LEN];
        bytes[1..].copy_from_slice(&self.id.0);
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (&kind, id) = bytes.split_first()?;
        Some(Self {
            kind: kind.try_into().ok()?,
            id: BlockId(id.try_into().ok()?),
        })
    }

    /// The block's route on the host.
    pub fn path(self) -> String {
        match self.kind {
            BlockKind::Head => format!("/v1/heads/{}", self.id),
            BlockKind::Data => format!("/v1/blocks/{}", self.id),
        }
    }
}

impl fmt::Display for BlockName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            BlockKind::Head => write!(f, "head {}", self.id),
            BlockKind::Data => write!(f, "block {}", self.id),
        }
    }
}

/// A scheme with its parameter set: two bytes in every header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "[u8; 2]", try_from = "[u8; 2]")]
pub struct Suite(pub SchemeKind);

const SUITE_CODES: [(SchemeKind, [u8; 2]); 3] = [
    (SchemeKind::OneWay, [1, 1]),
    (SchemeKind::OneWay2, [1, 2]),
    (SchemeKind::Compact, [2, 1]),
];

impl From<Suite> for [u8; 2] {
    fn from(suite: Suite) -> Self {
        let known = SUITE_CODES.iter().find(|(scheme, _)| *scheme == suite.0);
        known.map_or([0; 2], |&(_, code)| code)
    }
}

impl TryFrom<[u8; 2]> for Suite {
    type Error = String;

    fn try_from(code @ [scheme, set]: [u8; 2]) -> Result<Self, String> {
        match SUITE_CODES.iter().find(|&&(_, known)| known == code) {
            Some(&(kind, _)) => Ok(Self(kind)),
            None => Err(format!(
                "scheme {scheme} with parameter set {set} needs a newer keyroll"
            )),
        }
    }
}

/// What is public about a store. Only the suite's parameter set ever changes, in a rotation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreSpec {
    pub id: StoreId,
    pub suite: Suite,
    /// Expands to the scheme's public polynomials.
    pub seed: [u8; 32],
}

impl StoreSpec {
    pub fn scheme(&self) -> SchemeKind {
        self.suite.0
    }

    pub fn params(&self) -> keyroll_crypto::PublicParams {
        keyroll_crypto::PublicParams::new(self.scheme(), &self.seed)
    }
}

/// The Ed25519 public key of an owner, a kit, a host or an authority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Pin(pub [u8; 32]);
