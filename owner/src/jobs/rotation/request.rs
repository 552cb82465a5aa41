//! Takes an admin's request for a rotation: checks it, then joins the one under way or queues one.

use keyroll_proto::{
    limits::{LIFETIME_FAILURE_CEILING, MAX_LIFETIME_FAILURES, MAX_RETAINED_KEYS},
    owner_api::{RotationRequest, RotationTicket},
    problem::Code,
    tls::ApiCertificate,
};
use keyroll_runtime::crash;

use super::Rotator;
use crate::{
    jobs::error::{JobError, Result},
    keys::{KeyError, Keyring, Kit, KitPublic, Passphrase, RotationPlan},
};

pub async fn request(
    rotator: &Rotator,
    request: RotationRequest,
    requested_by: String,
) -> Result<RotationTicket> {
    let passphrase = request
        .compromised
        .as_ref()
        .map(|text| Passphrase::new(text.expose()))
        .transpose()?;
    let new_kit = request
        .new_kit
        .as_ref()
        .map(|text| parse_kit(rotator, text.expose()))
        .transpose()?;
    let compromised = passphrase.is_some();
    // The keys of a rotation under way were in the stolen keyring, or in a bundle for the old kit.
    let fresh = compromised || new_kit.is_some();

    let amends = request.verify_all || request.discard_damaged || request.rewrite_set_1;
    if let Some(ceiling) = request.allow_failures {
        rotator
            .blocks
            .allow_failures(checked_ceiling(ceiling)?)
            .await?;
    }
    let start = |epoch| {
        if request.set_aside_unreadable {
            rotator.control.allow_set_aside(epoch);
        }
        rotator.blocks.budget().grant_overdraft();
        rotator.control.ask();
        RotationTicket { epoch }
    };

    // Merely joining changes no key, so it need not wait for a step that is slow at the host.
    let keyring = rotator.keyring.get();
    if keyring.is_rotation_due() && !(fresh || amends) {
        return Ok(start(keyring.last_due_epoch()));
    }
    drop(keyring);

    let _guard = rotator.keyring.lock_key_changes().await;
    let keyring = rotator.keyring.get();
    if new_kit.is_some()
        && keyring
            .queued
            .iter()
            .chain(keyring.pending.iter().map(|pending| &pending.plan))
            .any(|plan| plan.new_kit.is_some())
    {
        return Err(JobError::refused(
            Code::Conflict,
            "another new kit is being installed: let `keyroll rotate` finish that first",
        ));
    }
    // After a theft the revocations cannot wait for the host, whose disk a thief may have filled.
    if !compromised && (fresh || !keyring.is_rotation_due()) {
        check_can_start(rotator, &keyring, request.discard_damaged).await?;
    }
    let plan = RotationPlan {
        requested_by,
        verify_all: request.verify_all,
        new_kit,
        rewrite_set_1: request.rewrite_set_1,
    };
    // Before the order, so that the rotation finds it however soon it starts.
    let consent = match request.discard_damaged {
        true => rotator.blocks.give_up_damaged(true).await,
        false => Ok(()),
    };
    let change = move |keyring: &mut Keyring| {
        if compromised {
            keyring.api_tokens.clear();
            keyring.s3_keys.clear();
            keyring.api_certificate =
                ApiCertificate::generate(keyring.api_certificate.extra_names())?;
        }
        match (&mut keyring.queued, &mut keyring.pending) {
            (Some(queued), _) => queued.join(plan),
            (None, Some(pending)) if !fresh => pending.plan.join(plan),
            (queued, _) => *queued = Some(plan),
        }
        Ok::<_, KeyError>(keyring.last_due_epoch())
    };
    let epoch = rotator
        .keyring
        .update_and_reseal(passphrase, change)
        .await?;
    crash::point("rotate.queued");
    if amends {
        rotator.control.amend();
    }
    let ticket = start(epoch);
    Ok(consent.map(|()| ticket)?)
}

fn checked_ceiling(ceiling: u64) -> Result<u32> {
    let (least, most) = (LIFETIME_FAILURE_CEILING, MAX_LIFETIME_FAILURES);
    let detail = format!("allow_failures must be from {least} to {most}");
    match u32::try_from(ceiling) {
        Ok(ceiling) if (least..=most).contains(&ceiling) => Ok(ceiling),
        _ => Err(JobError::refused(Code::BadRequest, detail)),
    }
}

/// Queues the rotation to `epoch`, and returns false if someone else has asked for it meanwhile.
///
/// No admin has looked at the host, so it grants no overdraft and leaves a spent key alone.
pub async fn request_unattended(rotator: &Rotator, epoch: u64, requested_by: &str) -> Result<bool> {
    let _guard = rotator.keyring.lock_key_changes().await;
    let keyring = rotator.keyring.get();
    if keyring.last_due_epoch() >= epoch {
        return Ok(false);
    }
    rotator
        .blocks
        .budget()
        .ensure_unspent(keyring.keys.newest().name)?;
    check_can_start(rotator, &keyring, false).await?;
    let plan = RotationPlan::by(requested_by);
    rotator
        .keyring
        .edit(|keyring| keyring.queued = Some(plan))
        .await?;
    rotator.control.ask();
    Ok(true)
}

fn parse_kit(rotator: &Rotator, text: &str) -> Result<KitPublic> {
    let kit = Kit::parse(text).map_err(|error| JobError::refused(Code::BadRequest, error))?;
    match kit.store() == rotator.keyring.get().keys.spec().id {
        true => Ok(kit.public()),
        false => Err(JobError::refused(
            Code::BadRequest,
            "the new kit belongs to another store",
        )),
    }
}

async fn check_can_start(
    rotator: &Rotator,
    keyring: &Keyring,
    discard_damaged: bool,
) -> Result<()> {
    rotator.blocks.budget().ensure_below_ceiling()?;
    let host = rotator.blocks.link().ensure_keys_may_change().await?;
    let needed = host.sweep_needs_bytes;
    if let Some(free) = host
        .free_bytes
        .filter(|&free| free < needed && host.rotation.is_none())
    {
        let detail = format!(
            "the host's disk is too full to rotate: the sweep needs {needed} bytes, and {free} are free beyond the host's reserve. Delete objects or make room on that disk"
        );
        return Err(JobError::refused(Code::DiskFull, detail));
    }
    if keyring.keys.retained_count() >= MAX_RETAINED_KEYS && !discard_damaged {
        let detail = format!(
            "{MAX_RETAINED_KEYS} old keys are retained for damaged objects, which is the limit: repair those, store them again, remove them, or pass --discard-damaged"
        );
        return Err(JobError::refused(Code::Conflict, detail));
    }
    Ok(())
}
