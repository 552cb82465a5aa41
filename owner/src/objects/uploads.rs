//! Uploads in parts. Each part's blocks are written once, and completing an upload only lists them.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use keyroll_proto::limits::MAX_UPLOAD_PARTS;
use keyroll_runtime::crash;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::{
    error::{Limit, ObjectError, Result},
    limits,
    object::{seal, unseal},
    request::Action,
    round::{BLOCKS_JOINED, Completion},
    stage::{Manifest, StagedPart},
};
use crate::{
    blocks::{Blocks, Retry},
    catalog::{Catalog, ChecksumPlan, PartRecord, UploadId, UploadRecord},
    clock::{Clock, Timestamp},
    failure::joined,
    keys::SharedKeyring,
    records::{Attributes, ContentId, Digests, PartSummary},
};

const BLOCKS_PER_PAGE: usize = 1024;
/// A commit that aborts uploads takes no further one once it has this many, or this many parts.
const UPLOADS_PER_COMMIT: usize = 256;
const PARTS_PER_COMMIT: usize = 2048;

/// One part of an open upload.
#[derive(Clone)]
pub struct Part {
    pub number: u32,
    pub size: u64,
    pub modified: Timestamp,
    pub digests: Digests,
    content_id: ContentId,
}

pub struct Uploads {
    keyring: Arc<SharedKeyring>,
    catalog: Arc<Catalog>,
    blocks: Arc<Blocks>,
    clock: Arc<Clock>,
    /// Adding a part, completing and aborting take turns. This lock comes before all others.
    locks: Mutex<HashMap<UploadId, Weak<tokio::sync::Mutex<()>>>>,
}

impl Uploads {
    pub(super) fn new(
        keyring: Arc<SharedKeyring>,
        catalog: Arc<Catalog>,
        blocks: Arc<Blocks>,
        clock: Arc<Clock>,
    ) -> Self {
        let locks = Mutex::default();
        Self {
            keyring,
            catalog,
            blocks,
            clock,
            locks,
        }
    }

    pub async fn open(
        &self,
        name: &str,
        attributes: Attributes,
        checksum: Option<ChecksumPlan>,
    ) -> Result<UploadId> {
        limits::check_name(name)?;
        let (attributes, now) = (limits::checked(attributes)?, self.clock.latest());
        self.blocks.link().ensure_current_owner().await?;
        let mut id: UploadId = rand::random();
        id[..6].copy_from_slice(&now.0.to_be_bytes()[2..]);
        let upload = UploadRecord {
            started: now,
            touched: now,
            attributes,
            checksum,
        };
        let name = name.to_owned();
        self.catalog
            .write(move |change| change.open_upload(&name, id, &upload))
            .await?;
        crash::point("upload.opened");
        self.blocks.settle().await?;
        Ok(id)
    }

    pub fn get(&self, name: &str, id: UploadId) -> Result<UploadRecord> {
        self.catalog
            .read(|view| view.upload(name, id))?
            .ok_or(ObjectError::NoSuchUpload)
    }

    /// The open uploads after `last` whose names start with `prefix`, by name and then by age.
    pub fn list(
        &self,
        prefix: &str,
        last: Option<(&str, UploadId)>,
        limit: usize,
    ) -> Result<Vec<(String, UploadId, UploadRecord)>> {
        Ok(self
            .catalog
            .read(|view| view.uploads(prefix, last, limit))?)
    }

    /// An upload's parts with numbers above `last`.
    pub fn parts(&self, name: &str, id: UploadId, last: u32, limit: usize) -> Result<Vec<Part>> {
        self.get(name, id)?;
        let keys = &self.keyring.get().keys;
        let part = |(number, record): (u32, PartRecord)| {
            let PartRecord {
                content_id,
                size,
                modified,
                digests,
            } = record;
            let digests = unseal(digests, [content_id.0, id], keys, &self.keyring)?;
            Ok(Part {
                number,
                size,
                modified,
                digests,
                content_id,
            })
        };
        let records = self.catalog.read(|view| view.parts(id, last, limit))?;
        records.into_iter().map(part).collect()
    }

    pub fn check_number(number: u32) -> Result<()> {
        let rule = || format!("a part's number must be from 1 to {MAX_UPLOAD_PARTS}");
        let valid = (1..=MAX_UPLOAD_PARTS).contains(&number);
        valid
            .then_some(())
            .ok_or_else(|| ObjectError::Invalid(Limit::Parts, rule()))
    }

    /// Adds or replaces a part, durably. Returns its date.
    pub async fn add_part(
        &self,
        name: &str,
        id: UploadId,
        number: u32,
        staged: StagedPart,
        digests: Digests,
    ) -> Result<Timestamp> {
        Self::check_number(number)?;
        let lock = self.lock(name, id).await?;
        let (name, keyring, modified) =
            (name.to_owned(), self.keyring.clone(), self.clock.latest());
        let (content_id, size) = (staged.lease.content_id(), staged.size());
        let blocks = self.blocks.clone();
        let catalog = self.catalog.clone();
        self.finish_holding((lock, staged), async move {
            // No key changes meanwhile, so the root is still there when the catalog asks for it.
            let _barrier = blocks.pin_write_key().await;
            let keys = &keyring.get().keys;
            let digests = seal(&digests, [content_id.0, id], keys.newest().name.epoch, keys);
            let part = PartRecord {
                content_id,
                size,
                modified,
                digests,
            };
            Ok(catalog
                .write(move |change| change.add_part(&name, id, number, &part))
                .await?)
        })
        .await?;
        crash::point("upload.part-added");
        let settle = || self.blocks.settle();
        (self.blocks.link().retrying(Retry::UntilTimeout, settle)).await?;
        Ok(modified)
    }

    pub async fn abort(&self, name: &str, id: UploadId) -> Result<()> {
        let lock = self.lock(name, id).await?;
        self.close(vec![(name.to_owned(), id, lock)]).await
    }

    /// Aborts all uploads whose names start with `prefix`.
    pub async fn abort_under(&self, prefix: &str) -> Result<()> {
        self.abort_where(prefix, |_| true).await.map(drop)
    }

    /// Aborts the uploads that have had no new part for `age`, by proven time.
    pub async fn expire(&self, age: Duration) -> Result<()> {
        let now = self.clock.earliest();
        let is_due = |upload: &UploadRecord| upload.touched.plus_seconds(age.as_secs()) < now;
        let count = self.abort_where("", is_due).await?;
        if count > 0 {
            tracing::info!(count, "uploads have expired");
        }
        Ok(())
    }

    /// Aborts the uploads under `prefix` that are due while their locks are held, and counts them.
    /// Locks are taken in the order of the listing, so two callers cannot deadlock.
    async fn abort_where(
        &self,
        prefix: &str,
        is_due: impl Fn(&UploadRecord) -> bool,
    ) -> Result<usize> {
        let (mut last, mut count) = (None::<(String, UploadId)>, 0);
        loop {
            let after = last.as_ref().map(|(name, id)| (name.as_str(), *id));
            let page = self.list(prefix, after, UPLOADS_PER_COMMIT)?;
            if page.is_empty() {
                return Ok(count);
            }
            let (mut due, mut parts) = (Vec::new(), 0);
            for (name, id, listed) in page {
                last = Some((name.clone(), id));
                if !is_due(&listed) {
                    continue;
                }
                let lock = match self.lock(&name, id).await {
                    Err(ObjectError::NoSuchUpload) => continue,
                    lock => lock?,
                };
                // It may have got a part since it was listed.
                if is_due(&self.get(&name, id)?) {
                    due.push((name, id, lock));
                    parts += self.catalog.read(|it| it.parts(id, 0, usize::MAX))?.len();
                }
                if parts >= PARTS_PER_COMMIT {
                    break;
                }
            }
            if !due.is_empty() {
                count += due.len();
                self.close(due).await?;
            }
        }
    }

    /// Ends locked uploads in one commit.
    async fn close(&self, uploads: Vec<(String, UploadId, OwnedMutexGuard<()>)>) -> Result<()> {
        self.blocks.link().ensure_current_owner().await?;
        let split = |(name, id, lock)| ((name, id), lock);
        let (uploads, locks): (Vec<(String, _)>, Vec<_>) = uploads.into_iter().map(split).unzip();
        let closed = self.catalog.write(move |change| {
            let mut uploads = uploads.iter();
            uploads.try_for_each(|(name, id)| change.close_upload(name, *id))
        });
        self.finish_holding(locks, async { Ok(closed.await?) })
            .await?;
        crash::point("upload.aborted");
        Ok(self.blocks.settle().await?)
    }

    /// Lists the blocks of the parts that `choose` picks, and returns the change that publishes them.
    pub(super) async fn join<E: From<ObjectError>>(
        &self,
        name: &str,
        id: UploadId,
        choose: impl FnOnce(&UploadRecord, Vec<Part>) -> Result<(Vec<Part>, Digests), E>,
    ) -> Result<Action, E> {
        let lock = self.lock(name, id).await?;
        let upload = self.get(name, id)?;
        let (parts, mut digests) = choose(&upload, self.parts(name, id, 0, usize::MAX)?)?;
        if !parts.is_sorted_by(|a, b| a.number < b.number) {
            let rule = "the parts of an upload must be in ascending order, each once";
            return Err(ObjectError::Invalid(Limit::Parts, rule.into()).into());
        }
        let mut manifest = Manifest::new(&self.blocks);
        for part in &parts {
            self.list_blocks(part, &mut manifest).await?;
        }
        digests.parts = parts.len() as u32;
        let algorithm = digests.checksum.as_ref().map(|checksum| checksum.algorithm);
        let summary = |part: &Part| {
            let checksum = part.digests.checksum.clone();
            let checksum = checksum
                .filter(|own| Some(own.algorithm) == algorithm)
                .filter(|own| PartSummary::has_room_for_checksums(own.value.len(), parts.len()));
            PartSummary {
                number: part.number,
                size: part.size,
                checksum: checksum.map(|own| own.value).unwrap_or_default(),
            }
        };
        let completion = Completion {
            id,
            parts: parts.iter().map(|part| part.number).collect(),
        };
        Ok(Action::Put {
            staged: manifest.finish().await?,
            attributes: upload.attributes,
            digests,
            parts: parts.iter().map(summary).collect(),
            completion: Some((completion, lock)),
        })
    }

    /// Moves the rest of a completed upload's blocks to its object, in commits that others can share.
    pub(super) async fn finish_join(&self, content_id: ContentId) -> Result<()> {
        while self.catalog.read(|view| view.is_joining(content_id))? {
            self.catalog
                .write(move |change| change.join_some(content_id, BLOCKS_JOINED).map(drop))
                .await?;
            crash::point("upload.blocks-joined");
        }
        Ok(())
    }

    /// The same for all completions that were cut short.
    pub async fn finish_joins(&self) -> Result<()> {
        while let Some(content_id) = self.catalog.read(|view| view.any_joining())? {
            self.blocks.link().ensure_current_owner().await?;
            self.finish_join(content_id).await?;
        }
        Ok(())
    }

    async fn list_blocks(&self, part: &Part, manifest: &mut Manifest<'_>) -> Result<()> {
        let (mut position, mut size) = (Some(0), 0);
        while let Some(start) = position {
            let blocks;
            (blocks, position) = self
                .catalog
                .read(|view| view.extents(part.content_id, start, BLOCKS_PER_PAGE))?;
            for block in blocks {
                size += u64::from(block.len);
                manifest.add(block).await?;
            }
        }
        match self
            .catalog
            .read(|view| view.fault_of(part.content_id.into()))?
        {
            None if size == part.size => Ok(()),
            _ => Err(ObjectError::UploadDamaged),
        }
    }

    /// The lock of an upload that is still open.
    async fn lock(&self, name: &str, id: UploadId) -> Result<OwnedMutexGuard<()>> {
        let lock = {
            let mut locks = self.locks.lock();
            locks.retain(|_, lock| lock.strong_count() > 0);
            let lock = locks.get(&id).and_then(Weak::upgrade).unwrap_or_default();
            locks.insert(id, Arc::downgrade(&lock));
            lock
        };
        let lock = lock.lock_owned().await;
        self.get(name, id).map(|_| lock)
    }

    /// Keeps `guard` until `change` has ended, even if the request is dropped before.
    async fn finish_holding(
        &self,
        guard: impl Send + 'static,
        change: impl Future<Output = Result<()>> + Send + 'static,
    ) -> Result<()> {
        let blocks = self.blocks.clone();
        let task = tokio::spawn(async move {
            let result = change.await;
            drop(guard);
            blocks.wake_janitor();
            result
        });
        joined(task).await?
    }
}
