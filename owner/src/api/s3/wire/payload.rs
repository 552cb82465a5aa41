//! A request's body, checked against every length, hash and checksum that its client has stated.

use std::ops::RangeInclusive;

use axum::{
    body::{Body, HttpBody},
    http::{
        HeaderMap,
        header::{CONTENT_LENGTH, TRANSFER_ENCODING},
    },
};
use base64ct::{Base64, Encoding};
use bytes::Bytes;
use keyroll_proto::{limits::MAX_OBJECT_LEN, problem::Code};
use keyroll_runtime::{http::next_chunk, text::printable};
use ring::digest::{Context, SHA256};

use super::{
    checksum::{self, Digester},
    chunks::Decoder,
    error::{ErrorCode::*, Result, not_implemented},
    headers::text,
    multipart::{self, Item},
    signature::{CONTENT_SHA256, UNSIGNED_PAYLOAD, Verified},
    target::number,
};
use crate::records::{ChecksumAlgorithm, Digests, Md5};

pub const DECODED_LENGTH: &str = "x-amz-decoded-content-length";
pub const TRAILER: &str = "x-amz-trailer";
pub const SDK_ALGORITHM: &str = "x-amz-sdk-checksum-algorithm";

/// A body that nothing has been read of. Only a request with a good signature has one.
pub struct Unread {
    pub body: Body,
    /// Where the signatures of its chunks start from. Only version 4 has that.
    pub chain: Option<Verified>,
}

/// The rest of a form, from the start of its file. Only one that its policy allows has this.
pub struct FormFile {
    pub body: Body,
    pub decoder: multipart::Decoder,
    pub lengths: RangeInclusive<u64>,
}

/// What a body has around the bytes that count.
enum Framing {
    None,
    Chunks(Box<Decoder>),
    Form(multipart::Decoder),
}

/// Where a request states its body's checksum.
enum Stated {
    Nowhere,
    Header(String),
    Trailer(ChecksumAlgorithm),
}

pub struct Payload {
    body: Body,
    undecoded: Bytes,
    framing: Framing,
    len: u64,
    allowed_lengths: RangeInclusive<u64>,
    stated_len: Option<u64>,
    stated_md5: Option<Md5>,
    stated_checksum: Stated,
    sha256: Option<([u8; 32], Context)>,
    digester: Digester,
}

impl Unread {
    /// The body of an object or a part. `planned` is the checksum that its upload was opened with.
    pub fn data(self, headers: &HeaderMap, planned: Option<ChecksumAlgorithm>) -> Result<Payload> {
        // Without either, HTTP takes the body for empty, and that would replace the object.
        let is_framed =
            headers.contains_key(CONTENT_LENGTH) || headers.contains_key(TRANSFER_ENCODING);
        MissingContentLength.unless(
            is_framed,
            "an upload needs a Content-Length, even if that is 0",
        )?;
        self.open(headers, planned)
    }

    pub fn open(self, headers: &HeaderMap, planned: Option<ChecksumAlgorithm>) -> Result<Payload> {
        let (mut algorithm, stated) = match (checksum::stated(headers)?, text(headers, TRAILER)?) {
            (None, None) => (None, Stated::Nowhere),
            (Some((algorithm, value)), None) => (Some(algorithm), Stated::Header(value)),
            (None, Some(name)) => {
                let unknown = || not_implemented(format_args!("the trailer {}", printable(name)));
                let algorithm = checksum::of_header(name).ok_or_else(unknown)?;
                (Some(algorithm), Stated::Trailer(algorithm))
            }
            (Some(_), Some(_)) => {
                return Err(InvalidRequest
                    .because("state a checksum in a header or in a trailer, not in both"));
            }
        };
        let sdk = checksum::requested(headers, SDK_ALGORITHM)?;
        let unstated =
            format_args!("{SDK_ALGORITHM} names a checksum that no header or trailer states");
        InvalidRequest.unless(sdk.is_none() || sdk == algorithm, unstated)?;
        for wanted in [
            checksum::requested(headers, checksum::ALGORITHM_HEADER)?,
            planned,
        ]
        .into_iter()
        .flatten()
        {
            let name = checksum::names(wanted).value;
            let agrees = *algorithm.get_or_insert(wanted) == wanted;
            InvalidRequest.unless(
                agrees,
                format_args!("this upload's checksum is {name}, and the request states another"),
            )?;
        }
        self.with_checksum(headers, algorithm, stated)
    }

    /// For CompleteMultipartUpload, whose checksum headers are about the object and not this body.
    pub fn without_checksum(self, headers: &HeaderMap) -> Result<Payload> {
        self.with_checksum(headers, None, Stated::Nowhere)
    }

    fn with_checksum(
        self,
        headers: &HeaderMap,
        algorithm: Option<ChecksumAlgorithm>,
        stated_checksum: Stated,
    ) -> Result<Payload> {
        let (mut decoder, mut sha256) = (None, None);
        match text(headers, CONTENT_SHA256)?.unwrap_or(UNSIGNED_PAYLOAD) {
            UNSIGNED_PAYLOAD => {}
            "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => decoder = Some(Decoder::new(None)),
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => {
                InvalidRequest.unless(
                    self.chain.is_some(),
                    "signed chunks need a request with signature version 4",
                )?;
                decoder = Some(Decoder::new(self.chain))
            }
            digits => {
                let mut stated = [0; 32];
                let is_hash = hex::decode_to_slice(digits, &mut stated).is_ok();
                InvalidArgument.unless(is_hash, format_args!("{CONTENT_SHA256} must be a SHA-256 in hex, {UNSIGNED_PAYLOAD} or a kind of streaming"))?;
                sha256 = Some((stated, Context::new(&SHA256)));
            }
        }
        // The framing of chunks must never be stored as if it were the object.
        let speaks_of_chunks =
            headers.contains_key(DECODED_LENGTH) || headers.contains_key(TRAILER);
        let unchunked =
            format_args!("{DECODED_LENGTH} and {TRAILER} need an {CONTENT_SHA256} of STREAMING-…");
        InvalidRequest.unless(decoder.is_some() || !speaks_of_chunks, unchunked)?;

        let invalid_len =
            || InvalidArgument.because(format_args!("{DECODED_LENGTH} must be a whole number"));
        let stated_len = match decoder {
            Some(_) => text(headers, DECODED_LENGTH)?
                .map(|digits| number(digits).ok_or_else(invalid_len))
                .transpose()?,
            None => self.body.size_hint().exact(),
        };
        let fits = stated_len.is_none_or(|len| len <= MAX_OBJECT_LEN);
        EntityTooLarge.unless(
            fits,
            format_args!("an object may have at most {MAX_OBJECT_LEN} bytes: split it"),
        )?;
        let md5 = |text| {
            Base64::decode_vec(text)
                .ok()
                .and_then(|bytes| bytes.try_into().ok())
        };
        let invalid_md5 = || InvalidDigest.because("Content-MD5 must be 16 bytes in Base64");
        Ok(Payload {
            body: self.body,
            undecoded: Bytes::new(),
            framing: decoder.map_or(Framing::None, |it| Framing::Chunks(it.into())),
            len: 0,
            allowed_lengths: 0..=u64::MAX,
            stated_len,
            stated_md5: text(headers, "content-md5")?
                .map(|text| md5(text).ok_or_else(invalid_md5))
                .transpose()?,
            stated_checksum,
            sha256,
            digester: Digester::new(algorithm),
        })
    }
}

impl FormFile {
    /// `headers` are those that the form's fields stand for.
    pub fn open(self, headers: &HeaderMap) -> Result<Payload> {
        let Self {
            body,
            decoder,
            lengths,
        } = self;
        Ok(Payload {
            framing: Framing::Form(decoder),
            allowed_lengths: lengths,
            stated_len: None,
            ..Unread { body, chain: None }.open(headers, None)?
        })
    }
}

/// The next bytes of a body as it was sent.
pub async fn next_bytes(body: &mut Body) -> Result<Option<Bytes>> {
    next_chunk(body).await.map_err(|error| match error.0.code {
        Code::BadRequest => IncompleteBody.because(error),
        _ => (&error.0).into(),
    })
}

impl Payload {
    /// The next bytes, which are to be trusted only once [`Self::finish`] has succeeded.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        loop {
            let decoded = match &mut self.framing {
                Framing::None => {
                    Some(std::mem::take(&mut self.undecoded)).filter(|bytes| !bytes.is_empty())
                }
                Framing::Chunks(decoder) => decoder.decode(&mut self.undecoded)?,
                Framing::Form(decoder) => match decoder.decode(&mut self.undecoded)? {
                    Some(Item::Data(bytes)) => Some(bytes),
                    _ => None,
                },
            };
            if let Some(bytes) = decoded {
                self.len += bytes.len() as u64;
                let fits = self.stated_len.is_none_or(|len| self.len <= len);
                IncompleteBody.unless(
                    fits,
                    format_args!("the body is longer than {DECODED_LENGTH} says"),
                )?;
                let most = *self.allowed_lengths.end();
                EntityTooLarge.unless(
                    self.len <= most,
                    format_args!("the form's policy allows at most {most} bytes"),
                )?;
                self.digester.update(&bytes);
                if let Some((_, context)) = &mut self.sha256 {
                    context.update(&bytes);
                }
                return Ok(Some(bytes));
            }
            match next_bytes(&mut self.body).await? {
                Some(bytes) => self.undecoded = bytes,
                None => return Ok(None),
            }
        }
    }

    /// Checks a body that has been read to its end, and returns its digests.
    pub fn finish(self) -> Result<Digests> {
        let trailers = match self.framing {
            Framing::None => Vec::new(),
            Framing::Chunks(decoder) => decoder.finish()?,
            Framing::Form(decoder) => decoder.finish().map(|()| Vec::new())?,
        };
        let least = *self.allowed_lengths.start();
        EntityTooSmall.unless(
            self.len >= least,
            format_args!("the form's policy needs at least {least} bytes"),
        )?;
        if let Some(stated) = self.stated_len {
            let len = self.len;
            IncompleteBody.unless(
                len == stated,
                format_args!("the body has {len} of its {stated} bytes: send it again"),
            )?;
        }
        if let Some((stated, context)) = self.sha256 {
            let wrong =
                format_args!("the body does not have the hash in {CONTENT_SHA256}: send it again");
            XAmzContentSHA256Mismatch.unless(context.finish().as_ref() == stated, wrong)?;
        }
        let digests = self.digester.finish();
        let has_md5 = self.stated_md5.is_none() || self.stated_md5 == digests.md5;
        BadDigest.unless(
            has_md5,
            "the body does not have the hash in Content-MD5: send it again",
        )?;
        let stated = match (&self.stated_checksum, &trailers[..]) {
            (Stated::Nowhere, []) => None,
            (Stated::Header(value), []) => Some(value),
            (Stated::Trailer(algorithm), [(name, value)])
                if checksum::of_header(name) == Some(*algorithm) =>
            {
                Some(value)
            }
            _ => {
                return Err(MalformedTrailerError.because(format_args!(
                    "the body's trailer is not the one that {TRAILER} announces"
                )));
            }
        };
        if let Some((stated, computed)) = stated.zip(digests.checksum.as_ref()) {
            let name = checksum::names(computed.algorithm).value;
            let wrong = format_args!(
                "the body does not have the {name} that the request states: send it again"
            );
            BadDigest.unless(*stated == checksum::base64(&computed.value), wrong)?;
        }
        Ok(digests)
    }
}
