//! A file or a link on its way into a target: written under a temporary name, and then renamed.

use std::{
    ffi::OsStr,
    io,
    path::{Path, PathBuf},
    rc::Rc,
};

use bytes::Bytes;
use rustix::{
    fs::{self as sys, AtFlags, FileType, Mode, OFlags},
    io::Errno,
};

use super::{
    attributes::{Attributes, allowed_permissions},
    target::{Directory, Target, identity, mode, status, timestamps},
    write_behind::WriteBehind,
};

/// The longest target of a symbolic link that Linux takes.
const MAX_LINK_LEN: usize = 4095;

/// An object that is being written.
pub struct PartialFile {
    content: Content,
    attributes: Attributes,
    parent: Rc<Directory>,
    staged: Staged,
}

enum Content {
    File(WriteBehind),
    /// The link's target so far. The link is made once all of it is known.
    Link(Vec<u8>),
}

impl PartialFile {
    /// Starts a file or a link, as the attributes say, at `path` below the target.
    pub fn create(target: &Rc<Target>, path: &Path, attributes: Attributes) -> io::Result<Self> {
        let parent = target.parent(path)?;
        let temporary = target.run.temporary_name();
        let content = if attributes.is_link {
            Content::Link(Vec::new())
        } else {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let mode = mode(attributes.mode.unwrap_or(0o666));
            let file = sys::openat(&parent.file, &temporary, flags, mode)?;
            Content::File(WriteBehind::new(file.into(), attributes.is_sparse))
        };
        let staged = Staged {
            target: target.clone(),
            path: path.to_owned(),
            temporary: Some(temporary),
            identity: None,
            size: 0,
        };
        Ok(Self {
            content,
            attributes,
            parent,
            staged,
        })
    }

    pub fn write(&mut self, bytes: Bytes) -> io::Result<()> {
        self.staged.size += bytes.len() as u64;
        match &mut self.content {
            Content::File(writer) => writer.write(bytes),
            Content::Link(to) if to.len() + bytes.len() <= MAX_LINK_LEN => {
                to.extend_from_slice(&bytes);
                Ok(())
            }
            Content::Link(_) => Err(io::Error::other("it is too long for a symbolic link")),
        }
    }

    pub fn finish(mut self) -> io::Result<Staged> {
        let (parent, times) = (&*self.parent, self.attributes.modified.map(timestamps));
        let (owners, owner) = (&self.staged.target.owners, self.attributes.owner);
        let written = match self.content {
            Content::File(writer) => {
                let file = writer.finish()?;
                let granted = (self.attributes.mode).map(|bits| self.staged.target.granted(bits));
                if let Some(bits) = granted.filter(|bits| bits & !allowed_permissions() != 0) {
                    sys::fchmod(&file, mode(bits))?;
                }
                times.map_or(Ok(()), |times| sys::futimens(&file, &times))?;
                owners.give(&file, owner)?;
                parent.sync_unless_batched(&file)?;
                sys::fstat(&file)?
            }
            Content::Link(to) => {
                let name = OsStr::new(self.staged.temporary.as_deref().unwrap_or_default());
                sys::symlinkat(to, &parent.file, name)?;
                if let Some(times) = times {
                    sys::utimensat(&parent.file, name, &times, AtFlags::SYMLINK_NOFOLLOW)?;
                }
                let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
                let link = sys::openat(&parent.file, name, flags, Mode::empty())?;
                let status = sys::fstat(&link)?;
                if FileType::from_raw_mode(status.st_mode) == FileType::Symlink {
                    owners.give(link, owner)?;
                }
                status
            }
        };
        self.staged.identity = Some(identity(&written));
        Ok(self.staged)
    }
}

/// A file or link under a temporary name, which is removed unless it is published.
pub struct Staged {
    target: Rc<Target>,
    path: PathBuf,
    temporary: Option<String>,
    identity: Option<(u64, u64)>,
    size: u64,
}

impl Staged {
    /// Gives it its name, in place of any file or link that had it, and returns its size.
    pub fn publish(mut self) -> io::Result<u64> {
        let parent = self.target.parent(&self.path)?;
        let (Some(temporary), Some(name)) = (&self.temporary, self.path.file_name()) else {
            return Err(io::ErrorKind::InvalidFilename.into());
        };
        let mut restored = self.target.restored.borrow_mut();
        if status(&parent, name).is_ok_and(|existing| restored.contains(&identity(&existing))) {
            return Err(io::Error::other(
                "this file system takes its name for that of another object",
            ));
        }
        match sys::renameat(&parent.file, temporary, &parent.file, name) {
            Err(Errno::ISDIR) => return Err(io::Error::other("a directory has its name")),
            result => result?,
        }
        self.temporary = None;
        restored.extend(self.identity);
        parent.sync_unless_batched(&parent.file)?;
        Ok(self.size)
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        let Some(temporary) = &self.temporary else {
            return;
        };
        let parent = self.target.parent(&self.path);
        let removed = parent.map(|parent| sys::unlinkat(&parent.file, temporary, AtFlags::empty()));
        if !matches!(removed, Ok(Ok(()) | Err(Errno::NOENT))) {
            self.target.run.note_leftover();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::fs::symlink};

    use tempfile::{TempDir, tempdir};

    use super::*;
    use crate::files::{leftovers::Scope, target::Syncing};

    fn target() -> (TempDir, Rc<Target>) {
        let dir = tempdir().unwrap();
        let target = Target::open(dir.path(), Scope::Tree, Syncing::EachFile).unwrap();
        (dir, target)
    }

    fn stage(target: &Rc<Target>, path: &str, text: &'static str) -> io::Result<Staged> {
        let mut file = PartialFile::create(target, Path::new(path), Attributes::default())?;
        file.write(text.into())?;
        file.finish()
    }

    /// Without the lock file of the run.
    fn entries(dir: &TempDir) -> usize {
        let paths = fs::read_dir(dir)
            .unwrap()
            .map(|entry| entry.unwrap().path());
        paths
            .filter(|path| path.extension() != Some("lock".as_ref()))
            .count()
    }

    #[test]
    fn a_file_is_replaced_only_when_it_is_published() {
        let (dir, target) = target();
        let path = dir.path().join("a");
        fs::write(&path, "old").unwrap();
        drop(stage(&target, "a", "abandoned").unwrap());
        assert_eq!((fs::read(&path).unwrap(), entries(&dir)), ("old".into(), 1));
        stage(&target, "a", "new").unwrap().publish().unwrap();
        assert_eq!((fs::read(&path).unwrap(), entries(&dir)), ("new".into(), 1));
    }

    #[test]
    fn nothing_is_written_through_a_link() {
        let (dir, target) = target();
        let outside = tempdir().unwrap();
        symlink(&outside, dir.path().join("dir")).unwrap();
        symlink(outside.path().join("x"), dir.path().join("file")).unwrap();

        assert!(stage(&target, "dir/x", "").is_err());
        assert!(stage(&target, "../x", "").is_err());
        let below_link = target.create_dir(Path::new("dir/x"), Attributes::default());
        assert!(below_link.is_err());
        stage(&target, "file", "in").unwrap().publish().unwrap();
        assert_eq!(entries(&outside), 0);
    }

    #[test]
    fn names_that_collide_keep_the_first() {
        let (dir, target) = target();
        stage(&target, "d/a", "first").unwrap().publish().unwrap();
        assert!(stage(&target, "d/a", "second").unwrap().publish().is_err());
        assert!(stage(&target, "d", "file").unwrap().publish().is_err());
        assert!(stage(&target, "d/a/b", "below a file").is_err());
        assert_eq!(fs::read(dir.path().join("d/a")).unwrap(), b"first");
        assert_eq!(entries(&dir), 1);
    }
}
