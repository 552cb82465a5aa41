//! The routes that look after keys: rotations, the passphrase and the kit.

use std::time::Duration;

use axum::{
    Json,
    body::Body,
    extract::Path,
    http::{StatusCode, Uri, header::LOCATION},
    response::IntoResponse,
};
use keyroll_proto::{
    limits::{MAX_LONG_POLL, MAX_PAGE_BYTES},
    owner_api::{
        KitDraft, PassphraseChange, ROTATIONS, Role, RotationRecord, RotationReport,
        RotationRequest, RotationTicket,
    },
    problem::Code,
};

use super::{
    auth::Caller,
    error::{Refusal, Result},
    json, query,
    tokens::bundle_header,
};
use crate::{
    audit::{Event, RotationOptions},
    directory,
    failure::Stopping,
    jobs::rotation,
    keys::{KeyError, Kit, Passphrase, PastRotation},
};

pub async fn start_rotation(caller: Caller, body: Body) -> Result<impl IntoResponse> {
    let api = caller.api(Role::Admin)?;
    let request: RotationRequest = json(body).await?;
    caller.check_in_force()?;
    let compromised = request.compromised.is_some();
    if compromised || request.new_kit.is_some() {
        caller.local_jobs()?;
    }
    let options = RotationOptions {
        verify_all: request.verify_all,
        discard_damaged: request.discard_damaged,
        compromised,
        new_kit: request.new_kit.is_some(),
        set_aside_unreadable: request.set_aside_unreadable,
        rewrite_set_1: request.rewrite_set_1,
        allow_failures: request.allow_failures,
    };
    let ticket = rotation::request(api.jobs.rotator(), request, caller.label()).await;
    if let Ok(RotationTicket { epoch }) = ticket {
        caller
            .record(Event::RotationRequested { epoch, options })
            .await;
    }
    if compromised {
        let certificate = &api.jobs.keyring().get().api_certificate;
        api.certificate
            .regenerated(certificate)
            .map_err(|error| Refusal::new(Code::Internal, error))?;
        directory::publish_certificate(&api.dir, certificate)?;
    }
    let ticket = ticket?;
    let bundle = match compromised {
        true => Some(bundle_header(&api.jobs).await),
        false => None,
    };
    Ok((
        StatusCode::ACCEPTED,
        [(LOCATION, format!("{ROTATIONS}/{}", ticket.epoch))],
        bundle,
        Json(ticket),
    ))
}

pub async fn follow_rotation(
    caller: Caller,
    Path(epoch): Path<u64>,
    uri: Uri,
) -> Result<Json<RotationReport>> {
    let api = caller.api(Role::Admin)?;
    let wait = Duration::from_millis(
        query::value(&uri, "wait_ms", "a number of milliseconds")?.unwrap_or(0),
    );
    let report = rotation::report(api.jobs.rotator(), epoch, wait.min(MAX_LONG_POLL));
    let report = api.stop.run_until_cancelled(report).await;
    Ok(Json(report.ok_or(Stopping)??))
}

pub async fn history(caller: Caller) -> Result<Json<Vec<RotationRecord>>> {
    caller.reserve_reply(Role::Admin, MAX_PAGE_BYTES).await?;
    let history = &caller.jobs(Role::Admin)?.keyring().get().history;
    Ok(Json(history.iter().map(PastRotation::record).collect()))
}

pub async fn change_passphrase(caller: Caller, body: Body) -> Result<StatusCode> {
    let jobs = caller.local_jobs()?;
    let change: PassphraseChange = json(body).await?;
    let (current, new) = (
        Passphrase::new(change.current.expose())?,
        Passphrase::new(change.new.expose())?,
    );
    let _guard = jobs.keyring().lock_key_changes().await;
    if !jobs.keyring().opens_with(current).await? {
        return Err(KeyError::WrongPassphrase.into());
    }
    jobs.keyring()
        .update_and_reseal(Some(new), |_| Ok::<_, KeyError>(()))
        .await?;
    caller.record(Event::PassphraseChanged).await;
    Ok(StatusCode::NO_CONTENT)
}

/// The old kit's authority is revoked with it, so the new kit names the hosts in use by their keys.
pub async fn draft_kit(caller: Caller) -> Result<Json<KitDraft>> {
    let jobs = caller.local_jobs()?;
    let hosts = jobs.greet_host().await?;
    caller.record(Event::KitDrafted).await;
    Ok(Json(KitDraft {
        kit: Kit::generate(jobs.keyring().get().keys.spec().id, hosts).to_text(),
    }))
}
