//! The routes of objects: put, get, delete and list.

use axum::{
    Json,
    body::{Body, HttpBody},
    http::{
        HeaderMap, Method, StatusCode, Uri,
        header::{CONTENT_LENGTH, CONTENT_RANGE, RANGE},
    },
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, TryStreamExt, stream};
use keyroll_proto::{
    limits::{MAX_OBJECT_LEN, MAX_PAGE_BYTES, MAX_PAGE_LEN},
    owner_api::{ObjectInfo, Page, Role},
    problem::Code,
};
use keyroll_runtime::http::{next_chunk, streamed};

use super::{
    auth::Caller,
    conditions::Conditions,
    description::{self, set},
    error::{Refusal, Result, bad_request},
    integrity::Claims,
    query,
    range::{self, Selection},
};
use crate::{
    api::listing,
    objects::{Listed, ObjectError, Put},
};

/// Each further attempt means that the name was overwritten during the one before.
const READ_ATTEMPTS: u32 = 16;

pub async fn put(caller: Caller, uri: Uri, headers: HeaderMap, body: Body) -> Result<Response> {
    let name = query::object_name(&uri)?;
    let objects = caller.objects_for(Role::Write, &name)?;
    if headers.contains_key(CONTENT_RANGE) {
        return Err(bad_request(
            "an object is stored whole: send all of it, without Content-Range",
        ));
    }
    if body.size_hint().lower() > MAX_OBJECT_LEN {
        return Err(Refusal::new(
            Code::TooLarge,
            format!("an object may have at most {MAX_OBJECT_LEN} bytes: split it"),
        ));
    }
    let source = stream::try_unfold(body, async |mut body| {
        Ok::<_, Refusal>(next_chunk(&mut body).await?.map(|chunk| (chunk, body)))
    });
    let (attributes, mut claims) = (description::from_request(&headers)?, Claims::of(&headers)?);
    let condition = caller.while_in_force(move |now| Conditions(&headers).allow_change(now));
    objects.check_put(&name, &attributes, &condition)?;
    let source = source.map(|chunk| caller.check_in_force().and(chunk));
    let staged = objects
        .stage(source.inspect_ok(|chunk| claims.update(chunk)))
        .await?;
    let digests = claims.check()?;
    let outcome = objects
        .publish(Put {
            name,
            staged,
            attributes,
            digests,
            condition,
        })
        .await?;
    let object = outcome.current.expect("a put leaves an object");
    let status = match outcome.previous {
        Some(_) => StatusCode::OK,
        None => StatusCode::CREATED,
    };
    Ok((
        status,
        description::validators(&object),
        Json(ObjectInfo::from(object)),
    )
        .into_response())
}

pub async fn get(caller: Caller, method: Method, uri: Uri, headers: HeaderMap) -> Result<Response> {
    let name = query::object_name(&uri)?;
    for _ in 0..READ_ATTEMPTS {
        if let Some(response) = read(&caller, &name, &method, &headers).await? {
            return Ok(response);
        }
    }
    Err(ObjectError::Replaced.into())
}

/// Returns `None` if the name was overwritten before its bytes could be read.
async fn read(
    caller: &Caller,
    name: &str,
    method: &Method,
    request: &HeaderMap,
) -> Result<Option<Response>> {
    let reader = caller.objects_for(Role::Read, name)?.open(name)?;
    let (object, conditions) = (reader.object(), Conditions(request));
    if conditions.is_cached(object)? {
        return Ok(Some(
            (StatusCode::NOT_MODIFIED, description::freshness(object)).into_response(),
        ));
    }
    let (size, mut headers) = (object.size, description::to_headers(object));
    let wanted = request
        .get(RANGE)
        .filter(|_| method == Method::GET && conditions.allow_range(object));
    let (status, range) = match wanted
        .and_then(|value| value.to_str().ok())
        .map(|value| range::select(value, size))
    {
        None | Some(Selection::Whole) => (StatusCode::OK, 0..size),
        Some(Selection::Part(range)) => {
            set(
                &mut headers,
                CONTENT_RANGE,
                &format!("bytes {}-{}/{size}", range.start, range.end - 1),
            );
            (StatusCode::PARTIAL_CONTENT, range)
        }
        Some(Selection::Unsatisfiable) => {
            let error = Refusal::new(
                Code::RangeNotSatisfiable,
                format!("the range lies outside the object's {size} bytes"),
            );
            return Ok(Some(
                ([(CONTENT_RANGE, format!("bytes */{size}"))], error).into_response(),
            ));
        }
    };
    set(
        &mut headers,
        CONTENT_LENGTH,
        &(range.end - range.start).to_string(),
    );
    let body = match *method {
        Method::HEAD => Body::empty(),
        // An error in mid-body cuts the connection short of the announced length.
        _ => {
            caller.reserve_reply(Role::Read, reader.held_len()).await?;
            let caller = caller.clone();
            let chunks = match reader.stream(range).await {
                Err(ObjectError::Replaced) => return Ok(None),
                chunks => {
                    chunks?.map(move |chunk| caller.check_in_force().and_then(|()| Ok(chunk?)))
                }
            };
            streamed(chunks.inspect_err(|error| tracing::warn!("a download is cut: {error}")))
        }
    };
    Ok(Some((status, headers, body).into_response()))
}

pub async fn delete(caller: Caller, uri: Uri, headers: HeaderMap) -> Result<StatusCode> {
    let name = query::object_name(&uri)?;
    let objects = caller.objects_for(Role::Write, &name)?;
    let condition = caller
        .while_in_force(move |now| now.map_or(Ok(()), |_| Conditions(&headers).allow_change(now)));
    match objects.delete(&name, condition).await?.previous {
        Some(_) => Ok(StatusCode::NO_CONTENT),
        None => Err(ObjectError::NoSuchObject(name).into()),
    }
}

pub async fn list(caller: Caller, uri: Uri) -> Result<Json<Page>> {
    let mut prefix = query::text(&uri, "prefix")?.unwrap_or_default();
    if caller.prefix().starts_with(&prefix) {
        prefix = caller.prefix().to_owned();
    }
    let objects = caller.objects_for(Role::Read, &prefix)?;
    let after = query::text(&uri, "after")?;
    let expected = format!("a number from 1 to {MAX_PAGE_LEN}");
    let limit = query::value(&uri, "limit", &expected)?.unwrap_or(MAX_PAGE_LEN);
    if !(1..=MAX_PAGE_LEN).contains(&limit) {
        return Err(bad_request(format!(
            "the parameter limit must be {expected}"
        )));
    }
    caller
        .reserve_reply(Role::Read, listing::page_bytes(limit))
        .await?;
    let (mut listed, mut next, mut len) = (Vec::<ObjectInfo>::new(), None, 0);
    for line in listing::lines(objects, &prefix, "", after, limit + 1) {
        let Listed::Object(_, object) = line? else {
            continue;
        };
        if listed.len() == limit || len >= MAX_PAGE_BYTES {
            next = listed.last().map(|last| last.name.clone());
            break;
        }
        let info = ObjectInfo::from(object);
        len += serde_json::to_vec(&info).map_or(0, |json| json.len());
        listed.push(info);
    }
    Ok(Json(Page {
        objects: listed,
        next,
    }))
}
