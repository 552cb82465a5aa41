//! The operations of the S3 API, each a method of the request that asks for it.

mod acl;
mod buckets;
mod complete;
mod copy;
mod delete;
mod list;
mod read;
mod tags;
mod uploads;
mod write;

use std::sync::Arc;

use axum::{
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
};
use keyroll_proto::limits::{IDLE_TIMEOUT, MAX_PAGE_LEN, MAX_S3_XML_LEN};
use tokio::time::timeout;

use super::{
    S3Api,
    access::Caller,
    routes::Operation,
    slow,
    wire::{
        conditions::Conditions,
        document::Document,
        element::Element,
        error::{ErrorCode::*, Result},
        payload::{Payload, Unread},
        target::{Query, Target},
    },
};
use crate::{
    audit::Origin,
    objects::{Condition, Object, ObjectError, Objects, Outcome},
};

/// Bytes of XML that a request may hold without waiting for its turn.
const SHORT_DOCUMENT_LEN: usize = 32 << 10;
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
            HeadBucket | GetBucketLocation | GetBucketVersioning | GetBucketAcl => {
                self.caller.reaches_into(&self.target.name())
            }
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
        let (mut bytes, mut turn) = (Vec::new(), None);
        let read = async {
            while let Some(chunk) = payload.next().await? {
                let len = bytes.len() + chunk.len();
                MaxMessageLengthExceeded.unless(
                    len <= MAX_S3_XML_LEN,
                    format_args!("a request's XML may have at most {MAX_S3_XML_LEN} bytes"),
                )?;
                if len > SHORT_DOCUMENT_LEN && turn.is_none() {
                    turn = self.api.long_documents.acquire().await.ok();
                }
                bytes.extend_from_slice(&chunk);
            }
            Result::<()>::Ok(())
        };
        let late =
            |_| RequestTimeout.because("the request's XML took too long to arrive: send it again");
        timeout(IDLE_TIMEOUT, read).await.map_err(late)??;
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
}
