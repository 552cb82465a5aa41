//! The operations of the S3 API, each a method of the request that asks for it.

mod acl;
mod buckets;
mod complete;
mod copy;
mod delete;
mod list;
mod post;
mod read;
mod settings;
mod tags;
mod uploads;
mod write;

use std::sync::Arc;

use axum::{
    http::{HeaderMap, StatusCode, header::CONTENT_LENGTH},
    response::{IntoResponse, Response},
};
use keyroll_proto::limits::{MAX_PAGE_BYTES, MAX_PAGE_LEN, MAX_S3_XML_LEN};
use keyroll_runtime::http::{Account, Budget, FREE_LEN, ProgressDeadline};
use tokio::time::timeout_at;

use super::{
    S3Api,
    access::Caller,
    routes::Operation,
    slow,
    wire::{
        conditions::Conditions,
        document::Document,
        element::Element,
        error::{ErrorCode::*, Result, S3Error},
        payload::{Payload, Unread},
        target::{Query, Target},
    },
};
use crate::{
    api::listing::page_bytes,
    audit::Origin,
    objects::{Condition, Object, ObjectError, Objects, Outcome},
};

/// Each further attempt means that the name was overwritten during the one before.
const READ_ATTEMPTS: u32 = 16;

/// A request with a good signature, by a key that has the role for it.
pub struct Call {
    pub api: Arc<S3Api>,
    pub origin: Origin,
    pub caller: Caller,
    pub target: Target,
    pub query: Query,
    pub headers: HeaderMap,
    pub account: Option<Account>,
}

fn reply(result: Result<impl IntoResponse>) -> Result<Response> {
    result.map(IntoResponse::into_response)
}

fn no_content(result: Result<()>) -> Result<Response> {
    reply(result.map(|()| StatusCode::NO_CONTENT))
}

impl Call {
    pub async fn perform(self, operation: Operation, body: Unread) -> Result<Response> {
        use Operation::*;
        self.admit(operation)?;
        self.reserve(&self.api.budgets.replies, self.listing_bytes(operation)?)
            .await?;
        let id = self.origin.request.clone().unwrap_or_default();
        match operation {
            ListBuckets => reply(self.list_buckets().await),
            CreateBucket => reply(self.create_bucket(body).await),
            DeleteBucket => no_content(self.delete_bucket().await),
            HeadBucket => reply(self.head_bucket()),
            GetBucketLocation => reply(self.bucket_location()),
            GetBucketVersioning => reply(Ok(Document::new("VersioningConfiguration", |_| {}))),
            ListObjects => reply(self.list_objects()),
            ListObjectsV2 => reply(self.list_objects_v2()),
            ListObjectVersions => reply(self.list_object_versions()),

            GetObject | HeadObject => self.get_object(operation == GetObject).await,
            GetObjectAttributes => self.object_attributes().await,
            PutObject => reply(self.put_object(body).await),
            PostObject => Err(InternalError.because("a form is served by `post_object`")),
            CopyObject => slow::respond(operation, id, self.copy_object()).await,
            DeleteObject => no_content(self.delete_object().await),
            DeleteObjects => reply(self.delete_objects(body).await),

            GetBucketAcl | GetObjectAcl => reply(self.get_acl()),
            PutBucketAcl | PutObjectAcl => reply(self.put_acl(body).await),
            GetBucketTagging => reply(self.bucket_tags()),
            GetObjectTagging => reply(self.object_tags()),
            PutBucketTagging => no_content(self.put_tags(body).await),
            PutObjectTagging => reply(self.put_tags(body).await),
            DeleteBucketTagging | DeleteObjectTagging => {
                no_content(self.set_tags(Vec::new()).await)
            }

            GetBucketCors => reply(self.cors_rules()),
            PutBucketCors => reply(self.put_cors_rules(body).await),
            DeleteBucketCors => no_content(self.remove_setting(|it| it.cors = None).await),
            GetBucketEncryption => reply(self.encryption()),
            PutBucketEncryption => reply(self.put_encryption(body).await),
            DeleteBucketEncryption => {
                no_content(self.remove_setting(|it| it.encryption = None).await)
            }

            CreateMultipartUpload => reply(self.create_upload().await),
            UploadPart => reply(self.upload_part(body).await),
            UploadPartCopy => slow::respond(operation, id, self.copy_part()).await,
            CompleteMultipartUpload => {
                let parts = self.read_chosen_parts(body).await?;
                slow::respond(operation, id, self.complete_upload(parts)).await
            }
            AbortMultipartUpload => no_content(self.abort_upload().await),
            ListParts => reply(self.list_parts()),
            ListMultipartUploads => reply(self.list_uploads()),
        }
    }

    /// Checks that the key reaches the request's target, and only then that the bucket exists.
    fn admit(&self, operation: Operation) -> Result<()> {
        use Operation::*;
        if operation == ListBuckets {
            return Ok(());
        }
        self.target.check()?;
        let reaches = match operation {
            ListObjects | ListObjectsV2 | ListObjectVersions | ListMultipartUploads => {
                self.caller.reaches(&self.listed_prefix())
            }
            // Clients ask these before they use any part of a bucket.
            HeadBucket | GetBucketLocation | GetBucketVersioning | GetBucketAcl
            | GetBucketEncryption => self.caller.reaches_into(&self.target.name()),
            // These two check each name that they change.
            CreateBucket | DeleteObjects => self.caller.reaches_into(&self.target.name()),
            _ => self.caller.reaches(&self.target.name()),
        };
        match operation {
            _ if !reaches => Err(self.caller.out_of_reach()),
            CreateBucket => Ok(()),
            _ => self.require_bucket(&self.target),
        }
    }

    /// Waits for `len` bytes of memory, which the request keeps until its reply has been sent.
    async fn reserve(&self, budget: &Budget, len: usize) -> Result<()> {
        let account = self.account.as_ref();
        let account = account.ok_or_else(|| InternalError.because("the request has no account"))?;
        let reserved = account.reserve(budget, &self.caller.label(), len).await;
        reserved.map_err(|error| S3Error::from(&error.0))?;
        Ok(self.caller.check_in_force()?)
    }

    /// The memory to reserve for an operation's reply, if that is a list.
    fn listing_bytes(&self, operation: Operation) -> Result<usize> {
        use Operation::*;
        Ok(match operation {
            ListObjects | ListObjectsV2 | ListObjectVersions => {
                page_bytes(self.page_len("max-keys")?)
            }
            ListMultipartUploads => page_bytes(self.page_len("max-uploads")?),
            // Their lines hold no keys.
            ListBuckets | ListParts | GetObjectAttributes => MAX_PAGE_BYTES / 4,
            _ => 0,
        })
    }

    fn objects(&self) -> &Objects {
        &self.api.objects
    }

    fn object(&self) -> Result<Object> {
        let name = self.target.name();
        Ok(self
            .objects()
            .stat(&name)?
            .ok_or(ObjectError::NoSuchObject(name))?)
    }

    /// The request's own conditions on changing its target.
    fn condition(&self) -> Result<Condition> {
        Ok(self
            .caller
            .condition(&self.target.name(), Conditions::read(&self.headers, "")?))
    }

    /// The number in the parameter `name`, or in its absence a full page, and never more.
    fn page_len(&self, name: &str) -> Result<usize> {
        Ok(self
            .query
            .number(name)?
            .map_or(MAX_PAGE_LEN, |wanted: usize| wanted.min(MAX_PAGE_LEN)))
    }

    /// Reads and checks a whole body of XML, and gives it to `take`, which gets `None` for an empty one.
    async fn read_xml<T>(
        &self,
        mut payload: Payload,
        root: &str,
        take: impl FnOnce(Option<Element>) -> Result<T>,
    ) -> Result<T> {
        let announced = self.headers.get(CONTENT_LENGTH);
        let announced = announced.and_then(|len| len.to_str().ok()?.parse().ok());
        let most = announced.unwrap_or(MAX_S3_XML_LEN).min(MAX_S3_XML_LEN);
        // Even a short request may have a long reply, which is then charged to this budget.
        self.reserve(&self.api.budgets.bodies, 0).await?;
        let late =
            |_| RequestTimeout.because("the request's XML took too long to arrive: send it again");
        let (mut bytes, mut deadline) = (Vec::new(), ProgressDeadline::start());
        while let Some(chunk) = timeout_at(deadline.after(bytes.len()), payload.next())
            .await
            .map_err(late)??
        {
            let len = bytes.len() + chunk.len();
            MaxMessageLengthExceeded.unless(
                len <= MAX_S3_XML_LEN,
                format_args!("a request's XML may have at most {MAX_S3_XML_LEN} bytes"),
            )?;
            if len > FREE_LEN && bytes.len() <= FREE_LEN {
                self.reserve(&self.api.budgets.bodies, most).await?;
                bytes.reserve_exact(most.saturating_sub(bytes.len()));
            }
            bytes.extend_from_slice(&chunk);
        }
        payload.finish()?;
        self.caller.check_in_force()?;
        take(
            (!bytes.is_empty())
                .then(|| Element::parse(&bytes, root))
                .transpose()?,
        )
    }
}

fn required(document: Option<Element>) -> Result<Element> {
    document.ok_or_else(|| MalformedXML.because("this request needs a body of XML"))
}

/// The object that a put has made.
fn stored(outcome: Outcome) -> Result<Object> {
    outcome
        .current
        .ok_or_else(|| InternalError.because("a write has left no object"))
}

#[cfg(any(test, feature = "fuzzing"))]
pub fn parse_each_document(bytes: &[u8]) {
    let parsed = |root| Element::parse(bytes, root).ok();
    parsed("AccessControlPolicy").as_ref().map(acl::is_private);
    buckets::parse_configuration(parsed("CreateBucketConfiguration")).ok();
    complete::parse(parsed("CompleteMultipartUpload")).ok();
    delete::parse(parsed("Delete")).ok();
    tags::parse(parsed("Tagging")).ok();
    parsed(super::wire::cors::ROOT)
        .as_ref()
        .map(super::wire::cors::parse);
    settings::parse_encryption(parsed(settings::ENCRYPTION_ROOT)).ok();
}
