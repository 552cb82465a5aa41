//! The routes that list damaged objects, and mend them with bytes from a backup.

use axum::{Json, body::Body, http::Uri};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use hex::FromHex;
use keyroll_proto::{
    batch::{self, ObjectResult, Results},
    limits::MAX_PAGE_BYTES,
    owner_api::{ObjectInfo, Role},
    repair::{DamagePage, MAX_PARTS_LEN, RepairHead},
};
use keyroll_runtime::http::next_chunk;
use serde::de::DeserializeOwned;

use super::{
    auth::Caller,
    batches,
    error::{Refusal, Result, bad_request},
    query,
};
use crate::{
    audit::Event,
    failure::Failure,
    jobs::repair::{self, Holder},
    objects::{ObjectError, Outcome},
};

pub async fn list(caller: Caller, uri: Uri) -> Result<Json<DamagePage>> {
    caller.reserve_reply(Role::Admin, MAX_PAGE_BYTES).await?;
    let jobs = caller.jobs(Role::Admin)?;
    let after = query::text(&uri, "after")?.map(|after| FromHex::from_hex(after).map(Holder));
    let after = (after.transpose())
        .map_err(|_| bad_request("the parameter after must be the `next` of a page"))?;
    Ok(Json(repair::damaged(
        jobs.objects(),
        jobs.keyring().get().keys.spec().id,
        after,
    )?))
}

pub async fn one(caller: Caller, uri: Uri, body: Body) -> Result<Json<ObjectInfo>> {
    let jobs = caller.jobs(Role::Admin)?;
    let etag = query::text(&uri, "etag")?;
    let head = RepairHead {
        name: query::object_name(&uri)?,
        etag: etag.ok_or_else(|| bad_request("give the damaged version's ETag as etag"))?,
    };
    let parts_len = query::value(&uri, "parts_len", "a number of bytes")?;
    let (parts, source) = split_body(&caller, body, parts_len.unwrap_or(0)).await?;
    let parts = parts.unwrap_or_default();
    let allowed = caller.while_in_force(|_| Ok(()));
    let outcome = repair::repair(jobs.objects(), head, parts, source, allowed).await?;
    record(&caller, vec![&outcome], repaired).await;
    Ok(Json(
        outcome.current.expect("a repair leaves an object").into(),
    ))
}

/// Reads the `len` bytes of JSON that start a body, if there are any, and streams the rest.
pub(super) async fn split_body<T: DeserializeOwned>(
    caller: &Caller,
    mut body: Body,
    len: usize,
) -> Result<(Option<T>, impl Stream<Item = Result<Bytes>>)> {
    if len > MAX_PARTS_LEN {
        return Err(bad_request(format!(
            "the JSON that starts the body may have at most {MAX_PARTS_LEN} bytes"
        )));
    }
    caller.reserve_body(Role::Admin, len).await?;
    let mut start = Vec::new();
    while start.len() < len {
        let chunk = next_chunk(&mut body).await?;
        start.extend(
            chunk.ok_or_else(|| bad_request("the body ends within the JSON that starts it"))?,
        );
    }
    let first = Some(Bytes::from(start.split_off(len))).filter(|bytes| !bytes.is_empty());
    let json = (len > 0)
        .then(|| serde_json::from_slice(&start))
        .transpose();
    let json = json
        .map_err(|_| bad_request("the body does not start with the JSON that this route takes"))?;
    let rest = stream::try_unfold(body, async |mut body| {
        Ok::<_, Refusal>(next_chunk(&mut body).await?.map(|chunk| (chunk, body)))
    });
    let content = stream::iter(first.map(Ok)).chain(rest);
    Ok((
        json,
        content.map(|chunk| caller.check_in_force().and(chunk)),
    ))
}

pub async fn many(caller: Caller, body: Body) -> Result<Json<Results>> {
    let body = batches::receive(&caller, Role::Admin, body).await?;
    let (jobs, contents) = (caller.jobs(Role::Admin)?, batch::decode_repair(body)?);
    let outcomes =
        repair::repair_all(jobs.objects(), contents, caller.while_in_force(|_| Ok(()))).await;
    record(&caller, outcomes.iter().flatten().collect(), repaired).await;
    Ok(results(outcomes))
}

pub(super) fn results(outcomes: Vec<Result<Outcome, ObjectError>>) -> Json<Results> {
    let results = outcomes.into_iter().map(|outcome| match outcome {
        Ok(_) => ObjectResult::Done,
        Err(error) => ObjectResult::Problem(error.problem()),
    });
    Json(Results {
        results: results.collect(),
    })
}

fn repaired(objects: u64, bytes: u64) -> Event {
    Event::Repaired { objects, bytes }
}

/// Writes the count and the size of the objects that were stored to the audit log.
pub(super) async fn record(caller: &Caller, outcomes: Vec<&Outcome>, event: fn(u64, u64) -> Event) {
    let stored = outcomes.iter().flat_map(|outcome| &outcome.current);
    let (objects, bytes) = (outcomes.len() as u64, stored.map(|it| it.size).sum());
    if objects > 0 {
        caller.record(event(objects, bytes)).await;
    }
}
