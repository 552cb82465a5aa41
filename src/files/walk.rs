//! Walks a directory and says, for everything in it, what to store or why it cannot be stored.

use std::{
    collections::HashMap,
    fs::{File, Metadata},
    io,
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::fs::{Mode, OFlags};
use walkdir::WalkDir;

use super::{
    attributes::{Attributes, Owner, usual_directory_mode},
    bookmark,
    exclude::Filter,
    names::{object_name, unbounded_name},
    own,
    tally::{Cause, Skipped},
};

/// Where `fsck` puts what it finds. Only root may look inside.
pub const LOST_AND_FOUND: &str = "lost+found";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Link,
    /// A directory that needs an object of its own: it is empty, its permissions are unusual, or
    /// something in it has another owner.
    Dir,
    /// A directory that the names of its contents bring back.
    ImpliedDir,
}

/// A file, a link or a directory, as it was when it was found.
#[derive(Clone, Debug)]
pub struct Entry {
    pub path: PathBuf,
    /// `None` for what the user has named.
    pub found_in: Option<Arc<Root>>,
    pub name: String,
    pub kind: Kind,
    pub size: u64,
    pub attributes: Attributes,
}

/// The directory at which a walk began.
#[derive(Debug)]
pub struct Root {
    path: PathBuf,
    id: (u64, u64),
}

impl Root {
    pub fn new(path: &Path, status: &Metadata) -> Self {
        Self {
            path: path.to_owned(),
            id: (status.dev(), status.ino()),
        }
    }

    /// Whether it has been neither moved nor unmounted.
    pub fn is_in_place(&self) -> bool {
        (self.path.metadata()).is_ok_and(|now| (now.dev(), now.ino()) == self.id)
    }

    fn relative<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.path).unwrap_or(path)
    }

    /// A file that is not found has vanished only if the tree itself is still there.
    fn has_lost(&self, error: &io::Error) -> bool {
        error.kind() == io::ErrorKind::NotFound && self.is_in_place()
    }

    fn unreadable(&self, path: &Path, error: &io::Error) -> Skipped {
        if self.has_lost(error) {
            return vanished(path);
        }
        let is_fscks = path != self.path
            && path.ends_with(LOST_AND_FOUND)
            && error.kind() == io::ErrorKind::PermissionDenied
            && path.symlink_metadata().is_ok_and(|it| it.uid() == 0);
        match is_fscks {
            true => Skipped::because(Cause::NoContent, path.display(), "it is root's lost+found"),
            false => unreadable(path, error),
        }
    }
}

impl Entry {
    /// A directory counts as empty here.
    pub fn new(path: &Path, name: String, metadata: &Metadata) -> Result<Self, Skipped> {
        let left_out = |reason| Skipped::because(Cause::Rule, path.display(), reason);
        if let Some(reason) = own::by_place(path, metadata) {
            return Err(left_out(reason));
        }
        let (kind, size) = match metadata.file_type() {
            kind if kind.is_dir() => (Kind::Dir, 0),
            kind if kind.is_file() => (Kind::File, metadata.len()),
            kind if kind.is_symlink() => (Kind::Link, metadata.len()),
            kind if kind.is_socket() => {
                return Err(Skipped::because(
                    Cause::NoContent,
                    path.display(),
                    "it is a socket",
                ));
            }
            kind if kind.is_fifo() => return Err(left_out("it is a named pipe")),
            _ => return Err(left_out("it is a device")),
        };
        Ok(Self {
            path: path.to_owned(),
            found_in: None,
            name,
            kind,
            size,
            attributes: Attributes::of(metadata),
        })
    }

    /// Opens a file. It or a directory above it may have been swapped since, so no link in the
    /// tree is followed, and nothing is waited for.
    pub fn open(&self) -> io::Result<File> {
        match &self.found_in {
            Some(root) => open_below(&root.path, root.relative(&self.path)),
            None => Ok(rustix::fs::open(&self.path, UNFOLLOWED, Mode::empty())?.into()),
        }
    }

    /// What to report when reading it has failed.
    pub fn skipped(&self, error: io::Error) -> Skipped {
        match self
            .found_in
            .as_ref()
            .is_some_and(|root| root.has_lost(&error))
        {
            true => vanished(&self.path),
            false => Skipped::new(self.path.display(), error),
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
pub fn walk(path: &Path, prefix: &str, filter: &Filter) -> Vec<Result<Entry, Skipped>> {
    let root = match path.metadata() {
        Ok(status) => Arc::new(Root::new(path, &status)),
        Err(error) => return vec![Err(unreadable(path, error))],
    };
    let mut found: Vec<Result<Entry, Skipped>> = Vec::new();
    let mut items = WalkDir::new(path).sort_by_file_name().into_iter();
    while let Some(item) = items.next() {
        let item = match item {
            Ok(item) => item,
            Err(error) => {
                let at = error.path().unwrap_or(path).to_owned();
                // The error of reading a directory comes right after the directory.
                found.pop_if(|last| last.as_ref().is_ok_and(|dir| dir.path == at));
                let error = error.into_io_error().unwrap_or(io::ErrorKind::Other.into());
                found.push(Err(root.unreadable(&at, &error)));
                continue;
            }
        };
        let entry = entry(&item, &root, prefix, filter).transpose();
        if !matches!(entry, Some(Ok(_))) && (item.depth() == 0 || item.file_type().is_dir()) {
            items.skip_current_dir();
        }
        // The root of the whole store has no name to be stored under.
        found.extend(entry.filter(|it| !it.as_ref().is_ok_and(|entry| entry.name.is_empty())));
    }
    mark_implied_directories(&mut found);
    found
}

/// `None` if it is excluded.
fn entry(
    item: &walkdir::DirEntry,
    root: &Arc<Root>,
    prefix: &str,
    filter: &Filter,
) -> Result<Option<Entry>, Skipped> {
    let (path, is_root) = (item.path(), item.depth() == 0);
    // No pattern hides this, since it keeps `sync --delete` from a tree that is not whole.
    if bookmark::marks_unfinished_restore(path) {
        return Err(Skipped::new(path.display(), bookmark::UNFINISHED));
    }
    let (relative, is_dir) = (root.relative(path), is_root || item.file_type().is_dir());
    if filter.excludes(&unbounded_name("", relative, is_dir)) {
        return Ok(None);
    }
    let metadata = match is_root {
        true => path.metadata(),
        false => path.symlink_metadata(),
    };
    let metadata = metadata.map_err(|error| root.unreadable(path, &error))?;
    if metadata.is_dir() != is_dir {
        return Err(unreadable(path, "it changed while it was read"));
    }
    let name = object_name(prefix, relative, is_dir);
    let name = name.map_err(|reason| Skipped::new(path.display(), reason))?;
    Ok(Some(Entry {
        found_in: (!is_root).then(|| root.clone()),
        ..Entry::new(path, name, &metadata)?
    }))
}

/// A restore gives a directory without an object the usual permissions, and its contents' owner.
fn mark_implied_directories(found: &mut [Result<Entry, Skipped>]) {
    let usual_mode = Some(usual_directory_mode());
    // Backwards, each directory comes after its contents. `None` stands for several owners.
    let mut owners_in: HashMap<PathBuf, Option<Owner>> = HashMap::new();
    for entry in found.iter_mut().rev().flatten() {
        let Attributes { mode, owner, .. } = entry.attributes;
        if entry.is_dir() && owners_in.remove(&entry.path) == Some(owner) && mode == usual_mode {
            entry.kind = Kind::ImpliedDir;
        }
        if let (Some(parent), Some(_)) = (entry.path.parent(), &entry.found_in) {
            let agreed = owners_in.entry(parent.to_owned()).or_insert(owner);
            *agreed = agreed.filter(|_| *agreed == owner);
        }
    }
}

fn vanished(path: &Path) -> Skipped {
    Skipped::because(Cause::NoContent, path.display(), "it has vanished")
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
        let found = walk(root, prefix, &Filter::default())
            .into_iter()
            .map(describe);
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
        let file = walk(&path("named"), "", &Filter::default())
            .pop()
            .unwrap()
            .ok()
            .unwrap();
        assert_eq!(io::read_to_string(file.open().unwrap()).unwrap(), "abc");

        fs::rename(path("tree/a"), path("outside")).unwrap();
        symlink(path("outside"), path("tree/a")).unwrap();
        assert!(file.path.exists() && file.open().is_err());
    }

    #[test]
    fn a_file_has_vanished_only_if_its_tree_is_still_there() {
        let root = tempfile::tempdir().unwrap();
        let path = |name| root.path().join(name);
        fs::create_dir(path("tree")).unwrap();
        fs::write(path("tree/file"), "").unwrap();
        let file = walk(&path("tree"), "", &Filter::default())
            .pop()
            .unwrap()
            .unwrap();
        let cause = || file.skipped(file.open().unwrap_err()).cause;

        fs::remove_file(path("tree/file")).unwrap();
        assert_eq!(cause(), Cause::NoContent);
        fs::rename(path("tree"), path("unmounted")).unwrap();
        assert_eq!(cause(), Cause::Failure);
        fs::create_dir(path("tree")).unwrap();
        assert_eq!(cause(), Cause::Failure);
    }

    #[test]
    fn a_directory_needs_an_object_if_something_in_it_has_another_owner() {
        let root = tempfile::tempdir().unwrap();
        fs::set_permissions(&root, fs::Permissions::from_mode(usual_directory_mode())).unwrap();
        for name in ["a", "b"] {
            fs::write(root.path().join(name), "").unwrap();
        }
        let mut found = walk(root.path(), "t/", &Filter::default());
        let mut entries = found.iter_mut().flatten();
        let dir = entries.next().unwrap();
        assert_eq!(
            std::mem::replace(&mut dir.kind, Kind::Dir),
            Kind::ImpliedDir
        );
        entries
            .next()
            .unwrap()
            .attributes
            .owner
            .as_mut()
            .unwrap()
            .user ^= 1;
        mark_implied_directories(&mut found);
        assert_eq!(found[0].as_ref().unwrap().kind, Kind::Dir);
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
