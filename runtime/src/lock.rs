//! Keeps a second process out of a directory.

use std::{
    fs::{File, TryLockError},
    io,
    path::{Path, PathBuf},
};

use crate::{durable::at, text::printable};

#[derive(Debug, thiserror::Error)]
pub enum LockError {
    #[error(
        "{} is in use by another keyroll process: stop that one first",
        printable(&dir.to_string_lossy())
    )]
    Held { dir: PathBuf },
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// An `flock` on the folder itself: it creates no file, and ends with the process.
#[derive(Debug)]
pub struct DirLock(File);

impl DirLock {
    /// For a process that writes, which must run as the user whom the store belongs to.
    pub fn acquire(dir: &Path) -> Result<Self, LockError> {
        crate::ownership::require_own(dir)?;
        Self::with(dir, File::try_lock)
    }

    /// For a process that only reads: it keeps out writers, and no other reader.
    pub fn acquire_shared(dir: &Path) -> Result<Self, LockError> {
        Self::with(dir, File::try_lock_shared)
    }

    fn with(dir: &Path, lock: fn(&File) -> Result<(), TryLockError>) -> Result<Self, LockError> {
        let folder = File::open(dir).map_err(at("open the folder", dir))?;
        match lock(&folder) {
            Ok(()) => Ok(Self(folder)),
            Err(TryLockError::WouldBlock) => Err(LockError::Held { dir: dir.into() }),
            Err(TryLockError::Error(error)) => Err(at("lock", dir)(error).into()),
        }
    }
}

impl Drop for DirLock {
    /// Closing is not enough while a child that is being spawned shares the descriptor.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}
