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
        let tokens = &mut keyring.api_tokens;
        // A thief could otherwise hold back this request's body until the revocation has passed.
        if issuer.is_some_and(|issuer| tokens.iter().all(|token| token.grant.id != issuer)) {
            return Err(Refusal::new(
                Code::Unauthorized,
                "this API token has been revoked",
            ));
        }
        if tokens.len() >= MAX_API_TOKENS {
            return Err(Refusal::new(
                Code::Conflict,
                format!(
                    "there are {MAX_API_TOKENS} API tokens, which is the limit: revoke one first"
                ),
            ));
        }
        tokens.push(record);
        Ok(())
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
    Ok(Json(
        caller
            .jobs(Role::Admin)?
            .keyring()
            .get()
            .api_tokens
            .iter()
            .map(|token| token.grant.info())
            .collect(),
    ))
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
