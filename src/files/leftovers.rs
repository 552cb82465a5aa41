//! Names the temporary files of a restore, and removes those that a killed one has left behind.
//!
//! Each run has a random id. It keeps a lock on an empty file `.keyroll-ID.tree.lock` in its
//! target (`.file.lock` if it restores one file), and writes to files named `.keyroll-ID-N.part`.
//! The system drops the lock when the process ends, however it ends. So a lock that can be taken
//! proves that its run is over, and only then are files with that id removed.

use std::{
    cell::Cell,
    fs::{self, File, TryLockError},
    hash::{BuildHasher, RandomState},
    io,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use rustix::fs::{Mode, OFlags};
use walkdir::WalkDir;

use crate::terminal::output;

pub(super) const PREFIX: &str = ".keyroll-";
const ID_LEN: usize = 16;

/// Where below its target a run writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    File,
    Tree,
}

impl Scope {
    fn lock_suffix(self) -> &'static str {
        match self {
            Self::File => ".file.lock",
            Self::Tree => ".tree.lock",
        }
    }
}

/// A restore that is under way.
pub struct Run {
    id: String,
    next_number: Cell<u64>,
    /// A target may be read-only, with directories in it that are not. It then has no lock.
    lock: Option<(PathBuf, File)>,
    has_leftovers: Cell<bool>,
}

impl Run {
    pub fn begin(target: &Path, scope: Scope) -> Self {
        loop {
            let id = format!("{:0ID_LEN$x}", RandomState::new().hash_one(()));
            let path = target.join(format!("{PREFIX}{id}{}", scope.lock_suffix()));
            let mut options = File::options();
            let lock = options.write(true).create_new(true).mode(0o600).open(&path);
            if lock.as_ref().is_ok_and(was_taken) {
                continue;
            }
            return Self {
                id,
                next_number: Cell::new(0),
                lock: lock.ok().map(|file| (path, file)),
                has_leftovers: Cell::new(false),
            };
        }
    }

    pub fn temporary_name(&self) -> String {
        let number = self.next_number.replace(self.next_number.get() + 1);
        format!("{PREFIX}{}-{number}.part", self.id)
    }

    /// Leaves the lock file in place, so that the next run looks for what this one could not remove.
    pub fn note_leftover(&self) {
        self.has_leftovers.set(true);
    }

    /// Removes the lock file, which changes the target's time. No temporary file may follow.
    pub fn end(&self) {
        if let Some((path, _)) = &self.lock
            && !self.has_leftovers.get()
        {
            let _ = fs::remove_file(path);
        }
    }
}

/// Locks a new lock file. Another run may have found it first, and taken it for a dead run's.
fn was_taken(file: &File) -> bool {
    match file.try_lock() {
        Ok(()) => file.metadata().is_ok_and(|status| status.nlink() == 0),
        Err(TryLockError::WouldBlock) => true,
        Err(TryLockError::Error(_)) => false,
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.end();
    }
}

/// Removes what dead runs have left in `target`, and says whether nothing else is in it.
pub fn clear(target: &Path) -> bool {
    let Ok(entries) = fs::read_dir(target) else {
        return false;
    };
    let mut is_empty = true;
    for entry in entries.flatten() {
        is_empty = false;
        if let Some((id, scope)) = entry.file_name().to_str().and_then(parse_lock_name)
            && let Some(_lock) = lock_of_dead_run(&entry.path())
        {
            match remove_files(target, id, scope).and_then(|()| fs::remove_file(entry.path())) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    output::warn(format_args!(
                        "cannot remove all files named {PREFIX}{id}* that an earlier run left in {}: \
                     {error}",
                        target.display()
                    ))
                }
                _ => {}
            }
        }
    }
    is_empty
}

pub(super) fn is_tree_lock_name(name: &str) -> bool {
    parse_lock_name(name).is_some_and(|(_, scope)| scope == Scope::Tree)
}

fn parse_lock_name(name: &str) -> Option<(&str, Scope)> {
    let (id, suffix) = name.strip_prefix(PREFIX)?.split_at_checked(ID_LEN)?;
    let mut scopes = [Scope::File, Scope::Tree].into_iter();
    let scope = scopes.find(|scope| scope.lock_suffix() == suffix)?;
    id.bytes()
        .all(|b| b.is_ascii_hexdigit())
        .then_some((id, scope))
}

fn lock_of_dead_run(path: &Path) -> Option<File> {
    // NFS locks a file only if it is open for writing.
    let flags = OFlags::WRONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(path, flags, Mode::empty()).ok()?);
    let status = file.metadata().ok()?;
    (status.is_file() && status.len() == 0 && file.try_lock().is_ok()).then_some(file)
}

fn remove_files(target: &Path, id: &str, scope: Scope) -> io::Result<()> {
    let start = format!("{PREFIX}{id}-");
    let is_temporary = |name: &str| {
        let number = name.strip_prefix(&start);
        let number = number.and_then(|rest| rest.strip_suffix(".part"));
        number.is_some_and(|number| number.parse::<u64>().is_ok())
    };
    let depth = match scope {
        Scope::File => 1,
        Scope::Tree => usize::MAX,
    };
    let mut result = Ok(());
    for item in WalkDir::new(target).min_depth(1).max_depth(depth) {
        let done = match item {
            Ok(item) if item.file_name().to_str().is_some_and(is_temporary) => {
                fs::remove_file(item.path())
            }
            Ok(_) => Ok(()),
            Err(error) => match io::Error::from(error) {
                // The dead run had the same rights, and wrote only in directories that it could read.
                error if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
                error => Err(error),
            },
        };
        result = result.and(done);
    }
    result
}
