//! Writes the objects of a tree into a directory, wherever their bytes come from.
//!
//! The caller opens a [`Restore`], asks it which objects it [needs](Restore::plan), and writes
//! those inside [`Restore::run`]. Files get their names in groups, each after one sync, so a
//! restore that is stopped keeps what it has finished.

use std::{
    cell::{Cell, RefCell},
    fs, io, mem,
    path::Path,
    rc::Rc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use keyroll_runtime::durable::at;
use rustix::fs::{FileType, Stat, Timespec};

use super::{
    attributes::{Attributes, PERMISSION_BITS},
    bookmark::Bookmark,
    leftovers::Scope,
    listing::{Listed, Listing, digest},
    names::relative_path,
    staged::{PartialFile, Staged},
    tally::{Skipped, Tally},
    target::{Syncing, Target},
};
use crate::{
    outcome::{describe, until_interrupted},
    terminal::{output, units::count},
};

/// Up to here, a sync of each file costs less than one of a file system that others write to.
const FEW_FILES: usize = 32;
/// A restore that is killed loses the files of about this long.
const PUBLISH_PAUSE: Duration = Duration::from_millis(250);

pub struct Restore {
    prefix: String,
    target: Rc<Target>,
    /// This restore has made the target.
    is_new: bool,
    bookmark: Bookmark,
    /// The objects that stand for directories, each before those inside it.
    directories: RefCell<Vec<Listed>>,
    /// Finished files, with their objects' names, that wait for the next sync.
    written: RefCell<Vec<(String, Staged)>>,
    tally: RefCell<Tally>,
    /// The objects that were to be fetched, and have no file yet.
    outstanding: Cell<usize>,
}

impl Restore {
    /// `listing` has the objects whose names start with `prefix`. `path` is made if it is missing.
    /// It goes on from an unfinished restore with the same `label`.
    pub fn open(path: &Path, prefix: &str, label: &str, listing: &Listing) -> Result<Self> {
        let syncing = match listing.objects().len() {
            0..=FEW_FILES => Syncing::EachFile,
            _ => Syncing::Batched,
        };
        let is_new = !path.exists();
        create_durably(path).map_err(at("make the directory", path))?;
        let target = Target::open(path, Scope::Tree, syncing);
        Ok(Self {
            prefix: prefix.to_owned(),
            is_new,
            target: target.map_err(at("open the directory", path))?,
            bookmark: Bookmark::place(path, label),
            directories: RefCell::default(),
            written: RefCell::default(),
            tally: RefCell::default(),
            outstanding: Cell::new(0),
        })
    }

    /// Comes before [`Self::plan`].
    pub fn configure(&self, ignores_umask: bool, ignores_owners: bool) {
        self.target.ignores_umask.set(ignores_umask);
        if ignores_owners {
            self.target.owners.give_nothing();
        }
    }

    /// Makes the directories, reports what cannot be restored, and returns the objects to fetch.
    /// Files that an unfinished restore of this tree has written are left alone.
    pub fn plan(&self, listing: Listing) -> Result<Vec<Listed>> {
        let objects = Vec::from_iter(self.without_outdated(listing));
        self.target.owners.plan(objects.iter().filter_map(|object| {
            let path = self.path_of(object).ok()?;
            Some((path, object.name.ends_with('/'), object.attributes.owner))
        }));
        if self.is_new {
            self.target.give_away(Path::new(""))?;
        }
        let mut needed = Vec::new();
        for object in objects {
            match self.prepare(&object) {
                Ok(true) => needed.push(object),
                Ok(false) => {}
                Err(error) => self.count(&object.name, Err(error))?,
            }
        }
        self.outstanding.set(needed.len());
        Ok(needed)
    }

    fn without_outdated(&self, listing: Listing) -> impl Iterator<Item = Listed> + use<> {
        let mut is_outdated = vec![false; listing.objects().len()];
        for clash in listing.clashes() {
            // A clash inside an outdated directory is of no account.
            if is_outdated[clash.outdated.start] {
                continue;
            }
            is_outdated[clash.outdated.clone()].fill(true);
            let outdated = &listing.objects()[clash.outdated];
            let (old, new) = match outdated[0].name == clash.name {
                true => ("file", "directory"),
                false => ("directory", "file"),
            };
            if clash.is_superseded {
                output::warn(format_args!(
                    "\"{}\" was a {old} and is now a {new}. The store still has {} from before, \
                     which `keyroll sync --delete` removes",
                    clash.name,
                    count(outdated.len() as u64, "object"),
                ));
                continue;
            }
            let reason = format!("the {new} \"{}\" is newer, and has its place", clash.name);
            for object in outdated {
                let skipped = Skipped::new(&object.name, &reason);
                self.tally.borrow_mut().add(Err(skipped));
            }
        }
        let objects = listing.into_objects().into_iter().zip(is_outdated);
        objects.filter_map(|(object, is_outdated)| (!is_outdated).then_some(object))
    }

    /// Returns whether the object's bytes are needed.
    fn prepare(&self, object: &Listed) -> Result<bool> {
        let path = self.path_of(object)?;
        if object.name.ends_with('/') {
            ensure!(
                object.size == 0,
                "its name is a directory's, but it has content; `keyroll get NAME -` reads it"
            );
            self.target.create_dir(&path, object.attributes)?;
            self.directories.borrow_mut().push(object.clone());
            return Ok(false);
        }
        let Some(since) = self.bookmark.since else {
            return Ok(true);
        };
        match self.target.existing(&path) {
            Some(file) if self.was_restored(object, &file, since) => {
                self.target.keep(&file);
                self.tally.borrow_mut().unchanged += 1;
                Ok(false)
            }
            _ => Ok(true),
        }
    }

    /// Whether `file` is this version of the object, and was written at or after `since`.
    #[allow(clippy::unnecessary_cast, reason = "the types differ between systems")]
    fn was_restored(&self, object: &Listed, file: &Stat, since: Timespec) -> bool {
        let (stored, kind) = (object.attributes, FileType::from_raw_mode(file.st_mode));
        let time = |seconds, nanos| Timespec {
            tv_sec: seconds as _,
            tv_nsec: nanos as _,
        };
        let written = time(file.st_ctime, file.st_ctime_nsec);
        let mode = file.st_mode as u32 & PERMISSION_BITS;
        let fits = match stored.is_link {
            true => kind == FileType::Symlink,
            false => {
                kind == FileType::RegularFile
                    && (stored.mode).is_none_or(|bits| self.target.granted(bits) == mode)
            }
        };
        // A file that is older than its object may be an earlier version with the same size and mtime.
        let is_recent = written >= since
            && written.tv_sec >= object.stored_at
            && stored.origin.is_none_or(|origin| origin.changed < written);
        fits && is_recent
            && file.st_size as u64 == object.size
            && time(file.st_mtime, file.st_mtime_nsec)
                == stored.modified.unwrap_or_else(|| stand_in_time(object))
    }

    fn path_of(&self, object: &Listed) -> Result<std::path::PathBuf> {
        let rest = object.name.strip_prefix(&self.prefix);
        Ok(relative_path(rest.context("it is not in the tree")?)?)
    }

    /// Starts an object's file. `attributes` are those of the version that is being read.
    pub fn create(&self, object: &Listed, mut attributes: Attributes) -> Result<PartialFile> {
        attributes
            .modified
            .get_or_insert_with(|| stand_in_time(object));
        let path = self.path_of(object)?;
        Ok(PartialFile::create(&self.target, &path, attributes)?)
    }

    /// Takes an object's finished file, or reports it as skipped. It fails only with an error of
    /// the target's disk that the other objects would meet too.
    pub fn add(&self, object: &Listed, written: Result<Staged>) -> Result<()> {
        match written {
            Ok(staged) => self
                .written
                .borrow_mut()
                .push((object.name.clone(), staged)),
            Err(error) => self.count(&object.name, Err(error))?,
        }
        Ok(())
    }

    /// Publishes files while `work` writes them. If it fails or the user interrupts it, all that
    /// was finished is still published.
    pub async fn run(&self, work: impl Future<Output = Result<()>>) -> Result<Tally> {
        let worked = tokio::select! {
            worked = until_interrupted(work) => worked,
            error = self.keep_publishing() => Err(error),
        };
        let mut result = worked.and(self.publish().await);
        if result.is_ok() {
            // Until then the bookmark also keeps `sync --delete` from taking the tree for whole.
            if self.outstanding.get() == 0 {
                self.bookmark.remove();
            }
            self.target.run.end();
            result = self.finish_directories();
        }
        let result = result.and(self.sync().await);
        self.target.warn_of_umask();
        let tally = self.tally.take();
        result.with_context(|| tally.stopped("restored"))?;
        Ok(tally)
    }

    async fn keep_publishing(&self) -> anyhow::Error {
        loop {
            tokio::time::sleep(PUBLISH_PAUSE).await;
            if let Err(error) = self.publish().await {
                return error;
            }
        }
    }

    async fn publish(&self) -> Result<()> {
        // The sync covers only the files that were finished before it began.
        let covered = self.written.borrow().len();
        if covered == 0 {
            return Ok(());
        }
        self.sync().await?;
        for (name, staged) in self.written.borrow_mut().drain(..covered) {
            let published = staged.publish();
            (self.outstanding).update(|left| left.saturating_sub(published.is_ok().into()));
            self.count(&name, published.map_err(Into::into))?;
        }
        Ok(())
    }

    /// Inner directories come first, since an outer one may end up closed to its user.
    fn finish_directories(&self) -> Result<()> {
        for dir in mem::take(&mut *self.directories.borrow_mut()).iter().rev() {
            let finished = self.target.finish_dir(&self.path_of(dir)?, dir.attributes);
            self.count(&dir.name, finished.map(|()| 0).map_err(Into::into))?;
        }
        Ok(())
    }

    async fn sync(&self) -> Result<()> {
        self.target.sync().await.context("cannot sync the files")
    }

    fn count(&self, name: &str, result: Result<u64>) -> Result<()> {
        use io::ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
        let result = match result {
            Ok(size) => Ok(size),
            Err(error) => match error.downcast_ref().map(io::Error::kind) {
                Some(StorageFull | QuotaExceeded | ReadOnlyFilesystem) => {
                    return Err(error.context(format!("cannot restore \"{name}\"")));
                }
                _ => Err(Skipped::new(name, describe(&error))),
            },
        };
        self.tally.borrow_mut().add(result);
        Ok(())
    }
}

fn create_durably(dir: &Path) -> io::Result<()> {
    let dir = std::path::absolute(dir)?;
    let missing = Vec::from_iter(dir.ancestors().take_while(|dir| !dir.is_dir()));
    fs::create_dir_all(&dir)?;
    for parent in missing.into_iter().filter_map(Path::parent) {
        match fs::File::open(parent) {
            // A drop box can be written to, and not opened.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
            parent => parent?.sync_all()?,
        }
    }
    Ok(())
}

/// The time for a file whose object has none: when it was stored. The fraction of the second
/// comes from the ETag, so that each version has a time of its own.
fn stand_in_time(object: &Listed) -> Timespec {
    Timespec {
        tv_sec: object.stored_at,
        tv_nsec: (digest(std::slice::from_ref(object)) % 1_000_000_000) as _,
    }
}
