//! The routes that issue, list and revoke API tokens.

use axum::{Json, body::Body, extract::Path, http::StatusCode, response::IntoResponse};
use keyroll_proto::{
    limits::{MAX_API_TOKENS, MAX_NAME_LEN, MAX_PAGE_BYTES},
    owner_api::{
        BUNDLE_HEADER, BUNDLE_PENDING, CredentialInfo, CredentialRequest, NewApiToken, Role,
    },
    problem::Code,
};

use super::{
    auth::Caller,
    error::{Refusal, Result, bad_request},
    json,
};
use crate::{
    audit::Event,
    jobs::Jobs,
    keys::{ApiToken, Keyring},
};

pub async fn create(caller: Caller, body: Body) -> Result<impl IntoResponse> {
    let jobs = caller.jobs(Role::Admin)?;
    let request: CredentialRequest = json(body).await?;
    if request.prefix.is_some() && request.role == Role::Admin {
        return Err(bad_request(
            "an admin can issue any token, so only a read or write token can have a prefix",
        ));
    }
    check_prefix(request.prefix.as_deref())?;
    let (record, token) = ApiToken::issue(request);
    let (info, issuer) = (record.grant.info(), caller.api_token_id());
    let add = move |keyring: &mut Keyring| {
        check_issuer(keyring, issuer.as_deref())?;
        check_count(keyring.api_tokens.len(), MAX_API_TOKENS, "API tokens")?;
        keyring.api_tokens.push(record);
        Ok::<_, Refusal>(())
    };
    jobs.keyring().update(add).await?;
    caller.record(Event::TokenCreated(info.clone())).await;
    Ok((
        StatusCode::CREATED,
        bundle_header(jobs).await,
        Json(NewApiToken { token, info }),
    ))
}

pub async fn list(caller: Caller) -> Result<Json<Vec<CredentialInfo>>> {
    caller.reserve_reply(Role::Admin, MAX_PAGE_BYTES).await?;
    let keyring = caller.jobs(Role::Admin)?.keyring().get();
    let tokens = keyring.api_tokens.iter();
    Ok(Json(tokens.map(|token| token.grant.info()).collect()))
}

pub async fn revoke(caller: Caller, Path(id): Path<String>) -> Result<impl IntoResponse> {
    let jobs = caller.jobs(Role::Admin)?;
    let remove = move |keyring: &mut Keyring| {
        let position = keyring
            .api_tokens
            .iter()
            .position(|token| token.grant.id == id);
        // The id is not repeated, since a whole token is easily given in its place.
        let unknown = || {
            Refusal::new(
                Code::NotFound,
                "no API token has that id: `keyroll token list` shows them",
            )
        };
        Ok::<_, Refusal>(keyring.api_tokens.remove(position.ok_or_else(unknown)?))
    };
    let id = jobs.keyring().update(remove).await?.grant.id;
    caller.record(Event::TokenRevoked { id }).await;
    Ok((StatusCode::NO_CONTENT, bundle_header(jobs).await))
}

/// A thief could otherwise hold back a request's body until the revocation has passed.
pub(super) fn check_issuer(keyring: &Keyring, issuer: Option<&str>) -> Result<()> {
    let is_known = |id| keyring.api_tokens.iter().any(|token| token.grant.id == id);
    let revoked = || Refusal::new(Code::Unauthorized, "this API token has been revoked");
    issuer
        .is_none_or(is_known)
        .then_some(())
        .ok_or_else(revoked)
}

pub(super) fn check_count(count: usize, limit: usize, what: &str) -> Result<()> {
    if count >= limit {
        let detail = format!("there are {limit} {what}, which is the limit: revoke one first");
        return Err(Refusal::new(Code::Conflict, detail));
    }
    Ok(())
}

/// Takes a change of credentials to the host's bundle, and tells the caller whether it has arrived.
pub(super) async fn bundle_header(jobs: &Jobs) -> [(&'static str, &'static str); 1] {
    match jobs.bundle_credentials().await {
        true => [(BUNDLE_HEADER, "current")],
        false => [(BUNDLE_HEADER, BUNDLE_PENDING)],
    }
}

pub(super) fn check_prefix(prefix: Option<&str>) -> Result<()> {
    match prefix.map(str::len) {
        Some(0) => Err(bad_request(
            "an empty prefix would reach the whole store: if that is meant, leave it out",
        )),
        Some(len) if len > MAX_NAME_LEN => Err(bad_request(format!(
            "a prefix may have at most {MAX_NAME_LEN} bytes"
        ))),
        _ => Ok(()),
    }
}
