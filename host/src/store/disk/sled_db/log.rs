//! One sled database, made durable and kept within bounds. `docs/design/disk.md` gives the reasons.
//!
//! sled recovers a prefix of its log, so after a crash a write is there only if all earlier ones
//! are. Callers order their writes, and use no transactions.

use std::{
    fs::{self, File},
    io,
    ops::Deref,
    path::{Path, PathBuf},
    sync::{
        Mutex, OnceLock,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

use keyroll_runtime::durable::{self, at};
use tempfile::TempDir;

use super::tripwire::{self, Stopped};
use crate::store::disk::base::allocate;
use crate::{
    store::{Result, StoreError},
    sync::lock,
};

const CACHE_LEN: u64 = 8 << 20;
/// Part of the format: sled refuses to open a database with another size.
pub const SEGMENT_LEN: u64 = 4 << 20;
/// sled overwrites a segment once its pages have been written again and two more segments have
/// filled, synced or not. A write may make it rewrite a few pages of 17 values each. So values of
/// this many bytes fill less than two segments, and the copies are durable first.
const BYTES_PER_SYNC: u64 = 128 << 10;
/// A shorter value counts as this long, since its neighbours may be.
const MIN_VALUE_LEN: usize = 512;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(30);

pub const LOG_FILE: &str = "db";

pub struct Log {
    dir: PathBuf,
    db: Handle,
    file: File,
    /// How far the log's room is allocated.
    allocated: AtomicU64,
    /// Held for each write, so that `written` counts the values in a prefix of the log.
    writing: Mutex<()>,
    written: AtomicU64,
    syncing: Mutex<()>,
    synced: AtomicU64,
    /// After a failed write or sync nobody knows what the disk holds, so no later one may succeed.
    failure: OnceLock<String>,
    scratch: Option<TempDir>,
}

/// The last handle on a database, whose drop syncs the log and panics if that fails.
struct Handle(Option<sled::Db>);

impl Deref for Handle {
    type Target = sled::Db;

    fn deref(&self) -> &sled::Db {
        self.0.as_ref().expect("only the drop takes it")
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // All that was acknowledged has had its own sync.
        let _ = tripwire::contain(|| drop(self.0.take()));
    }
}

impl Log {
    pub fn create(dir: &Path) -> Result<Self> {
        durable::create_dir(dir)?;
        let database = Self::start(dir)?;
        let settings = dir.join("conf");
        File::open(&settings)
            .and_then(|file| file.sync_all())
            .map_err(at("sync", &settings))?;
        Ok(database)
    }

    pub fn open(dir: &Path) -> Result<Self> {
        // sled would take a lost log for an empty database.
        let log = dir.join(LOG_FILE);
        if !durable::is_listed(dir)? || !durable::is_listed(&log)? {
            return Err(damaged(dir, "the log is missing"));
        }
        wait_until_closed(dir)?;
        remove_unfinished_snapshots(dir)?;
        Self::start(dir)
    }

    fn start(dir: &Path) -> Result<Self> {
        let config = sled::Config::new()
            .path(dir)
            .segment_size(SEGMENT_LEN as usize)
            .cache_capacity(CACHE_LEN)
            .flush_every_ms(None);
        let db = tripwire::open(&config).map_err(|reason| stopped(dir, reason))?;
        let log = dir.join(LOG_FILE);
        let database = Self {
            dir: dir.to_owned(),
            db: Handle(Some(db.map_err(|error| read_error(dir, error))?)),
            file: (File::options().write(true).open(&log)).map_err(at("open", &log))?,
            allocated: AtomicU64::new(0),
            writing: Mutex::default(),
            // What a killed process wrote may be in the page cache only.
            written: AtomicU64::new(1),
            syncing: Mutex::default(),
            synced: AtomicU64::new(0),
            failure: OnceLock::new(),
            scratch: None,
        };
        database.sync()?;
        durable::sync_dir(dir)?;
        Ok(database)
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn len(&self) -> io::Result<u64> {
        Ok(self.file.metadata().map_err(at("read", &self.dir))?.len())
    }

    /// The tree that every database has.
    pub fn root(&self) -> &sled::Tree {
        &self.db
    }

    pub fn has_tree(&self, name: &str) -> bool {
        self.db.tree_names().iter().any(|tree| *tree == name)
    }

    /// Makes the tree if it is not there. The next sync covers that.
    pub fn tree(&self, name: &str) -> Result<sled::Tree> {
        self.written.fetch_add(1, SeqCst);
        self.read(self.db.open_tree(name))
    }

    /// Tells damage from a read that failed.
    pub fn read<T>(&self, outcome: sled::Result<T>) -> Result<T> {
        outcome.map_err(|error| read_error(&self.dir, error))
    }

    pub fn damaged(&self, reason: impl ToString) -> StoreError {
        damaged(&self.dir, reason)
    }

    /// Makes the database the owner of the temporary folder that it lies in.
    pub fn removing_on_drop(mut self, scratch: TempDir) -> Self {
        self.scratch = Some(scratch);
        self
    }

    /// `write` changes one value of about `len` bytes.
    pub fn write<T>(&self, len: usize, write: impl FnOnce() -> sled::Result<T>) -> Result<()> {
        let _writing = lock(&self.writing);
        self.check()?;
        if self.written.load(SeqCst) >= self.synced.load(SeqCst) + BYTES_PER_SYNC {
            self.sync()?;
        }
        let result = write();
        // Even a write that failed may have reached the log.
        self.written
            .fetch_add(len.max(MIN_VALUE_LEN) as u64, SeqCst);
        match result {
            Ok(_) => Ok(()),
            // Only the page that the write had to read is at fault.
            Err(error @ sled::Error::Corruption { .. }) => Err(read_error(&self.dir, error)),
            Err(error) => Err(self.halt(error)),
        }
    }

    /// Makes every write so far durable. Callers that wait together share one sync.
    pub fn sync(&self) -> Result<()> {
        let wanted = self.written.load(SeqCst);
        if self.synced.load(SeqCst) >= wanted {
            return self.check();
        }
        let _syncing = lock(&self.syncing);
        self.check()?;
        if self.synced.load(SeqCst) < wanted {
            let covered = self.written.load(SeqCst);
            // `flush` hands the log to the disk, but waits neither for its cache nor for the
            // file's length.
            self.db.flush().map_err(|error| self.halt(error))?;
            self.file.sync_data().map_err(|error| self.halt(error))?;
            self.allocate_ahead();
            self.synced.store(covered, SeqCst);
        }
        Ok(())
    }

    /// Another program can fill the disk between a check of its room and sled's write. So the log
    /// owns the room for what may come before the next sync.
    fn allocate_ahead(&self) {
        let Ok(len) = self.len() else {
            return;
        };
        let end = len.next_multiple_of(SEGMENT_LEN) + SEGMENT_LEN;
        if self.allocated.load(SeqCst) != end && allocate(&self.file, len..end).is_ok() {
            self.allocated.store(end, SeqCst);
        }
    }

    /// Fails once a write has failed.
    pub fn check(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |why| Err(self.halt(why)))
    }

    pub fn halt(&self, reason: impl ToString) -> StoreError {
        StoreError::Halted {
            path: self.dir.clone(),
            reason: self.failure.get_or_init(|| reason.to_string()).clone(),
        }
    }
}

/// sled also makes I/O errors of its own, for a log that ends too early, say. Those are damage.
fn read_error(dir: &Path, error: sled::Error) -> StoreError {
    let is_from_system = |error: &io::Error| {
        let text = error.to_string();
        let signs = ["os error", "Os { code", "could not acquire lock"];
        signs.iter().any(|sign| text.contains(sign))
    };
    match error {
        sled::Error::Io(error) if is_from_system(&error) => {
            at("use the database in", dir)(error).into()
        }
        error => damaged(dir, error),
    }
}

/// Runs `work` on the database in `dir`, which may be damaged.
pub fn without_panics<T>(dir: &Path, work: impl FnOnce() -> Result<T>) -> Result<T> {
    tripwire::contain(work).map_err(|reason| stopped(dir, reason))?
}

fn stopped(dir: &Path, reason: Stopped) -> StoreError {
    match reason {
        Stopped::ByDisk(reason) => at("use the database in", dir)(io::Error::other(reason)).into(),
        Stopped::ByDamage => damaged(dir, "sled cannot make sense of its log"),
    }
}

fn damaged(dir: &Path, reason: impl ToString) -> StoreError {
    StoreError::Records {
        path: dir.to_owned(),
        reason: reason.to_string(),
    }
}

/// Removes a database's folder if there is one, once the database has closed.
pub fn remove(dir: &Path) -> io::Result<()> {
    if durable::is_listed(dir)? {
        wait_until_closed(dir)?;
        fs::remove_dir_all(dir).map_err(at("remove", dir))?;
    }
    Ok(())
}

/// sled's threads keep the log open for a moment after the last handle is dropped. Its lock on the
/// file tells when they are done.
pub fn wait_until_closed(dir: &Path) -> io::Result<()> {
    let path = dir.join(LOG_FILE);
    // NFS grants an exclusive lock only on a file that is open for writing.
    let log = match File::options().write(true).open(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        log => log.map_err(at("open", &path))?,
    };
    let deadline = Instant::now() + CLOSE_TIMEOUT;
    loop {
        match log.try_lock() {
            Ok(()) => return log.unlock().map_err(at("unlock", &path)),
            Err(fs::TryLockError::WouldBlock) if Instant::now() < deadline => {
                thread::sleep(Duration::from_millis(1));
            }
            Err(error) => return Err(at("lock", &path)(error.into())),
        }
    }
}

/// sled writes a snapshot as it opens. It would take one that a crash cut short for the newest,
/// and never open again.
fn remove_unfinished_snapshots(dir: &Path) -> io::Result<()> {
    for entry in fs::read_dir(dir).map_err(at("list", dir))? {
        let path = entry.map_err(at("list", dir))?.path();
        if path.extension().is_some_and(|end| end == "generating") {
            durable::remove(&path)?;
        }
    }
    Ok(())
}
