//! GetObject, HeadObject and GetObjectAttributes.

use std::ops::Range;

use axum::{
    body::Body,
    http::{
        HeaderMap, HeaderValue, StatusCode,
        header::{CONTENT_LENGTH, CONTENT_RANGE, IF_RANGE, RANGE},
    },
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, TryStreamExt};
use keyroll_proto::limits::MAX_PAGE_LEN;
use keyroll_runtime::http::streamed;

use super::{Call, READ_ATTEMPTS};
use crate::{
    api::{
        native::range::{self, Selection},
        s3::{
            routes::overridden_header,
            wire::{
                checksum,
                conditions::Conditions,
                document::{Document, Xml},
                error::{ErrorCode::*, Result},
                headers::{describing, etag, for_caches, quoted_etag, set, text},
                target::number,
            },
        },
    },
    objects::{Object, ObjectError, Reader},
    records::PartSummary,
};

const ATTRIBUTES: [&str; 5] = [
    "ETag",
    "Checksum",
    "ObjectParts",
    "StorageClass",
    "ObjectSize",
];

/// Repeats a read for as long as it says that its object was replaced under it.
pub async fn rereading<T, F: Future<Output = Result<Option<T>>>>(
    read: impl Fn() -> F,
) -> Result<T> {
    for _ in 0..READ_ATTEMPTS {
        if let Some(done) = read().await? {
            return Ok(done);
        }
    }
    Err(ObjectError::Replaced.into())
}

/// `None` asks [`rereading`] for another attempt.
pub fn unless_replaced<T>(result: Result<T, ObjectError>) -> Result<Option<T>> {
    match result {
        Err(ObjectError::Replaced) => Ok(None),
        result => Ok(Some(result?)),
    }
}

impl Call {
    pub(super) async fn get_object(&self, with_body: bool) -> Result<Response> {
        rereading(|| self.try_get(with_body)).await
    }

    async fn try_get(&self, with_body: bool) -> Result<Option<Response>> {
        let reader = self.objects().open(&self.target.name())?;
        let object = reader.object();
        if Conditions::read(&self.headers, "")?.is_cached(object)? {
            return Ok(Some(
                (StatusCode::NOT_MODIFIED, for_caches(object)).into_response(),
            ));
        }
        let (size, mut headers) = (object.size, describing(object));
        for (parameter, value) in self.query.iter() {
            if let Some(header) = overridden_header(parameter) {
                let is_valid = HeaderValue::from_bytes(value.as_bytes()).is_ok();
                InvalidArgument.unless(
                    is_valid,
                    format_args!("{parameter} may not hold a control character"),
                )?;
                set(&mut headers, header, value);
            }
        }
        let selection = match self.query.number("partNumber")? {
            Some(number) => match unless_replaced(reader.parts().await)? {
                Some(parts) => self.select_part(object, &parts, number, &mut headers)?,
                None => return Ok(None),
            },
            None => self.select_range(object)?,
        };
        let (status, range) = match selection {
            Selection::Whole => {
                if self.wants_checksum() {
                    checksum::add_headers(&mut headers, &object.digests);
                }
                (StatusCode::OK, 0..size)
            }
            Selection::Part(range) => {
                set(
                    &mut headers,
                    CONTENT_RANGE,
                    &format!("bytes {}-{}/{size}", range.start, range.end - 1),
                );
                (StatusCode::PARTIAL_CONTENT, range)
            }
            Selection::Unsatisfiable => {
                let error = InvalidRange.because(format_args!(
                    "the range lies outside the object's {size} bytes"
                ));
                // The AWS CRT starts each download with a range, and learns here that an object is empty.
                let id = self.origin.request.as_deref().unwrap_or_default();
                let requested = text(&self.headers, RANGE.as_str())?;
                let document = error.document_with(id, |xml| {
                    xml.optional("RangeRequested", requested);
                    xml.text("ActualObjectSize", size);
                });
                let headers = [(CONTENT_RANGE, format!("bytes */{size}"))];
                return Ok(Some(
                    (error.code.status(), headers, document).into_response(),
                ));
            }
        };
        headers.insert(CONTENT_LENGTH, (range.end - range.start).into());
        let body = match with_body {
            true => self.download(reader, range).await?,
            false => Some(Body::empty()),
        };
        Ok(body.map(|body| (status, headers, body).into_response()))
    }

    /// An error in mid-body cuts the connection short of the announced length.
    async fn download(&self, reader: Reader, range: Range<u64>) -> Result<Option<Body>> {
        self.reserve(&self.api.budgets.replies, reader.held_len())
            .await?;
        let caller = self.caller.clone();
        Ok(unless_replaced(reader.stream(range).await)?.map(|chunks| {
            let chunks = chunks.map(move |chunk| caller.check_in_force().and(chunk));
            streamed(chunks.inspect_err(|error| tracing::warn!("a download is cut: {error}")))
        }))
    }

    fn wants_checksum(&self) -> bool {
        self.headers
            .get(checksum::MODE_HEADER)
            .is_some_and(|mode| mode.as_bytes().eq_ignore_ascii_case(b"ENABLED"))
    }

    fn select_range(&self, object: &Object) -> Result<Selection> {
        let is_current = self
            .headers
            .get(IF_RANGE)
            .is_none_or(|etag| *etag == quoted_etag(object));
        let wanted = text(&self.headers, RANGE.as_str())?.filter(|_| is_current);
        Ok(wanted.map_or(Selection::Whole, |wanted| {
            range::select(wanted, object.size)
        }))
    }

    /// Parts are counted from 1 without gaps, whichever numbers they were uploaded under. An object
    /// with no list of parts is its own first part.
    fn select_part(
        &self,
        object: &Object,
        parts: &[PartSummary],
        number: usize,
        headers: &mut HeaderMap,
    ) -> Result<Selection> {
        InvalidRequest.unless(
            !self.headers.contains_key(RANGE),
            "ask for a range or for a part, not for both",
        )?;
        let count = parts.len().max(1);
        InvalidPart.unless(
            (1..=count).contains(&number),
            format_args!("the object's parts are numbered from 1 to {count}"),
        )?;
        let Some(part) = parts.get(number - 1) else {
            return Ok(Selection::Whole);
        };
        headers.insert("x-amz-mp-parts-count", count.into());
        if let Some(whole) = object
            .digests
            .checksum
            .as_ref()
            .filter(|_| self.wants_checksum() && !part.checksum.is_empty())
        {
            set(
                headers,
                checksum::names(whole.algorithm).header,
                &checksum::base64(&part.checksum),
            );
            set(
                headers,
                checksum::TYPE_HEADER,
                checksum::type_name(whole.composite),
            );
        }
        let start = parts[..number - 1].iter().map(|part| part.size).sum();
        Ok(match part.size {
            0 if object.size == 0 => Selection::Whole,
            0 => Selection::Unsatisfiable,
            size => Selection::Part(start..start + size),
        })
    }

    pub(super) async fn object_attributes(&self) -> Result<Response> {
        let lists = self.headers.get_all("x-amz-object-attributes").iter();
        let wanted: Vec<_> = lists
            .flat_map(|list| list.to_str().unwrap_or_default().split(','))
            .map(str::trim)
            .collect();
        let are_known = !wanted.is_empty() && wanted.iter().all(|name| ATTRIBUTES.contains(name));
        InvalidArgument.unless(
            are_known,
            format_args!(
                "x-amz-object-attributes must list some of {}",
                ATTRIBUTES.join(", ")
            ),
        )?;
        let header_number = |name| {
            let invalid = || InvalidArgument.because(format_args!("{name} must be a whole number"));
            text(&self.headers, name)?
                .map(|digits| number::<usize>(digits).ok_or_else(invalid))
                .transpose()
        };
        let limit =
            header_number("x-amz-max-parts")?.map_or(MAX_PAGE_LEN, |limit| limit.min(MAX_PAGE_LEN));
        let marker = header_number("x-amz-part-number-marker")?.unwrap_or(0);

        let (object, parts) = rereading(|| async {
            let reader = self.objects().open(&self.target.name())?;
            let parts = if wanted.contains(&"ObjectParts") {
                reader.parts().await
            } else {
                Ok(Vec::new())
            };
            Ok(unless_replaced(parts)?.map(|parts| (reader.object().clone(), parts)))
        })
        .await?;
        if Conditions::read(&self.headers, "")?.is_cached(&object)? {
            return Ok((StatusCode::NOT_MODIFIED, for_caches(&object)).into_response());
        }
        let document = Document::new("GetObjectAttributesResponse", |xml| {
            xml.optional("ETag", wanted.contains(&"ETag").then(|| etag(&object)));
            if wanted.contains(&"Checksum") && object.digests.checksum.is_some() {
                xml.nest("Checksum", |xml| {
                    checksum::add_elements(xml, &object.digests)
                });
            }
            if !parts.is_empty() {
                xml.nest("ObjectParts", |xml| {
                    add_parts(xml, &object, &parts, marker, limit)
                });
            }
            xml.optional(
                "StorageClass",
                wanted.contains(&"StorageClass").then_some("STANDARD"),
            );
            xml.optional(
                "ObjectSize",
                wanted.contains(&"ObjectSize").then_some(object.size),
            );
        });
        Ok((for_caches(&object), document).into_response())
    }
}

fn add_parts(xml: &mut Xml, object: &Object, parts: &[PartSummary], marker: usize, limit: usize) {
    let end = marker.saturating_add(limit).min(parts.len());
    xml.text("PartsCount", parts.len());
    xml.text("PartNumberMarker", marker);
    xml.text("NextPartNumberMarker", end);
    xml.text("MaxParts", limit);
    xml.text("IsTruncated", end < parts.len());
    for (index, part) in parts[..end].iter().enumerate().skip(marker) {
        xml.nest("Part", |xml| {
            xml.text("PartNumber", index + 1);
            xml.text("Size", part.size);
            if let Some(whole) = object
                .digests
                .checksum
                .as_ref()
                .filter(|_| !part.checksum.is_empty())
            {
                xml.text(
                    checksum::names(whole.algorithm).element,
                    checksum::base64(&part.checksum),
                );
            }
        });
    }
}
