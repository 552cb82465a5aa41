//! CopyObject and UploadPartCopy. Each block belongs to one object, so a copy writes its own.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};

use super::{
    Call,
    read::{rereading, unless_replaced},
    stored,
};
use crate::{
    api::s3::{
        routes::COPY_SOURCE,
        wire::{
            checksum::{self, Digester},
            conditions::{Conditions, ON_SOURCE},
            document::Document,
            error::{ErrorCode::*, Result},
            headers::{attributes, date, part_etag, quoted_etag, text},
            target::{Query, Target, decode, number},
        },
    },
    objects::{Object, ObjectError, Put},
    records::Attributes,
};

const RANGE: &str = "x-amz-copy-source-range";

/// Which of the source's attributes a copy replaces, and with what.
struct Directives {
    replaces_metadata: bool,
    replaces_tags: bool,
    new: Attributes,
}

impl Directives {
    fn apply(&self, attributes: &mut Attributes) {
        let tags = std::mem::take(&mut attributes.tags);
        if self.replaces_metadata {
            attributes.clone_from(&self.new);
        }
        attributes.tags = if self.replaces_tags {
            self.new.tags.clone()
        } else {
            tags
        };
    }
}

fn parse_range(header: &str, size: u64) -> Result<Range<u64>> {
    let ends = header
        .strip_prefix("bytes=")
        .and_then(|ends| ends.split_once('-'));
    match ends.and_then(|(first, last)| number(first).zip(number::<u64>(last))) {
        Some((first, last)) if first <= last && last < size => Ok(first..last + 1),
        Some((first, last)) if first <= last => Err(InvalidRange.because(format_args!(
            "{RANGE} lies outside the source's {size} bytes"
        ))),
        _ => Err(InvalidArgument.because(format_args!("{RANGE} must be bytes=FIRST-LAST"))),
    }
}

fn copy_result(object: &Object) -> Document {
    Document::new("CopyObjectResult", |xml| {
        xml.text("LastModified", date(object.description.modified));
        xml.text("ETag", quoted_etag(object));
        checksum::add_elements(xml, &object.digests);
    })
}

impl Call {
    /// The name of the object to copy, which the key must reach too.
    fn source(&self) -> Result<String> {
        let header = text(&self.headers, COPY_SOURCE)?.unwrap_or_default();
        let (path, query) = header.split_once('?').unwrap_or((header, ""));
        let query = Query::parse(query)?;
        query.check_version()?;
        // As in a query, `+` is a space here, and a plus is `%2B`.
        let path = decode(&path.replace('+', " "))?;
        let source = Target::in_path(path.strip_prefix('/').unwrap_or(&path));
        let is_valid = !source.key.is_empty() && query.iter().all(|(name, _)| name == "versionId");
        InvalidArgument.unless(
            is_valid,
            format_args!("{COPY_SOURCE} must be BUCKET/KEY, percent-encoded"),
        )?;
        source.check()?;
        self.caller.require_reach(&source.name())?;
        self.require_bucket(&source)?;
        Ok(source.name())
    }

    async fn open_source(
        &self,
        name: &str,
    ) -> Result<(
        Object,
        impl Stream<Item = Result<Bytes, ObjectError>> + Send + use<>,
    )> {
        rereading(|| async {
            let reader = self.objects().open(name)?;
            let object = reader.object().clone();
            Conditions::read(&self.headers, ON_SOURCE)?.allow_copy(&object)?;
            let range = text(&self.headers, RANGE)?
                .map_or(Ok(0..object.size), |range| parse_range(range, object.size))?;
            Ok(unless_replaced(reader.stream(range).await)?.map(|chunks| (object, chunks)))
        })
        .await
    }

    fn digest(&self, digester: &mut Digester, chunk: Result<Bytes, ObjectError>) -> Result<Bytes> {
        let chunk = self.caller.check_in_force().and(chunk)?;
        digester.update(&chunk);
        Ok(chunk)
    }

    fn directives(&self) -> Result<Directives> {
        let replaces = |header| match text(&self.headers, header)? {
            None | Some("COPY") => Ok(false),
            Some("REPLACE") => Ok(true),
            Some(_) => {
                Err(InvalidArgument.because(format_args!("{header} must be COPY or REPLACE")))
            }
        };
        Ok(Directives {
            replaces_metadata: replaces("x-amz-metadata-directive")?,
            replaces_tags: replaces("x-amz-tagging-directive")?,
            new: attributes(&self.headers)?,
        })
    }

    pub(super) async fn copy_object(self) -> Result<Document> {
        let (source, name, directives) = (self.source()?, self.target.name(), self.directives()?);
        let algorithm = checksum::requested(&self.headers, checksum::ALGORITHM_HEADER)?;
        if source == name && algorithm.is_none() {
            return self.copy_onto_itself(directives).await;
        }
        let (original, chunks) = self.open_source(&source).await?;
        let (mut attributes, condition) = (original.description.attributes, self.condition()?);
        directives.apply(&mut attributes);
        self.objects().check_put(&name, &attributes, &condition)?;
        let mut digester = Digester::new(
            algorithm.or(original.digests.checksum.map(|checksum| checksum.algorithm)),
        );
        let staged = self
            .objects()
            .stage(chunks.map(|chunk| self.digest(&mut digester, chunk)))
            .await?;
        let put = Put {
            name,
            staged,
            attributes,
            digests: digester.finish(),
            condition,
        };
        Ok(copy_result(&stored(self.objects().publish(put).await?)?))
    }

    /// How clients change an object's metadata. It moves no data, and keeps the ETag.
    async fn copy_onto_itself(&self, directives: Directives) -> Result<Document> {
        let changes = directives.replaces_metadata
            || directives.replaces_tags
            || self.headers.contains_key("x-amz-storage-class");
        InvalidRequest.unless(
            changes,
            "a copy of an object onto itself must replace its metadata or its tags",
        )?;
        let (on_source, on_target) = (
            Conditions::read(&self.headers, ON_SOURCE)?,
            self.condition()?,
        );
        let condition = Arc::new(move |object: Option<&Object>| {
            object
                .map_or(Ok(()), |object| on_source.allow_copy(object))
                .and_then(|()| on_target(object))
        });
        let edit = move |attributes: &mut Attributes| directives.apply(attributes);
        let outcome = self
            .objects()
            .amend(&self.target.name(), condition, true, edit)
            .await?;
        Ok(copy_result(&stored(outcome)?))
    }

    pub(super) async fn copy_part(self) -> Result<Document> {
        let slot = self.part_slot()?;
        let (_, chunks) = self.open_source(&self.source()?).await?;
        let mut digester = Digester::new(slot.algorithm);
        let staged = self
            .objects()
            .stage_part(chunks.map(|chunk| self.digest(&mut digester, chunk)))
            .await?;
        let digests = digester.finish();
        let modified = self.add_part(slot, staged, digests.clone()).await?;
        Ok(Document::new("CopyPartResult", |xml| {
            xml.text("LastModified", date(modified));
            xml.text("ETag", part_etag(&digests));
            checksum::add_part_element(xml, &digests);
        }))
    }
}
