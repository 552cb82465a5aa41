//! The routes that list damaged objects, and mend them with bytes from a backup.

use axum::{Json, body::Body, http::Uri};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use hex::FromHex;
use keyroll_proto::{
    batch::{self, ObjectResult, Results},
    limits::MAX_PAGE_BYTES,
    owner_api::{ObjectInfo, Role},
    repair::{DamagePage, MAX_PARTS_LEN, Part, RepairHead},
};
use keyroll_runtime::http::next_chunk;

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
    objects::Outcome,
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

pub async fn one(caller: Caller, uri: Uri, mut body: Body) -> Result<Json<ObjectInfo>> {
    let jobs = caller.jobs(Role::Admin)?;
    let etag = query::text(&uri, "etag")?;
    let head = RepairHead {
        name: query::object_name(&uri)?,
        etag: etag.ok_or_else(|| bad_request("give the damaged version's ETag as etag"))?,
    };
    let parts_len = query::value(&uri, "parts_len", "a number of bytes")?;
    let parts_len = parts_len.unwrap_or(0);
    caller
        .reserve_body(Role::Admin, MAX_PARTS_LEN.min(parts_len))
        .await?;
    let (parts, first) = take_parts(&mut body, parts_len).await?;
    let rest = stream::try_unfold(body, async |mut body| {
        Ok::<_, Refusal>(next_chunk(&mut body).await?.map(|chunk| (chunk, body)))
    });
    let source = stream::iter(first.map(Ok)).chain(rest);
    let source = source.map(|chunk| caller.check_in_force().and(chunk));
    let allowed = caller.while_in_force(|_| Ok(()));
    let outcome = repair::repair(jobs.objects(), head, parts, source, allowed).await?;
    record(&caller, vec![&outcome]).await;
    Ok(Json(
        outcome.current.expect("a repair leaves an object").into(),
    ))
}

/// Reads the list that starts a body. Returns it with any of the content that came along.
async fn take_parts(body: &mut Body, len: usize) -> Result<(Vec<Part>, Option<Bytes>)> {
    if len == 0 {
        return Ok((Vec::new(), None));
    }
    if len > MAX_PARTS_LEN {
        return Err(bad_request(format!(
            "parts_len may be at most {MAX_PARTS_LEN}"
        )));
    }
    let mut start = Vec::new();
    while start.len() < len {
        let chunk = next_chunk(body).await?;
        start.extend(chunk.ok_or_else(|| bad_request("the body ends within its list of parts"))?);
    }
    let content = Some(Bytes::from(start.split_off(len))).filter(|bytes| !bytes.is_empty());
    let parts = serde_json::from_slice(&start)
        .map_err(|_| bad_request("the body does not start with a list of parts"))?;
    Ok((parts, content))
}

pub async fn many(caller: Caller, body: Body) -> Result<Json<Results>> {
    let body = batches::receive(&caller, Role::Admin, body).await?;
    let (jobs, contents) = (caller.jobs(Role::Admin)?, batch::decode_repair(body)?);
    let outcomes =
        repair::repair_all(jobs.objects(), contents, caller.while_in_force(|_| Ok(()))).await;
    record(&caller, outcomes.iter().flatten().collect()).await;
    let results = outcomes.into_iter().map(|outcome| match outcome {
        Ok(_) => ObjectResult::Done,
        Err(error) => ObjectResult::Problem(error.problem()),
    });
    Ok(Json(Results {
        results: results.collect(),
    }))
}

async fn record(caller: &Caller, outcomes: Vec<&Outcome>) {
    let mended = outcomes.iter().flat_map(|outcome| &outcome.current);
    let (objects, bytes) = (outcomes.len() as u64, mended.map(|it| it.size).sum());
    if objects > 0 {
        caller.record(Event::Repaired { objects, bytes }).await;
    }
}
