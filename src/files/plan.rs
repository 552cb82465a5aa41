//! Compares a local tree with the store's listing, and works out what to send and what is gone.

use std::{io, path::Path};

use super::{
    listing::{Listed, Listing, digest},
    names::relative_path,
    tally::{Cause, Skipped},
    walk::{Entry, Kind},
};

/// Bytes in one part of a path, on the usual file systems.
const LONGEST_FILE_NAME: usize = 255;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// `put`
    SendAll,
    /// `sync`, with its flags
    SendChanges {
        delete: bool,
        trust_mtime: bool,
        md5: bool,
    },
}

impl Goal {
    fn is_mirror(self) -> bool {
        matches!(self, Self::SendChanges { delete: true, .. })
    }

    fn needs_sending(self, entry: &Entry, stored: &Listed) -> bool {
        let Self::SendChanges {
            trust_mtime, md5, ..
        } = self
        else {
            return true;
        };
        let (now, then) = (entry.attributes, stored.attributes);
        entry.size != stored.size
            || (now.is_link, now.mode, now.modified) != (then.is_link, then.mode, then.modified)
            || ((entry.is_dir() || !trust_mtime) && now.owner != then.owner)
            || (md5 && entry.kind == Kind::File && !stored.has_md5)
            || !(trust_mtime || now.has_origin_of(then))
            || (now.supersedes.is_some() && now.supersedes != then.supersedes)
    }
}

#[derive(Default)]
pub struct Plan {
    /// In the order of their names.
    pub send: Vec<Entry>,
    pub unchanged: u64,
    pub skipped: Vec<Skipped>,
    /// For a mirror, the objects that the walk did not find. That alone is no proof that they
    /// are gone: see [`is_gone`].
    pub not_found: Vec<Listed>,
    /// For a mirror, the objects of directories that no longer need one.
    pub needless: Vec<Listed>,
    /// Whether the store has any of the tree's files, in whatever version.
    pub shares_a_file: bool,
}

impl Plan {
    pub fn new(found: Vec<Result<Entry, Skipped>>, listing: &Listing, goal: Goal) -> Self {
        let (mut plan, mut entries) = (Self::default(), Vec::with_capacity(found.len()));
        for item in found {
            match item {
                Ok(entry) => entries.push(entry),
                Err(skipped) => plan.skipped.push(skipped),
            }
        }
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        if goal.is_mirror() {
            let is_found = |name| entries.binary_search_by(|e| e.name.cmp(name)).is_ok();
            let objects = listing.objects().iter();
            plan.not_found = objects.filter(|o| !is_found(&o.name)).cloned().collect();
        }
        for entry in entries {
            plan.add(entry, listing, goal);
        }
        plan
    }

    fn add(&mut self, mut entry: Entry, listing: &Listing, goal: Goal) {
        let (stored, rivals) = (listing.find(&entry.name), listing.rivals_of(&entry.name));
        self.shares_a_file |= stored.is_some() && !entry.is_dir();
        if entry.kind == Kind::ImpliedDir {
            if goal.is_mirror() {
                return self.needless.extend(stored.cloned());
            }
            // It needs an object only to correct an earlier one, or to take over from a file.
            if stored.is_none_or(|stored| stored.size > 0) && rivals.is_empty() {
                return;
            }
        }
        if entry.is_dir() && !goal.is_mirror() && stored.is_some_and(|stored| stored.size > 0) {
            let reason = "an object with content has the directory's name, and stays as it is";
            return self
                .skipped
                .push(Skipped::because(Cause::Rule, entry.path.display(), reason));
        }
        if !rivals.is_empty() {
            entry.attributes.supersedes = Some(digest(rivals));
        }
        match stored {
            Some(stored) if !goal.needs_sending(&entry, stored) => {
                self.unchanged += 1;
            }
            _ => self.send.push(entry),
        }
    }
}

/// Looks for the object `rest` of the tree at `root`. True only if the file system says that
/// nothing is there, or that a directory stands where a file did or the other way round.
pub fn is_gone(root: &Path, rest: &str) -> io::Result<bool> {
    let Ok(relative) = relative_path(rest) else {
        // No file can have such a name.
        return Ok(true);
    };
    let (mut path, mut parts) = (root.to_owned(), relative.iter().peekable());
    while let Some(part) = parts.next() {
        path.push(part);
        let should_be_dir = parts.peek().is_some() || rest.ends_with('/');
        match path.symlink_metadata() {
            Ok(found) if found.is_dir() != should_be_dir => return Ok(true),
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(true),
            Err(_) if part.len() > LONGEST_FILE_NAME => return Ok(true),
            Err(error) => return Err(error),
        }
    }
    Ok(false)
}
