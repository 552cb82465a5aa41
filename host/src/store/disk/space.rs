//! The room on the disk, shared out so that sled never meets a full one.

use std::{
    fs,
    io::{self, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Mutex,
};

use keyroll_runtime::durable;
use rand::Rng;

use super::{
    base::{allocate, private_file},
    sled_db::SEGMENT_LEN,
};
use crate::{
    store::{Result, StoreError},
    sync::lock,
};

/// With less than this free, nothing is written to a database, not even a delete.
pub const FLOOR: u64 = 6 << 20;
/// Puts stop well above the floor, since the log grows by whole segments and deletes must follow.
const MIN_RESERVE: u64 = FLOOR + 2 * SEGMENT_LEN;
/// Room that the host holds on to, for the day when something else fills the disk.
const BALLAST_LEN: u64 = 16 << 20;
const BALLAST_FILE: &str = "ballast";
/// In a debug build, a number in this file of the store stands for the disk's free bytes.
const SIMULATION_FILE: &str = "simulated-free-bytes";

pub struct Space {
    dir: PathBuf,
    reserve: u64,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
struct Ledger {
    /// Room granted to writes in flight.
    promised: u64,
    has_ballast: bool,
}

/// Room that no other write counts on until this is dropped.
pub struct Room<'a> {
    space: &'a Space,
    bytes: u64,
}

impl Drop for Room<'_> {
    fn drop(&mut self) {
        lock(&self.space.ledger).promised -= self.bytes;
    }
}

impl Space {
    pub fn new(dir: &Path, reserve: u64) -> Self {
        Self {
            dir: dir.to_owned(),
            reserve: reserve.max(MIN_RESERVE),
            ledger: Mutex::default(),
        }
    }

    fn free_on_disk(&self) -> io::Result<u64> {
        if cfg!(debug_assertions)
            && let Ok(text) = fs::read_to_string(self.dir.join(SIMULATION_FILE))
        {
            return Ok(text.trim().parse().unwrap_or(0));
        }
        durable::free_bytes(&self.dir)
    }

    /// Room for new data.
    pub fn free(&self) -> io::Result<u64> {
        Ok(self.free_on_disk()?.saturating_sub(self.reserve))
    }

    /// Grants room for new data, which may not eat into the reserve.
    pub fn take(&self, bytes: u64) -> Result<Room<'_>> {
        let mut ledger = lock(&self.ledger);
        let free = self.free()?.saturating_sub(ledger.promised);
        if free < bytes {
            return Err(StoreError::Full {
                needed: bytes,
                free,
                reserve: self.reserve,
            });
        }
        if !ledger.has_ballast && self.reserve > BALLAST_LEN && free - bytes >= BALLAST_LEN {
            ledger.has_ballast = true;
            if let Err(error) = lay_ballast(&self.dir.join(BALLAST_FILE)) {
                tracing::warn!(%error, "cannot set room aside for deletes on a full disk");
            }
        }
        ledger.promised += bytes;
        Ok(Room { space: self, bytes })
    }

    /// Grants room for a copy whose original goes at once. It may use the reserve.
    pub fn take_from_reserve(&self, bytes: u64) -> Result<Room<'_>> {
        self.require_free(FLOOR + bytes)?;
        lock(&self.ledger).promised += bytes;
        Ok(Room { space: self, bytes })
    }

    /// Grants room for a write that should fit into a file's own free places. If that keeps proving
    /// wrong, it stops halfway into the reserve.
    pub fn take_freed(&self, bytes: u64) -> Result<Room<'_>> {
        match self.free_on_disk()? >= MIN_RESERVE.max(self.reserve / 2) {
            true => self.take_from_reserve(bytes),
            false => self.take(bytes),
        }
    }

    /// Checks the room for a small write that may use the reserve, and the ballast if it must.
    pub fn require_floor(&self) -> Result<()> {
        self.require_free(FLOOR)
    }

    pub fn require_free(&self, bytes: u64) -> Result<()> {
        if self.free_on_disk()? >= bytes {
            return Ok(());
        }
        let mut ledger = lock(&self.ledger);
        ledger.has_ballast = false;
        let ballast = self.dir.join(BALLAST_FILE);
        if fs::exists(&ballast)? {
            tracing::warn!("the disk is full: giving up the room set aside for deletes");
            durable::remove(&ballast)?;
        }
        match bytes.saturating_sub(self.free_on_disk()?) {
            0 => Ok(()),
            needed => Err(StoreError::Full {
                needed,
                free: 0,
                reserve: self.reserve,
            }),
        }
    }
}

/// Where the file system can set room aside, the file's length stays zero, so copies of the directory
/// do not carry its weight. ZFS only pretends to, and stores no zeros, so there it gets random bytes.
fn lay_ballast(path: &Path) -> io::Result<()> {
    let mut file = private_file().append(true).open(path)?;
    let len = file.metadata()?.len();
    if len == 0
        && allocate(&file, 0..BALLAST_LEN).is_ok()
        && file.metadata()?.blocks() * 512 >= BALLAST_LEN
    {
        return Ok(());
    }
    let mut chunk = vec![0; 1 << 20];
    for _ in (len..BALLAST_LEN).step_by(chunk.len()) {
        rand::rng().fill_bytes(&mut chunk);
        file.write_all(&chunk)?;
    }
    file.sync_data()
}
