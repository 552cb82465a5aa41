//! Opens an epoch's database, or puts a new one in its place if it is damaged or missing.
//!
//! The new one gets what can still be read of the old. The journal and the survey add the rest.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use keyroll_runtime::durable::{self, at};
use tempfile::TempDir;

use super::{
    Access,
    database::{Database, Reach},
    log::{self, without_panics},
};
use crate::store::{Result, StoreError, Watermarks};

/// Where a damaged database is kept until its epoch ends.
pub const DAMAGED_DATABASE: &str = "sled.damaged";

/// Where an open database's records come from.
pub enum Provenance {
    /// From its own log. sled may still have dropped the end of that.
    Log(Watermarks),
    /// From its own log, where format 1 had them in another layout.
    Format1(Watermarks),
    /// From what was left of a damaged one. It has no watermarks until it is whole again, so that a
    /// start after a crash knows.
    Salvaged(Watermarks),
    /// From nothing, since the log could not be read. This happens only to a reader.
    Unread(io::Error),
}

impl Provenance {
    pub fn watermarks(&self) -> Watermarks {
        match self {
            Self::Log(watermarks) | Self::Format1(watermarks) | Self::Salvaged(watermarks) => {
                *watermarks
            }
            Self::Unread(_) => Watermarks::default(),
        }
    }
}

/// `may_be_format_1` says that no start is known to have brought this epoch to format 2.
pub fn open(dir: &Path, access: Access, may_be_format_1: bool) -> Result<(Database, Provenance)> {
    match access {
        Access::ReadWrite => open_or_replace(dir, dir, may_be_format_1),
        Access::ReadOnly => {
            let (scratch, copy) = scratch_folder()?;
            let (mut database, provenance) = match copy_database(dir, &copy) {
                Ok(()) => open_or_replace(&copy, dir, may_be_format_1)?,
                Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                    return Err(error.into());
                }
                Err(error) => {
                    let empty = Database::create(&scratch.path().join("empty"))?;
                    (empty, Provenance::Unread(error))
                }
            };
            database.log = database.log.removing_on_drop(scratch);
            Ok((database, provenance))
        }
    }
}

/// sled writes as it opens, so a reader opens a copy. Returns a temporary folder, and a path in it.
pub fn scratch_folder() -> io::Result<(TempDir, PathBuf)> {
    const PREFIX: &str = "keyroll-records-";
    // A container with a read-only root has only its shared memory to write in.
    let scratch = TempDir::with_prefix(PREFIX)
        .or_else(|error| TempDir::with_prefix_in(PREFIX, "/dev/shm").or(Err(error)));
    let scratch = scratch.map_err(at("create a folder in", &std::env::temp_dir()))?;
    let copy = scratch.path().join("copy");
    Ok((scratch, copy))
}

pub fn copy_database(from: &Path, to: &Path) -> io::Result<()> {
    durable::create_dir(to)?;
    if !durable::is_listed(from)? {
        return Ok(());
    }
    for name in durable::list(from)? {
        let is_snapshot = name.to_string_lossy().starts_with("snap.");
        if name == "db" || name == "conf" || is_snapshot {
            // Not `fs::copy`, which would carry over a mode that forbids writing.
            let path = from.join(&name);
            let copy = |mut source| io::copy(&mut source, &mut fs::File::create(to.join(&name))?);
            let copied = fs::File::open(&path).and_then(copy);
            copied.map_err(|error| match error.kind() {
                kind @ io::ErrorKind::StorageFull => {
                    let advice = format!("set TMPDIR to a folder with room for a copy of {from:?}");
                    io::Error::new(kind, format!("{error}: {advice}"))
                }
                _ => at("copy", &path)(error),
            })?;
        }
    }
    Ok(())
}

/// `shown` is the database's path for messages.
fn open_or_replace(
    dir: &Path,
    shown: &Path,
    may_be_format_1: bool,
) -> Result<(Database, Provenance)> {
    let is_format_1 = |database: &Database| may_be_format_1 && database.was_written_in_format_1();
    let read_through = |database: &Database| {
        database.read_through()?;
        if !is_format_1(database) {
            return Ok(Provenance::Log(database.watermarks()?));
        }
        database.copy_format_1(database, Reach::All)?;
        Ok(Provenance::Format1(database.watermarks()?))
    };
    let (damaged, reason) = match without_panics(dir, || Database::open(dir)) {
        Ok(database) => match without_panics(dir, || read_through(&database)) {
            Ok(provenance) => return Ok((database, provenance)),
            Err(StoreError::Records { reason, .. }) => (Some(database), reason),
            Err(error) => return Err(error),
        },
        Err(StoreError::Records { reason, .. }) => (None, reason),
        Err(error) => return Err(error),
    };
    tracing::warn!(
        "the records in {shown:?} are damaged ({reason}): rebuilding them from the blocks"
    );
    if durable::is_listed(dir)? {
        let aside = dir.with_file_name(DAMAGED_DATABASE);
        log::remove(&aside)?;
        fs::rename(dir, &aside).map_err(at("move", dir))?;
    }
    let database = Database::create(dir)?;
    let mut watermarks = Watermarks::default();
    if let Some(damaged) = &damaged {
        let salvaged = without_panics(dir, || {
            watermarks = damaged.watermarks().unwrap_or_default();
            damaged.salvage_into(&database)?;
            match is_format_1(damaged) {
                true => damaged.copy_format_1(&database, Reach::BothEnds),
                false => Ok(()),
            }
        });
        // Only a failure of the new database counts.
        salvaged.or_else(|_| database.check())?;
    }
    Ok((database, Provenance::Salvaged(watermarks)))
}
