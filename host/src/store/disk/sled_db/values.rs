//! The bodies that an epoch keeps in sled, each cut into values under its block's name.
//!
//! They have a database of their own beside the records', so that those can be rebuilt from them.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::{Mutex, OnceLock},
};

use keyroll_proto::{ids::BlockName, limits::MAX_BLOCK_LEN};
use keyroll_runtime::durable::{self, at};

use super::{
    log::{self, Log},
    scratch::{copy_database, scratch_folder},
};
use crate::store::disk::base::{Access, DeletePermit, Fetched};
use crate::{
    store::{Result, StoreError},
    sync::lock,
};

const BODIES: &str = "bodies";
/// The database has this name while it is made, and again while it is removed.
pub const UNUSED_BODIES: &str = "bodies.tmp";
/// A page has up to 17 values, and must stay far below the megabyte at which sled stops syncing it.
const VALUE_LEN: usize = 16 << 10;
const MAX_VALUES: usize = MAX_BLOCK_LEN.div_ceil(VALUE_LEN);
const _: () = assert!(MAX_VALUES <= 256);
/// sled evicts from one of its 256 caches after 64 uses of it. Using each page this many times for
/// each value keeps few of these large pages waiting.
const USES_PER_VALUE: usize = 8;

pub struct Values {
    dir: PathBuf,
    /// Empty until the epoch has its first such body.
    log: OnceLock<Log>,
    creating: Mutex<()>,
}

impl Values {
    pub fn new(folder: &Path) -> Self {
        Self {
            dir: folder.join(BODIES),
            log: OnceLock::new(),
            creating: Mutex::default(),
        }
    }

    pub fn open(folder: &Path, access: Access) -> Result<Self> {
        let values = Self::new(folder);
        if !values.exists()? {
            return Ok(values);
        }
        let opened = match access {
            Access::ReadWrite => Log::open(&values.dir),
            Access::ReadOnly => {
                let (scratch, copy) = scratch_folder()?;
                copy_database(&values.dir, &copy)?;
                Log::open(&copy).map(|log| log.removing_on_drop(scratch))
            }
        };
        let log = opened.map_err(|error| match error {
            StoreError::Records { reason, .. } => StoreError::Damaged {
                path: values.dir.clone(),
                reason,
            },
            error => error,
        })?;
        values.log.get_or_init(|| log);
        Ok(values)
    }

    pub fn path(&self) -> &Path {
        &self.dir
    }

    pub fn exists(&self) -> io::Result<bool> {
        durable::is_listed(&self.dir)
    }

    fn log_to_write(&self) -> Result<&Log> {
        let _creating = lock(&self.creating);
        if let Some(log) = self.log.get() {
            return Ok(log);
        }
        // A folder with the real name always holds a whole database.
        if !self.exists()? {
            let unused = self.dir.with_file_name(UNUSED_BODIES);
            log::remove(&unused)?;
            drop(Log::create(&unused)?);
            log::wait_until_closed(&unused)?;
            fs::rename(&unused, &self.dir).map_err(at("move", &unused))?;
        }
        durable::sync_dir(self.dir.parent().unwrap_or(&self.dir))?;
        let log = Log::open(&self.dir)?;
        Ok(self.log.get_or_init(|| log))
    }

    /// After a crash a body is whole, cut short or absent.
    pub fn write(&self, name: BlockName, body: &[u8]) -> Result<()> {
        let log = self.log_to_write()?;
        let values = body.chunks(VALUE_LEN);
        self.remove_from(log, name, values.len())?;
        for (index, value) in values.enumerate() {
            log.write(VALUE_LEN, || log.root().insert(key(name, index), value))?;
            value_of(log, name, index)?;
        }
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        self.log.get().map_or(Ok(()), Log::sync)
    }

    pub fn read(&self, name: BlockName, body: &mut Vec<u8>) -> Fetched {
        body.clear();
        let Some(log) = self.log.get() else {
            return Fetched::Absent;
        };
        for index in 0..MAX_VALUES {
            match value_of(log, name, index) {
                Ok(Some(value)) if body.len() < MAX_BLOCK_LEN => body.extend_from_slice(&value),
                Ok(None) if index == 0 => return Fetched::Absent,
                Ok(_) => break,
                Err(error) => return Fetched::Unreadable(error),
            }
        }
        Fetched::Present
    }

    /// Whether the last value of a body of `len` bytes is there.
    pub fn covers(&self, name: BlockName, len: u32) -> io::Result<bool> {
        let last = (len as usize).saturating_sub(1) / VALUE_LEN;
        let covers = |log| Ok(value_of(log, name, last)?.is_some());
        self.log.get().map_or(Ok(false), covers)
    }

    /// A crash may undo this. The bytes stay in the log until sled reuses their place.
    pub fn remove(&self, name: BlockName, _: DeletePermit) -> Result<()> {
        (self.log.get()).map_or(Ok(()), |log| self.remove_from(log, name, 0))
    }

    fn remove_from(&self, log: &Log, name: BlockName, first: usize) -> Result<()> {
        let mut end = first;
        while end < MAX_VALUES && value_of(log, name, end)?.is_some() {
            end += 1;
        }
        let remove = |index| log.write(VALUE_LEN, || log.root().remove(key(name, index)));
        (first..end).rev().try_for_each(remove)
    }

    /// Visits the name of each body. The inner error says why some were not reached.
    pub fn for_each(
        &self,
        mut visit: impl FnMut(BlockName) -> Result<()>,
    ) -> Result<io::Result<()>> {
        let Some(log) = self.log.get() else {
            return Ok(Ok(()));
        };
        for key in log.root().iter().keys() {
            let key = match key {
                Ok(key) => key,
                Err(error) => return Ok(Err(unreadable(log, error))),
            };
            (1..USES_PER_VALUE).for_each(|_| _ = log.root().contains_key(&key));
            if let Some(name) = key.strip_suffix(&[0]).and_then(BlockName::from_bytes) {
                visit(name)?;
            }
        }
        Ok(Ok(()))
    }

    pub fn room_taken(&self) -> io::Result<u64> {
        self.log.get().map_or(Ok(0), Log::len)
    }

    /// Removes the whole database in an epoch's folder, once it has closed.
    pub fn destroy(folder: &Path, _: DeletePermit) -> io::Result<()> {
        let (dir, unused) = (folder.join(BODIES), folder.join(UNUSED_BODIES));
        log::remove(&unused)?;
        log::wait_until_closed(&dir)?;
        fs::rename(&dir, &unused).map_err(at("move", &dir))?;
        durable::sync_dir(folder)?;
        log::remove(&unused)
    }
}

fn key(name: BlockName, index: usize) -> Vec<u8> {
    [&name.to_bytes()[..], &[index as u8]].concat()
}

fn value_of(log: &Log, name: BlockName, index: usize) -> io::Result<Option<sled::IVec>> {
    let key = key(name, index);
    let mut uses = (0..USES_PER_VALUE).map(|_| log.root().get(&key));
    (uses.try_fold(None, |_, value| value)).map_err(|error| unreadable(log, error))
}

fn unreadable(log: &Log, error: sled::Error) -> io::Error {
    at("read the database in", log.dir())(io::Error::other(error))
}
