//! A host's directory as a whole: making one, and the identity in it.

use std::{fs, io, path::Path};

use keyroll_proto::{host_api::Genesis, ids::StoreId, tls::HostIdentity};
use keyroll_runtime::{
    durable::{self, at},
    lock::{DirLock, LockError},
    ownership, text,
};
use zeroize::Zeroizing;

use crate::{
    Error,
    state::State,
    store::{Watermarks, disk::DiskStore},
};

pub const IDENTITY_FILE: &str = "identity.pem";
pub const MAX_IDENTITY_LEN: usize = 64 << 10;
/// Starts the line before the identity's PEM blocks that names its store.
const STORE_LABEL: &str = "keyroll store: ";
/// Present until `host copy` has filled the directory.
pub const COPY_MARKER: &str = "copying";
/// The root of a fresh file system has this folder, and counts as empty.
const LOST_AND_FOUND: &str = "lost+found";

/// Makes a host with an empty store in `dir`, which must be absent or empty.
pub fn create(dir: &Path, identity: &HostIdentity, genesis: &Genesis) -> Result<(), Error> {
    let state = State::new(genesis)?;
    fill_empty(dir, || {
        let text = identity_text(identity, genesis.spec.id);
        durable::create_new(&dir.join(IDENTITY_FILE), text.as_bytes())?;
        Ok(DiskStore::create(dir, &state, Watermarks::default())?)
    })
}

/// Writes or replaces the identity in `dir`. A running host takes it up at a SIGHUP.
pub fn enroll(dir: &Path, identity: &HostIdentity, store: StoreId) -> Result<(), Error> {
    ownership::require_own(dir)?;
    require_no_other_store(dir, store)?;
    durable::create_dir(dir)?;
    let text = identity_text(identity, store);
    Ok(durable::replace(&dir.join(IDENTITY_FILE), text.as_bytes())?)
}

fn identity_text(identity: &HostIdentity, store: StoreId) -> Zeroizing<String> {
    Zeroizing::new(
        [
            &format!("{STORE_LABEL}{store}\n"),
            identity.to_pem().as_str(),
        ]
        .concat(),
    )
}

/// Makes sure that the identity names its store, before the store leaves the directory.
pub fn name_store(dir: &Path, store: StoreId) -> Result<(), Error> {
    enroll(dir, &read_identity(dir)?, store)
}

/// The store that `dir` holds, or else the one that its identity names.
pub fn store_of(dir: &Path) -> Result<Option<StoreId>, Error> {
    if let Some(state) = DiskStore::peek(dir)? {
        return Ok(Some(state.spec.id));
    }
    Ok(store_of_identity(dir))
}

pub fn store_of_identity(dir: &Path) -> Option<StoreId> {
    // An identity that cannot be read is reported by whoever needs it.
    let text = text::read_typed_file(&dir.join(IDENTITY_FILE), MAX_IDENTITY_LEN);
    let named = |line: &str| line.trim().strip_prefix(STORE_LABEL)?.parse().ok();
    text.ok().and_then(|text| text.lines().find_map(named))
}

pub fn require_no_other_store(dir: &Path, expected: StoreId) -> Result<(), Error> {
    match store_of(dir)? {
        Some(found) if found != expected => Err(Error::OtherStore {
            dir: dir.to_owned(),
            found,
            expected,
        }),
        _ => Ok(()),
    }
}

pub fn read_identity(dir: &Path) -> Result<HostIdentity, Error> {
    let path = dir.join(IDENTITY_FILE);
    match text::read_typed_file(&path, MAX_IDENTITY_LEN) {
        Ok(pem) => {
            HostIdentity::from_pem(&pem).map_err(|reason| Error::BadIdentity { path, reason })
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(Error::NoIdentity { path }),
        Err(error) => Err(error.into()),
    }
}

/// Checks, changing nothing, that `dir` holds a store in a format that this version reads.
pub fn require_store(dir: &Path) -> Result<(), Error> {
    match DiskStore::peek(dir)? {
        _ if is_being_copied(dir)? => Err(Error::CopyUnfinished(format!("{dir:?}"))),
        Some(_) => Ok(()),
        None => Err(Error::NoStore {
            dir: dir.to_owned(),
        }),
    }
}

pub fn is_being_copied(dir: &Path) -> io::Result<bool> {
    match durable::is_listed(&dir.join(COPY_MARKER)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound && !dir.exists() => Ok(false),
        is_listed => is_listed,
    }
}

/// Checks that `dir` holds nothing, or only the file `name`.
pub fn require_only(dir: &Path, name: &str) -> Result<(), Error> {
    match entries(dir)?.all(|entry| entry.is_ok_and(|entry| entry.file_name() == name)) {
        true => Ok(()),
        false => Err(Error::NotEmpty {
            dir: dir.to_owned(),
        }),
    }
}

pub fn lock(dir: &Path) -> Result<DirLock, Error> {
    DirLock::acquire(dir).map_err(lock_error)
}

fn lock_error(error: LockError) -> Error {
    match error {
        LockError::Held { dir } => Error::InUse { dir },
        LockError::Io(error) => error.into(),
    }
}

/// Opens the store of a host that is not running, and writes nothing to `dir`.
pub fn open_to_read(dir: &Path) -> Result<DiskStore, Error> {
    require_store(dir)?;
    let lock = DirLock::acquire_shared(dir).map_err(lock_error)?;
    Ok(DiskStore::open_to_read(dir, lock)?)
}

/// Lets `fill` write into a directory that is absent or empty, and empties it again if that fails.
pub fn fill_empty<T>(dir: &Path, fill: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    let existed = fs::exists(dir).map_err(at("read", dir))?;
    let require_empty = || match entries(dir)?.next() {
        None => Ok(()),
        Some(_) => Err(Error::NotEmpty {
            dir: dir.to_owned(),
        }),
    };
    durable::create_dir(dir)?;
    // Before the lock too, so that a running host's directory is refused as not empty.
    require_empty()?;
    let _lock = lock(dir)?;
    require_empty()?;
    ownership::make_private(dir)?;
    fill().inspect_err(|_| {
        if let Err(error) = clear(dir, existed) {
            tracing::warn!(?dir, %error, "cannot remove what was written so far");
        }
    })
}

fn entries(dir: &Path) -> io::Result<impl Iterator<Item = io::Result<fs::DirEntry>>> {
    let all = fs::read_dir(dir).map_err(at("list", dir))?;
    Ok(all.filter(|entry| !matches!(entry, Ok(entry) if entry.file_name() == LOST_AND_FOUND)))
}

fn clear(dir: &Path, keep_dir: bool) -> io::Result<()> {
    for entry in entries(dir)? {
        let entry = entry?;
        match entry.file_type()?.is_dir() {
            true => fs::remove_dir_all(entry.path())?,
            false => fs::remove_file(entry.path())?,
        }
    }
    if keep_dir {
        Ok(())
    } else {
        fs::remove_dir(dir)
    }
}

/// Judges `path` by the nearest of its ancestors that exists.
pub fn lies_within(path: &Path, dir: &Path) -> io::Result<bool> {
    let dir = fs::canonicalize(dir).map_err(at("read", dir))?;
    let path = std::path::absolute(path).map_err(at("use", path))?;
    let nearest = path.ancestors().find_map(|path| path.canonicalize().ok());
    Ok(nearest.is_some_and(|nearest| nearest.starts_with(dir)))
}
