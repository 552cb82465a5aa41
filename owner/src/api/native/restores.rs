//! The routes that store objects from a backup, with all that describes them.

use axum::{
    Json,
    body::Body,
    http::{Method, Uri},
};
use keyroll_proto::{
    batch::{self, Results},
    owner_api::{ObjectInfo, Role},
    restore::{RESTORES, RestoreHead},
};
use serde_json::json;

use super::{
    auth::Caller,
    batches,
    error::{Result, bad_request},
    openapi::{Access, Operation, Schemas, frames},
    query,
    repairs::{record, results, split_body},
};
use crate::{audit::Event, jobs::restore};

pub fn operations(schemas: &mut Schemas) -> [Operation; 2] {
    const ADMIN: Access = Access::ApiToken(Role::Admin);
    let head = schemas.received::<RestoreHead>();
    let upload = json!({ "type": "string", "format": "binary", "x-head-schema": head });
    let head_len = "Bytes of JSON, a `RestoreHead`, that come before the object's own.";
    [
        Operation::new("restore_object", Method::PUT, RESTORES, ADMIN, one)
            .summary("Store an object from a backup, with its headers, tags, digests and parts")
            .required(
                "query",
                "head_len",
                json!({ "type": "integer", "minimum": 1 }),
                head_len,
            )
            .body("application/octet-stream", upload, true)
            .json(200, "It is stored.", schemas.sent::<ObjectInfo>())
            .problems(&[409, 412, 502, 507]),
        Operation::new("restore_batch", Method::POST, RESTORES, ADMIN, many)
            .summary("Store many small objects from a backup")
            .body(batch::CONTENT_TYPE, frames(head), false)
            .json(200, "A result for each object.", schemas.sent::<Results>()),
    ]
}

async fn one(caller: Caller, uri: Uri, body: Body) -> Result<Json<ObjectInfo>> {
    let objects = caller.jobs(Role::Admin)?.objects();
    let head_len = query::value(&uri, "head_len", "a number of bytes")?;
    let (head, source) = split_body(&caller, body, head_len.unwrap_or(0)).await?;
    let head =
        head.ok_or_else(|| bad_request("give the length of the object's head as head_len"))?;
    let outcome =
        restore::restore(objects, head, source, caller.while_in_force(|_| Ok(()))).await?;
    record(&caller, vec![&outcome], restored).await;
    Ok(Json(
        outcome.current.expect("a put leaves an object").into(),
    ))
}

async fn many(caller: Caller, body: Body) -> Result<Json<Results>> {
    let body = batches::receive(&caller, Role::Admin, body).await?;
    let (objects, contents) = (
        caller.jobs(Role::Admin)?.objects(),
        batch::decode_restore(body)?,
    );
    let outcomes = restore::restore_all(objects, contents, caller.while_in_force(|_| Ok(()))).await;
    record(&caller, outcomes.iter().flatten().collect(), restored).await;
    Ok(results(outcomes))
}

fn restored(objects: u64, bytes: u64) -> Event {
    Event::Restored { objects, bytes }
}
