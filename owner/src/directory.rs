//! The files of an owner's directory, and the one among them that is not secret: its settings.

use std::{
    io,
    path::{Path, PathBuf},
};

use keyroll_proto::{
    codec::FormatError, owner_api::CERTIFICATE_FILE, problem::Code, tls::ApiCertificate,
};
use keyroll_runtime::{durable, lock::LockError, url::parse_bases};
use serde::{Deserialize, Serialize};

use crate::failure::Failure;

type Result<T, E = DirectoryError> = std::result::Result<T, E>;

/// Why a directory cannot be used as an owner's.
#[derive(Debug, thiserror::Error)]
pub enum DirectoryError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Lock(#[from] LockError),
    #[error("cannot use {}: {problem}", path.display())]
    Unusable { path: PathBuf, problem: FormatError },
    #[error("{0}")]
    BadUrl(String),
    #[error("{} is not an owner's directory: name the one that `keyroll init --dir` made. If that is lost, `keyroll recover` rebuilds it", .0.display())]
    NotAnOwner(PathBuf),
    #[error("{} is not empty, and keyroll never overwrites a store: choose a new directory, or move this one aside", .0.display())]
    NotEmpty(PathBuf),
    #[error("the recovery into {} was interrupted: run the same `keyroll recover` again", .0.display())]
    RecoveryUnfinished(PathBuf),
}

impl Failure for DirectoryError {
    fn code(&self) -> Code {
        match self {
            Self::Io(error) => error.code(),
            Self::Lock(_) | Self::Unusable { .. } => Code::Internal,
            Self::BadUrl(_) | Self::NotAnOwner(_) => Code::BadRequest,
            Self::NotEmpty(_) | Self::RecoveryUnfinished(_) => Code::Conflict,
        }
    }
}

pub const KEYRING_FILE: &str = "keyring";
pub const CATALOG_FILE: &str = "catalog.redb";
/// Present while a recovery rebuilds the catalog. The directory cannot be served.
pub const RECOVERY_MARKER: &str = "recovering";
/// Present from then until the recovery's rotation ends. It can be served, or recovered again.
pub const RECOVERED_MARKER: &str = "recovered";
const SETTINGS_FILE: &str = "settings.json";
const SETTINGS_VERSION: u16 = 1;
const MAX_SETTINGS_LEN: usize = 64 << 10;

#[derive(Serialize, Deserialize)]
struct Settings {
    version: u16,
    #[serde(default)]
    host_url: String,
}

/// An error in looking for the marker is not taken for its absence.
pub fn has_marker(dir: &Path, marker: &str) -> Result<bool> {
    let path = dir.join(marker);
    match path.try_exists() {
        Err(error) if error.kind() == io::ErrorKind::NotADirectory => Ok(false),
        found => Ok(found.map_err(durable::at("look for", &path))?),
    }
}

/// The URL of the host that the owner in `dir` uses, or those of several with commas between them.
pub fn host_url(dir: &Path) -> Result<String> {
    if has_marker(dir, RECOVERY_MARKER)? {
        return Err(DirectoryError::RecoveryUnfinished(dir.into()));
    }
    let path = dir.join(SETTINGS_FILE);
    let text = match keyroll_runtime::text::read_typed_file(&path, MAX_SETTINGS_LEN) {
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
            ) =>
        {
            return Err(DirectoryError::NotAnOwner(dir.into()));
        }
        other => other?,
    };
    let what = "settings file";
    let unusable = |problem| DirectoryError::Unusable {
        path: path.clone(),
        problem,
    };
    let settings: Settings = serde_json::from_str(&text)
        .map_err(|error| unusable(FormatError::malformed(what, error)))?;
    if settings.version > SETTINGS_VERSION {
        let (found, known) = (settings.version, SETTINGS_VERSION);
        return Err(unusable(FormatError::Newer {
            what,
            found,
            known,
            intact: true,
        }));
    }
    parse_bases(&settings.host_url).map_err(|error| unusable(FormatError::malformed(what, error)))
}

pub fn parse_host_url(text: &str) -> Result<String> {
    parse_bases(text).map_err(|error| DirectoryError::BadUrl(error.to_string()))
}

pub fn remember_host_url(dir: &Path, url: &str) -> Result<()> {
    let settings = Settings {
        version: SETTINGS_VERSION,
        host_url: url.to_owned(),
    };
    let text = serde_json::to_string_pretty(&settings).map_err(io::Error::other)? + "\n";
    Ok(durable::replace(&dir.join(SETTINGS_FILE), text.as_bytes())?)
}

/// Makes the certificate file match the keyring, which is the original.
pub fn publish_certificate(dir: &Path, certificate: &ApiCertificate) -> Result<()> {
    let (path, pem) = (dir.join(CERTIFICATE_FILE), certificate.certificate_pem());
    if !durable::read(&path, pem.len()).is_ok_and(|published| published == pem.as_bytes()) {
        durable::replace_public(&path, pem.as_bytes())?;
    }
    Ok(())
}

/// The entries of `dir`, but for a file system's own `lost+found`. An absent directory has none.
pub fn entries(dir: &Path) -> Result<Vec<PathBuf>> {
    let listing = match std::fs::read_dir(dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        other => other.map_err(durable::at("list", dir))?,
    };
    let paths: io::Result<Vec<_>> = listing.map(|entry| Ok(entry?.path())).collect();
    let mut paths = paths.map_err(durable::at("list", dir))?;
    paths.retain(|path| !path.ends_with("lost+found"));
    Ok(paths)
}

/// Removes what an interrupted recovery wrote, and nothing else.
pub fn clear(dir: &Path) -> Result<()> {
    for file in [
        SETTINGS_FILE,
        KEYRING_FILE,
        CATALOG_FILE,
        CERTIFICATE_FILE,
        RECOVERED_MARKER,
    ] {
        durable::remove_unfinished(&dir.join(file))?;
        durable::remove(&dir.join(file))?;
    }
    Ok(())
}
