//! Many small objects in one request to the owner: the routes, their messages and their framing.
//!
//! | route | request | reply |
//! |---|---|---|
//! | [`PUT`] | a frame for each object, with a [`PutHead`] | [`Results`] in JSON |
//! | [`GET`] | a [`GetRequest`] in JSON | a frame for each name, with a [`GetHead`] |
//! | [`DELETE`] | a [`DeleteRequest`] in JSON | [`Results`] in JSON |
//!
//! All three take `POST`, and answer in the order of the request. A batch is not a transaction:
//! each object succeeds or fails alone, as in a request of its own. A problem that all of them
//! would meet may be the reply to the whole request. An empty batch is valid, and lets a client
//! find out whether the owner has these routes.
//!
//! ```text
//! frame = head's length (u32, little-endian) ‖ content's length (the same) ‖ head (JSON) ‖ content
//! ```
//!
//! Frames follow each other with nothing between or after them. A request has at most
//! [`MAX_BATCH_OBJECTS`] objects and [`MAX_BATCH_LEN`] bytes, framing included. In the reply to a
//! get, the contents together have at most [`MAX_BATCH_LEN`] bytes.

use std::collections::{BTreeMap, HashSet};

use bytes::{Buf, Bytes};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    limits::{MAX_BATCH_LEN, MAX_BATCH_OBJECTS, MAX_BATCHED_OBJECT_LEN},
    owner_api::ObjectInfo,
    problem::{Code, Problem},
    repair::RepairHead,
    restore::RestoreHead,
};

pub const PUT: &str = "/v1/batches/put";
pub const GET: &str = "/v1/batches/get";
pub const DELETE: &str = "/v1/batches/delete";
/// The content type of a body that is made of frames.
pub const CONTENT_TYPE: &str = "application/vnd.keyroll.batch";

/// The two lengths that start a frame.
const LENGTHS_LEN: usize = 8;
/// Holds the longest name, content type and metadata, even if JSON escapes each of their bytes.
const MAX_HEAD_LEN: usize = 64 << 10;
/// Bytes in the reply to a get, framing included.
pub const MAX_GET_REPLY_LEN: usize =
    MAX_BATCH_LEN + MAX_BATCH_OBJECTS * (LENGTHS_LEN + MAX_HEAD_LEN);

/// Describes an object to store. The limits are those of a single put.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PutHead {
    pub name: String,
    /// The default is `application/octet-stream`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub content_type: Option<String>,
    /// Each key is what follows `x-keyroll-meta-` in a header's name, in lower case.
    #[serde(default)]
    pub metadata: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct GetRequest {
    pub names: Vec<String>,
}

/// The answer for one name. Only the frame of an `Object` has content.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum GetHead {
    Object(ObjectInfo),
    Problem(Problem),
    /// The object is too large for a batch, or for the rest of this reply: get it alone.
    TooLarge,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DeleteRequest {
    pub objects: Vec<Deletion>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Deletion {
    pub name: String,
    /// As in a listing. An object with another ETag stays, and its result is `precondition_failed`.
    #[serde(default)]
    pub etag: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Results {
    pub results: Vec<ObjectResult>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ObjectResult {
    /// The change is durable.
    Done,
    Problem(Problem),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BatchError {
    #[error("the batch ends in the middle of a frame")]
    Cut,
    #[error("a batch may have at most {MAX_BATCH_OBJECTS} objects: split it")]
    TooMany,
    #[error("a batch may have at most {MAX_BATCH_LEN} bytes: split it")]
    TooLong,
    #[error(
        "an object in a batch may have at most {MAX_BATCHED_OBJECT_LEN} bytes: send it on its own"
    )]
    ObjectTooLong,
    #[error("the batch is malformed: {0}")]
    Malformed(String),
}

impl From<BatchError> for Problem {
    fn from(error: BatchError) -> Self {
        let code = match error {
            BatchError::Cut | BatchError::Malformed(_) => Code::BadRequest,
            BatchError::TooMany | BatchError::TooLong | BatchError::ObjectTooLong => Code::TooLarge,
        };
        Self::new(code, error)
    }
}

/// Appends one frame. The caller keeps `content` within [`MAX_BATCHED_OBJECT_LEN`].
pub fn append_frame(body: &mut Vec<u8>, head: &impl Serialize, content: &[u8]) {
    let start = body.len();
    body.extend([0; LENGTHS_LEN]);
    serde_json::to_writer(&mut *body, head).expect("heads have only string keys");
    let head_len = body.len() - start - LENGTHS_LEN;
    let lengths = [head_len, content.len()].map(|len| (len as u32).to_le_bytes());
    body[start..start + LENGTHS_LEN].copy_from_slice(lengths.as_flattened());
    body.extend_from_slice(content);
}

/// Takes the first frame off `body`. The content is not copied.
fn take_frame<H: DeserializeOwned>(body: &mut Bytes) -> Result<(H, Bytes), BatchError> {
    let mut length = || body.try_get_u32_le().or(Err(BatchError::Cut));
    let (head_len, content_len) = (length()? as usize, length()? as usize);
    if head_len > MAX_HEAD_LEN {
        let reason = format!("a head has more than {MAX_HEAD_LEN} bytes");
        return Err(BatchError::Malformed(reason));
    }
    if content_len > MAX_BATCHED_OBJECT_LEN {
        return Err(BatchError::ObjectTooLong);
    }
    if head_len + content_len > body.len() {
        return Err(BatchError::Cut);
    }
    let head = serde_json::from_slice(&body[..head_len])
        .map_err(|error| BatchError::Malformed(error.to_string()))?;
    body.advance(head_len);
    Ok((head, body.split_to(content_len)))
}

/// The objects of a put, whose names are distinct. The caller checks each head's fields.
pub fn decode_put(body: Bytes) -> Result<Vec<(PutHead, Bytes)>, BatchError> {
    decode_frames(body, |head: &PutHead| &head.name)
}

/// The same for the objects of a repair.
pub fn decode_repair(body: Bytes) -> Result<Vec<(RepairHead, Bytes)>, BatchError> {
    decode_frames(body, |head: &RepairHead| &head.name)
}

/// The objects of a batch of [`crate::restore`], whose names are distinct.
pub fn decode_restore(body: Bytes) -> Result<Vec<(RestoreHead, Bytes)>, BatchError> {
    decode_frames(body, |head: &RestoreHead| &head.name)
}

fn decode_frames<H: DeserializeOwned>(
    mut body: Bytes,
    name_of: fn(&H) -> &String,
) -> Result<Vec<(H, Bytes)>, BatchError> {
    if body.len() > MAX_BATCH_LEN {
        return Err(BatchError::TooLong);
    }
    let mut objects = Vec::new();
    while !body.is_empty() && objects.len() <= MAX_BATCH_OBJECTS {
        objects.push(take_frame(&mut body)?);
    }
    check_names(objects.iter().map(|(head, _)| name_of(head)))?;
    Ok(objects)
}

/// The names of a get, which are distinct.
pub fn decode_get(body: &[u8]) -> Result<Vec<String>, BatchError> {
    let GetRequest { names } = decode_json(body)?;
    check_names(names.iter())?;
    Ok(names)
}

/// The objects of a delete, whose names are distinct.
pub fn decode_delete(body: &[u8]) -> Result<Vec<Deletion>, BatchError> {
    let DeleteRequest { objects } = decode_json(body)?;
    check_names(objects.iter().map(|object| &object.name))?;
    Ok(objects)
}

/// Takes the answer for `name` off the reply to a get.
pub fn take_answer(reply: &mut Bytes, name: &str) -> Result<(GetHead, Bytes), BatchError> {
    let (head, content) = take_frame(reply)?;
    let fits = match &head {
        GetHead::Object(object) => object.name == name && object.size == content.len() as u64,
        GetHead::Problem(_) | GetHead::TooLarge => content.is_empty(),
    };
    if !fits {
        let reason = "a frame has another name or length than was expected";
        return Err(BatchError::Malformed(reason.into()));
    }
    Ok((head, content))
}

fn decode_json<T: DeserializeOwned>(body: &[u8]) -> Result<T, BatchError> {
    if body.len() > MAX_BATCH_LEN {
        return Err(BatchError::TooLong);
    }
    // A name of three bytes takes far more in memory, so the names are counted before they are
    // parsed. No entry of a request has more than four strings.
    if count_strings(body) > 4 * MAX_BATCH_OBJECTS + 1 {
        return Err(BatchError::TooMany);
    }
    serde_json::from_slice(body).map_err(|error| BatchError::Malformed(error.to_string()))
}

fn count_strings(json: &[u8]) -> usize {
    let (mut quotes, mut bytes) = (0, json.iter());
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => quotes += 1,
            b'\\' => _ = bytes.next(),
            _ => {}
        }
    }
    quotes / 2
}

fn check_names<'a>(mut names: impl ExactSizeIterator<Item = &'a String>) -> Result<(), BatchError> {
    if names.len() > MAX_BATCH_OBJECTS {
        return Err(BatchError::TooMany);
    }
    let mut seen = HashSet::with_capacity(names.len());
    match names.find(|name| !seen.insert(*name)) {
        Some(_) => Err(BatchError::Malformed("it has one name twice".into())),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn head(name: impl ToString) -> PutHead {
        PutHead {
            name: name.to_string(),
            content_type: None,
            metadata: BTreeMap::new(),
        }
    }

    fn put_of(count: usize, len: usize) -> Bytes {
        let mut body = Vec::new();
        (0..count).for_each(|n| append_frame(&mut body, &head(n), &vec![7; len]));
        body.into()
    }

    #[test]
    fn a_frame_has_its_documented_bytes_and_none_may_be_missing() {
        let body = put_of(1, 2);
        assert_eq!(
            body,
            &b"\x1a\0\0\0\x02\0\0\0{\"name\":\"0\",\"metadata\":{}}\x07\x07"[..]
        );
        let object = (head(0), Bytes::from_static(&[7, 7]));
        assert_eq!(decode_put(body.clone()), Ok(vec![object]));
        for len in 1..body.len() {
            assert_eq!(decode_put(body.slice(..len)), Err(BatchError::Cut));
        }
        assert_eq!(decode_put(Bytes::new()), Ok(Vec::new()));
    }

    #[test]
    fn each_limit_admits_its_value_and_refuses_one_more() {
        let count = |count, len| decode_put(put_of(count, len)).map(|objects| objects.len());
        assert_eq!(count(MAX_BATCH_OBJECTS, 0), Ok(MAX_BATCH_OBJECTS));
        assert_eq!(count(MAX_BATCH_OBJECTS + 1, 0), Err(BatchError::TooMany));
        assert_eq!(count(15, MAX_BATCHED_OBJECT_LEN), Ok(15));
        assert_eq!(count(16, MAX_BATCHED_OBJECT_LEN), Err(BatchError::TooLong));
        let too_long = count(1, MAX_BATCHED_OBJECT_LEN + 1);
        assert_eq!(too_long, Err(BatchError::ObjectTooLong));

        let deletions = |count| {
            let objects = (0..count).map(|n| Deletion {
                name: format!("\"{n}\\"),
                etag: Some("etag".into()),
            });
            let objects = objects.collect();
            decode_delete(&serde_json::to_vec(&DeleteRequest { objects }).unwrap()).err()
        };
        assert_eq!(deletions(MAX_BATCH_OBJECTS), None);
        assert_eq!(deletions(MAX_BATCH_OBJECTS + 1), Some(BatchError::TooMany));
    }

    #[test]
    fn a_name_comes_once_and_an_answer_must_fit_it() {
        assert!(decode_put([put_of(1, 0), put_of(1, 0)].concat().into()).is_err());
        assert!(decode_get(br#"{"names":["a","a"]}"#).is_err());
        let answer = |name, content: &[u8]| {
            let head = serde_json::json!({ "object": {
                "name": "a", "size": 1, "etag": "", "modified": "", "content_type": "", "metadata": {},
            }});
            let mut reply = Vec::new();
            append_frame(&mut reply, &head, content);
            take_answer(&mut reply.into(), name).is_ok()
        };
        assert!(answer("a", b"x") && !answer("b", b"x") && !answer("a", b""));
    }
}
