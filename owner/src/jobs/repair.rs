//! Puts bytes from a backup in the place of a damaged object's, and keeps all else of the object.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use keyroll_proto::{
    ids::StoreId,
    limits::MAX_PAGE_LEN,
    problem::{Code, Problem},
    repair::{DamagePage, Damaged, Part, RepairHead},
};
use md5::{Digest, Md5};

pub use crate::blocks::Holder;
use crate::{
    failure::Failure,
    objects::{Condition, Object, ObjectError, Objects, Outcome, Renewal, Staged},
    records::{self, Digests, PartSummary},
};

type Result<T, E = ObjectError> = std::result::Result<T, E>;

pub(super) fn refused(code: Code, detail: &str) -> ObjectError {
    Problem::new(code, detail).into()
}

/// A page of the damaged objects of `store`, after those of the holder `last`.
pub fn damaged(objects: &Objects, store: StoreId, last: Option<Holder>) -> Result<DamagePage> {
    let (page, next) = objects.damaged(last, MAX_PAGE_LEN)?;
    let page = page.into_iter().map(|damaged| Damaged {
        etag: damaged.etag().map(hex::encode),
        reason: damaged.fault.to_string(),
        name: records::shown_name(&damaged.name).into(),
    });
    Ok(DamagePage {
        store: store.to_string(),
        objects: page.collect(),
        next: next.map(|holder| hex::encode(holder.0)),
    })
}

/// The condition that `allowed` holds, and that a name has this version and it is damaged.
fn still_damaged(objects: &Arc<Objects>, etag: String, allowed: Condition) -> Condition {
    let objects = objects.clone();
    Arc::new(move |now| {
        allowed(now)?;
        let is_meant =
            |it: &&Object| it.head().is_some() && hex::encode(it.description.etag) == etag;
        let Some(object) = now.filter(is_meant) else {
            let detail =
                "the name no longer has the version with this ETag, so nothing was changed";
            return Err(refused(Code::PreconditionFailed, detail));
        };
        let detail = "the object is not known to be damaged, so nothing was changed";
        match objects.is_damaged(&object.name)? {
            true => Ok(()),
            false => Err(refused(Code::PreconditionFailed, detail)),
        }
    })
}

/// The object that a repair is for, if `condition` holds now. It is checked again with the change.
fn target(objects: &Objects, name: &str, condition: &Condition) -> Result<Object> {
    let object = objects.stat(name)?;
    let object = object.ok_or_else(|| ObjectError::NoSuchObject(name.into()))?;
    condition(Some(&object))?;
    Ok(object)
}

/// Mends one object of any size. `parts` count only if its own head no longer tells them.
pub async fn repair<E: From<ObjectError>>(
    objects: &Arc<Objects>,
    RepairHead { name, etag }: RepairHead,
    parts: Vec<Part>,
    source: impl Stream<Item = Result<Bytes, E>>,
    allowed: Condition,
) -> Result<Outcome, E> {
    let condition = still_damaged(objects, etag, allowed);
    let object = target(objects, &name, &condition)?;
    let parts = match own_parts(objects, &object).await? {
        own if own.is_empty() => checked_parts(object.size, &object.digests, parts)?,
        own => own,
    };
    let mut check = ContentCheck::new(object.size, &object.digests, &parts);
    let checked = source.map(|chunk| {
        let chunk = chunk?;
        check.update(&chunk)?;
        Ok::<_, E>(chunk)
    });
    let staged = objects.stage(checked).await?;
    check.finish()?;
    Ok(objects.renew(&name, staged, parts, condition).await?)
}

/// Mends small objects together, so that they share packs. Each has a result of its own.
pub async fn repair_all(
    objects: &Arc<Objects>,
    contents: Vec<(RepairHead, Bytes)>,
    allowed: Condition,
) -> Vec<Result<Outcome>> {
    let renewal = |(RepairHead { name, etag }, content): (_, Bytes)| {
        let condition = still_damaged(objects, etag, allowed.clone());
        let object = target(objects, &name, &condition)?;
        if object.digests.parts > 0 {
            let detail = "the object was uploaded in parts: send it on its own";
            return Err(refused(Code::BadRequest, detail));
        }
        let mut check = ContentCheck::new(object.size, &object.digests, &[]);
        check.update(&content)?;
        check.finish()?;
        Ok(Renewal {
            name,
            staged: Staged::small(content)?,
            condition,
        })
    };
    let renewals = contents.into_iter().map(renewal).collect();
    objects.renew_all(renewals).await
}

/// The parts that the object's own head lists, or none if that does not open.
async fn own_parts(objects: &Objects, object: &Object) -> Result<Vec<PartSummary>> {
    match objects.open(&object.name)?.parts().await {
        Err(ObjectError::Damaged { .. }) => Ok(Vec::new()),
        Err(error) if error.code() == Code::Tampering => Ok(Vec::new()),
        parts => parts,
    }
}

pub(super) fn checked_parts(
    size: u64,
    digests: &Digests,
    parts: Vec<Part>,
) -> Result<Vec<PartSummary>> {
    let total = (parts.iter()).try_fold(0u64, |sum, part| sum.checked_add(part.size));
    let fits = parts.is_empty()
        || (parts.len() == digests.parts as usize
            && total == Some(size)
            && parts.is_sorted_by(|a, b| a.number < b.number));
    let summary = |part: Part| {
        let checksum = hex::decode(part.checksum).ok();
        Some(PartSummary {
            number: part.number,
            size: part.size,
            checksum: checksum.filter(|checksum| {
                PartSummary::has_room_for_checksums(checksum.len(), digests.parts as usize)
            })?,
        })
    };
    let summaries: Option<_> = parts.into_iter().map(summary).collect();
    let detail = "these are not the parts that the object was uploaded in";
    (summaries.filter(|_| fits)).ok_or_else(|| refused(Code::BadRequest, detail))
}

/// Holds new bytes against what the catalog knows of the old: their length, and any MD5.
pub(super) struct ContentCheck {
    left: u64,
    md5: Option<Md5Check>,
}

struct Md5Check {
    expected: records::Md5,
    /// What is left of each part. With none at the start, the MD5 is of the bytes themselves.
    parts_left: VecDeque<u64>,
    part: Md5,
    whole: Md5,
}

impl ContentCheck {
    pub(super) fn new(size: u64, digests: &Digests, parts: &[PartSummary]) -> Self {
        // An MD5 of the parts' MD5s cannot be checked without their sizes.
        let has_sizes = parts.len() == digests.parts as usize;
        let check = |expected| Md5Check {
            expected,
            parts_left: parts.iter().map(|part| part.size).collect(),
            part: Md5::new(),
            whole: Md5::new(),
        };
        Self {
            left: size,
            md5: digests.md5.filter(|_| has_sizes).map(check),
        }
    }

    pub(super) fn update(&mut self, bytes: &[u8]) -> Result<()> {
        let left = self.left.checked_sub(bytes.len() as u64);
        self.left = left.ok_or_else(|| mismatch("there are too many"))?;
        if let Some(md5) = &mut self.md5 {
            md5.update(bytes);
        }
        Ok(())
    }

    pub(super) fn finish(self) -> Result<()> {
        if self.left > 0 {
            return Err(mismatch("there are too few"));
        }
        match self.md5.is_none_or(Md5Check::holds) {
            true => Ok(()),
            false => Err(mismatch("their MD5 differs")),
        }
    }
}

fn mismatch(how: &str) -> ObjectError {
    let detail = format!("these are not the object's bytes, since {how}, so nothing was changed");
    refused(Code::BadRequest, &detail)
}

impl Md5Check {
    fn update(&mut self, mut bytes: &[u8]) {
        while let Some(left) = self.parts_left.front_mut() {
            let (own, rest) = bytes.split_at((*left).min(bytes.len() as u64) as usize);
            self.part.update(own);
            (*left, bytes) = (*left - own.len() as u64, rest);
            if *left > 0 {
                return;
            }
            self.whole.update(self.part.finalize_reset());
            self.parts_left.pop_front();
        }
        self.whole.update(bytes);
    }

    fn holds(mut self) -> bool {
        // This ends an empty part that no byte has come for.
        self.update(&[]);
        self.whole.finalize()[..] == self.expected
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_md5_of_parts_is_checked_however_the_bytes_are_cut() {
        let bytes: Vec<u8> = (0..100).collect();
        let md5s = [&bytes[..60], &bytes[60..], &[]].map(|part| Md5::digest(part).to_vec());
        let holds = |sizes: [u64; 3], chunk_len| {
            let mut check = Md5Check {
                expected: Md5::digest(md5s.concat()).into(),
                parts_left: sizes.into(),
                part: Md5::new(),
                whole: Md5::new(),
            };
            bytes.chunks(chunk_len).for_each(|it| check.update(it));
            check.holds()
        };
        for chunk_len in [1, 7, 60, 100] {
            assert!(holds([60, 40, 0], chunk_len));
            assert!(!holds([59, 41, 0], chunk_len));
        }
    }
}
