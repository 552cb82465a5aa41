//! The stored form of a [`State`], in each format. Both engines keep these bytes.

use keyroll_proto::{
    bundle::SealedBundle,
    codec::{self, Envelope, FormatError},
    ids::{KeyRef, Pin, StoreSpec, Suite, Term},
    token::{EncodedToken, TokenDigest},
};
use serde::{Deserialize, Serialize};

use crate::state::{Rotation, State};

/// On a disk, its version stands for the layout of the whole directory.
const ENVELOPE: Envelope = Envelope {
    what: "host state",
    magic: *b"KRHS",
    version: 3,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    V1,
    V2,
    V3,
}

#[derive(Deserialize)]
struct StateV1 {
    spec: StoreSpec,
    key: KeyRef,
    owner: Pin,
    kit: Pin,
    /// The old key, and the token that has passed its trial.
    rotation: Option<(KeyRef, Option<TokenDigest>)>,
    bundle: SealedBundle,
}

#[derive(Serialize, Deserialize)]
struct StateV2 {
    spec: StoreSpec,
    key: KeyRef,
    owner: Pin,
    kit: Pin,
    rotation: Option<RotationV2>,
    bundle: SealedBundle,
}

/// The fields of version 2, and the term.
type StateV3 = (StateV2, Option<Term>);

#[derive(Serialize, Deserialize)]
struct RotationV2 {
    from: KeyRef,
    from_suite: Suite,
    /// The token that has passed its trial.
    approved: Option<TokenDigest>,
}

impl From<StateV1> for StateV2 {
    fn from(old: StateV1) -> Self {
        let rotation = old.rotation.map(|(from, approved)| RotationV2 {
            from,
            from_suite: old.spec.suite,
            approved,
        });
        Self {
            spec: old.spec,
            key: old.key,
            owner: old.owner,
            kit: old.kit,
            rotation,
            bundle: old.bundle,
        }
    }
}

pub fn encode(state: &State) -> Vec<u8> {
    let rotation = state.rotation.as_ref().map(|rotation| RotationV2 {
        from: rotation.from,
        from_suite: rotation.from_suite,
        approved: rotation.approval(),
    });
    let v2 = StateV2 {
        spec: state.spec,
        key: state.key,
        owner: state.owner,
        kit: state.kit,
        rotation,
        bundle: state.bundle.clone(),
    };
    ENVELOPE.wrap(&(v2, state.term))
}

pub fn format_of(bytes: &[u8]) -> Format {
    match bytes.get(4..6) {
        Some([1, 0]) => Format::V1,
        Some([2, 0]) => Format::V2,
        _ => Format::V3,
    }
}

/// Reads any version. `token` counts only during a rotation.
pub fn decode(bytes: &[u8], token: EncodedToken) -> Result<State, FormatError> {
    let (what, (_, content)) = (ENVELOPE.what, ENVELOPE.versioned_content(bytes)?);
    let (stored, term): StateV3 = match format_of(bytes) {
        Format::V1 => (codec::decode::<StateV1>(what, content)?.into(), None),
        Format::V2 => (codec::decode(what, content)?, None),
        Format::V3 => codec::decode(what, content)?,
    };
    let leads_to_key = |it: &RotationV2| it.from.epoch.checked_add(1) == Some(stored.key.epoch);
    if !stored.rotation.as_ref().is_none_or(leads_to_key) {
        return Err(FormatError::malformed(
            ENVELOPE.what,
            "its rotation does not lead to its key",
        ));
    }
    let rotation = |it: RotationV2| Rotation::new(it.from, it.from_suite, token, it.approved);
    Ok(State {
        spec: stored.spec,
        key: stored.key,
        owner: stored.owner,
        kit: stored.kit,
        bundle_revision: stored.bundle.decode()?.0.revision,
        bundle: stored.bundle,
        rotation: stored.rotation.map(rotation),
        term,
    })
}
