//! Buckets, listings, addressing, and what is refused as not implemented.

use crate::{
    harness::{Answer, Ask, KIB},
    support::*,
};

#[test]
fn a_bucket_is_the_first_segment_of_a_name_whoever_stored_it() {
    let (mut store, s3) = serving();
    for name in ["native/a", "Not a bucket/b", "loose"] {
        store.put(name, 300 * KIB);
    }
    assert_eq!(s3.get("").elements("Name"), ["box", "native"]);
    let first = s3.request(GET, "", "max-buckets=1").ask();
    let second = s3
        .request(GET, "", "max-buckets=1")
        .parameter("continuation-token", &first.element("ContinuationToken"))
        .ask();
    assert_eq!(
        [first.element("Name"), second.element("Name")],
        ["box", "native"]
    );
    assert!(second.elements("ContinuationToken").is_empty());

    // With no MD5 to give, the ETag must not look like one.
    let object = s3.get("native/a").holds(&store.expected["native/a"]);
    assert!(object.header("etag").ends_with("-1\""));
    assert_eq!(s3.get("native").element("ETag"), object.header("etag"));
    s3.put("absent/a", b"").fails_as(404, "NoSuchBucket");
    for bad in ["ab", "Box", "a..b", "-ab", "10.0.0.1"] {
        s3.create_bucket(bad).fails_as(400, "InvalidBucketName");
    }
    s3.delete("native").fails_as(409, "BucketNotEmpty");
    s3.delete("native/a").has_status(204);
    s3.open_upload("native/open").ok();
    s3.delete("native").has_status(204);
    s3.get("native").fails_as(404, "NoSuchBucket");

    let location = "<CreateBucketConfiguration><LocationConstraint>here</LocationConstraint></CreateBucketConfiguration>";
    s3.request(PUT, "native", "").body(location).ask().ok();
    assert!(s3.uploads("native").is_empty());
    s3.put_tags("native", &[("a", "b")]).has_status(204);
    s3.create_bucket("native").ok();
    assert_eq!(s3.tags("native"), [("a".into(), "b".into())]);
    assert!(
        s3.request(GET, "native", "location")
            .ask()
            .body
            .ends_with(b">here</LocationConstraint>")
    );

    let bytes = store.put("data/", 5);
    s3.delete("data").fails_as(409, "BucketNotEmpty");
    store.api().get("data/").holds(&bytes);
}

#[test]
fn every_listing_pages_through_the_same_lines() {
    let (_store, s3) = serving();
    s3.create_bucket("box-2").ok();
    for key in ["a b", "d/", "d/1", "d/2", "e+<\u{1}", "f/g/h", "z"] {
        s3.put(&format!("box/{key}"), b"x").ok();
        s3.open_upload(&format!("box/{key}")).ok();
    }
    let lines = |answer: &Answer| {
        let prefixes = answer.elements("CommonPrefixes").into_iter();
        let prefixes =
            prefixes.map(|inside| inside.replace("<Prefix>", "").replace("</Prefix>", ""));
        Vec::from_iter(answer.elements("Key").into_iter().chain(prefixes))
    };
    for (kind, marker, next) in [
        ("max-keys=1", "marker", "NextMarker"),
        (
            "max-keys=1&list-type=2",
            "continuation-token",
            "NextContinuationToken",
        ),
        ("max-keys=1&versions", "key-marker", "NextKeyMarker"),
        ("max-uploads=1&uploads", "key-marker", "NextKeyMarker"),
    ] {
        for (filter, expected) in [
            ("delimiter=/", &["a%20b", "d/", "e%2B%3C%01", "f/", "z"][..]),
            ("prefix=d/&delimiter=/", &["d/", "d/1", "d/2"]),
            ("prefix=f", &["f/g/h"]),
        ] {
            let (mut seen, mut after) = (Vec::new(), String::new());
            loop {
                let request = s3.request(GET, "box", &format!("{kind}&{filter}&encoding-type=url"));
                let page = request.parameter(marker, &after).ask().ok();
                seen.extend(lines(&page));
                if page.element("IsTruncated") == "false" || seen.len() > expected.len() {
                    break;
                }
                after = percent_encoding::percent_decode_str(&page.element(next))
                    .decode_utf8()
                    .unwrap()
                    .into();
            }
            assert_eq!(seen, expected, "{kind}&{filter}");
        }
    }
    assert_eq!(
        s3.request(GET, "box", "list-type=2&start-after=d/2")
            .ask()
            .elements("Key"),
        ["e+&lt;&#x1;", "f/g/h", "z"]
    );
}

#[test]
fn a_host_names_a_bucket_only_under_the_domain() {
    let (store, s3) = serving_with("--s3-plain-http --s3-domain s3.example.test");
    let at = |host, method, path| s3.request(method, path, "").header("host", host);
    at("box.s3.example.test:7702", PUT, "dir/a")
        .body("virtual")
        .ask()
        .ok();
    at("My.Box.s3.example.test", PUT, "").ask().ok();
    assert_eq!(store.names(), ["box/", "box/dir/a", "my.box/"]);
    assert_eq!(
        at("box.s3.example.test", GET, "").ask().elements("Key"),
        ["dir/a"]
    );
    for host in [
        "s3.example.test",
        "box.elsewhere.test",
        "boxs3.example.test",
        "[::1]:7702",
    ] {
        at(host, GET, "box/dir/a").ask().holds(b"virtual");
    }
}

#[test]
fn what_is_not_implemented_says_so_and_changes_nothing() {
    let (store, s3) = serving();
    s3.put("box/a", b"kept").ok();
    let grant = |who| {
        format!(
            "<AccessControlPolicy><AccessControlList><Grant><Grantee>{who}</Grantee><Permission>FULL_CONTROL</Permission></Grant></AccessControlList></AccessControlPolicy>"
        )
    };
    let mut requests = vec![
        s3.request(PUT, "box/a", "acl")
            .body(grant("<URI>AllUsers</URI>")),
        s3.request(PUT, "box", "acl")
            .header("x-amz-acl", "public-read"),
        s3.request(PUT, "new", "")
            .header("x-amz-bucket-object-lock-enabled", "true"),
        s3.request(PUT, "box/a", "partNumber=1"),
        s3.request(PUT, "box/b", "")
            .copying("box/a")
            .header("x-amz-copy-source-range", "bytes=0-1"),
        s3.request(DELETE, "box/a", "")
            .header("x-amz-if-match-size", 1),
        s3.request(POST, "box", "metadataTable"),
        s3.request(POST, "box/a", "restore"),
    ];
    for method in [GET, PUT, DELETE] {
        for resource in [
            "policy",
            "lifecycle",
            "object-lock",
            "publicAccessBlock",
            "unheard-of",
        ] {
            requests.push(s3.request(method.clone(), "box", resource));
        }
        requests.extend(
            ["retention", "legal-hold"]
                .map(|resource| s3.request(method.clone(), "box/a", resource)),
        );
    }
    requests.push(s3.request(PUT, "box", "versioning"));
    for (name, value) in [
        ("x-amz-acl", "public-read"),
        ("x-amz-grant-read", "id=someone"),
        ("x-amz-object-lock-mode", "COMPLIANCE"),
        ("x-amz-server-side-encryption-customer-algorithm", "AES256"),
        ("x-amz-storage-class", "GLACIER"),
        ("x-amz-write-offset-bytes", "4"),
        ("content-range", "bytes 0-0/4"),
    ] {
        requests.push(s3.request(PUT, "box/a", "").header(name, value).body("x"));
    }
    for request in requests {
        request.ask().fails_as(501, "NotImplemented");
    }
    s3.request(DELETE, "box/a", "versionId=7")
        .ask()
        .fails_as(400, "InvalidArgument");
    s3.request(PUT, "box/a", "acl")
        .body(grant("<ID>keyroll</ID>"))
        .ask()
        .ok();
    s3.request(GET, "box/a", "versionId=null&x-id=GetObject")
        .ask()
        .holds(b"kept");
    assert_eq!(store.names(), ["box/", "box/a"]);

    let long = s3
        .request(GET, "box/a", "")
        .header("x-amz-meta-long", "x".repeat(40_000));
    long.ask().fails_as(400, "RequestHeaderSectionTooLarge");
}
