//! A body is stored only if it is whole, and has every hash that its client has stated.

use std::io::Write;

use crate::{
    harness::{
        Ask, KIB, content,
        s3::{S3Request, sha256},
    },
    support::*,
};

const UNSIGNED: &str = "UNSIGNED-PAYLOAD-TRAILER";
const SIGNED: &str = "AWS4-HMAC-SHA256-PAYLOAD";
const SIGNED_TRAILER: &str = "AWS4-HMAC-SHA256-PAYLOAD-TRAILER";

#[test]
fn each_kind_of_chunked_body_is_stored_without_its_framing() {
    let (_store, s3) = serving();
    for len in [0, 1, 300 * KIB] {
        for (mode, has_trailer) in [(UNSIGNED, true), (SIGNED, false), (SIGNED_TRAILER, true)] {
            let bytes = content(mode, len);
            let trailer = if has_trailer {
                format!("x-amz-checksum-crc32:{}", crc32(&bytes))
            } else {
                String::new()
            };
            s3.request(PUT, "box/a", "")
                .chunked(mode, &bytes, 70_001, &trailer)
                .ask()
                .ok();
            let answer = s3
                .request(GET, "box/a", "")
                .header("x-amz-checksum-mode", "ENABLED")
                .ask()
                .holds(&bytes);
            assert_eq!(answer.header("etag"), etag(&bytes));
            assert!(!answer.headers.contains_key("content-encoding"));
            assert!(!has_trailer || answer.header("x-amz-checksum-crc32") == crc32(&bytes));
        }
    }
}

#[test]
fn a_body_that_is_not_as_stated_changes_nothing() {
    let (store, s3) = serving();
    s3.put("box/a", b"old").ok();
    let id = s3.open_upload("box/a").element("UploadId");
    let bytes = content("new", 300 * KIB);
    let (right, wrong) = (
        format!("x-amz-checksum-crc32:{}", crc32(&bytes)),
        "x-amz-checksum-crc32:AAAAAA==",
    );
    let flip = |body: &mut Vec<u8>| body[200 * KIB] ^= 1;
    let cut_between_chunks = |body: &mut Vec<u8>| {
        let last = body.windows(3).rposition(|window| window == b"\r\n0");
        body.truncate(last.unwrap() + 2);
    };
    let swap_trailer = |body: &mut Vec<u8>| {
        let start = body
            .windows(right.len())
            .position(|window| window == right.as_bytes())
            .unwrap();
        body[start..][..wrong.len()].copy_from_slice(wrong.as_bytes());
    };
    for put in [s3.request(PUT, "box/a", ""), s3.part("box/a", &id, 1)] {
        let with = |name: &str, value: &str| put.clone().header(name, value);
        let plain = |name: &str, value: &str| with(name, value).body(&bytes[..]);
        let chunked = |request: &S3Request, mode, trailer| {
            request.clone().chunked(mode, &bytes, 64 * KIB, trailer)
        };
        let decoded_length = |len: usize| with("x-amz-decoded-content-length", &len.to_string());
        for (request, status, code) in [
            (
                plain("content-md5", &base64(&md5(b"other"))),
                400,
                "BadDigest",
            ),
            (plain("content-md5", "AAAA"), 400, "InvalidDigest"),
            (
                plain("x-amz-content-sha256", &sha256(b"other")),
                400,
                "XAmzContentSHA256Mismatch",
            ),
            (
                plain("x-amz-checksum-crc32", &base64(&[0; 4])),
                400,
                "BadDigest",
            ),
            (
                plain("x-amz-checksum-crc32c", &base64(&[0; 4])),
                400,
                "BadDigest",
            ),
            (
                plain("x-amz-checksum-crc64nvme", &base64(&[0; 8])),
                400,
                "BadDigest",
            ),
            (
                plain("x-amz-checksum-sha1", &base64(&[0; 20])),
                400,
                "BadDigest",
            ),
            (
                plain("x-amz-checksum-sha256", &base64(&[0; 32])),
                400,
                "BadDigest",
            ),
            (
                plain("x-amz-checksum-sha512", &base64(&[0; 64])),
                400,
                "BadDigest",
            ),
            (
                plain("x-amz-checksum-whirlpool", &base64(&[0; 64])),
                501,
                "NotImplemented",
            ),
            (
                plain("x-amz-sdk-checksum-algorithm", "CRC32"),
                400,
                "InvalidRequest",
            ),
            (
                plain("x-amz-decoded-content-length", "5"),
                400,
                "InvalidRequest",
            ),
            (chunked(&put, UNSIGNED, wrong), 400, "BadDigest"),
            (chunked(&put, SIGNED_TRAILER, wrong), 400, "BadDigest"),
            (
                chunked(&put, UNSIGNED, &right).with_body_changed(flip),
                400,
                "BadDigest",
            ),
            (
                chunked(&put, SIGNED, "").with_body_changed(flip),
                403,
                "SignatureDoesNotMatch",
            ),
            (
                chunked(&put, SIGNED_TRAILER, &right).with_body_changed(swap_trailer),
                403,
                "SignatureDoesNotMatch",
            ),
            (
                chunked(&put, UNSIGNED, "").with_body_changed(cut_between_chunks),
                400,
                "IncompleteBody",
            ),
            (
                chunked(&put, SIGNED, "").with_body_changed(cut_between_chunks),
                400,
                "IncompleteBody",
            ),
            (
                chunked(&decoded_length(bytes.len() + 1), SIGNED, ""),
                400,
                "IncompleteBody",
            ),
            (
                chunked(&decoded_length(bytes.len() - 1), SIGNED, ""),
                400,
                "IncompleteBody",
            ),
            (
                chunked(&with("x-amz-trailer", "x-amz-checksum-crc32"), UNSIGNED, ""),
                400,
                "MalformedTrailerError",
            ),
            (
                chunked(
                    &with("x-amz-trailer", "x-amz-checksum-sha1"),
                    UNSIGNED,
                    &right,
                ),
                400,
                "MalformedTrailerError",
            ),
        ] {
            request.ask().fails_as(status, code);
        }

        let mut short = with("x-amz-content-sha256", "UNSIGNED-PAYLOAD")
            .header("content-length", bytes.len() + 1)
            .begin();
        short.write_all(&bytes).unwrap();
        short.conn.send_close_notify();
        short.flush().unwrap();
        assert!(read_through(&mut short, "</Error>").contains("IncompleteBody"));
        assert!(read_through(&mut put.begin(), "</Error>").contains("MissingContentLength"));
    }
    s3.get("box/a").holds(b"old");
    assert!(
        s3.request(GET, "box/a", &format!("uploadId={id}"))
            .ask()
            .ok()
            .elements("Part")
            .is_empty()
    );
    store.wait_until_collected();
}

#[test]
fn a_request_in_xml_is_checked_before_it_is_obeyed() {
    let (_store, s3) = serving();
    s3.put("box/a", b"kept").ok();
    let xml = "<Delete><Object><Key>a</Key></Object></Delete>";
    let delete = |xml: &str| s3.request(POST, "box", "delete").body(xml);
    for (request, status, code) in [
        (
            delete(xml).header("content-md5", base64(&md5(b""))),
            400,
            "BadDigest",
        ),
        (
            delete(xml).header("x-amz-content-sha256", sha256(b"")),
            400,
            "XAmzContentSHA256Mismatch",
        ),
        (
            delete(xml.strip_suffix("</Delete>").unwrap()),
            400,
            "MalformedXML",
        ),
        (
            delete(&xml.replace("</Key>", "</Key><Size>1</Size>")),
            501,
            "NotImplemented",
        ),
        (
            delete(&format!("{xml}{}", " ".repeat(4 << 20))),
            400,
            "MaxMessageLengthExceeded",
        ),
    ] {
        request.ask().fails_as(status, code);
    }
    for (more, code) in [
        ("<ETag>other</ETag>", "PreconditionFailed"),
        ("<VersionId>7</VersionId>", "InvalidArgument"),
    ] {
        assert_eq!(
            delete(&xml.replace("</Key>", &format!("</Key>{more}")))
                .ask()
                .element("Code"),
            code
        );
    }
    s3.get("box/a").holds(b"kept");
    assert_eq!(delete(xml).ask().element("Deleted"), "<Key>a</Key>");
    s3.get("box/a").fails_as(404, "NoSuchKey");
}
