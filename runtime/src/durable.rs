//! File operations whose effect survives a power cut once they have returned.
//!
//! Errors name the act and the path, and keep their kind. Files are 0600 and folders 0700.

use std::{
    ffi::{OsStr, OsString},
    fs::{self, DirBuilder, File, Permissions},
    hash::{BuildHasher, RandomState},
    io::{self, ErrorKind, Read, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
};

use rustix::{
    fs::{CWD, RenameFlags},
    io::Errno,
};

use crate::printable::printable;

const PRIVATE_FILE: u32 = 0o600;
const PUBLIC_FILE: u32 = 0o644;
const PRIVATE_DIR: u32 = 0o700;

/// Turns an error into "cannot {act} {path}: {error}".
pub fn at(act: &str, path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |error| {
        let path = path.to_string_lossy();
        let message = format!("cannot {act} {}: {error}", printable(&path));
        io::Error::new(error.kind(), message)
    }
}

/// Creates a folder and its missing parents. One that exists is no error.
pub fn create_dir(path: &Path) -> io::Result<()> {
    let missing = |dir: &&Path| !dir.as_os_str().is_empty() && !dir.is_dir();
    let missing: Vec<_> = path.ancestors().take_while(missing).collect();
    for dir in missing.into_iter().rev() {
        match DirBuilder::new().mode(PRIVATE_DIR).create(dir) {
            Err(error) if !dir.is_dir() => return Err(at("create the folder", dir)(error)),
            _ => sync_dir(parent(dir))?,
        }
    }
    Ok(())
}

/// Creates a file whole or not at all, and never overwrites one.
pub fn create_new(path: &Path, bytes: &[u8]) -> io::Result<()> {
    // No lock covers the path, so two callers must not share a temporary file.
    let unique = RandomState::new().hash_one(path);
    let temporary = with_suffix(path, &format!(".{unique:016x}.tmp"));
    write_synced(&temporary, bytes, PRIVATE_FILE)
        .and_then(|()| rename_to_new(&temporary, path))
        .inspect_err(|_| drop(fs::remove_file(&temporary)))
        .map_err(at("create", path))?;
    sync_dir(parent(path))
}

/// Creates an empty file, with no temporary one. A file that exists is left as it is.
pub fn create_empty(path: &Path) -> io::Result<()> {
    let mut options = File::options();
    let file = options.append(true).create(true).mode(PRIVATE_FILE);
    file.open(path).map_err(at("create", path))?;
    sync_dir(parent(path))
}

/// After a crash the file has its old content or the new. Calls for one path must not overlap.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    replace_with_mode(path, bytes, PRIVATE_FILE)
}

/// [`replace`], for a file that every user may read.
pub fn replace_public(path: &Path, bytes: &[u8]) -> io::Result<()> {
    replace_with_mode(path, bytes, PUBLIC_FILE)
}

/// A file that is absent is no error.
pub fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(at("remove", path)(error)),
        Err(_) if !parent(path).exists() => Ok(()),
        Err(error) if is_listed(path)? => Err(at("remove", path)(error)),
        // Even if it was absent: whoever removed it may have crashed before the sync.
        _ => sync_dir(parent(path)),
    }
}

/// Removes the temporary file that a crash in [`replace`] left beside `path`.
pub fn remove_unfinished(path: &Path) -> io::Result<()> {
    remove(&unfinished(path))
}

/// Whether `name` is the temporary file that [`replace`] uses for `file`.
pub fn is_unfinished(name: &OsStr, file: &str) -> bool {
    name == unfinished(Path::new(file))
}

/// The names in a small folder.
pub fn list(dir: &Path) -> io::Result<Vec<OsString>> {
    let names = |entries: fs::ReadDir| entries.map(|entry| Ok(entry?.file_name())).collect();
    fs::read_dir(dir).and_then(names).map_err(at("list", dir))
}

/// Whether `path` is in its folder's listing. A network file system may answer "not found" for a
/// file that is there, so this is the better test before acting on a file's absence.
pub fn is_listed(path: &Path) -> io::Result<bool> {
    let names = list(parent(path))?;
    Ok(names.iter().any(|name| Some(&**name) == path.file_name()))
}

pub fn sync_dir(path: &Path) -> io::Result<()> {
    File::open(path)
        .and_then(|dir| dir.sync_all())
        .map_err(at("sync the folder", path))
}

/// Reads a regular file into a buffer that is sized once, so that a secret leaves no copy.
pub fn read(path: &Path, max_len: usize) -> io::Result<Vec<u8>> {
    let read_whole = || {
        let mut file = File::open(path)?;
        let len = usize::try_from(file.metadata()?.len()).unwrap_or(usize::MAX);
        if len > max_len {
            return Err(too_long(max_len));
        }
        let mut bytes = vec![0; len];
        file.read_exact(&mut bytes)?;
        Ok(bytes)
    };
    read_whole().map_err(at("read", path))
}

/// The room that an ordinary user has on the file system that holds `path`.
pub fn free_bytes(path: &Path) -> io::Result<u64> {
    let stats = rustix::fs::statvfs(path)
        .map_err(|errno| at("measure the free space at", path)(errno.into()))?;
    Ok(stats.f_bavail.saturating_mul(stats.f_frsize))
}

pub(crate) fn too_long(max_len: usize) -> io::Error {
    let message = format!("it is longer than the {max_len} bytes that such a file can have");
    io::Error::new(ErrorKind::InvalidData, message)
}

fn replace_with_mode(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let temporary = unfinished(path);
    // A leftover is removed rather than reused, since it may be a link or have another mode.
    let _ = fs::remove_file(&temporary);
    write_synced(&temporary, bytes, mode)
        .inspect(|()| crash_point(path, "written"))
        .and_then(|()| fs::rename(&temporary, path))
        .inspect_err(|_| drop(fs::remove_file(&temporary)))
        .map_err(at("write", path))?;
    sync_dir(parent(path))?;
    crash_point(path, "replaced");
    Ok(())
}

fn write_synced(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let mut options = File::options();
    let mut file = options.write(true).create_new(true).mode(mode).open(path)?;
    if mode == PUBLIC_FILE {
        // The umask may have withheld it.
        file.set_permissions(Permissions::from_mode(mode))?;
    }
    file.write_all(bytes)?;
    file.sync_all()
}

fn rename_to_new(from: &Path, to: &Path) -> io::Result<()> {
    match rustix::fs::renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        // NFS lacks the flag, and FAT lacks links.
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {
            fs::hard_link(from, to)?;
            fs::remove_file(from)
        }
        result => Ok(result?),
    }
}

fn crash_point(path: &Path, step: &str) {
    if cfg!(debug_assertions) {
        let file = path.file_name().unwrap_or_default().display();
        crate::crash::point(&format!("{file}.{step}"));
    }
}

fn unfinished(path: &Path) -> PathBuf {
    with_suffix(path, ".tmp")
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn parent(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}
