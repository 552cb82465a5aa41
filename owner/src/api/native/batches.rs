//! The routes that put, get and delete many small objects in one request.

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
use keyroll_runtime::http::{FREE_LEN, read_body};

use super::{
    auth::Caller,
    error::{Refusal, Result},
};
use crate::{
    objects::{Condition, Object, ObjectError, Outcome, Put, Reader, Staged},
    records::{Attributes, Digests},
};

/// Bytes for the heads in the reply to a get. An object whose head does not fit is got alone.
const HEADS_LEN: usize = 2 << 20;
const READS_IN_FLIGHT: usize = 8;

fn announced_len(body: &Body) -> usize {
    let most = MAX_BATCH_LEN as u64;
    body.size_hint().exact().unwrap_or(most).min(most) as usize
}

pub(super) async fn receive(caller: &Caller, role: Role, body: Body) -> Result<Bytes> {
    caller.reserve_body(role, announced_len(&body)).await?;
    Ok(read_body(body, MAX_BATCH_LEN).await?)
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
    let body = receive(&caller, Role::Write, body).await?;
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
    let body = receive(&caller, Role::Write, body).await?;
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
    // A request that holds memory must not wait for more, so a long one reserves for its reply now.
    let most = MAX_BATCH_LEN + HEADS_LEN;
    if announced_len(&body) > FREE_LEN {
        caller.reserve_body(Role::Read, most).await?;
    }
    let objects = caller.objects_for(Role::Read, caller.prefix())?;
    let names = batch::decode_get(&read_body(body, MAX_BATCH_LEN).await?)?;
    let wanted = most.min(names.len() * MAX_BATCHED_OBJECT_LEN);
    caller.reserve_body(Role::Read, wanted).await?;
    let (mut contents_len, mut heads_len) = (0, 0);
    let open = |name: &String| {
        caller.check_reach(name)?;
        let reader = objects.open(name)?;
        let (size, head_len) = (reader.object().size, head_len(reader.object()));
        let left = (MAX_BATCH_LEN - contents_len).min(MAX_BATCHED_OBJECT_LEN);
        if size > left as u64 || heads_len + head_len > HEADS_LEN {
            return Ok(None);
        }
        (contents_len, heads_len) = (contents_len + size as usize, heads_len + head_len);
        Ok(Some(reader))
    };
    let answers: Vec<_> = names.iter().map(open).map(answer).collect();
    let len = contents_len + heads_len;
    caller.reserve_body(Role::Read, len).await?;
    let mut reply = Vec::with_capacity(len);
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
    Ok(([(CONTENT_TYPE, batch::CONTENT_TYPE)], reply))
}

/// The length of the head of an object's frame.
fn head_len(object: &Object) -> usize {
    let mut frame = Vec::new();
    batch::append_frame(&mut frame, &GetHead::Object(object.clone().into()), &[]);
    frame.len()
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
