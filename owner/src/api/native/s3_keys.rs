//! The routes that issue, list and revoke the S3 API's access keys.

use axum::{
    Json,
    body::Body,
    extract::Path,
    http::{Method, StatusCode},
    response::IntoResponse,
};
use keyroll_proto::{
    limits::{MAX_PAGE_BYTES, MAX_S3_KEYS},
    owner_api::{BUNDLE_HEADER, Role},
    problem::Code,
    s3_keys::{NewS3Key, S3_KEYS, S3KeyInfo, S3KeyRequest},
};

use super::{
    auth::Caller,
    error::{Refusal, Result},
    json,
    openapi::{Access, Operation, Schemas},
    tokens::{bundle_header, check_count, check_issuer, check_prefix},
};
use crate::{
    audit::Event,
    keys::{Keyring, S3Key},
};

pub fn operations(schemas: &mut Schemas) -> [Operation; 3] {
    const ADMIN: Access = Access::ApiToken(Role::Admin);
    let (one, text) = (
        format!("{S3_KEYS}/{{id}}"),
        serde_json::json!({ "type": "string" }),
    );
    [
        Operation::new("create_s3_key", Method::POST, S3_KEYS, ADMIN, create)
            .summary("Make an access key for the S3 API")
            .json_body(schemas.received::<S3KeyRequest>(), true)
            .json(201, "The key, this once.", schemas.sent::<NewS3Key>())
            .headers(&[201], &[BUNDLE_HEADER])
            .problems(&[409, 507]),
        Operation::new("list_s3_keys", Method::GET, S3_KEYS, ADMIN, list)
            .summary("List the S3 keys")
            .json(200, "Oldest first.", schemas.sent::<Vec<S3KeyInfo>>()),
        Operation::new("revoke_s3_key", Method::DELETE, one, ADMIN, revoke)
            .summary("Revoke an S3 key")
            .parameter("path", "id", text, "The access key id.")
            .empty(204, "It is revoked.")
            .headers(&[204], &[BUNDLE_HEADER])
            .problems(&[404, 507]),
    ]
}

async fn create(caller: Caller, body: Body) -> Result<impl IntoResponse> {
    let jobs = caller.jobs(Role::Admin)?;
    let request: S3KeyRequest = json(body).await?;
    check_prefix(request.prefix.as_deref())?;
    let key = S3Key::issue(request.into());
    let (secret_access_key, info, issuer) = (key.secret(), key.grant.info(), caller.api_token_id());
    let add = move |keyring: &mut Keyring| {
        check_issuer(keyring, issuer.as_deref())?;
        check_count(keyring.s3_keys.len(), MAX_S3_KEYS, "S3 keys")?;
        keyring.s3_keys.push(key);
        Ok::<_, Refusal>(())
    };
    jobs.keyring().update(add).await?;
    caller.record(Event::S3KeyCreated(info.clone())).await;
    let new = NewS3Key {
        secret_access_key,
        info: info.into(),
    };
    Ok((StatusCode::CREATED, bundle_header(jobs).await, Json(new)))
}

async fn list(caller: Caller) -> Result<Json<Vec<S3KeyInfo>>> {
    caller.reserve_reply(Role::Admin, MAX_PAGE_BYTES).await?;
    let keyring = caller.jobs(Role::Admin)?.keyring().get();
    let keys = keyring.s3_keys.iter();
    Ok(Json(keys.map(|key| key.grant.info().into()).collect()))
}

async fn revoke(caller: Caller, Path(id): Path<String>) -> Result<impl IntoResponse> {
    let jobs = caller.jobs(Role::Admin)?;
    let remove = move |keyring: &mut Keyring| {
        let position = keyring.s3_keys.iter().position(|key| key.grant.id == id);
        // The id is not repeated, since the secret is easily given in its place.
        let unknown = || {
            Refusal::new(
                Code::NotFound,
                "no S3 key has that id: `keyroll s3-key list` shows them",
            )
        };
        Ok::<_, Refusal>(keyring.s3_keys.remove(position.ok_or_else(unknown)?))
    };
    let id = jobs.keyring().update(remove).await?.grant.id;
    caller.record(Event::S3KeyRevoked { id }).await;
    Ok((StatusCode::NO_CONTENT, bundle_header(jobs).await))
}
