//! Keeps the credentials in the host's bundle up to date, so that a recovery revives no revoked one.

use std::time::Duration;

use keyroll_proto::problem::Code;
use keyroll_runtime::crash;
use tokio::time::{sleep, timeout};

use super::{
    context::Jobs,
    error::{JobError, Result},
};
use crate::failure::Failure;

/// How long the answer to a change of credentials waits for the bundle.
const WAIT_FOR_BUNDLE: Duration = Duration::from_secs(10);
const BUSY_PAUSE: Duration = Duration::from_millis(100);
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// Time between looks for a host that has gone back to an earlier bundle.
const RECHECK_PAUSE: Duration = Duration::from_secs(60);

/// Returns whether the host's bundle has the present credentials, after a short wait at most. If it
/// has not, [`keep_bundled`] goes on trying.
pub async fn bundle_promptly(jobs: &Jobs) -> bool {
    let attempts = async {
        // A rotation passes the step that is in the way in a moment.
        while bundle(jobs)
            .await
            .is_err_and(|error| error.code() == Code::Busy)
        {
            sleep(BUSY_PAUSE).await;
        }
    };
    timeout(WAIT_FOR_BUNDLE, attempts).await.ok();
    jobs.keyring.get().is_bundled(None)
}

/// It never returns.
pub async fn keep_bundled(jobs: &Jobs) {
    let (mut keyring, mut has_warned) = (jobs.keyring.subscribe(), false);
    loop {
        let changed = async { keyring.wait_for(|it| !it.is_bundled(None)).await.is_ok() };
        timeout(RECHECK_PAUSE, changed).await.ok();
        match bundle(jobs).await {
            Ok(()) => has_warned = false,
            Err(error) => {
                if !has_warned && !jobs.keyring.get().is_bundled(None) {
                    tracing::warn!(
                        "a change of credentials has not reached the host's bundle yet: {error}"
                    );
                    has_warned = true;
                }
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}

/// Gives the host a bundle with the present credentials, unless it is known to have one.
pub(super) async fn bundle(jobs: &Jobs) -> Result<()> {
    let link = jobs.blocks.link();
    let is_bundled = |revision| jobs.keyring.get().is_bundled(Some(revision));
    // A host that is away is found out here, and holds up nobody who waits for the lock.
    if is_bundled(link.probe().await?.bundle_revision) {
        return Ok(());
    }
    let _guard = jobs.keyring.lock_key_changes().await;
    let host = link.ensure_keys_may_change().await?;
    if is_bundled(host.bundle_revision) {
        return Ok(());
    }
    let keyring = jobs.keyring.get();
    // The host has yet to get the new key, or has dropped the old one, which must not come back.
    let is_between_steps = keyring.pending.is_some()
        && (host.rotation.is_none() || host.key != keyring.keys.newest().name);
    if is_between_steps {
        return Err(JobError::refused(
            Code::Busy,
            "a rotation is beginning or ending",
        ));
    }
    jobs.blocks.collector().settle_with_new_number().await?;
    let host = link.ensure_keys_may_change().await?;
    let sealed = link.next_bundle(&keyring, &host)?;
    let bundled = keyring.bundled_in(host.bundle_revision + 1);
    drop(keyring);
    jobs.host().set_bundle(host.guard(), sealed).await?;
    crash::point("credentials.bundle-stored");
    let recorded = jobs.keyring.edit(move |it| it.bundled = Some(bundled));
    Ok(recorded.await?)
}
