//! The three listings of a bucket's objects, which differ only in how they name a page's ends.

use base64ct::{Base64UrlUnpadded, Encoding};
use percent_encoding::utf8_percent_encode;

use super::{Call, acl::add_owner};
use crate::{
    api::{
        listing,
        s3::wire::{
            checksum,
            document::{Document, Xml},
            error::{ErrorCode::InvalidArgument, Result},
            headers::{date, quoted_etag},
            target::{IN_PATH, check_version},
        },
    },
    objects::{Listed, Object},
    records::Attributes,
};

/// How keys are written. XML cannot hold every character, so clients may ask for percent-encoding.
#[derive(Clone, Copy)]
pub struct KeyEncoding {
    is_url: bool,
}

impl KeyEncoding {
    pub fn add(self, xml: &mut Xml, element: &'static str, key: Option<&str>) {
        match self.is_url {
            true => xml.optional(element, key.map(|key| utf8_percent_encode(key, IN_PATH))),
            false => xml.optional(element, key),
        }
    }

    pub fn announce(self, xml: &mut Xml) {
        xml.optional("EncodingType", self.is_url.then_some("url"));
    }
}

struct Page<'a> {
    call: &'a Call,
    encoding: KeyEncoding,
    limit: usize,
    lines: Vec<Listed<Object>>,
    is_truncated: bool,
}

impl Page<'_> {
    /// The key or common prefix after which the next page starts.
    fn next(&self) -> Option<&str> {
        let last = self.lines.last().filter(|_| self.is_truncated)?;
        Some(self.call.target.key_of(last.name()))
    }

    /// `more` adds what only this kind of listing says about each object.
    fn add_to(&self, xml: &mut Xml, element: &'static str, more: impl Fn(&mut Xml)) {
        let Self { call, encoding, .. } = self;
        xml.text("Name", &call.target.bucket);
        encoding.add(
            xml,
            "Prefix",
            Some(call.query.get("prefix").unwrap_or_default()),
        );
        encoding.add(xml, "Delimiter", call.delimiter());
        xml.text("MaxKeys", self.limit);
        encoding.announce(xml);
        xml.text("IsTruncated", self.is_truncated);
        for line in &self.lines {
            let Listed::Object(name, object) = line else {
                continue;
            };
            xml.nest(element, |xml| {
                encoding.add(xml, "Key", Some(call.target.key_of(name)));
                xml.text("LastModified", date(object.description.modified));
                xml.text("ETag", quoted_etag(object));
                if let Some(checksum) = &object.digests.checksum {
                    xml.text(
                        "ChecksumAlgorithm",
                        checksum::names(checksum.algorithm).value,
                    );
                    xml.text("ChecksumType", checksum::type_name(checksum.composite));
                }
                xml.text("Size", object.size);
                xml.text("StorageClass", "STANDARD");
                more(xml);
            });
        }
        for line in &self.lines {
            let Listed::Prefix(prefix) = line else {
                continue;
            };
            xml.nest("CommonPrefixes", |xml| {
                encoding.add(xml, "Prefix", Some(call.target.key_of(prefix)))
            });
        }
    }
}

impl Call {
    /// What the names in a listing start with.
    pub(super) fn listed_prefix(&self) -> String {
        self.target
            .name_of(self.query.get("prefix").unwrap_or_default())
    }

    pub(super) fn delimiter(&self) -> Option<&str> {
        self.query
            .get("delimiter")
            .filter(|delimiter| !delimiter.is_empty())
    }

    pub(super) fn key_encoding(&self) -> Result<KeyEncoding> {
        let encoding = self.query.get("encoding-type");
        InvalidArgument.unless(
            matches!(encoding, None | Some("url")),
            "encoding-type can only be url",
        )?;
        Ok(KeyEncoding {
            is_url: encoding.is_some(),
        })
    }

    /// The empty key is the bucket's marker, so a page that starts after it never shows that.
    fn page_after(&self, key: &str) -> Result<Page<'_>> {
        let (encoding, limit, after) = (
            self.key_encoding()?,
            self.page_len("max-keys")?,
            self.target.name_of(key),
        );
        let (prefix, delimiter) = (self.listed_prefix(), self.delimiter().unwrap_or_default());
        let mut lines = Vec::new();
        for line in listing::lines(self.objects(), &prefix, delimiter, Some(after), limit + 1) {
            let mut line = line?;
            // They can be large, and no listing shows them.
            if let Listed::Object(_, object) = &mut line {
                object.description.attributes = Attributes::default();
            }
            lines.push(line);
        }
        let is_truncated = limit > 0 && lines.len() > limit;
        lines.truncate(limit);
        Ok(Page {
            call: self,
            encoding,
            limit,
            lines,
            is_truncated,
        })
    }

    pub(super) fn list_objects(&self) -> Result<Document> {
        let marker = self.query.get("marker").unwrap_or_default();
        let page = self.page_after(marker)?;
        Ok(Document::new("ListBucketResult", |xml| {
            page.encoding.add(xml, "Marker", Some(marker));
            page.encoding.add(xml, "NextMarker", page.next());
            page.add_to(xml, "Contents", |xml| add_owner(xml, "Owner"));
        }))
    }

    pub(super) fn list_objects_v2(&self) -> Result<Document> {
        InvalidArgument.unless(
            self.query.get("list-type") == Some("2"),
            "list-type can only be 2",
        )?;
        let (token, start_after) = (
            self.query.get("continuation-token"),
            self.query.get("start-after"),
        );
        let after = match token.filter(|token| !token.is_empty()) {
            Some(token) => Base64UrlUnpadded::decode_vec(token)
                .ok()
                .and_then(|key| String::from_utf8(key).ok()),
            None => Some(start_after.unwrap_or_default().into()),
        };
        let page = self.page_after(&after.ok_or_else(|| {
            InvalidArgument.because("the continuation token is not one that a listing gave")
        })?)?;
        let with_owner = self
            .query
            .get("fetch-owner")
            .is_some_and(|wanted| wanted.eq_ignore_ascii_case("true"));
        Ok(Document::new("ListBucketResult", |xml| {
            xml.optional("ContinuationToken", token);
            xml.optional(
                "NextContinuationToken",
                page.next()
                    .map(|key| Base64UrlUnpadded::encode_string(key.as_bytes())),
            );
            page.encoding.add(xml, "StartAfter", start_after);
            xml.text("KeyCount", page.lines.len());
            page.add_to(xml, "Contents", |xml| {
                if with_owner {
                    add_owner(xml, "Owner");
                }
            });
        }))
    }

    pub(super) fn list_object_versions(&self) -> Result<Document> {
        let version = self
            .query
            .get("version-id-marker")
            .filter(|version| !version.is_empty());
        check_version(version)?;
        let marker = self.query.get("key-marker").unwrap_or_default();
        let page = self.page_after(marker)?;
        Ok(Document::new("ListVersionsResult", |xml| {
            page.encoding.add(xml, "KeyMarker", Some(marker));
            xml.text("VersionIdMarker", version.unwrap_or_default());
            page.encoding.add(xml, "NextKeyMarker", page.next());
            xml.optional("NextVersionIdMarker", page.next().map(|_| "null"));
            page.add_to(xml, "Version", |xml| {
                xml.text("VersionId", "null");
                xml.text("IsLatest", true);
                add_owner(xml, "Owner");
            });
        }))
    }
}
