//! Buckets. One exists while it has settings, or any name starts with `BUCKET/`. The empty object of
//! just that name, its marker, keeps it there when it has no keys, and has its tags and location.

use std::sync::Arc;

use axum::http::{HeaderMap, header::LOCATION};
use bytes::Bytes;
use keyroll_proto::{
    limits::MAX_PAGE_LEN,
    problem::{Code, Problem},
};

use super::{Call, acl::add_owner, tags::parse_tags};
use crate::{
    api::s3::wire::{
        conditions::Conditions,
        document::Document,
        element::Element,
        error::{ErrorCode::*, Result},
        headers::{date, set},
        payload::Unread,
        target::{Target, is_bucket_name},
    },
    objects::{Listed, Object, ObjectError, Put, Staged},
    records::{Attributes, BucketSettings, Digests},
};

/// The key in a marker's metadata.
const LOCATION_KEY: &str = "location";
const MAX_BUCKETS_LISTED: usize = 10_000;

pub fn parse_configuration(configuration: Option<Element>) -> Result<Attributes> {
    let Some(configuration) = configuration else {
        return Ok(Attributes::default());
    };
    let location = configuration
        .only(&["LocationConstraint", "Tags"])?
        .value("LocationConstraint")?;
    let location = location
        .map(str::trim)
        .filter(|location| !location.is_empty());
    Ok(Attributes {
        metadata: Vec::from_iter(location.map(|location| (LOCATION_KEY.into(), location.into()))),
        tags: configuration
            .child("Tags")?
            .map(parse_tags)
            .transpose()?
            .unwrap_or_default(),
        ..Attributes::default()
    })
}

impl Call {
    /// The marker, or else the bucket's first object.
    fn first_under(&self, marker: &str) -> Result<Option<Object>> {
        Ok(match self.objects().list(marker, "", None, 1)?.pop() {
            Some(Listed::Object(_, object)) => Some(object),
            _ => None,
        })
    }

    fn has_settings(&self, target: &Target) -> Result<bool> {
        Ok(self.objects().settings(&target.bucket)? != BucketSettings::default())
    }

    pub(super) fn require_bucket(&self, target: &Target) -> Result<()> {
        let exists =
            self.first_under(&target.name_of(""))?.is_some() || self.has_settings(target)?;
        NoSuchBucket.unless(
            exists,
            format_args!("there is no bucket {}: create it first", target.bucket),
        )
    }

    pub(super) fn marker(&self) -> Result<Option<Object>> {
        Ok(self.objects().stat(&self.target.name_of(""))?)
    }

    /// Writes the marker, unless there is one or the key does not reach it.
    pub(super) async fn ensure_marker(&self, attributes: Attributes) -> Result<()> {
        let name = self.target.name_of("");
        if !self.caller.reaches(&name) || self.marker()?.is_some() {
            return Ok(());
        }
        let condition = self.caller.condition(&name, Conditions::absent());
        let put = Put {
            name,
            staged: Staged::small(Bytes::new())?,
            attributes,
            digests: Digests::default(),
            condition,
        };
        match self.objects().publish(put).await {
            Err(ObjectError::Refused(problem)) if problem.code == Code::PreconditionFailed => {
                Ok(())
            }
            result => Ok(result.map(drop)?),
        }
    }

    /// As in Amazon's first region, creating a bucket that exists succeeds and changes nothing.
    pub(super) async fn create_bucket(&self, body: Unread) -> Result<HeaderMap> {
        let payload = body.open(&self.headers, None)?;
        let attributes = self
            .read_xml(payload, "CreateBucketConfiguration", parse_configuration)
            .await?;
        if self.first_under(&self.target.name())?.is_none() {
            self.caller.require_reach(&self.target.name())?;
        }
        self.ensure_marker(attributes).await?;
        let mut headers = HeaderMap::new();
        set(&mut headers, LOCATION, &format!("/{}", self.target.bucket));
        Ok(headers)
    }

    /// An object that arrives meanwhile is kept, and keeps the bucket.
    pub(super) async fn delete_bucket(&self) -> Result<()> {
        let name = self.target.name();
        let is_empty = self.objects().list(&name, "", Some(&name), 1)?.is_empty();
        BucketNotEmpty.unless(is_empty, "the bucket still has objects: delete them first")?;
        let holds_data = "the native API has stored data under the name BUCKET/ itself: delete that with `keyroll rm`";
        BucketNotEmpty.unless(
            self.marker()?.is_none_or(|marker| marker.size == 0),
            holds_data,
        )?;
        self.objects().uploads().abort_under(&name).await?;
        let allowed = self.condition()?;
        let is_bare = Arc::new(move |marker: Option<&Object>| match marker {
            Some(marker) if marker.size > 0 => {
                Err(Problem::new(Code::PreconditionFailed, holds_data).into())
            }
            _ => allowed(marker),
        });
        self.objects().delete(&name, is_bare).await?;
        // Last, so that a bucket that stays has kept its settings.
        if self.has_settings(&self.target)? {
            self.change_settings(|settings| *settings = BucketSettings::default())
                .await?;
        }
        Ok(())
    }

    fn location(&self) -> Result<Option<String>> {
        let metadata = self
            .marker()?
            .map(|marker| marker.description.attributes.metadata)
            .unwrap_or_default();
        Ok(metadata
            .into_iter()
            .find(|(key, _)| key == LOCATION_KEY)
            .map(|(_, location)| location))
    }

    pub(super) fn head_bucket(&self) -> Result<HeaderMap> {
        let mut headers = HeaderMap::new();
        set(
            &mut headers,
            "x-amz-bucket-region",
            self.location()?.as_ref().unwrap_or(&self.caller.region),
        );
        Ok(headers)
    }

    pub(super) fn bucket_location(&self) -> Result<Document> {
        let location = self.location()?.unwrap_or_default();
        Ok(Document::new("LocationConstraint", |xml| {
            xml.content(location)
        }))
    }

    /// The buckets that the key reaches into.
    pub(super) async fn list_buckets(&self) -> Result<Document> {
        let limit = self
            .query
            .number("max-buckets")?
            .unwrap_or(MAX_BUCKETS_LISTED);
        InvalidArgument.unless(
            (1..=MAX_BUCKETS_LISTED).contains(&limit),
            format_args!("max-buckets must be from 1 to {MAX_BUCKETS_LISTED}"),
        )?;
        let wanted = self.query.get("prefix").unwrap_or_default();
        let held = self.caller.prefix().split('/').next().unwrap_or_default();
        let prefix = std::cmp::max_by_key(wanted, held, |prefix| prefix.len());
        let mut after = self
            .query
            .get("continuation-token")
            .map(|bucket| format!("{bucket}/"));
        let shown = |bucket: &str, marker: &str| {
            is_bucket_name(bucket) && bucket.starts_with(wanted) && self.caller.reaches_into(marker)
        };
        let mut with_only_settings = Vec::new();
        for (bucket, date) in self.objects().buckets_with_settings(prefix)? {
            let marker = format!("{bucket}/");
            if Some(&marker) > after.as_ref()
                && shown(&bucket, &marker)
                && self.first_under(&marker)?.is_none()
            {
                with_only_settings.push((bucket, date));
            }
        }
        let mut buckets = Vec::new();
        while buckets.len() <= limit {
            let page = self
                .objects()
                .list(prefix, "/", after.as_deref(), MAX_PAGE_LEN)?;
            let Some(last) = page.last() else { break };
            after = Some(last.name().into());
            for marker in page.iter().map(Listed::name) {
                if let Some(bucket) = marker
                    .strip_suffix('/')
                    .filter(|bucket| shown(bucket, marker))
                    && let Some(first) = self.first_under(marker)?
                {
                    buckets.push((bucket.to_owned(), first.description.modified));
                }
            }
            tokio::task::yield_now().await;
        }
        buckets.extend(with_only_settings);
        // Pages follow the order of the markers.
        buckets.sort_by_cached_key(|(bucket, _)| format!("{bucket}/"));
        let next = (buckets.len() > limit).then(|| buckets[limit - 1].0.clone());
        buckets.truncate(limit);
        buckets.sort_unstable();
        Ok(Document::new("ListAllMyBucketsResult", |xml| {
            add_owner(xml, "Owner");
            xml.nest("Buckets", |xml| {
                for (name, created) in buckets {
                    xml.nest("Bucket", |xml| {
                        xml.text("Name", name);
                        xml.text("CreationDate", date(created));
                    });
                }
            });
            xml.optional("ContinuationToken", next);
            xml.optional("Prefix", self.query.get("prefix"));
        }))
    }
}
