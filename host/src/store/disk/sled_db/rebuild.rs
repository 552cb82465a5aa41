//! Makes, opens and removes an epoch's database of records. A damaged or missing one is replaced.
//!
//! The new one gets what can still be read of the old. The journal and the survey add the rest.

use std::{fs, io, path::Path};

use keyroll_runtime::durable::{self, at};

use super::{
    database::{Database, Reach},
    log::{self, without_panics},
    scratch::{copy_database, scratch_folder},
    values::UNUSED_BODIES,
};
use crate::store::disk::base::Access;
use crate::store::{Result, StoreError, Watermarks};

const DATABASE: &str = "sled";
/// Where a damaged database is kept until its epoch ends.
const DAMAGED_DATABASE: &str = "sled.damaged";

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

pub fn create_records(folder: &Path) -> Result<Database> {
    Database::create(&folder.join(DATABASE))
}

/// The room that the records in an epoch's folder take, or 0 if that is unknown.
pub fn records_len(folder: &Path) -> u64 {
    let log = folder.join(DATABASE).join(log::LOG_FILE);
    log.metadata().map_or(0, |log| log.len())
}

/// Removes those databases in an epoch's folder that hold no block.
pub fn remove_records(folder: &Path) -> io::Result<()> {
    let names = [DATABASE, DAMAGED_DATABASE, UNUSED_BODIES];
    (names.iter()).try_for_each(|name| log::remove(&folder.join(name)))
}

/// `may_be_format_1` says that no start is known to have brought this epoch to format 2.
pub fn open_records(
    folder: &Path,
    access: Access,
    may_be_format_1: bool,
) -> Result<(Database, Provenance)> {
    let dir = &folder.join(DATABASE);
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
