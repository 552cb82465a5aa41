//! The files `state` and `token`. Replacing `state` is the one step that changes a store's state.

use std::{ffi::OsStr, fs, io, path::Path};

use keyroll_proto::{
    bundle::SealedBundle,
    codec::{self, Envelope, FormatError},
    ids::{KeyRef, Pin, StoreSpec, Suite, Term},
    limits::MAX_HOST_MESSAGE_LEN,
    token::{EncodedToken, TokenDigest},
};
use keyroll_runtime::{
    crash,
    durable::{self, at},
};
use serde::{Deserialize, Serialize};

use super::epoch;
use crate::{
    state::{Rotation, State},
    store::{Result, StoreError},
};

pub const STATE_FILE: &str = "state";
const TOKEN_FILE: &str = "token";

/// Its version stands for the layout of the whole directory.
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

/// Callers empty a directory that has no state, so "not found" is checked against its listing.
pub fn exists(dir: &Path) -> io::Result<bool> {
    let path = dir.join(STATE_FILE);
    if fs::exists(&path).map_err(at("read", &path))? {
        return Ok(true);
    }
    match durable::is_listed(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        is_listed => is_listed,
    }
}

/// Changes nothing. A lost or damaged token is no error, since the owner can issue another.
pub fn read(dir: &Path) -> Result<(State, Format)> {
    let path = dir.join(STATE_FILE);
    let bytes = durable::read(&path, MAX_HOST_MESSAGE_LEN)?;
    let token = durable::read(&dir.join(TOKEN_FILE), MAX_HOST_MESSAGE_LEN).unwrap_or_default();
    match decode(&bytes, EncodedToken::from_bytes(token)) {
        Ok(state) => Ok((state, format_of(&bytes))),
        Err(error @ (FormatError::Newer { .. } | FormatError::Malformed { .. })) => {
            Err(StoreError::Format { path, error })
        }
        Err(error) => Err(StoreError::Damaged {
            path,
            reason: error.to_string(),
        }),
    }
}

/// Whether the file in `dir` is known to hold `state`.
pub fn holds(dir: &Path, state: &State) -> bool {
    durable::read(&dir.join(STATE_FILE), MAX_HOST_MESSAGE_LEN)
        .is_ok_and(|bytes| bytes == encode(state))
}

pub fn write(dir: &Path, state: &State) -> io::Result<()> {
    durable::replace(&dir.join(STATE_FILE), &encode(state))
}

/// Keeps a copy of the state in its epoch's folder, for the day when `state` is overwritten by an
/// older one. An outdated copy may hold a bundle with a key that must go, so none is better.
pub fn write_copy(dir: &Path, state: &State) -> io::Result<()> {
    let folder = epoch::folder(dir, state.key.epoch);
    if holds(&folder, state) {
        return Ok(());
    }
    write(&folder, state).or_else(|error| {
        tracing::warn!("{error}");
        remove_listed(&folder, is_state).map(drop)
    })
}

/// Whether this is the name of a state, or of one that was being written.
pub fn is_state(name: &OsStr) -> bool {
    name == STATE_FILE || durable::is_unfinished(name, STATE_FILE)
}

pub fn write_token(dir: &Path, token: &EncodedToken) -> io::Result<()> {
    durable::replace(&dir.join(TOKEN_FILE), token.expose())
}

/// Removes unfinished files, and a token that `state` has no use for.
pub fn remove_leftovers(dir: &Path, state: &State) -> io::Result<()> {
    let is_unfinished = |name: &OsStr| {
        durable::is_unfinished(name, STATE_FILE) || durable::is_unfinished(name, TOKEN_FILE)
    };
    remove_listed(dir, is_unfinished)?;
    if state.rotation.is_none() && remove_listed(dir, |name| name == TOKEN_FILE)? {
        crash::point("host.token.removed");
    }
    Ok(())
}

/// Goes by the folder's listing, so that no false "not found" passes for a removal. Returns whether
/// there was anything to remove.
fn remove_listed(dir: &Path, is_doomed: impl Fn(&OsStr) -> bool) -> io::Result<bool> {
    let mut doomed = durable::list(dir)?;
    doomed.retain(|name| is_doomed(name));
    for path in doomed.iter().map(|name| dir.join(name)) {
        fs::remove_file(&path).map_err(at("remove", &path))?;
    }
    // Even if there was not: whoever removed it may have crashed before the sync.
    durable::sync_dir(dir)?;
    Ok(!doomed.is_empty())
}
