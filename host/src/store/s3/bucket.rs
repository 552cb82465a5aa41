//! The few requests that the engine makes, on keys below the store's prefix.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use axum::http::{Method, Request};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use keyroll_proto::codec;
use keyroll_runtime::window::{Window, WindowLimits};
use object_store::{
    Error as S3Error, GetOptions, ObjectStore, PutMode, PutOptions, UpdateVersion,
    aws::AmazonS3,
    list::{PaginatedListOptions, PaginatedListStore},
    path::Path,
    signer::{SignedUrlOptions, Signer},
};
use tokio::time::sleep;

use super::{
    BucketAccess, BucketError, BucketUrl,
    error::Refusal,
    http::{Connector, SendOnce},
};
use crate::store::{Result, StoreError};

/// The most that S3 lists in one reply.
pub const MAX_PAGE_LEN: usize = 1000;
/// A server may answer with no key and a token to go on with.
const MAX_EMPTY_PAGES: usize = 1000;
const REQUESTS_AT_ONCE: usize = 64;
const DELETE_ATTEMPTS: u32 = 4;
const SIGNATURE_LIFE: Duration = Duration::from_secs(900);

/// A client for one prefix, with what it has learnt of the server and the link.
pub struct Bucket {
    pub url: BucketUrl,
    client: AmazonS3,
    connector: Connector,
    /// The sweep has a window of its own, so that no upload queues behind it.
    pub sweep_window: Window,
    pub upload_window: Window,
    /// Until it is set, no put or delete leaves this process.
    is_writable: AtomicBool,
    /// Some versions of Ceph match a write's `If-Match` only without its quotes.
    pub wants_bare_tags: AtomicBool,
    /// Whether the last write made a version.
    pub keeps_versions: AtomicBool,
    /// The server gives each object a version id, though it keeps no versions.
    pub has_idle_version_ids: AtomicBool,
}

/// An ETag: what a conditional write expects to replace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ETag(pub String);

/// What a listing shows of one object.
#[derive(Clone, Copy)]
pub struct Listed {
    pub len: u64,
    /// Changes when the object is replaced.
    pub fingerprint: u64,
}

/// A bucket's setting for versions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Versioning {
    NeverEnabled,
    Enabled,
    Suspended,
}

/// The reply to a read.
pub struct Object {
    /// As much of its start as was asked for.
    pub bytes: Bytes,
    pub len: u64,
    pub tag: ETag,
    /// It was written while the bucket kept versions, so it outlives being replaced.
    pub is_version: bool,
}

/// The reply to a read of an object that was read before.
pub enum Reread {
    Same,
    Other(Option<Object>),
}

/// What must hold of a key for a write to land.
#[derive(Clone, Copy)]
pub enum Condition<'a> {
    IfAbsent,
    /// And never with two requests in flight, of which the later could bring its ETag back.
    OnceIfAbsent,
    IfStill(&'a ETag),
}

/// The reply to a listing.
pub struct Page {
    /// Keys without their folder, in ascending order, with their lengths.
    pub keys: Vec<(String, u64)>,
    /// If so, there is at least one key.
    pub continues: bool,
}

impl Bucket {
    pub fn new(access: &BucketAccess) -> Result<Self> {
        let url = access.url().clone();
        match access.client() {
            Ok((client, connector)) => Ok(Self {
                url,
                client,
                sweep_window: window(connector.timeout),
                upload_window: window(connector.timeout),
                connector,
                has_idle_version_ids: false.into(),
                is_writable: false.into(),
                wants_bare_tags: false.into(),
                keeps_versions: false.into(),
            }),
            Err(trouble) => Err(StoreError::Bucket { url, trouble }),
        }
    }

    pub fn error(&self, trouble: BucketError) -> StoreError {
        let url = self.url.clone();
        StoreError::Bucket { url, trouble }
    }

    pub fn allow_writes(&self) {
        self.is_writable.store(true, Relaxed);
    }

    fn require_writable(&self) -> Result<()> {
        match self.is_writable.load(Relaxed) {
            true => Ok(()),
            false => Err(self.error(BucketError::ReadOnly)),
        }
    }

    fn path(&self, key: &str) -> Path {
        Path::from(format!("{}{key}", self.url.prefix))
    }

    /// The first `max_len` bytes of an object.
    pub async fn get(&self, key: &str, max_len: usize) -> Result<Option<Object>> {
        let start = GetOptions::new().with_range(Some(0..max_len as u64));
        let fetched = match self.fetch(key, start).await {
            // An empty object has no range.
            Err(error) if status_of(&error) == Some(416) => {
                self.fetch(key, GetOptions::new()).await
            }
            fetched => fetched,
        };
        self.found(key, fetched)
    }

    /// A whole object, unless it is still the one that is `known`.
    pub async fn reread(&self, key: &str, known: Option<&ETag>) -> Result<Reread> {
        let options = GetOptions::new().with_if_none_match(known.map(|tag| tag.0.clone()));
        match self.fetch(key, options).await {
            Err(S3Error::NotModified { .. }) if known.is_some() => Ok(Reread::Same),
            fetched => self.found(key, fetched).map(Reread::Other),
        }
    }

    async fn fetch(&self, key: &str, options: GetOptions) -> object_store::Result<Object> {
        let reply = self.client.get_opts(&self.path(key), options).await?;
        let len = reply.meta.size;
        let tag = ETag(reply.meta.e_tag.clone().unwrap_or_default());
        let is_version = self.is_version(&reply.meta.version);
        // Not `bytes()`, which reserves whatever length the server announces.
        let mut chunks = reply.into_stream();
        let mut bytes = chunks.next().await.transpose()?.unwrap_or_default();
        while let Some(chunk) = chunks.next().await.transpose()? {
            bytes = [bytes, chunk].concat().into();
        }
        Ok(Object {
            bytes,
            len,
            tag,
            is_version,
        })
    }

    fn found(&self, key: &str, fetched: object_store::Result<Object>) -> Result<Option<Object>> {
        let error = match fetched {
            Ok(object) => return Ok(Some(object)),
            Err(error) => error,
        };
        match BucketError::of(&format!("get {key}"), &error) {
            BucketError::Failed { .. } if matches!(error, S3Error::NotFound { .. }) => Ok(None),
            trouble => Err(self.error(trouble)),
        }
    }

    /// `None` if the condition did not hold, which a repeat of a write that landed also finds.
    pub async fn put(
        &self,
        key: &str,
        bytes: Bytes,
        condition: Condition<'_>,
    ) -> Result<Option<ETag>> {
        self.require_writable()?;
        let mode = match condition {
            Condition::IfAbsent | Condition::OnceIfAbsent => PutMode::Create,
            Condition::IfStill(ETag(tag)) => {
                let tag = match self.wants_bare_tags.load(Relaxed) {
                    true => tag.trim_matches('"'),
                    false => tag,
                };
                PutMode::Update(UpdateVersion {
                    e_tag: Some(tag.into()),
                    version: None,
                })
            }
        };
        let (path, mut options) = (self.path(key), PutOptions::from(mode));
        if let Condition::OnceIfAbsent = condition {
            options.extensions.insert(SendOnce::default());
        }
        match self.client.put_opts(&path, bytes.into(), options).await {
            Ok(written) => {
                (self.keeps_versions).store(self.is_version(&written.version), Relaxed);
                Ok(Some(ETag(written.e_tag.unwrap_or_default())))
            }
            Err(error) => match (BucketError::of("put", &error), error) {
                (BucketError::NoBucket, _) => Err(self.error(BucketError::NoBucket)),
                (_, S3Error::AlreadyExists { .. } | S3Error::Precondition { .. }) => Ok(None),
                (_, error) if status_of(&error) == Some(501) => {
                    Err(self.error(BucketError::Lacks("conditional writes")))
                }
                (trouble, _) => Err(self.error(trouble)),
            },
        }
    }

    /// The keys in `folder` that sort after `after`.
    pub async fn list(&self, folder: &str, after: &str, limit: usize) -> Result<Page> {
        let prefix = format!("{}{folder}", self.url.prefix);
        let mut options = PaginatedListOptions {
            offset: (!after.is_empty()).then(|| format!("{prefix}{after}")),
            max_keys: Some(limit.clamp(1, MAX_PAGE_LEN)),
            ..PaginatedListOptions::default()
        };
        for _ in 0..MAX_EMPTY_PAGES {
            let within = Some(prefix.as_str()).filter(|prefix| !prefix.is_empty());
            let listed = self.client.list_paginated(within, options.clone()).await;
            let listed = listed.map_err(|error| self.error(BucketError::of("list", &error)))?;
            // A console's empty object for the folder itself loses its slash, and is passed over.
            let keys: Vec<_> = (listed.result.objects.iter())
                .filter_map(|object| {
                    let key = object.location.as_ref().strip_prefix(&prefix)?;
                    Some((key.to_owned(), object.size))
                })
                .collect();
            let names = keys.iter().map(|(key, _)| key.as_str());
            if !std::iter::once(after)
                .chain(names)
                .is_sorted_by(|a, b| a < b)
            {
                return Err(self.error(BucketError::Lacks("listings in the order of keys")));
            }
            let continues = listed.page_token.is_some();
            if !keys.is_empty() || !continues {
                return Ok(Page { keys, continues });
            }
            options.page_token = listed.page_token;
        }
        Err(self.error(BucketError::Lacks("listings that come to an end")))
    }

    /// What a listing shows of `key`, if anything.
    pub async fn find(&self, key: &str) -> Result<Option<Listed>> {
        let path = self.path(key);
        let mut options = PaginatedListOptions {
            max_keys: Some(1),
            ..PaginatedListOptions::default()
        };
        for _ in 0..MAX_EMPTY_PAGES {
            let listed = self
                .client
                .list_paginated(Some(path.as_ref()), options.clone())
                .await;
            let listed = listed.map_err(|error| self.error(BucketError::of("list", &error)))?;
            let first = listed.result.objects.first();
            if first.is_some() || listed.page_token.is_none() {
                return Ok(first.filter(|it| it.location == path).map(|it| {
                    let seen = (it.size, it.last_modified.timestamp_millis(), &it.e_tag);
                    Listed {
                        len: it.size,
                        fingerprint: u64::from_le_bytes(codec::checksum(&codec::encode(&seen))),
                    }
                }));
            }
            options.page_token = listed.page_token;
        }
        Err(self.error(BucketError::Lacks("listings that come to an end")))
    }

    /// `None` if the server does not say, for example since the credentials may not ask.
    pub async fn versioning(&self) -> Option<Versioning> {
        // `object_store` has no such call, but it signs any URL.
        let (root, query) = (
            Path::ROOT,
            SignedUrlOptions::new().with_query([("versioning", "")]),
        );
        let url = (self.client).signed_url_opts(Method::GET, &root, SIGNATURE_LIFE, &query);
        let request = Request::get(url.await.ok()?.as_str()).body(Bytes::new().into());
        let reply = self.connector.send(request.ok()?).await.ok()?;
        let text = String::from_utf8_lossy(reply.body());
        let (_, setting) = text.split_once("<VersioningConfiguration")?;
        Some(match setting {
            _ if setting.contains("Enabled") => Versioning::Enabled,
            _ if setting.contains("Suspended") => Versioning::Suspended,
            _ => Versioning::NeverEnabled,
        })
    }

    fn is_version(&self, id: &Option<String>) -> bool {
        !matches!(id.as_deref(), None | Some("" | "null"))
            && !self.has_idle_version_ids.load(Relaxed)
    }

    /// A batch can succeed and yet report a failure for some of its keys. Those are sent again.
    pub async fn delete(&self, keys: Vec<String>) -> Result<()> {
        self.require_writable()?;
        let mut left: Vec<_> = keys.iter().map(|key| self.path(key)).collect();
        let mut trouble = BucketError::Contended("what was to be deleted");
        for attempt in 0..DELETE_ATTEMPTS {
            pause(attempt).await;
            let paths = stream::iter(left.clone()).map(Ok).boxed();
            // The client panics at a reply that names another key.
            let results = keyroll_runtime::panics::contained(
                self.client.delete_stream(paths).collect::<Vec<_>>(),
            )
            .await;
            let mut deleted = std::collections::HashSet::new();
            for result in results.unwrap_or_default() {
                match result {
                    Ok(path) => drop(deleted.insert(path)),
                    Err(error) => trouble = BucketError::of("delete", &error),
                }
            }
            left.retain(|path| !deleted.contains(path));
            if left.is_empty() {
                return Ok(());
            }
            // The client has used up its own retries.
            if matches!(trouble, BucketError::Unreachable(_)) {
                break;
            }
        }
        Err(self.error(trouble))
    }
}

fn window(timeout: Duration) -> Window {
    Window::new(WindowLimits {
        // This leaves room for a link that slows.
        target: timeout / 3,
        max_transfers: usize::MAX,
        min_bytes: 128 << 10,
        initial_bytes: 4 << 20,
    })
}

fn status_of(error: &S3Error) -> Option<u16> {
    Refusal::within(&error.to_string()).map(|refusal| refusal.status)
}

/// Runs `work` on several items at a time, and keeps their order.
pub async fn each<I, T, F: Future<Output = Result<T>>>(
    items: impl IntoIterator<Item = I>,
    work: impl FnMut(I) -> F,
) -> Result<Vec<T>> {
    let running = stream::iter(items).map(work).buffered(REQUESTS_AT_ONCE);
    running.try_collect().await
}

/// Keeps hosts that lost the same race from meeting again. The first two attempts do not wait.
pub async fn pause(attempt: u32) {
    if attempt > 1 {
        let longest = 10 << attempt.min(7);
        sleep(Duration::from_millis(rand::random_range(0..longest))).await;
    }
}
