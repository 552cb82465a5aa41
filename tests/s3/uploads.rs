//! Uploads in parts.

use std::{collections::BTreeSet, thread};

use crate::{
    harness::{
        Ask, KIB, Side, content,
        s3::{MIN_PART, sha256},
    },
    objects::described,
    support::*,
};

#[test]
fn an_upload_outlasts_a_restart_and_a_rotation_and_completes_without_moving_data() {
    let (mut store, s3) = serving_with("");
    let source = content("source", MIN_PART + 10);
    s3.put("box/source", &source).ok();
    let (first, copied, last) = (
        content("first", MIN_PART + 1),
        &source[10..],
        content("last", 3 * KIB),
    );
    let open = s3
        .request(POST, "box/a", "uploads")
        .header("x-amz-checksum-algorithm", "SHA256");
    let id = open
        .header("x-amz-meta-m", "1")
        .header("x-amz-tagging", "t=1")
        .ask()
        .element("UploadId");
    s3.put_part("box/a", &id, 10_000, b"replaced").ok();
    s3.put_part("box/a", &id, 5, b"left out").ok();
    thread::scope(|scope| {
        scope.spawn(|| s3.put_part("box/a", &id, 10_000, &last).ok());
        scope.spawn(|| s3.put_part("box/a", &id, 2, &first).ok());
    });
    store.restart(Side::Owner);
    store.run("rotate").ok();
    let range = format!("bytes=10-{}", source.len() - 1);
    s3.part("box/a", &id, 7)
        .copying("box/source")
        .header("x-amz-copy-source-range", range)
        .ask()
        .settled()
        .ok();
    s3.delete("box/source").ok();
    let listed = s3
        .request(
            GET,
            "box/a",
            &format!("uploadId={id}&part-number-marker=2&max-parts=2"),
        )
        .ask();
    assert_eq!(
        (listed.elements("PartNumber"), listed.element("IsTruncated")),
        (vec!["5".into(), "7".into()], "true".into())
    );
    s3.get("box/a").fails_as(404, "NoSuchKey");

    let blocks = || {
        BTreeSet::from_iter(
            store
                .at_host()
                .list()
                .into_iter()
                .map(|block| (block.name, block.stored_len)),
        )
    };
    let (before, parts) = (blocks(), [&first[..], copied, &last]);
    let chosen = [(2, etag(&first)), (7, etag(copied)), (10_000, etag(&last))];
    let completed = s3.complete("box/a", &id, &chosen).ok();
    assert!(
        blocks()
            .difference(&before)
            .all(|(_, len)| (*len as usize) < 64 * KIB)
    );
    assert_eq!(
        completed.element("ETag"),
        format!("\"{}-3\"", hex::encode(md5(&parts.map(md5).concat())))
    );
    let hash = |bytes: &[u8]| hex::decode(sha256(bytes)).unwrap();
    assert_eq!(
        completed.element("ChecksumSHA256"),
        format!("{}-3", base64(&hash(&parts.map(hash).concat())))
    );
    assert_eq!(s3.complete("box/a", &id, &chosen).body, completed.body);
    s3.get("box/a").holds(&parts.concat());
    let second = s3.request(GET, "box/a", "partNumber=2").ask().holds(copied);
    assert_eq!(second.header("x-amz-mp-parts-count"), "3");

    // A recovery cannot tell an open upload from an object that has lost its head.
    let (before, unfinished) = (
        described(&s3, "box/a"),
        s3.open_upload("box/b").element("UploadId"),
    );
    s3.put_part("box/b", &unfinished, 1, &last).ok();
    store.lose_owner();
    store
        .recover_command()
        .run()
        .ok()
        .says("an upload that had not finished");
    store.start(Side::Owner);
    store.wait_until_ready();
    let s3 = store.s3("--role write");
    assert_eq!(described(&s3, "box/a"), before);
    s3.complete("box/b", &unfinished, &[(1, etag(&last))])
        .fails_as(404, "NoSuchUpload");
}

#[test]
fn a_completion_that_is_not_as_stated_leaves_the_upload_open() {
    let (store, s3) = serving();
    s3.put("box/a", b"old").ok();
    let open = || {
        s3.request(POST, "box/a", "uploads")
            .header("x-amz-checksum-algorithm", "CRC32")
            .header("x-amz-checksum-type", "FULL_OBJECT")
    };
    let [id, aborted] = [(); 2].map(|()| open().ask().element("UploadId"));
    for upload in [&id, &aborted] {
        s3.put_part("box/a", upload, 1, b"one").ok();
        s3.put_part("box/a", upload, 2, b"two").ok();
    }
    for number in [0, 10_001] {
        s3.put_part("box/a", &id, number, b"")
            .fails_as(400, "InvalidArgument");
    }
    s3.put_part("box/other", &id, 1, b"")
        .fails_as(404, "NoSuchUpload");
    let (one, two) = ((1, etag(b"one")), (2, etag(b"two")));
    let completion = |parts: &[(u32, String)]| s3.completion("box/a", &id, parts);
    let second = completion(std::slice::from_ref(&two));
    let wrong_checksum = |body: &mut Vec<u8>| {
        *body = String::from_utf8_lossy(body)
            .replace("</ETag>", "</ETag><ChecksumCRC32>AAAAAA==</ChecksumCRC32>")
            .into()
    };
    for (request, status, code) in [
        (completion(&[]), 400, "MalformedXML"),
        (
            completion(&[two.clone(), one.clone()]),
            400,
            "InvalidPartOrder",
        ),
        (
            completion(&[one.clone(), two.clone()]),
            400,
            "EntityTooSmall",
        ),
        (completion(&[(2, one.1.clone())]), 400, "InvalidPart"),
        (completion(&[(3, two.1.clone())]), 400, "InvalidPart"),
        (
            second.clone().with_body_changed(wrong_checksum),
            400,
            "InvalidPart",
        ),
        (
            second.clone().header("x-amz-checksum-crc32", crc32(b"one")),
            400,
            "BadDigest",
        ),
        (
            second.clone().header("x-amz-mp-object-size", 4),
            400,
            "InvalidRequest",
        ),
        (
            second.clone().header("if-none-match", "*"),
            412,
            "PreconditionFailed",
        ),
    ] {
        request.ask().fails_as(status, code);
    }
    s3.get("box/a").holds(b"old");
    second
        .header("x-amz-checksum-crc32", crc32(b"two"))
        .header("if-match", etag(b"old"))
        .ask()
        .ok();
    s3.get("box/a").holds(b"two");

    assert_eq!(s3.uploads("box"), [("a".into(), aborted.clone())]);
    s3.abort("box/a", &aborted).has_status(204);
    // The object has these very bytes, but not from this upload.
    s3.complete("box/a", &aborted, &[two])
        .fails_as(404, "NoSuchUpload");
    s3.put_part("box/a", &aborted, 1, b"")
        .fails_as(404, "NoSuchUpload");
    store.wait_until_collected();
}
