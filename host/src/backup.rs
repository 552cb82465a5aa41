//! A consistent copy of a host, which can itself be served.

use std::path::Path;

use keyroll_runtime::{crash, durable};
use serde::Serialize;
use zeroize::Zeroizing;

use crate::{
    Error, Faults,
    directory::{self, IDENTITY_FILE, MAX_IDENTITY_LEN},
    local::{self, Reply, Request},
    store::disk::Replica,
    sync::blocking,
};

#[derive(Clone, Debug, Default, Serialize)]
pub struct BackupReport {
    pub epoch: u64,
    /// What the copy holds. Damaged blocks are copied as they are.
    pub blocks: u64,
    pub bytes: u64,
    pub faults: Faults,
}

/// Copies the host in `dir`, running or stopped, to `target`, which must be absent or empty.
pub async fn backup(dir: &Path, target: &Path) -> Result<BackupReport, Error> {
    let (dir, target) = (dir.to_owned(), target.to_owned());
    blocking(move || {
        directory::require_store(&dir)?;
        if directory::lies_within(&target, &dir)? {
            return Err(Error::TargetInside { target });
        }
        directory::fill_empty(&target, || copy(&dir, &target))
    })
    .await
}

fn copy(dir: &Path, target: &Path) -> Result<BackupReport, Error> {
    // Without an identity the data is worth copying all the same, and the copy can be enrolled.
    let identity = dir.join(IDENTITY_FILE);
    if durable::is_listed(&identity)? {
        let identity = Zeroizing::new(durable::read(&identity, MAX_IDENTITY_LEN)?);
        durable::create_new(&target.join(IDENTITY_FILE), &identity)?;
    }
    let mut report = BackupReport::default();
    let mut replica = None;
    local::ask(dir, Request::Backup, &mut |reply| {
        match (reply, &mut replica) {
            (Reply::Origin(origin), None) => replica = Some(Replica::start(target, origin)?),
            (Reply::Entry(entry), Some(replica)) => {
                if let Some(body) = &entry.body {
                    report.blocks += 1;
                    report.bytes += body.len() as u64;
                }
                if let Some(fault) = &entry.fault {
                    report.faults.note(entry.name, fault);
                }
                replica.add(entry)?;
            }
            (Reply::Doubts(doubts), Some(_)) => report.faults.problems.extend(doubts),
            _ => return Err(local::unexpected_reply()),
        }
        Ok(())
    })?;
    crash::point("host.backup.copied");
    let state = replica.ok_or_else(local::unexpected_reply)?.finish()?;
    if state.rotation.is_some() {
        tracing::warn!(
            "a rotation is under way, so this backup holds its token and blocks under the old \
             key: replace it once the rotation has finished"
        );
    }
    report.epoch = state.key.epoch;
    Ok(report)
}
