//! Tells admins, and the audit log, how rotations stand and how they have ended.

use std::{sync::Arc, time::Duration};

use keyroll_proto::{
    limits::MAX_DAMAGED_IN_REPORT,
    owner_api::{DamagedObject, RotationProgress, RotationReport},
    problem::Code,
};

use super::Rotator;
use crate::{
    audit::{AuditLog, Event, Origin},
    jobs::error::{JobError, Result},
    keys::{OldKey, PastRotation},
    objects::Objects,
};

/// The rotation under way, if there is one.
pub fn progress(rotator: &Rotator) -> Option<RotationProgress> {
    let keyring = rotator.keyring.get();
    let epoch = keyring.epoch() + 1;
    keyring.is_rotation_due().then(|| RotationProgress {
        epoch,
        ..rotator.control.progress()
    })
}

/// The first of the objects that cannot be read whole.
pub fn damaged_objects(objects: &Objects) -> Result<Vec<DamagedObject>> {
    let (damaged, _) = objects.damaged(None, MAX_DAMAGED_IN_REPORT)?;
    let first = damaged.into_iter().take(MAX_DAMAGED_IN_REPORT);
    Ok(first.map(Into::into).collect())
}

/// How the rotation to `epoch` stands once it has ended, or after `wait`.
pub async fn report(rotator: &Rotator, epoch: u64, wait: Duration) -> Result<RotationReport> {
    let mut changes = rotator.control.subscribe();
    let ended = async {
        while rotator.keyring.get().epoch() < epoch
            && progress(rotator).is_some_and(|progress| progress.failed.is_none())
        {
            changes.changed().await.ok();
        }
    };
    tokio::time::timeout(wait, ended).await.ok();
    // In this order, so that a rotation which ends in between is found in the history.
    let (progress, keyring) = (progress(rotator), rotator.keyring.get());
    if let Some(past) = keyring.history.iter().rfind(|past| past.epoch == epoch) {
        // Like any other act, a rotation is in the audit log before it is acknowledged.
        let mut audited = rotator.control.audited.subscribe();
        audited.wait_for(|last| *last >= epoch).await.ok();
        return Ok(RotationReport::Finished {
            record: past.record(),
            damaged: damaged_objects(&rotator.objects)?,
            discarded: rotator.control.discarded_in(epoch),
        });
    }
    match progress.filter(|_| (keyring.epoch() + 1..=keyring.last_due_epoch()).contains(&epoch)) {
        Some(RotationProgress {
            failed: Some(problem),
            ..
        }) => Ok(RotationReport::Failed { problem }),
        Some(progress) => Ok(RotationReport::Running { progress }),
        None => Err(JobError::refused(
            Code::NotFound,
            format!("no rotation to epoch {epoch} is under way or in the history"),
        )),
    }
}

/// What the audit log must say of a history that was `before`, and is `now`.
pub fn events_between(before: &[PastRotation], now: &[PastRotation]) -> Vec<Event> {
    let mut events = Vec::new();
    for past in now {
        let earlier = before.binary_search_by_key(&past.epoch, |it| it.epoch);
        let earlier = earlier.ok().map(|index| before[index].old_key);
        if earlier.is_none() {
            events.push(Event::RotationFinished(past.record()));
        }
        if matches!(past.old_key, OldKey::DestroyedLater(_)) && earlier != Some(past.old_key) {
            let epoch = past.epoch.saturating_sub(1);
            events.push(Event::RetainedKeyDestroyed { epoch });
        }
    }
    events
}

/// Records each rotation that ends or fails, and each retained key that goes, beyond what
/// `recorded` has. It never returns.
pub async fn keep_audit(rotator: &Rotator, audit: &Arc<AuditLog>, mut recorded: Vec<PastRotation>) {
    let (mut progress, mut keyrings) = (rotator.control.subscribe(), rotator.keyring.subscribe());
    let mut had_failed = false;
    keyrings.mark_changed();
    loop {
        let mut events = Vec::new();
        tokio::select! {
            biased;
            _ = keyrings.changed() => {
                let history = keyrings.borrow_and_update().history.clone();
                events = events_between(&recorded, &history);
                recorded = history;
            }
            _ = progress.changed() => {}
        }
        let failure = progress
            .borrow_and_update()
            .failed
            .as_ref()
            .map(|it| it.code);
        if let Some(code) = failure.filter(|_| !had_failed) {
            let epoch = rotator.keyring.get().epoch() + 1;
            events.push(Event::RotationFailed { epoch, code });
        }
        had_failed = failure.is_some();
        for event in events {
            audit.record(Origin::owner(), event).await;
        }
        let last = recorded.last().map_or(0, |past| past.epoch);
        rotator.control.audited.send_replace(last);
    }
}
