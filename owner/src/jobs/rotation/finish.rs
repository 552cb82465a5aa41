//! Step 6: the host drops the token and the old key's bundle, and last the owner drops the old key.

use keyroll_proto::{host_api::Finish, owner_api::RotationStep};
use keyroll_runtime::crash;

use super::{Rotator, check::RotationVerified};
use crate::{
    clock::Timestamp,
    jobs::error::Result,
    keys::{KeyChangeGuard, Keyring, OldKey, PastRotation},
};

pub async fn finish(
    rotator: &Rotator,
    _guard: &KeyChangeGuard<'_>,
    verified: RotationVerified,
    refreshed: u64,
) -> Result<()> {
    let keyring = rotator.keyring.get();
    let Some(pending) = &keyring.pending else {
        return Ok(());
    };
    let (needed, damaged_objects) = (
        rotator.blocks.needed_keys()?,
        rotator.objects.count_damaged()?,
    );
    if keyring.queued.is_none() {
        rotator.control.forget_verdicts();
    }
    if keyring.queued.is_none() && !needed.keys.is_empty() {
        rotator.blocks.give_up_damaged(false).await?;
    }
    // The host must not be left with a head whose root is gone.
    rotator.blocks.settle_with_new_number().await?;
    let past = PastRotation {
        epoch: keyring.newest_epoch(),
        requested_by: pending.plan.requested_by.clone(),
        started: pending.started,
        finished: Timestamp::now(),
        token_bytes: keyring.keys.token()?.expose().len() as u64,
        blocks: verified.blocks,
        bytes: verified.bytes,
        blocks_opened: verified.opened,
        verified_all: verified.all,
        refreshed_objects: refreshed,
        damaged_objects,
        old_key: match needed.keys.contains(&keyring.epoch()) {
            true => OldKey::Retained,
            false => OldKey::Destroyed,
        },
    };

    let mut concluded = Keyring::clone(&keyring);
    concluded.conclude(past.clone(), &needed);
    let host = rotator.blocks.link().ensure_current_owner().await?;
    rotator
        .host()
        .finish(
            host.guard(),
            &Finish {
                key: concluded.keys.newest().name,
                bundle: rotator.blocks.link().next_bundle(&concluded, &host)?,
            },
        )
        .await?;
    crash::point("rotate.host-finished");

    tracing::info!(
        epoch = past.epoch,
        blocks = past.blocks,
        damaged_objects,
        old_key_retained = past.old_key == OldKey::Retained,
        "the rotation ends"
    );
    // With the very record that the bundle has, so that a recovery finds the same history.
    rotator
        .keyring
        .edit(move |keyring| keyring.conclude(past, &needed))
        .await?;
    crash::point("rotate.finished");
    rotator
        .host()
        .use_identities(&rotator.keyring.get().identities())?;
    rotator.control.enter(RotationStep::Begin);
    rotator.blocks.wake_janitor();
    Ok(())
}
