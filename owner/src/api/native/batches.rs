//! The routes that put, get and delete many small objects in one request.

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    body::{Body, HttpBody},
    http::header::CONTENT_TYPE,
    response::IntoResponse,
};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use keyroll_proto::{
    batch::{self, Deletion, GetHead, ObjectResult, PutHead, Results},
    limits::{MAX_BATCH_LEN, MAX_BATCHED_OBJECT_LEN},
    owner_api::Role,
    problem::Code,
};
use keyroll_runtime::http::read_body;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{
    auth::Caller,
    error::{Refusal, Result},
};
use crate::{
    objects::{Condition, Object, ObjectError, Outcome, Put, Reader, Staged},
    records::{Attributes, Digests},
};

/// Bytes that all batches together may hold. Each is copied a few times on its way.
const ROOM: usize = 6 * MAX_BATCH_LEN;
const ROOM_PATIENCE: Duration = Duration::from_secs(20);
const READS_IN_FLIGHT: usize = 8;

/// Bounds the memory of batches. They wait for room in the order of their arrival.
pub struct Room(Arc<Semaphore>);

impl Default for Room {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(ROOM)))
    }
}

impl Room {
    async fn take(&self, len: usize) -> Result<OwnedSemaphorePermit> {
        let room = self
            .0
            .clone()
            .acquire_many_owned(len.min(MAX_BATCH_LEN) as u32);
        let busy = || {
            Refusal::new(
                Code::Busy,
                "the owner is busy with other batches: try again shortly",
            )
        };
        tokio::time::timeout(ROOM_PATIENCE, room)
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or_else(busy)
    }
}

/// A reply that keeps its room until the connection has sent it.
struct Reply(
    Vec<u8>,
    #[expect(dead_code, reason = "it is given back on drop")] OwnedSemaphorePermit,
);

impl AsRef<[u8]> for Reply {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

pub(super) async fn receive(
    caller: &Caller,
    role: Role,
    body: Body,
) -> Result<(Bytes, OwnedSemaphorePermit)> {
    let len = body.size_hint().exact().and_then(|len| len.try_into().ok());
    let room = caller
        .api(role)?
        .batch_room
        .take(len.unwrap_or(MAX_BATCH_LEN))
        .await?;
    Ok((read_body(body, MAX_BATCH_LEN).await?, room))
}

/// Applies the requests that were admitted, and gives each of all its result.
async fn apply<T, F: Future<Output = Vec<Result<Outcome, ObjectError>>>>(
    requests: Vec<Result<T>>,
    all: impl FnOnce(Vec<T>) -> F,
    judge: fn(Outcome) -> Result<()>,
) -> Json<Results> {
    let mut admitted = Vec::new();
    let verdicts: Vec<Result<()>> = requests
        .into_iter()
        .map(|it| it.map(|it| admitted.push(it)))
        .collect();
    let mut outcomes = all(admitted).await.into_iter();
    let result = |verdict: Result<()>| {
        let done = verdict.and_then(|()| judge(outcomes.next().expect("one for each request")?));
        done.map_or_else(
            |refusal| ObjectResult::Problem(refusal.0),
            |()| ObjectResult::Done,
        )
    };
    Json(Results {
        results: verdicts.into_iter().map(result).collect(),
    })
}

pub async fn put(caller: Caller, body: Body) -> Result<Json<Results>> {
    let (body, _room) = receive(&caller, Role::Write, body).await?;
    let objects = caller.objects_for(Role::Write, caller.prefix())?;
    let condition = caller.while_in_force(|_| Ok(()));
    let admit = |(head, content): (PutHead, Bytes)| {
        caller.check_reach(&head.name)?;
        let attributes = Attributes {
            content_type: head.content_type.unwrap_or_default(),
            metadata: head.metadata.into_iter().collect(),
            ..Attributes::default()
        };
        let (staged, digests) = (Staged::small(content)?, Digests::default());
        Ok(Put {
            name: head.name,
            staged,
            attributes,
            digests,
            condition: condition.clone(),
        })
    };
    let puts = batch::decode_put(body)?.into_iter().map(admit).collect();
    Ok(apply(puts, |puts| objects.publish_all(puts), |_| Ok(())).await)
}

pub async fn delete(caller: Caller, body: Body) -> Result<Json<Results>> {
    let (body, _room) = receive(&caller, Role::Write, body).await?;
    let objects = caller.objects_for(Role::Write, caller.prefix())?;
    let admit = |Deletion { name, etag }| -> Result<(String, Condition)> {
        caller.check_reach(&name)?;
        let is_unchanged = move |now: Option<&Object>| match now.zip(etag.as_ref()) {
            Some((now, etag)) if hex::encode(now.description.etag) != *etag => Err(Refusal::new(
                Code::PreconditionFailed,
                "the object has another ETag now",
            )),
            _ => Ok(()),
        };
        Ok((name, caller.while_in_force(is_unchanged)))
    };
    let deletions = batch::decode_delete(&body)?
        .into_iter()
        .map(admit)
        .collect();
    let existed = |outcome: Outcome| {
        outcome
            .previous
            .map(drop)
            .ok_or_else(|| Refusal::new(Code::NotFound, "no object has this name"))
    };
    Ok(apply(deletions, |names| objects.delete_all(names), existed).await)
}

pub async fn get(caller: Caller, body: Body) -> Result<impl IntoResponse> {
    let names = batch::decode_get(&receive(&caller, Role::Read, body).await?.0)?;
    let mut room = caller
        .api(Role::Read)?
        .batch_room
        .take(MAX_BATCH_LEN)
        .await?;
    let objects = caller.objects_for(Role::Read, caller.prefix())?;
    let mut left = MAX_BATCH_LEN as u64;
    let open = |name: &String| {
        caller.check_reach(name)?;
        let reader = objects.open(name)?;
        let size = reader.object().size;
        let fits = size <= left.min(MAX_BATCHED_OBJECT_LEN as u64);
        left -= if fits { size } else { 0 };
        Ok(fits.then_some(reader))
    };
    let answers: Vec<_> = names.iter().map(open).map(answer).collect();
    let mut reply = Vec::with_capacity(MAX_BATCH_LEN - left as usize + 512 * names.len());
    let mut answers = stream::iter(answers).buffered(READS_IN_FLIGHT);
    while let Some(answer) = answers.next().await {
        let (head, content) = match answer {
            // The other names would each wait for the host in turn.
            Err(refusal) if refusal.0.code == Code::HostUnavailable => return Err(refusal),
            Err(refusal) => (GetHead::Problem(refusal.0), Bytes::new()),
            Ok(answer) => answer,
        };
        batch::append_frame(&mut reply, &head, &content);
    }
    caller.check_in_force()?;
    drop(room.split(MAX_BATCH_LEN.saturating_sub(reply.len())));
    Ok((
        [(CONTENT_TYPE, batch::CONTENT_TYPE)],
        Bytes::from_owner(Reply(reply, room)),
    ))
}

async fn answer(reader: Result<Option<Reader>>) -> Result<(GetHead, Bytes)> {
    let get_it_alone = (GetHead::TooLarge, Bytes::new());
    let Some(reader) = reader? else {
        return Ok(get_it_alone);
    };
    let (info, size) = (reader.object().clone().into(), reader.object().size);
    let chunks: Result<Vec<Bytes>, _> =
        async { reader.stream(0..size).await?.try_collect().await }.await;
    match chunks {
        Ok(mut chunks) if chunks.len() == 1 => Ok((GetHead::Object(info), chunks.remove(0))),
        Ok(chunks) => Ok((GetHead::Object(info), chunks.concat().into())),
        Err(ObjectError::Replaced) => Ok(get_it_alone),
        Err(error) => Err(error.into()),
    }
}
