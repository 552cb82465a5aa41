//! Copies a database to a temporary folder for a reader, since sled writes as it opens.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use keyroll_runtime::durable::{self, at};
use tempfile::TempDir;

/// Returns a temporary folder, and a path in it.
pub fn scratch_folder() -> io::Result<(TempDir, PathBuf)> {
    const PREFIX: &str = "keyroll-records-";
    // A container with a read-only root has only its shared memory to write in.
    let scratch = TempDir::with_prefix(PREFIX)
        .or_else(|error| TempDir::with_prefix_in(PREFIX, "/dev/shm").or(Err(error)));
    let scratch = scratch.map_err(at("create a folder in", &std::env::temp_dir()))?;
    let copy = scratch.path().join("copy");
    Ok((scratch, copy))
}

pub fn copy_database(from: &Path, to: &Path) -> io::Result<()> {
    durable::create_dir(to)?;
    if !durable::is_listed(from)? {
        return Ok(());
    }
    for name in durable::list(from)? {
        let is_snapshot = name.to_string_lossy().starts_with("snap.");
        if name == "db" || name == "conf" || is_snapshot {
            // Not `fs::copy`, which would carry over a mode that forbids writing.
            let path = from.join(&name);
            let copy = |mut source| io::copy(&mut source, &mut fs::File::create(to.join(&name))?);
            let copied = fs::File::open(&path).and_then(copy);
            copied.map_err(|error| match error.kind() {
                kind @ io::ErrorKind::StorageFull => {
                    let advice = format!("set TMPDIR to a folder with room for a copy of {from:?}");
                    io::Error::new(kind, format!("{error}: {advice}"))
                }
                _ => at("copy", &path)(error),
            })?;
        }
    }
    Ok(())
}
