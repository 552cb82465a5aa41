//! Stores objects from a backup as new versions, with their attributes, digests and parts.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use hex::FromHex;
use keyroll_proto::{
    limits::MAX_UPLOAD_PARTS,
    problem::Code,
    repair::Part,
    restore::{RestoreHead, StoredChecksum},
};
use serde_json::Value;

use super::repair::{ContentCheck, checked_parts, refused};
use crate::{
    objects::{Condition, Object, ObjectError, Objects, Outcome, Put, Staged},
    records::{Attributes, Checksum, Digests, PartSummary},
};

type Result<T, E = ObjectError> = std::result::Result<T, E>;

/// That of SHA-512.
const MAX_CHECKSUM_LEN: usize = 64;

/// What another owner needs to store `object` as it is here.
pub(super) fn describe(object: Object, parts: Vec<Part>) -> RestoreHead {
    let (attributes, digests) = (object.description.attributes, object.digests);
    let checksum = digests.checksum.and_then(|checksum| {
        Some(StoredChecksum {
            algorithm: serde_json::to_value(checksum.algorithm)
                .ok()?
                .as_str()?
                .into(),
            value: hex::encode(checksum.value),
            composite: checksum.composite,
        })
    });
    // Digests of parts mean nothing without their list, which an earlier mending may have lost.
    let has_digests = parts.len() == digests.parts as usize;
    RestoreHead {
        name: object.name,
        size: object.size,
        overwrite: false,
        content_type: attributes.content_type,
        metadata: attributes.metadata.into_iter().collect(),
        headers: attributes.headers.into_iter().collect(),
        tags: attributes.tags.into_iter().collect(),
        md5: digests.md5.filter(|_| has_digests).map(hex::encode),
        checksum: checksum.filter(|_| has_digests),
        parts,
    }
}

/// A head that has passed every check that needs no content.
struct Checked {
    name: String,
    size: u64,
    attributes: Attributes,
    digests: Digests,
    parts: Vec<PartSummary>,
    condition: Condition,
}

impl Checked {
    fn new(objects: &Objects, head: RestoreHead, allowed: Condition) -> Result<Self> {
        let Some(digests) = digests_of(&head) else {
            return Err(refused(
                Code::BadRequest,
                "the MD5, the checksum or the list of parts is malformed",
            ));
        };
        if !(head.headers.keys()).all(|name| Attributes::HEADERS.contains(&name.as_str())) {
            let known = Attributes::HEADERS.join(", ");
            return Err(refused(
                Code::BadRequest,
                &format!("only these headers are stored: {known}"),
            ));
        }
        let attributes = Attributes {
            content_type: head.content_type,
            metadata: head.metadata.into_iter().collect(),
            headers: head.headers.into_iter().collect(),
            tags: head.tags.into_iter().collect(),
        };
        let overwrite = head.overwrite;
        let condition: Condition = Arc::new(move |now| {
            allowed(now)?;
            match overwrite || now.is_none() {
                true => Ok(()),
                false => Err(refused(
                    Code::PreconditionFailed,
                    "the store has an object of this name",
                )),
            }
        });
        objects.check_put(&head.name, &attributes, &condition)?;
        Ok(Self {
            parts: checked_parts(head.size, &digests, head.parts)?,
            name: head.name,
            size: head.size,
            attributes,
            digests,
            condition,
        })
    }

    fn content_check(&self) -> ContentCheck {
        ContentCheck::new(self.size, &self.digests, &self.parts)
    }

    fn with(self, staged: Staged) -> Put {
        Put {
            name: self.name,
            staged,
            attributes: self.attributes,
            digests: self.digests,
            condition: self.condition,
        }
    }
}

fn digests_of(head: &RestoreHead) -> Option<Digests> {
    let checksum = match &head.checksum {
        None => None,
        Some(stated) => Some(Checksum {
            algorithm: serde_json::from_value(Value::from(&*stated.algorithm)).ok()?,
            value: hex::decode(&stated.value)
                .ok()
                .filter(|it| it.len() <= MAX_CHECKSUM_LEN)?,
            composite: stated.composite,
        }),
    };
    let parts = u32::try_from(head.parts.len()).ok()?;
    (parts <= MAX_UPLOAD_PARTS).then_some(Digests {
        md5: head.md5.as_ref().map(FromHex::from_hex).transpose().ok()?,
        checksum,
        parts,
    })
}

/// Stores one object of any size, if its bytes have the size and the MD5 that `head` states.
pub async fn restore<E: From<ObjectError>>(
    objects: &Objects,
    head: RestoreHead,
    source: impl Stream<Item = Result<Bytes, E>>,
    allowed: Condition,
) -> Result<Outcome, E> {
    let mut checked = Checked::new(objects, head, allowed)?;
    let mut check = checked.content_check();
    let source = source.map(|chunk| {
        let chunk = chunk?;
        check.update(&chunk)?;
        Ok::<_, E>(chunk)
    });
    let staged = objects.stage(source).await?;
    check.finish()?;
    let parts = std::mem::take(&mut checked.parts);
    Ok(objects
        .publish_in_parts(checked.with(staged), parts)
        .await?)
}

/// Stores small objects together, so that they share packs. Each has a result of its own.
pub async fn restore_all(
    objects: &Objects,
    contents: Vec<(RestoreHead, Bytes)>,
    allowed: Condition,
) -> Vec<Result<Outcome>> {
    let put = |(head, content): (RestoreHead, Bytes)| {
        if !head.parts.is_empty() {
            let detail = "the object was uploaded in parts: send it on its own";
            return Err(refused(Code::BadRequest, detail));
        }
        let checked = Checked::new(objects, head, allowed.clone())?;
        let mut check = checked.content_check();
        check.update(&content)?;
        check.finish()?;
        Ok(checked.with(Staged::small(content)?))
    };
    objects
        .publish_valid(contents.into_iter().map(put).collect())
        .await
}
