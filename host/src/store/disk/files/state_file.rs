//! The files `state` and `token`. Replacing `state` is the one step that changes a store's state.

use std::{ffi::OsStr, fs, io, path::Path};

use keyroll_proto::{codec::FormatError, limits::MAX_HOST_MESSAGE_LEN, token::EncodedToken};
use keyroll_runtime::{
    crash,
    durable::{self, at},
};

use crate::store::disk::base::epoch_folder;
use crate::{
    state::State,
    store::{
        Result, StoreError,
        state_codec::{self, Format},
    },
};

pub const STATE_FILE: &str = "state";
const TOKEN_FILE: &str = "token";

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
    match state_codec::decode(&bytes, EncodedToken::from_bytes(token)) {
        Ok(state) => Ok((state, state_codec::format_of(&bytes))),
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
        .is_ok_and(|bytes| bytes == state_codec::encode(state))
}

pub fn write(dir: &Path, state: &State) -> io::Result<()> {
    durable::replace(&dir.join(STATE_FILE), &state_codec::encode(state))
}

/// Keeps a copy of the state in its epoch's folder, for the day when `state` is overwritten by an
/// older one. An outdated copy may hold a bundle with a key that must go, so none is better.
pub fn write_copy(dir: &Path, state: &State) -> io::Result<()> {
    let folder = epoch_folder(dir, state.key.epoch);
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
