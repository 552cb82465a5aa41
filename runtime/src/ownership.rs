//! Keeps a store's directory private, and usable by the user whom it belongs to.
//!
//! Its files are 0600, so one that root writes there shuts the daemon's own user out.

use std::{
    collections::BTreeMap,
    fs::{self, File, Permissions},
    io::{self, ErrorKind},
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::Path,
};

use crate::{durable::at, text::printable};

const ROOT: u32 = 0;
const WRITABLE_BY_OTHERS: u32 = 0o022;

/// Refuses a directory whose store belongs to another user. One that is absent is nobody's.
pub fn require_own(dir: &Path) -> io::Result<()> {
    // What keeps this from looking also stops the caller, who has the better words for it.
    let (Ok(metadata), Ok(entries)) = (fs::metadata(dir), fs::read_dir(dir)) else {
        return Ok(());
    };
    let entries = entries
        .flatten()
        .filter(|it| it.file_name() != "lost+found");
    let owners = entries.filter_map(|entry| Some(entry.metadata().ok()?.uid()));
    let Some(user) = store_user(metadata.uid(), metadata.mode(), owners) else {
        return Ok(());
    };
    if user == rustix::process::geteuid().as_raw() || owner_of_new_files(dir) == Some(user) {
        return Ok(());
    }
    let message = format!(
        "{} belongs to user {user}, who could not read what this command would write there: \
         run it as that user, as with `sudo -u '#{user}'`",
        printable(&dir.to_string_lossy())
    );
    Err(io::Error::new(ErrorKind::PermissionDenied, message))
}

/// Whoever owns most of the entries, or an empty directory that is not shared. Root can read
/// anyone's files, and so needs no protection.
fn store_user(dir_owner: u32, dir_mode: u32, owners: impl Iterator<Item = u32>) -> Option<u32> {
    let mut counts = BTreeMap::<u32, usize>::new();
    owners.for_each(|owner| *counts.entry(owner).or_default() += 1);
    let most = counts.into_iter().max_by_key(|&(_, count)| count);
    let of_empty = (dir_mode & WRITABLE_BY_OTHERS == 0).then_some(dir_owner);
    let user = most.map(|(owner, _)| owner).or(of_empty);
    user.filter(|user| *user != ROOT)
}

/// Some network and removable file systems give every file one owner, whoever makes it.
fn owner_of_new_files(dir: &Path) -> Option<u32> {
    let path = dir.join(format!(".owner-probe.{}", std::process::id()));
    let metadata = File::create_new(&path).ok()?.metadata();
    fs::remove_file(&path).ok();
    Some(metadata.ok()?.uid())
}

/// Shuts other users out of a directory that is to hold a new store. One that is not this user's,
/// as a container's volume may not be, is left as it is.
pub fn make_private(dir: &Path) -> io::Result<()> {
    let metadata = fs::metadata(dir).map_err(at("read", dir))?;
    let is_own = metadata.uid() == rustix::process::geteuid().as_raw();
    if is_own
        && metadata.mode() & 0o077 != 0
        && let Err(error) = fs::set_permissions(dir, Permissions::from_mode(0o700))
    {
        // Not every file system has modes.
        tracing::warn!("{}", at("shut other users out of", dir)(error));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_store_belongs_to_whoever_owns_most_of_it() {
        let user =
            |dir_owner, mode, owners: &[u32]| store_user(dir_owner, mode, owners.iter().copied());
        assert_eq!(user(7, 0o700, &[7, 7, 7]), Some(7));
        // A container's volume, and a store in which root has left a file.
        assert_eq!(user(ROOT, 0o770, &[7, 7]), Some(7));
        assert_eq!(user(7, 0o700, &[ROOT, 7]), Some(7));
        // A daemon that has always run as root, in a user's folder.
        assert_eq!(user(7, 0o755, &[ROOT, ROOT, 7]), None);
        // An empty directory that was made for a service, and one that is open to all.
        assert_eq!(user(7, 0o755, &[]), Some(7));
        assert_eq!(user(7, 0o777, &[]), None);
    }
}
