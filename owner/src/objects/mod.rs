//! Objects: named, immutable versions, each an entry in a head and the data blocks that it lists.
//!
//! Both APIs work through [`Objects`]. A write has two steps: its bytes are staged, and once the
//! API has checked them they are published. This layer knows neither HTTP nor epochs.

mod adopt;
mod commit;
mod damage;
mod error;
mod heads;
mod limits;
mod object;
mod pieces;
mod plan;
mod read;
mod request;
mod round;
mod settings;
mod stage;
mod upkeep;
mod uploads;

use std::{slice, sync::Arc};

use bytes::Bytes;
use futures_util::Stream;
use keyroll_proto::ids::BlockId;
use md5::{Digest, Md5};

#[cfg(test)]
pub use self::object::unconditional;
pub use self::{
    adopt::{LOST_AND_FOUND, Scope},
    error::{Limit, ObjectError},
    limits::check_name,
    object::{Condition, Object},
    read::Reader,
    request::Outcome,
    round::MAX_HEADS_READ,
    stage::{Staged, StagedPart},
    upkeep::AbsentHeads,
    uploads::{Part, Uploads},
};
use self::{
    commit::Committer,
    error::Result,
    heads::Heads,
    request::{Action, Request},
};
pub use crate::catalog::{ChecksumPlan, Listed, UploadId, UploadRecord};
use crate::{
    blocks::{Blocks, Retry},
    catalog::Catalog,
    clock::Clock,
    keys::SharedKeyring,
    records::{Attributes, Content, Digests, Fault, PartSummary},
};

/// Replaced versions whose first blocks are freed in one commit.
const FREED_TOGETHER: usize = 64;

/// A new version for a name.
pub struct Put {
    pub name: String,
    pub staged: Staged,
    pub attributes: Attributes,
    pub digests: Digests,
    pub condition: Condition,
}

/// The same bytes again, for an object that came whole.
pub struct Renewal {
    pub name: String,
    pub staged: Staged,
    pub condition: Condition,
}

pub struct Objects {
    keyring: Arc<SharedKeyring>,
    catalog: Arc<Catalog>,
    blocks: Arc<Blocks>,
    heads: Arc<Heads>,
    committer: Arc<Committer>,
    uploads: Uploads,
    block_size: usize,
}

impl Objects {
    /// `block_size` is the plaintext in each new data block.
    pub fn new(
        keyring: Arc<SharedKeyring>,
        catalog: Arc<Catalog>,
        blocks: Arc<Blocks>,
        clock: Arc<Clock>,
        block_size: usize,
    ) -> Arc<Self> {
        let heads = Arc::new(Heads::new(keyring.clone(), catalog.clone(), blocks.clone()));
        Arc::new(Self {
            committer: Committer::new(
                keyring.clone(),
                catalog.clone(),
                blocks.clone(),
                heads.clone(),
            ),
            uploads: Uploads::new(keyring.clone(), catalog.clone(), blocks.clone(), clock),
            keyring,
            catalog,
            blocks,
            heads,
            block_size,
        })
    }

    pub fn stat(&self, name: &str) -> Result<Option<Object>> {
        self.heads.stat(name)
    }

    /// Up to `limit` lines that start with `prefix` and come after `after`, in the order of their
    /// bytes. The delimiter may be empty.
    pub fn list(
        &self,
        prefix: &str,
        delimiter: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Vec<Listed<Object>>> {
        self.heads.list(prefix, delimiter, after, limit)
    }

    pub fn open(&self, name: &str) -> Result<Reader> {
        check_name(name)?;
        Reader::open(
            self.heads.clone(),
            self.catalog.clone(),
            self.blocks.clone(),
            name,
        )
    }

    pub fn uploads(&self) -> &Uploads {
        &self.uploads
    }

    /// Refuses what is bound to be refused, before the client has sent its bytes.
    pub fn check_put(
        &self,
        name: &str,
        attributes: &Attributes,
        condition: &Condition,
    ) -> Result<()> {
        check_name(name)?;
        limits::checked(attributes.clone())?;
        condition(self.stat(name)?.as_ref())
    }

    /// Takes the bytes of a new version. An error from `source` ends it, and stores nothing.
    pub async fn stage<E: From<ObjectError>>(
        &self,
        source: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<Staged, E> {
        stage::stage(&self.blocks, self.block_size, source).await
    }

    /// The same for a part, which goes to [`Uploads::add_part`].
    pub async fn stage_part<E: From<ObjectError>>(
        &self,
        source: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<StagedPart, E> {
        stage::stage_part(&self.blocks, self.block_size, source).await
    }

    pub async fn publish(&self, put: Put) -> Result<Outcome> {
        self.publish_in_parts(put, Vec::new()).await
    }

    /// The same for bytes that were once uploaded as these parts, to which the digests refer.
    pub async fn publish_in_parts(&self, put: Put, parts: Vec<PartSummary>) -> Result<Outcome> {
        self.apply(put_request(put, parts)?).await
    }

    /// Publishes small objects together, so that they share packs. Each has a result of its own.
    pub async fn publish_all(&self, puts: Vec<Put>) -> Vec<Result<Outcome>> {
        self.publish_valid(puts.into_iter().map(Ok).collect()).await
    }

    /// [`Self::publish_all`], where an error stays as that one's result.
    pub async fn publish_valid(&self, puts: Vec<Result<Put>>) -> Vec<Result<Outcome>> {
        let requests = puts.into_iter().map(|put| put_request(put?, Vec::new()));
        self.apply_all(requests.collect()).await
    }

    /// Makes an object of the parts that `choose` picks from those of an upload, and ends the upload.
    /// `choose` also gives the whole object's digests.
    pub async fn complete<E: From<ObjectError>>(
        &self,
        name: &str,
        id: UploadId,
        condition: Condition,
        choose: impl FnOnce(&UploadRecord, Vec<Part>) -> Result<(Vec<Part>, Digests), E>,
    ) -> Result<Outcome, E> {
        let action = self.uploads.join(name, id, choose).await?;
        let outcome = self.apply(request(name, condition, action)?).await?;
        if let Some(object) = &outcome.current {
            // The object is complete without this, and the janitor tries again.
            self.uploads.finish_join(object.content_id).await.ok();
        }
        Ok(outcome)
    }

    /// The object that an upload has become, if it still has its name. It is settled, since the
    /// completion may have failed at just that.
    pub async fn completed(&self, name: &str, id: UploadId) -> Result<Option<Object>> {
        let etag = request::etag_of_upload(id);
        let object = self.stat(name)?.filter(|it| it.description.etag == etag);
        if object.is_some() {
            self.settle(Retry::Never, []).await?;
        }
        Ok(object)
    }

    /// Changes an object's attributes, and writes none of its data. `touch` also dates it now.
    pub async fn amend(
        &self,
        name: &str,
        condition: Condition,
        touch: bool,
        edit: impl Fn(&mut Attributes) + Send + Sync + 'static,
    ) -> Result<Outcome> {
        let edit = Box::new(edit);
        self.apply(request(name, condition, Action::Amend { edit, touch })?)
            .await
    }

    /// An absent name is no error, and shows in the outcome. It is settled all the same, since the
    /// first try of a repeated delete may not have been.
    pub async fn delete(&self, name: &str, condition: Condition) -> Result<Outcome> {
        self.apply(request(name, condition, Action::Delete)?).await
    }

    pub async fn delete_all(&self, names: Vec<(String, Condition)>) -> Vec<Result<Outcome>> {
        let delete = |(name, condition): (String, _)| request(&name, condition, Action::Delete);
        self.apply_all(names.into_iter().map(delete).collect())
            .await
    }

    /// Puts `staged` in the place of an object's bytes, which the caller vouches are the same. It
    /// keeps its ETag, date, attributes and digests.
    pub async fn renew(
        &self,
        name: &str,
        staged: Staged,
        parts: Vec<PartSummary>,
        condition: Condition,
    ) -> Result<Outcome> {
        self.apply(request(name, condition, Action::Renew { staged, parts })?)
            .await
    }

    /// [`Self::renew`] for small objects, which then share packs. An error stays as that one's result.
    pub async fn renew_all(&self, renewals: Vec<Result<Renewal>>) -> Vec<Result<Outcome>> {
        let renew = |renewal: Result<_>| {
            let Renewal {
                name,
                staged,
                condition,
            } = renewal?;
            let parts = Vec::new();
            request(&name, condition, Action::Renew { staged, parts })
        };
        self.apply_all(renewals.into_iter().map(renew).collect())
            .await
    }

    /// Reads an object's data blocks and stores them again. One that changes meanwhile is left alone.
    pub async fn rewrite(&self, name: &str) -> Result<()> {
        let rewritten = async {
            let reader = self.open(name)?;
            let (size, unchanged) = (reader.object().size, same_version(reader.object()));
            let parts = match reader.parts().await {
                Err(ObjectError::Damaged { fault, .. }) if fault != Fault::Unreadable => Vec::new(),
                parts => parts?,
            };
            let staged = self.stage(reader.stream(0..size).await?).await?;
            self.renew(name, staged, parts, unchanged).await
        };
        match rewritten.await {
            Ok(_) | Err(ObjectError::Replaced | ObjectError::NoSuchObject(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Writes up to [`MAX_HEADS_READ`] heads again, with the small entries packed together, and
    /// without what the catalog no longer has. Returns the heads that could not be read.
    pub async fn repack(&self, heads: Vec<BlockId>) -> Result<Vec<(BlockId, Fault)>> {
        let unread = self.committer.repack(heads).await?;
        self.blocks.settle().await?;
        Ok(unread)
    }

    async fn apply(&self, request: Arc<Request>) -> Result<Outcome> {
        let retry = match &request.action {
            Action::Put { staged, .. } | Action::Renew { staged, .. } if staged.blocks() > 0 => {
                Retry::UntilTimeout
            }
            _ => Retry::Never,
        };
        // A round that fails for want of the host has changed nothing.
        let submit = || async {
            self.committer
                .submit(slice::from_ref(&request))
                .await
                .remove(0)
        };
        let outcome = self.blocks.link().retrying(retry, submit).await?;
        drop(request);
        self.settle(retry, [&outcome]).await?;
        Ok(outcome)
    }

    async fn apply_all(&self, requests: Vec<Result<Arc<Request>>>) -> Vec<Result<Outcome>> {
        let valid: Vec<_> = requests.iter().flatten().cloned().collect();
        let mut outcomes = self.committer.submit(&valid).await.into_iter();
        let outcome = |request: Result<_>| {
            request.and_then(|_| outcomes.next().expect("one for each request"))
        };
        let outcomes: Vec<_> = requests.into_iter().map(outcome).collect();
        let settled = match outcomes.iter().any(Result::is_ok) {
            true => self.settle(Retry::Never, outcomes.iter().flatten()).await,
            false => Ok(()),
        };
        let acknowledge = |outcome: Result<_>| outcome.and_then(|it| settled.clone().map(|()| it));
        outcomes.into_iter().map(acknowledge).collect()
    }

    /// Settles changes, and frees at once what it can of the versions that they replaced.
    async fn settle(
        &self,
        retry: Retry,
        outcomes: impl IntoIterator<Item = &Outcome>,
    ) -> Result<()> {
        let replaced = outcomes
            .into_iter()
            .filter_map(|outcome| outcome.previous.as_ref());
        let with_data = replaced.filter(|object| object.blocks > 0);
        let contents: Vec<_> = with_data.map(Object::content_id).collect();
        self.blocks
            .link()
            .retrying(retry, || self.blocks.settle())
            .await?;
        for contents in contents.chunks(FREED_TOGETHER) {
            // The change is complete without this, and the janitor tries again.
            let dead = contents
                .iter()
                .filter_map(|&content_id| self.blocks.dead(content_id).ok()?);
            // Also if the janitor has got to them first: its deletes may still be on their way.
            self.blocks.free_some(dead.collect()).await.ok();
        }
        self.blocks.wake_janitor();
        Ok(())
    }
}

/// The condition that a name still has this version.
pub fn same_version(object: &Object) -> Condition {
    let content_id = object.content_id();
    Arc::new(move |now| match now {
        Some(now) if now.content_id() == content_id => Ok(()),
        _ => Err(ObjectError::Replaced),
    })
}

fn request(name: &str, condition: Condition, action: Action) -> Result<Arc<Request>> {
    check_name(name)?;
    let name = name.to_owned();
    Ok(Arc::new(Request {
        name,
        condition,
        action,
    }))
}

fn put_request(mut put: Put, parts: Vec<PartSummary>) -> Result<Arc<Request>> {
    // S3 tools compare files by their MD5, and that of a small object costs little.
    if let (None, Content::Inline(bytes)) = (put.digests.md5, put.staged.content())
        && parts.is_empty()
    {
        put.digests.md5 = Some(Md5::digest(bytes).into());
    }
    let action = Action::Put {
        staged: put.staged,
        attributes: limits::checked(put.attributes)?,
        digests: put.digests,
        parts,
        completion: None,
    };
    request(&put.name, put.condition, action)
}
