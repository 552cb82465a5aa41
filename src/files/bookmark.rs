//! Remembers that the restore of a tree has not ended, so that the next one can go on from there.
//!
//! A file's size and mtime do not prove its bytes: it may be damaged, or come from another tree.
//! So a restore keeps only files that an unfinished restore of the same tree has written. The
//! bookmark is an empty file `.keyroll-HASH.resume` in the target. The hash says which tree it is,
//! and the file's time is when the first of those restores began.

use std::{
    fs::{self, File},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use rustix::fs::Timespec;

use super::leftovers::{PREFIX, is_tree_lock_name};

/// What to tell a user about such a mark.
pub const UNFINISHED: &str =
    "it marks a restore that has not ended: run that again, or remove this file";

const SUFFIX: &str = ".resume";
const HASH_LEN: usize = 16;

pub struct Bookmark {
    path: PathBuf,
    /// When an earlier restore of this tree began, if that has not ended.
    pub since: Option<Timespec>,
}

impl Bookmark {
    /// Finds or makes the bookmark of the tree that `label` stands for, and removes those of other trees, whose
    /// files may now be replaced. If any of this fails, the only cost is to fetch files again.
    pub fn place(target: &Path, label: &str) -> Self {
        let hash = blake3::hash(label.as_bytes()).to_hex();
        let path = target.join(format!("{PREFIX}{}{SUFFIX}", &hash[..HASH_LEN]));
        let mut since = None;
        for entry in fs::read_dir(target).into_iter().flatten().flatten() {
            if entry.file_name().to_str().is_some_and(is_bookmark_name)
                && let Ok(status) = entry.metadata()
                && status.is_file()
                && status.len() == 0
            {
                if entry.path() == path {
                    since = Some(Timespec {
                        tv_sec: status.ctime(),
                        tv_nsec: status.ctime_nsec() as _,
                    });
                } else {
                    let _ = fs::remove_file(entry.path());
                }
            }
        }
        if since.is_none() {
            let _ = File::create_new(&path);
        }
        Self { path, since }
    }

    pub fn remove(&self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Whether `path` shows that the restore of a tree into its directory has not ended.
pub fn marks_unfinished_restore(path: &Path) -> bool {
    let name = path.file_name().and_then(|name| name.to_str());
    name.is_some_and(|name| is_bookmark_name(name) || is_tree_lock_name(name))
}

/// Finds such a mark in a directory around `dir`. No restore has written in one that cannot be listed.
pub fn unfinished_restore_around(dir: &Path) -> Option<PathBuf> {
    let dir = dir.canonicalize().ok()?;
    let entries = dir.ancestors().skip(1).flat_map(fs::read_dir).flatten();
    (entries.flatten().map(|entry| entry.path())).find(|path| marks_unfinished_restore(path))
}

fn is_bookmark_name(name: &str) -> bool {
    let hash = name.strip_prefix(PREFIX);
    let hash = hash.and_then(|rest| rest.strip_suffix(SUFFIX));
    hash.is_some_and(|hash| hash.len() == HASH_LEN && hash.bytes().all(|b| b.is_ascii_hexdigit()))
}
