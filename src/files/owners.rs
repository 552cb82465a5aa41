//! Gives restored files back to their users, which only root can do.

use std::{
    cell::{Cell, RefCell},
    collections::{HashMap, HashSet},
    io,
    os::fd::AsFd,
    path::{Path, PathBuf},
};

use rustix::{
    fs::{self as sys, AtFlags, Gid, Uid},
    io::Errno,
};

use super::attributes::Owner;
use crate::terminal::output;

pub struct Owners {
    /// False unless this process is root, and has not been told to keep everything.
    is_giving: Cell<bool>,
    /// Who gets each directory that the restore makes. One that was there keeps its owner.
    directories: RefCell<HashMap<PathBuf, Option<Owner>>>,
    was_refused: Cell<bool>,
}

impl Owners {
    pub fn new() -> Self {
        Self {
            is_giving: Cell::new(rustix::process::geteuid().is_root()),
            directories: RefCell::default(),
            was_refused: Cell::new(false),
        }
    }

    pub fn give_nothing(&self) {
        self.is_giving.set(false);
    }

    /// Takes each object's path, whether it is a directory, and its owner, in the order of names.
    pub fn plan(&self, objects: impl Iterator<Item = (PathBuf, bool, Option<Owner>)>) {
        if self.is_giving.get() {
            self.directories.replace(owners_of_directories(objects));
        }
    }

    pub fn give_directory(&self, dir: impl AsFd, path: &Path) -> io::Result<()> {
        self.give(dir, self.directories.borrow().get(path).copied().flatten())
    }

    /// It goes by a descriptor, since the directory's new owner could swap what a name leads to.
    pub fn give(&self, file: impl AsFd, owner: Option<Owner>) -> io::Result<()> {
        let Some(Owner { user, group }) = owner.filter(|_| self.is_giving.get()) else {
            return Ok(());
        };
        let (user, group) = (Some(Uid::from_raw(user)), Some(Gid::from_raw(group)));
        match sys::chownat(file, "", user, group, AtFlags::EMPTY_PATH) {
            // As on FAT, on NFS that squashes root, or in a container that lacks the id.
            Err(error @ (Errno::PERM | Errno::INVAL | Errno::NOTSUP)) => {
                if !self.was_refused.replace(true) {
                    output::warn(format_args!(
                        "some files cannot be given to their stored owners, and stay root's: {error}"
                    ));
                }
                Ok(())
            }
            result => Ok(result?),
        }
    }
}

/// A directory with no object of its own belongs to whoever has all that is right inside it.
fn owners_of_directories(
    objects: impl Iterator<Item = (PathBuf, bool, Option<Owner>)>,
) -> HashMap<PathBuf, Option<Owner>> {
    let (mut owners, mut stored) = (HashMap::new(), HashSet::new());
    for (path, is_dir, owner) in objects {
        let above = path.ancestors().skip(1);
        for implied in above.take_while(|dir| !stored.contains(*dir)) {
            let agreed = owners.entry(implied.to_owned()).or_insert(owner);
            *agreed = agreed.filter(|_| *agreed == owner);
        }
        if is_dir {
            owners.insert(path.clone(), owner);
            stored.insert(path);
        }
    }
    owners
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_goes_to_its_stored_owner_or_to_the_one_who_has_all_in_it() {
        let user = |user| Some(Owner { user, group: 1 });
        let objects = [
            ("ann/a/file", false, user(1)),
            ("ann/shared", true, user(1)),
            ("ann/shared/file", false, user(2)),
            ("bob/file", false, user(2)),
            ("old/file", false, None),
        ];
        let objects = objects.map(|(path, is_dir, owner)| (path.into(), is_dir, owner));
        let owners = owners_of_directories(objects.into_iter());
        let found = ["", "ann", "ann/a", "ann/shared", "bob", "old"].map(|d| owners[Path::new(d)]);
        assert_eq!(found, [None, user(1), user(1), user(1), user(2), None]);
    }
}
