//! A directory to restore into, where files appear whole or not at all and no link is followed.
//!
//! Every path is opened part by part from the directory's own descriptor, so not even a link that
//! appears in mid-restore leads out of it.

use std::{
    cell::{Cell, RefCell},
    collections::{HashSet, VecDeque},
    ffi::OsStr,
    fs::File,
    io,
    os::unix::fs::MetadataExt,
    path::{Component, Path, PathBuf},
    rc::Rc,
    sync::{Arc, Mutex, PoisonError},
};

use rustix::{
    fs::{self as sys, AtFlags, Mode, OFlags, Stat, Timespec, Timestamps},
    io::Errno,
};

use super::{
    attributes::{Attributes, PERMISSION_BITS, allowed_permissions, usual_directory_mode},
    leftovers::{self, Run, Scope},
    owners::Owners,
};
use crate::terminal::output;

const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);
/// Directories that stay open. Files come in the order of their names, from a few batches at once.
const OPEN_DIRECTORIES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Syncing {
    EachFile,
    /// The caller runs [`Target::sync`] before it publishes files, and once more at the end.
    Batched,
}

pub struct Target {
    root: Rc<Directory>,
    /// The file system that one call can sync, in place of a call for each file.
    batched_device: Option<u64>,
    /// The first failure of such a call. The system reports it only once, so it is kept.
    synced: Arc<Mutex<Result<(), Errno>>>,
    was_empty: bool,
    /// Stored permissions are given in full. Otherwise the umask applies, as it does to any new file.
    pub ignores_umask: Cell<bool>,
    /// The umask has taken a permission from something that was restored.
    has_withheld: Cell<bool>,
    pub(super) owners: Owners,
    pub(super) run: Run,
    /// The directories that were used last, the latest first.
    recent: RefCell<VecDeque<(PathBuf, Rc<Directory>)>>,
    /// Device and inode of each restored file, to find two names that the file system takes for
    /// one, such as `a` and `A`.
    pub(super) restored: RefCell<HashSet<(u64, u64)>>,
}

pub(super) struct Directory {
    pub file: File,
    /// [`Target::sync`] covers it and the files in it.
    is_batched: bool,
}

impl Directory {
    /// `file` is this directory or a file in it.
    pub fn sync_unless_batched(&self, file: &File) -> io::Result<()> {
        match self.is_batched {
            true => Ok(()),
            false => file.sync_all(),
        }
    }
}

impl Target {
    /// Also removes the temporary files that killed runs have left there.
    pub fn open(path: &Path, scope: Scope, syncing: Syncing) -> io::Result<Rc<Self>> {
        let file = File::from(sys::open(path, DIRECTORY, Mode::empty())?);
        let is_batched = syncing == Syncing::Batched && cfg!(target_os = "linux");
        Ok(Rc::new(Self {
            batched_device: is_batched.then_some(file.metadata()?.dev()),
            synced: Arc::new(Mutex::new(Ok(()))),
            root: Rc::new(Directory { file, is_batched }),
            was_empty: leftovers::clear(path),
            ignores_umask: Cell::new(false),
            has_withheld: Cell::new(false),
            owners: Owners::new(),
            run: Run::begin(path, scope),
            recent: RefCell::default(),
            restored: RefCell::default(),
        }))
    }

    /// Makes all that was written so far durable.
    pub async fn sync(&self) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        if self.batched_device.is_some() {
            let (root, synced) = (self.root.file.try_clone()?, self.synced.clone());
            let sync = move || {
                let mut synced = synced.lock().unwrap_or_else(PoisonError::into_inner);
                *synced = synced.and_then(|()| sys::syncfs(root));
                *synced
            };
            tokio::task::spawn_blocking(sync).await??;
        }
        Ok(())
    }

    /// Makes a directory and its parents. Until [`Self::finish_dir`], its user may write in it.
    pub fn create_dir(&self, path: &Path, attributes: Attributes) -> io::Result<()> {
        let bits = attributes.mode.map(|bits| bits | 0o700);
        if let (Some(parent), Some(name)) = (path.parent(), path.file_name()) {
            let parent = self.directory(parent)?;
            match sys::mkdirat(&parent.file, name, mode(bits.unwrap_or(0o777))) {
                Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
                Ok(()) => {
                    self.give_away(path)?;
                    return parent.sync_unless_batched(&parent.file);
                }
            }
        }
        self.adjust_dir(path, bits, None)
    }

    /// Gives a directory that this restore has made to its owner.
    pub(super) fn give_away(&self, path: &Path) -> io::Result<()> {
        self.owners
            .give_directory(&self.directory(path)?.file, path)
    }

    /// Gives a directory its permissions and its time, once nothing more is written in it.
    pub fn finish_dir(&self, path: &Path, attributes: Attributes) -> io::Result<()> {
        self.adjust_dir(path, attributes.mode, attributes.modified)
    }

    fn adjust_dir(&self, path: &Path, bits: Option<u32>, time: Option<Timespec>) -> io::Result<()> {
        // The target may be a home or /tmp. It is changed only if it was empty, and not opened up
        // unless the user has asked for that.
        let is_root = path.as_os_str().is_empty();
        if is_root && !self.was_empty {
            return Ok(());
        }
        let dir = self.directory(path)?;
        let before = dir.file.metadata()?.mode() & 0o7777;
        let most = match is_root && !self.ignores_umask.get() {
            true => before,
            false => PERMISSION_BITS,
        };
        let after = bits.map_or(before, |bits| {
            // The sticky bit is never taken away, since older objects do not record it.
            before & 0o7000 | self.granted(bits) & most
        });
        let adjust = || {
            if after != before {
                sys::fchmod(&dir.file, mode(after))?;
            }
            time.map_or(Ok(()), |time| sys::futimens(&dir.file, &timestamps(time)))
        };
        match adjust() {
            // Another user's directory stays as it is.
            Err(Errno::PERM) => Ok(()),
            Err(error) => Err(error.into()),
            Ok(()) => dir.sync_unless_batched(&dir.file),
        }
    }

    /// The permissions that something gets whose object has `bits`.
    pub(super) fn granted(&self, bits: u32) -> u32 {
        if self.ignores_umask.get() {
            return bits;
        }
        let granted = bits & allowed_permissions();
        self.has_withheld
            .set(self.has_withheld.get() || granted != bits);
        granted
    }

    pub fn warn_of_umask(&self) {
        if self.has_withheld.get() {
            output::warn(
                "the umask has withheld some of the stored permissions; \
                 `get --same-permissions` restores them all",
            );
        }
    }

    /// The status of the file or link at `path`, if there is one.
    pub fn existing(&self, path: &Path) -> Option<Stat> {
        let parent = self.open_directory(path.parent()?, false).ok()?;
        status(&parent, path.file_name()?).ok()
    }

    /// Counts a file that is already in place as restored, so that no other name replaces it.
    pub fn keep(&self, file: &Stat) {
        // With hard links, two names for one file say nothing about the file system.
        if file.st_nlink == 1 {
            self.restored.borrow_mut().insert(identity(file));
        }
    }

    pub(super) fn parent(&self, path: &Path) -> io::Result<Rc<Directory>> {
        self.directory(path.parent().ok_or(io::ErrorKind::InvalidFilename)?)
    }

    /// Opens a directory below the root, and makes what is missing of it.
    fn directory(&self, path: &Path) -> io::Result<Rc<Directory>> {
        self.open_directory(path, true)
    }

    fn open_directory(&self, path: &Path, make: bool) -> io::Result<Rc<Directory>> {
        let mut recent = self.recent.borrow_mut();
        let position = |path: &Path| recent.iter().position(|(p, _)| p == path.as_os_str());
        let nearest = path.ancestors().find_map(position);
        let (mut reached, mut dir) = match nearest.and_then(|nearest| recent.remove(nearest)) {
            Some(nearest) => nearest,
            None => (PathBuf::new(), self.root.clone()),
        };
        let mut parts = path.components().skip(reached.components().count());
        loop {
            recent.truncate(OPEN_DIRECTORIES - 1);
            recent.push_front((reached.clone(), dir.clone()));
            match parts.next() {
                None => return Ok(dir),
                Some(Component::Normal(part)) => {
                    reached.push(part);
                    dir = Rc::new(self.open_child(&dir, &reached, make)?);
                }
                Some(_) => return Err(io::ErrorKind::InvalidFilename.into()),
            }
        }
    }

    fn open_child(&self, dir: &Directory, path: &Path, make: bool) -> io::Result<Directory> {
        let name = path.file_name().unwrap_or_default();
        let open = || sys::openat(&dir.file, name, DIRECTORY | OFlags::NOFOLLOW, Mode::empty());
        let mut opened = open();
        if make && matches!(opened, Err(Errno::NOENT)) {
            match sys::mkdirat(&dir.file, name, mode(0o777)) {
                Ok(()) | Err(Errno::EXIST) => dir.sync_unless_batched(&dir.file)?,
                Err(error) => return Err(error.into()),
            }
            opened = open();
            if let (Ok(new), true) = (&opened, self.ignores_umask.get()) {
                let inherited = File::from(new.try_clone()?).metadata()?.mode() & 0o7000;
                sys::fchmod(new, mode(inherited | usual_directory_mode()))?;
            }
            if let Ok(new) = &opened {
                self.owners.give_directory(new, path)?;
            }
        }
        let file: File = match opened {
            Err(Errno::NOTDIR | Errno::LOOP) => Err(io::Error::other(format!(
                "a file or a symbolic link is where the directory \"{}\" should be",
                name.display()
            )))?,
            opened => opened?.into(),
        };
        let is_batched = self.batched_device == Some(file.metadata()?.dev());
        Ok(Directory { file, is_batched })
    }
}

pub(super) fn status(dir: &Directory, name: &OsStr) -> Result<Stat, Errno> {
    sys::statat(&dir.file, name, AtFlags::SYMLINK_NOFOLLOW)
}

#[allow(clippy::unnecessary_cast, reason = "the types differ between systems")]
pub(super) fn identity(file: &Stat) -> (u64, u64) {
    (file.st_dev as u64, file.st_ino as u64)
}

pub(super) fn mode(bits: u32) -> Mode {
    Mode::from_bits_truncate(bits as _)
}

pub(super) fn timestamps(modified: Timespec) -> Timestamps {
    Timestamps {
        last_access: Timespec {
            tv_sec: 0,
            tv_nsec: sys::UTIME_OMIT,
        },
        last_modification: modified,
    }
}
