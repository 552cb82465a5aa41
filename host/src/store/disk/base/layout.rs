//! The folders of a host's directory.

use std::{
    collections::BTreeSet,
    io,
    path::{Path, PathBuf},
};

use keyroll_runtime::durable;

pub const EPOCHS: &str = "epochs";
pub const QUARANTINE: &str = "quarantine";

pub fn epoch_folder(dir: &Path, epoch: u64) -> PathBuf {
    dir.join(EPOCHS).join(epoch.to_string())
}

/// The epochs that have a folder in the host's directory.
pub fn list_epochs(dir: &Path) -> io::Result<BTreeSet<u64>> {
    let number = |name: &str| (name.parse().ok()).filter(|it: &u64| it.to_string() == name);
    let names = durable::list(&dir.join(EPOCHS))?;
    Ok((names.iter().filter_map(|name| number(name.to_str()?))).collect())
}
