//! Uploads in parts, up to their completion: opening one, adding parts, listing and aborting.

use axum::http::{HeaderMap, header::ETAG};
use keyroll_proto::limits::MAX_PAGE_LEN;

use super::{Call, acl::add_owner};
use crate::{
    api::s3::wire::{
        checksum,
        document::{Document, Xml},
        error::{ErrorCode::*, Result},
        headers::{attributes, date, part_etag, set},
        payload::Unread,
    },
    clock::Timestamp,
    objects::{ChecksumPlan, Listed, ObjectError, StagedPart, UploadId, UploadRecord, Uploads},
    records::{ChecksumAlgorithm, Digests},
};

/// Sorts after the id of any upload.
const LAST_ID: UploadId = [u8::MAX; 16];

/// Where a part goes, in an upload that was open a moment ago.
pub struct PartSlot {
    id: UploadId,
    number: u32,
    pub algorithm: Option<ChecksumAlgorithm>,
}

fn parse_id(text: &str) -> Option<UploadId> {
    hex::decode(text).ok()?.try_into().ok()
}

/// What both listings say about an upload.
fn describe(xml: &mut Xml, id: UploadId, upload: &UploadRecord) {
    xml.text("UploadId", hex::encode(id));
    add_owner(xml, "Initiator");
    add_owner(xml, "Owner");
    xml.text("StorageClass", "STANDARD");
    if let Some(plan) = upload.checksum {
        xml.text("ChecksumAlgorithm", checksum::names(plan.algorithm).value);
        xml.text("ChecksumType", checksum::type_name(plan.composite));
    }
}

impl Call {
    pub(super) fn upload_id(&self) -> Result<UploadId> {
        Ok(self
            .query
            .get("uploadId")
            .and_then(parse_id)
            .ok_or(ObjectError::NoSuchUpload)?)
    }

    fn checksum_plan(&self) -> Result<Option<ChecksumPlan>> {
        let composite = checksum::wants_composite(&self.headers)?;
        let Some(algorithm) = checksum::requested(&self.headers, checksum::ALGORITHM_HEADER)?
        else {
            InvalidRequest.unless(
                composite.is_none(),
                "a checksum's type needs its algorithm too",
            )?;
            return Ok(None);
        };
        let composite = composite.unwrap_or(algorithm != ChecksumAlgorithm::Crc64Nvme);
        InvalidRequest.unless(
            composite || checksum::is_crc(algorithm),
            "only a CRC can be the FULL_OBJECT checksum of an upload in parts",
        )?;
        Ok(Some(ChecksumPlan {
            algorithm,
            composite,
        }))
    }

    pub(super) async fn create_upload(&self) -> Result<(HeaderMap, Document)> {
        let (plan, attributes) = (self.checksum_plan()?, attributes(&self.headers)?);
        let id = self
            .objects()
            .uploads()
            .open(&self.target.name(), attributes, plan)
            .await?;
        let mut headers = HeaderMap::new();
        if let Some(plan) = plan {
            set(
                &mut headers,
                checksum::ALGORITHM_HEADER,
                checksum::names(plan.algorithm).value,
            );
            set(
                &mut headers,
                checksum::TYPE_HEADER,
                checksum::type_name(plan.composite),
            );
        }
        let document = Document::new("InitiateMultipartUploadResult", |xml| {
            xml.text("Bucket", &self.target.bucket);
            xml.text("Key", &self.target.key);
            xml.text("UploadId", hex::encode(id));
        });
        Ok((headers, document))
    }

    pub(super) fn part_slot(&self) -> Result<PartSlot> {
        let (id, number) = (
            self.upload_id()?,
            self.query.number("partNumber")?.unwrap_or(0),
        );
        Uploads::check_number(number)?;
        let upload = self.objects().uploads().get(&self.target.name(), id)?;
        Ok(PartSlot {
            id,
            number,
            algorithm: upload.checksum.map(|plan| plan.algorithm),
        })
    }

    pub(super) async fn add_part(
        &self,
        slot: PartSlot,
        staged: StagedPart,
        digests: Digests,
    ) -> Result<Timestamp> {
        self.caller.check_in_force()?;
        Ok(self
            .objects()
            .uploads()
            .add_part(&self.target.name(), slot.id, slot.number, staged, digests)
            .await?)
    }

    pub(super) async fn upload_part(&self, body: Unread) -> Result<HeaderMap> {
        let slot = self.part_slot()?;
        let mut payload = body.data(&self.headers, slot.algorithm)?;
        let staged = self
            .objects()
            .stage_part(self.receive(&mut payload))
            .await?;
        let digests = payload.finish()?;
        let mut headers = HeaderMap::new();
        set(&mut headers, ETAG, &part_etag(&digests));
        if let Some(own) = &digests.checksum {
            set(
                &mut headers,
                checksum::names(own.algorithm).header,
                &checksum::base64(&own.value),
            );
        }
        self.add_part(slot, staged, digests).await?;
        Ok(headers)
    }

    pub(super) async fn abort_upload(&self) -> Result<()> {
        Ok(self
            .objects()
            .uploads()
            .abort(&self.target.name(), self.upload_id()?)
            .await?)
    }

    pub(super) fn list_parts(&self) -> Result<Document> {
        let (uploads, name, id) = (
            self.objects().uploads(),
            self.target.name(),
            self.upload_id()?,
        );
        let (marker, limit) = (
            self.query.number("part-number-marker")?.unwrap_or(0),
            self.page_len("max-parts")?,
        );
        let (upload, mut parts) = (
            uploads.get(&name, id)?,
            uploads.parts(&name, id, marker, limit + 1)?,
        );
        let is_truncated = limit > 0 && parts.len() > limit;
        parts.truncate(limit);
        Ok(Document::new("ListPartsResult", |xml| {
            xml.text("Bucket", &self.target.bucket);
            xml.text("Key", &self.target.key);
            describe(xml, id, &upload);
            xml.text("PartNumberMarker", marker);
            xml.text(
                "NextPartNumberMarker",
                parts.last().map_or(marker, |part| part.number),
            );
            xml.text("MaxParts", limit);
            xml.text("IsTruncated", is_truncated);
            for part in parts {
                xml.nest("Part", |xml| {
                    xml.text("PartNumber", part.number);
                    xml.text("LastModified", date(part.modified));
                    xml.text("ETag", part_etag(&part.digests));
                    xml.text("Size", part.size);
                    checksum::add_part_element(xml, &part.digests);
                });
            }
        }))
    }

    /// Up to `limit` uploads and common prefixes that come after `marker`.
    fn uploads_after(
        &self,
        marker: (String, UploadId),
        limit: usize,
    ) -> Result<Vec<Listed<(UploadId, UploadRecord)>>> {
        let (prefix, mut last, mut lines) = (
            self.listed_prefix(),
            marker.clone(),
            Vec::<Listed<_>>::new(),
        );
        let common_end = |name: &str| {
            let delimiter = self.delimiter()?;
            Some(prefix.len() + name[prefix.len()..].find(delimiter)? + delimiter.len())
        };
        // With a delimiter, most of a longer page could be skipped.
        let step = if self.delimiter().is_some() {
            1
        } else {
            MAX_PAGE_LEN
        };
        while lines.len() < limit {
            let page = self.objects().uploads().list(
                &prefix,
                Some((&last.0, last.1)),
                step.min(limit - lines.len()),
            )?;
            if page.is_empty() {
                break;
            }
            for (name, id, upload) in page {
                last = (name.clone(), id);
                let Some(common) = common_end(&name).map(|end| &name[..end]) else {
                    lines.push(Listed::Object(name, (id, upload)));
                    continue;
                };
                last = last.max((format!("{common}{}", char::MAX), LAST_ID));
                if common > lines.last().map_or(marker.0.as_str(), Listed::name) {
                    lines.push(Listed::Prefix(common.into()));
                }
            }
        }
        Ok(lines)
    }

    pub(super) fn list_uploads(&self) -> Result<Document> {
        let (encoding, limit) = (self.key_encoding()?, self.page_len("max-uploads")?);
        let [key_marker, id_marker] =
            ["key-marker", "upload-id-marker"].map(|name| self.query.get(name).unwrap_or_default());
        let id = if id_marker.is_empty() {
            Some(LAST_ID)
        } else {
            parse_id(id_marker)
        };
        let id = id.ok_or_else(|| {
            InvalidArgument.because("upload-id-marker is not the id of an upload")
        })?;
        let mut lines = self.uploads_after((self.target.name_of(key_marker), id), limit + 1)?;
        let is_truncated = limit > 0 && lines.len() > limit;
        lines.truncate(limit);
        Ok(Document::new("ListMultipartUploadsResult", |xml| {
            xml.text("Bucket", &self.target.bucket);
            encoding.add(xml, "KeyMarker", Some(key_marker));
            xml.text("UploadIdMarker", id_marker);
            encoding.add(
                xml,
                "NextKeyMarker",
                lines.last().map(|line| self.target.key_of(line.name())),
            );
            if let Some(Listed::Object(_, (id, _))) = lines.last() {
                xml.text("NextUploadIdMarker", hex::encode(id));
            }
            encoding.add(xml, "Prefix", self.query.get("prefix"));
            encoding.add(xml, "Delimiter", self.delimiter());
            xml.text("MaxUploads", limit);
            encoding.announce(xml);
            xml.text("IsTruncated", is_truncated);
            lines.sort_by_key(|line| matches!(line, Listed::Prefix(_)));
            for line in &lines {
                let key = Some(self.target.key_of(line.name()));
                match line {
                    Listed::Prefix(_) => {
                        xml.nest("CommonPrefixes", |xml| encoding.add(xml, "Prefix", key))
                    }
                    Listed::Object(_, (id, upload)) => xml.nest("Upload", |xml| {
                        encoding.add(xml, "Key", key);
                        describe(xml, *id, upload);
                        xml.text("Initiated", date(upload.started));
                    }),
                }
            }
        }))
    }
}
