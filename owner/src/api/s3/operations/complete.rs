//! CompleteMultipartUpload: checks the client's list against the parts, and adds up their digests.

use keyroll_proto::limits::MIN_S3_PART_LEN;
use percent_encoding::utf8_percent_encode;

use super::{Call, required, stored};
use crate::{
    api::s3::wire::{
        checksum::{self, ALGORITHMS, Digester},
        document::Document,
        element::Element,
        error::{ErrorCode::*, Result},
        headers::{quoted_etag, text},
        payload::Unread,
        target::{IN_PATH, number},
    },
    objects::{ChecksumPlan, Object, Part, UploadRecord},
    records::{Checksum, ChecksumAlgorithm, Digests, Md5},
};

/// A part as the client lists it.
pub struct ChosenPart {
    number: u32,
    /// `None` if its ETag is no MD5, and so not that of any part.
    md5: Option<Md5>,
    checksums: Vec<(ChecksumAlgorithm, String)>,
}

fn parse_part(part: &Element) -> Result<ChosenPart> {
    let mut known = vec!["PartNumber", "ETag"];
    known.extend(ALGORITHMS.map(|algorithm| checksum::names(algorithm).element));
    let digits = part.only(&known)?.required_value("PartNumber")?.trim();
    let etag = part.required_value("ETag")?.trim().trim_matches('"');
    let mut checksums = Vec::new();
    for algorithm in ALGORITHMS {
        let value = part
            .value(checksum::names(algorithm).element)?
            .map(str::trim);
        checksums.extend(
            value
                .filter(|value| !value.is_empty())
                .map(|value| (algorithm, value.into())),
        );
    }
    Ok(ChosenPart {
        number: number(digits)
            .ok_or_else(|| MalformedXML.because("a <PartNumber> must be a whole number"))?,
        md5: hex::decode(etag).ok().and_then(|md5| md5.try_into().ok()),
        checksums,
    })
}

pub fn parse(document: Option<Element>) -> Result<Vec<ChosenPart>> {
    let parts: Vec<_> = required(document)?
        .only(&["Part"])?
        .children
        .iter()
        .map(parse_part)
        .collect::<Result<_>>()?;
    MalformedXML.unless(!parts.is_empty(), "an upload needs at least one <Part>")?;
    let is_ordered = parts.is_sorted_by(|a, b| a.number < b.number);
    InvalidPartOrder.unless(is_ordered, "list the parts in ascending order, each once")?;
    Ok(parts)
}

fn checksum_of(part: &Part, algorithm: ChecksumAlgorithm) -> Option<&[u8]> {
    part.digests
        .checksum
        .as_ref()
        .filter(|own| own.algorithm == algorithm)
        .map(|own| &own.value[..])
}

/// The uploaded parts that the client has chosen, if they are as it says.
fn pick(chosen: &[ChosenPart], uploaded: &[Part]) -> Result<Vec<Part>> {
    let mut parts = Vec::new();
    for ChosenPart {
        number,
        md5,
        checksums,
    } in chosen
    {
        let found = uploaded
            .binary_search_by_key(number, |part| part.number)
            .ok()
            .map(|index| &uploaded[index]);
        let part = found.filter(|part| md5.is_some() && part.digests.md5 == *md5);
        let part = part.ok_or_else(|| {
            InvalidPart.because(format_args!(
                "no part {number} with that ETag was uploaded: upload it again"
            ))
        })?;
        for (algorithm, stated) in checksums {
            let agrees =
                checksum_of(part, *algorithm).is_some_and(|own| checksum::base64(own) == *stated);
            let name = checksum::names(*algorithm).value;
            InvalidPart.unless(
                agrees,
                format_args!("part {number} was not uploaded with that {name}"),
            )?;
        }
        parts.push(part.clone());
    }
    match parts
        .iter()
        .rev()
        .skip(1)
        .find(|part| part.size < MIN_S3_PART_LEN)
    {
        Some(Part { number, size, .. }) => Err(EntityTooSmall.because(format_args!(
            "part {number} has {size} bytes, and each but the last needs {MIN_S3_PART_LEN}"
        ))),
        None => Ok(parts),
    }
}

fn md5_of_md5s(md5s: impl Iterator<Item = Option<Md5>>) -> Option<Md5> {
    let mut digester = Digester::new(None);
    for md5 in md5s {
        digester.update(&md5?);
    }
    digester.finish().md5
}

impl Call {
    pub(super) async fn read_chosen_parts(&self, body: Unread) -> Result<Vec<ChosenPart>> {
        self.read_xml(
            body.without_checksum(&self.headers)?,
            "CompleteMultipartUpload",
            parse,
        )
        .await
    }

    /// The checksum that the upload was opened with, or else the one that this request states.
    fn whole_checksum(&self, upload: &UploadRecord, parts: &[Part]) -> Result<Option<Checksum>> {
        let wants_composite = checksum::wants_composite(&self.headers)?;
        let unplanned = checksum::stated(&self.headers)?.map(|(algorithm, value)| ChecksumPlan {
            algorithm,
            composite: wants_composite.unwrap_or(value.contains('-')),
        });
        let Some(ChecksumPlan {
            algorithm,
            composite,
        }) = upload.checksum.or(unplanned)
        else {
            return Ok(None);
        };
        BadDigest.unless(
            wants_composite.is_none_or(|wanted| wanted == composite),
            "the upload was opened with another type of checksum",
        )?;
        let values: Option<Vec<_>> = parts
            .iter()
            .map(|part| Some((checksum_of(part, algorithm)?, part.size)))
            .collect();
        let name = checksum::names(algorithm).value;
        let unknown = || {
            InvalidRequest.because(format_args!(
                "the object's {name} cannot be checked, since not each part was uploaded with one"
            ))
        };
        Ok(Some(checksum::combine(
            algorithm,
            composite,
            &values.ok_or_else(unknown)?,
        )))
    }

    /// Checks what the request's headers say about the whole object.
    fn check_whole(&self, size: u64, digests: &Digests) -> Result<()> {
        let has_size = text(&self.headers, "x-amz-mp-object-size")?
            .is_none_or(|stated| number(stated) == Some(size));
        InvalidRequest.unless(
            has_size,
            format_args!("the parts have {size} bytes, and x-amz-mp-object-size says otherwise"),
        )?;
        let Some((algorithm, stated)) = checksum::stated(&self.headers)? else {
            return Ok(());
        };
        let whole = digests
            .checksum
            .as_ref()
            .filter(|whole| whole.algorithm == algorithm);
        let agrees = whole.is_some_and(|whole| {
            [
                checksum::display(whole, digests.parts),
                checksum::base64(&whole.value),
            ]
            .contains(&stated)
        });
        let name = checksum::names(algorithm).value;
        BadDigest.unless(
            agrees,
            format_args!("the parts do not add up to the {name} that the request states"),
        )
    }

    pub(super) async fn complete_upload(self, chosen: Vec<ChosenPart>) -> Result<Document> {
        let (name, id) = (self.target.name(), self.upload_id()?);
        let md5 = md5_of_md5s(chosen.iter().map(|part| part.md5));
        let choose = |upload: &UploadRecord, uploaded: Vec<Part>| {
            let parts = pick(&chosen, &uploaded)?;
            let digests = Digests {
                md5,
                checksum: self.whole_checksum(upload, &parts)?,
                parts: parts.len() as u32,
            };
            self.check_whole(parts.iter().map(|part| part.size).sum(), &digests)?;
            Result::<_>::Ok((parts, digests))
        };
        let object = match self
            .objects()
            .complete(&name, id, self.condition()?, choose)
            .await
        {
            Ok(outcome) => stored(outcome)?,
            // A client that has missed the answer asks again.
            Err(error) if error.code == NoSuchUpload => {
                let is_same = |object: &Object| object.digests.md5 == md5;
                let object = self
                    .objects()
                    .completed(&name, id)
                    .await?
                    .filter(is_same)
                    .ok_or(error)?;
                self.check_whole(object.size, &object.digests)?;
                object
            }
            Err(error) => return Err(error),
        };
        Ok(Document::new("CompleteMultipartUploadResult", |xml| {
            xml.text(
                "Location",
                format_args!("/{}", utf8_percent_encode(&name, IN_PATH)),
            );
            xml.text("Bucket", &self.target.bucket);
            xml.text("Key", &self.target.key);
            xml.text("ETag", quoted_etag(&object));
            checksum::add_elements(xml, &object.digests);
        }))
    }
}
