//! What particular clients and libraries send, and expect in return.

use std::time::{Duration, SystemTime};

use crate::{
    harness::{Ask, Side},
    support::*,
};

#[test]
fn a_plus_in_the_source_of_a_copy_is_a_space() {
    let (_store, s3) = serving();
    s3.put("box/a b", b"space").ok();
    s3.put("box/a+b", b"plus").ok();
    for (source, expected) in [
        ("box/a+b", "space"),
        ("box/a%20b", "space"),
        ("box/a%2Bb", "plus"),
    ] {
        let copy = s3.request(PUT, "box/copy", "");
        copy.header("x-amz-copy-source", source).ask().ok();
        s3.get("box/copy").holds(expected.as_bytes());
    }
}

#[test]
fn what_is_ignored_is_signed_and_logged_once_and_each_refusal_is_logged() {
    let (mut store, s3) = serving();
    let put = || s3.request(PUT, "box/private-name", "").body("x");
    for _ in 0..2 {
        let stored = put()
            .header("x-amz-metadata-directive", "REPLACE")
            .header("x-amz-server-side-encryption", "AES256")
            .ask()
            .ok();
        assert_eq!(stored.header("x-amz-server-side-encryption"), "AES256");
    }
    let listing = s3.request(GET, "box", "list-type=2&metadata=true").ask();
    assert_eq!(listing.ok().elements("Key"), ["private-name"]);
    let unsigned = put().signed().header("x-amz-unheard-of", "1");
    unsigned.ask().fails_as(403, "AccessDenied");
    s3.get("box/private-name-2").fails_as(404, "NoSuchKey");
    let kms = put().header("x-amz-server-side-encryption", "aws:kms");
    kms.ask().fails_as(501, "NotImplemented");

    let log = store.stop(Side::Owner).stderr;
    assert!(
        log.contains("any x-amz-server-side-encryption but AES256"),
        "{log}"
    );
    assert_eq!(log.matches("x-amz-metadata-directive").count(), 1, "{log}");
    assert!(
        log.contains("x-amz-unheard-of is not signed") && !log.contains("private-name"),
        "{log}"
    );
}

#[test]
fn the_crt_can_fetch_an_empty_object_and_name_a_type_of_checksum_in_lower_case() {
    let (_store, s3) = serving();
    s3.put("box/empty", b"").ok();
    let first_part = s3
        .request(GET, "box/empty", "")
        .header("range", "bytes=0-8388607");
    let refusal = first_part.ask().fails_as(416, "InvalidRange");
    assert_eq!(refusal.element("ActualObjectSize"), "0");
    let opened = s3
        .request(POST, "box/a", "uploads")
        .header("x-amz-checksum-algorithm", "crc32")
        .header("x-amz-checksum-type", "full_object");
    assert_eq!(
        opened.ask().ok().header("x-amz-checksum-type"),
        "FULL_OBJECT"
    );
}

#[test]
fn a_presigned_checksum_binds_the_upload_unless_it_is_that_of_no_bytes() {
    let (_store, s3) = serving();
    // These are the parameters of `getSignedUrl` in the SDK for JavaScript, from 3.729.0.
    let upload = |checksum: &str| {
        let query = "X-Amz-Content-Sha256=UNSIGNED-PAYLOAD&x-amz-sdk-checksum-algorithm=CRC32&x-id=PutObject";
        let url = s3
            .request(PUT, "box/a", query)
            .parameter("x-amz-checksum-crc32", checksum);
        url.presigned(60).body("later").unsigned().ask()
    };
    upload(&crc32(b"other")).fails_as(400, "BadDigest");
    upload(&crc32(b"")).ok();
    s3.get("box/a").holds(b"later");
    let in_header = s3
        .request(PUT, "box/a", "")
        .header("x-amz-checksum-crc32", crc32(b""));
    in_header.body("x").ask().fails_as(400, "BadDigest");
}

#[test]
fn signature_version_2_holds_in_an_objects_url_until_it_expires_or_is_turned_off() {
    let (_store, s3) = serving();
    let put = s3
        .request(PUT, "box/a b+é", "")
        .header("content-type", "text/plain");
    put.presigned_v2(60).body("sent").unsigned().ask().ok();
    let get = || s3.request(GET, "box/a b+é", "");
    get().presigned_v2(60).unsigned().ask().holds(b"sent");

    let earlier = SystemTime::now() - Duration::from_secs(120);
    let listing = s3.request(GET, "box", "").presigned_v2(60);
    let merged = "no-cache&response-content-disposition=attachment";
    let merged = get().parameter("response-cache-control", merged);
    for (request, status, code) in [
        (merged.presigned_v2(60), 400, "InvalidRequest"),
        (get().dated(earlier).presigned_v2(60), 403, "AccessDenied"),
        (get().presigned_v2(8 * 86_400), 403, "AccessDenied"),
        (
            get().presigned_v2(60).parameter("tagging", ""),
            403,
            "SignatureDoesNotMatch",
        ),
        (
            get().parameter("AWSAccessKeyId", &s3.key_id),
            403,
            "AccessDenied",
        ),
        (
            get().header("authorization", "AWS key:signature"),
            400,
            "InvalidRequest",
        ),
        (listing, 400, "InvalidRequest"),
    ] {
        request.unsigned().ask().fails_as(status, code);
    }

    let (_store, s3) = serving_with("--s3-no-signature-v2");
    let url = s3.request(PUT, "box/a", "").presigned_v2(60);
    url.unsigned().ask().fails_as(400, "InvalidRequest");
}
