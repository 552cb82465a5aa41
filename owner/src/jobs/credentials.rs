//! Keeps the credentials in the host's bundle up to date, so that a recovery revives no revoked one.

use std::{sync::Arc, time::Duration};

use keyroll_proto::problem::Code;
use keyroll_runtime::crash;
use tokio::time::{sleep, timeout};

use super::error::{JobError, Result};
use crate::{blocks::Blocks, failure::Failure, keys::SharedKeyring};

/// How long the answer to a change of credentials waits for the bundle.
const WAIT_FOR_BUNDLE: Duration = Duration::from_secs(10);
const BUSY_PAUSE: Duration = Duration::from_millis(100);
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// Time between looks for a host that has gone back to an earlier bundle.
const RECHECK_PAUSE: Duration = Duration::from_secs(60);

/// Returns whether the host's bundle has the present credentials, after a short wait at most. If it
/// has not, [`keep_bundled`] goes on trying.
pub async fn bundle_promptly(shared: &Arc<SharedKeyring>, blocks: &Blocks) -> bool {
    let attempts = async {
        // A rotation passes the step that is in the way in a moment.
        while bundle(shared, blocks)
            .await
            .is_err_and(|error| error.code() == Code::Busy)
        {
            sleep(BUSY_PAUSE).await;
        }
    };
    timeout(WAIT_FOR_BUNDLE, attempts).await.ok();
    shared.get().is_bundled(None)
}

/// It never returns.
pub async fn keep_bundled(shared: &Arc<SharedKeyring>, blocks: &Blocks) {
    let (mut keyring, mut has_warned) = (shared.subscribe(), false);
    loop {
        let changed = async { keyring.wait_for(|it| !it.is_bundled(None)).await.is_ok() };
        timeout(RECHECK_PAUSE, changed).await.ok();
        match bundle(shared, blocks).await {
            Ok(()) => has_warned = false,
            Err(error) => {
                if !has_warned && !shared.get().is_bundled(None) {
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
pub(super) async fn bundle(shared: &Arc<SharedKeyring>, blocks: &Blocks) -> Result<()> {
    let link = blocks.link();
    let is_bundled = |revision| shared.get().is_bundled(Some(revision));
    // A host that is away is found out here, and holds up nobody who waits for the lock.
    if is_bundled(link.probe().await?.bundle_revision) {
        return Ok(());
    }
    let _guard = shared.lock_key_changes().await;
    let host = link.ensure_keys_may_change().await?;
    if is_bundled(host.bundle_revision) {
        return Ok(());
    }
    let keyring = shared.get();
    // The host has yet to get the new key, or has dropped the old one, which must not come back.
    let is_between_steps = keyring.pending.is_some()
        && (host.rotation.is_none() || host.key != keyring.keys.newest().name);
    if is_between_steps {
        return Err(JobError::refused(
            Code::Busy,
            "a rotation is beginning or ending",
        ));
    }
    blocks.settle_with_new_number().await?;
    let host = link.ensure_keys_may_change().await?;
    let sealed = link.next_bundle(&keyring, &host)?;
    let bundled = keyring.bundled_in(host.bundle_revision + 1);
    drop(keyring);
    blocks
        .link()
        .host()
        .set_bundle(host.guard(), sealed)
        .await?;
    crash::point("credentials.bundle-stored");
    let recorded = shared.edit(move |it| it.bundled = Some(bundled));
    Ok(recorded.await?)
}
