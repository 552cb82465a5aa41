//! Walks a directory and says, for everything in it, what to store or why it cannot be stored.

use std::{
    fs::{File, Metadata},
    io,
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
};

use rustix::fs::{Mode, OFlags};
use walkdir::WalkDir;

use super::{
    attributes::{Attributes, usual_directory_mode},
    bookmark,
    names::object_name,
    own,
    tally::Skipped,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Link,
    /// A directory that needs an object of its own: it is empty, or its permissions are unusual.
    Dir,
    /// A directory that the names of its contents bring back.
    ImpliedDir,
}

/// A file, a link or a directory, as it was when it was found.
#[derive(Clone, Debug)]
pub struct Entry {
    pub path: PathBuf,
    /// How many parts at the end of `path` a walk has found. The user named the rest.
    pub depth: usize,
    pub name: String,
    pub kind: Kind,
    pub size: u64,
    pub attributes: Attributes,
}

impl Entry {
    /// A directory counts as empty here.
    pub fn new(path: &Path, name: String, metadata: &Metadata) -> Result<Self, Skipped> {
        let left_out = |reason| Skipped::by_rule(path.display(), reason);
        if let Some(reason) = own::by_place(path, metadata) {
            return Err(left_out(reason));
        }
        let (kind, size) = match metadata.file_type() {
            kind if kind.is_dir() => (Kind::Dir, 0),
            kind if kind.is_file() => (Kind::File, metadata.len()),
            kind if kind.is_symlink() => (Kind::Link, metadata.len()),
            kind if kind.is_socket() => return Err(left_out("it is a socket")),
            kind if kind.is_fifo() => return Err(left_out("it is a named pipe")),
            _ => return Err(left_out("it is a device")),
        };
        Ok(Self {
            path: path.to_owned(),
            depth: 0,
            name,
            kind,
            size,
            attributes: Attributes::of(metadata),
        })
    }

    /// Opens a file. It or a directory above it may have been swapped since, so no link in the
    /// tree is followed, and nothing is waited for.
    pub fn open(&self) -> io::Result<File> {
        let root = self.path.ancestors().nth(self.depth).unwrap_or(&self.path);
        match self.path.strip_prefix(root) {
            Ok(below) if self.depth > 0 => open_below(root, below),
            _ => Ok(rustix::fs::open(&self.path, UNFOLLOWED, Mode::empty())?.into()),
        }
    }

    pub fn is_dir(&self) -> bool {
        matches!(self.kind, Kind::Dir | Kind::ImpliedDir)
    }
}

const UNFOLLOWED: OFlags =
    (OFlags::RDONLY.union(OFlags::NOFOLLOW)).union(OFlags::NONBLOCK.union(OFlags::CLOEXEC));

fn open_below(root: &Path, below: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let mut opened = rustix::fs::open(root, flags, Mode::empty())?;
    // A short cut, which old kernels and some containers refuse.
    #[cfg(target_os = "linux")]
    {
        let no_links = rustix::fs::ResolveFlags::NO_SYMLINKS;
        if let Ok(file) = rustix::fs::openat2(&opened, below, UNFOLLOWED, Mode::empty(), no_links) {
            return Ok(file.into());
        }
    }
    for part in below {
        opened = rustix::fs::openat(&opened, part, UNFOLLOWED, Mode::empty())?;
    }
    Ok(opened.into())
}

/// Lists each directory before its contents, and follows no link but `root` itself.
pub fn walk(root: &Path, prefix: &str) -> Vec<Result<Entry, Skipped>> {
    let usual_mode = Some(usual_directory_mode());
    let mut found: Vec<Result<Entry, Skipped>> = Vec::new();
    let mut items = WalkDir::new(root).sort_by_file_name().into_iter();
    while let Some(item) = items.next() {
        // A directory's first item comes right after it, as does the error of reading it.
        let path = item.as_ref().map_or_else(|e| e.path(), |i| Some(i.path()));
        if let (Some(Ok(dir)), Some(path)) = (found.last_mut(), path)
            && dir.kind == Kind::Dir
        {
            if item.is_err() && path == dir.path {
                found.pop();
            } else if dir.attributes.mode == usual_mode && path.parent() == Some(&dir.path) {
                dir.kind = Kind::ImpliedDir;
            }
        }
        let item = match item {
            Ok(item) => item,
            Err(error) => {
                let cause = error.io_error().map(ToString::to_string);
                let path = error.path().unwrap_or(root);
                found.push(Err(unreadable(path, cause.unwrap_or(error.to_string()))));
                continue;
            }
        };
        let entry = entry(&item, root, prefix);
        if entry.is_err() && (item.depth() == 0 || item.file_type().is_dir()) {
            items.skip_current_dir();
        }
        // The root of the whole store has no name to be stored under.
        if !entry.as_ref().is_ok_and(|entry| entry.name.is_empty()) {
            found.push(entry);
        }
    }
    found
}

fn entry(item: &walkdir::DirEntry, root: &Path, prefix: &str) -> Result<Entry, Skipped> {
    let path = item.path();
    let metadata = match item.depth() {
        0 => path.metadata(),
        _ => path.symlink_metadata(),
    };
    let metadata = metadata.map_err(|error| unreadable(path, error))?;
    if item.depth() > 0 && metadata.is_dir() != item.file_type().is_dir() {
        return Err(unreadable(path, "it changed while it was read"));
    }
    if bookmark::marks_unfinished_restore(path) {
        return Err(Skipped::new(path.display(), bookmark::UNFINISHED));
    }
    let relative = path.strip_prefix(root).unwrap_or(path);
    let name = object_name(prefix, relative, metadata.is_dir());
    let name = name.map_err(|reason| Skipped::new(path.display(), reason))?;
    Ok(Entry {
        depth: item.depth(),
        ..Entry::new(path, name, &metadata)?
    })
}

fn unreadable(path: &Path, cause: impl std::fmt::Display) -> Skipped {
    Skipped::new(path.display(), format_args!("cannot read it: {cause}"))
}

#[cfg(test)]
mod tests {
    use std::{
        fs,
        os::unix::{
            fs::{PermissionsExt, symlink},
            net::UnixListener,
        },
    };

    use super::*;

    fn listing(root: &Path, prefix: &str) -> Vec<String> {
        let describe = |item: Result<Entry, Skipped>| match item {
            Ok(entry) => format!("{:?} {} {}", entry.kind, entry.name, entry.size),
            Err(skipped) => skipped.reason,
        };
        let found = walk(root, prefix).into_iter().map(describe);
        found
            .filter(|line| !line.starts_with("ImpliedDir"))
            .collect()
    }

    #[test]
    fn a_directory_that_becomes_a_link_after_the_walk_is_not_followed() {
        let root = tempfile::tempdir().unwrap();
        let path = |name| root.path().join(name);
        fs::create_dir_all(path("tree/a/b")).unwrap();
        fs::write(path("tree/a/b/file"), "abc").unwrap();
        symlink("tree", path("named")).unwrap();
        let file = walk(&path("named"), "").pop().unwrap().ok().unwrap();
        assert_eq!(io::read_to_string(file.open().unwrap()).unwrap(), "abc");

        fs::rename(path("tree/a"), path("outside")).unwrap();
        symlink(path("outside"), path("tree/a")).unwrap();
        assert!(file.path.exists() && file.open().is_err());
    }

    #[test]
    fn everything_in_a_tree_is_accounted_for() {
        let root = tempfile::tempdir().unwrap();
        let path = |name| root.path().join(name);
        fs::create_dir_all(path("a/empty")).unwrap();
        fs::write(path("a/file"), "abc").unwrap();
        symlink("a", path("link")).unwrap();
        UnixListener::bind(path("socket")).unwrap();
        fs::create_dir(path("z")).unwrap();
        let usual = fs::Permissions::from_mode(usual_directory_mode());
        fs::set_permissions(path("a"), usual).unwrap();
        fs::set_permissions(path(""), fs::Permissions::from_mode(0o700)).unwrap();

        let all = [
            "Dir t/ 0",
            "Dir t/a/empty/ 0",
            "File t/a/file 3",
            "Link t/link 1",
            "it is a socket",
            "Dir t/z/ 0",
        ];
        assert_eq!(listing(root.path(), "t/"), all);
        let through_link = ["Dir empty/ 0", "File file 3"];
        assert_eq!(listing(&path("link"), ""), through_link);
        assert_eq!(listing(&path("z"), "t/"), ["Dir t/ 0"]);
        assert!(listing(&path("absent"), "t/")[0].starts_with("cannot read it"));
    }
}
