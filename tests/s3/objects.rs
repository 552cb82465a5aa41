//! Reading, conditions, copies and tags, and what a rotation and a recovery keep of an object.

use std::thread;

use crate::{
    harness::{Answer, Ask, KIB, Side, content, s3::S3},
    support::*,
};

#[test]
fn a_read_follows_its_range_its_conditions_and_its_overrides() {
    let (store, s3) = serving();
    let (bytes, name) = (content("a", 300 * KIB), "box/é &+%?//x");
    assert_eq!(s3.put(name, &bytes).header("etag"), etag(&bytes));
    store.api().get(name).holds(&bytes);
    let get = |header, value: &str| s3.request(GET, name, "").header(header, value).ask();
    let part = get("range", "bytes=65530-65545")
        .has_status(206)
        .holds(&bytes[65530..=65545]);
    assert_eq!(part.header("content-range"), "bytes 65530-65545/307200");
    get("range", "bytes=307200-").fails_as(416, "InvalidRange");
    get("if-match", "\"other\"").fails_as(412, "PreconditionFailed");
    get("if-match", etag(&bytes).trim_matches('"')).holds(&bytes);
    get("if-none-match", &etag(&bytes)).has_status(304);
    get("if-modified-since", part.header("last-modified")).has_status(304);
    get("if-unmodified-since", "Sat, 01 Jan 2000 00:00:00 GMT").fails_as(412, "PreconditionFailed");
    let head = s3
        .request(HEAD, name, "response-content-type=a/b")
        .ask()
        .holds(b"");
    assert_eq!(
        [head.header("content-length"), head.header("content-type")],
        ["307200", "a/b"]
    );
    s3.request(GET, name, "response-expires=a\r\nb: c")
        .ask()
        .fails_as(400, "InvalidArgument");
    s3.request(HEAD, "box/absent", "").ask().has_status(404);

    s3.put(&format!("box/{}", "k".repeat(1024)), b"").ok();
    s3.put(&format!("box/{}", "k".repeat(1025)), b"")
        .fails_as(400, "KeyTooLongError");
    read_through(
        &mut s3
            .request(PUT, "box/../up", "")
            .header("content-length", 0)
            .begin(),
        "\r\n\r\n",
    );
    assert!(store.names().contains(&"box/../up".into()));
}

#[test]
fn a_host_that_is_down_is_never_taken_for_a_missing_key() {
    let (mut store, s3) = serving();
    s3.put("box/a", &content("a", 300 * KIB)).ok();
    store.restart(Side::Owner);
    store.kill(Side::Host);
    s3.get("box/a").fails_as(503, "ServiceUnavailable");
}

#[test]
fn of_conditional_writes_that_race_exactly_one_wins() {
    let (_store, s3) = serving();
    let race = |header, value: &str| {
        let put = |racer: usize| {
            let bytes = content(
                &format!("{header} {racer}"),
                if racer.is_multiple_of(2) {
                    10
                } else {
                    300 * KIB
                },
            );
            (
                s3.request(PUT, "box/lock", "")
                    .header(header, value)
                    .body(&bytes[..])
                    .ask()
                    .status,
                bytes,
            )
        };
        let mut results = thread::scope(|scope| {
            let racers = Vec::from_iter((0..8).map(|racer| scope.spawn(move || put(racer))));
            Vec::from_iter(racers.into_iter().map(|racer| racer.join().unwrap()))
        });
        results.sort();
        assert_eq!(
            Vec::from_iter(results.iter().map(|(status, _)| *status)),
            [200, 412, 412, 412, 412, 412, 412, 412]
        );
        s3.get("box/lock")
            .holds(&results[0].1)
            .header("etag")
            .to_owned()
    };
    let first = race("if-none-match", "*");
    let second = race("if-match", &first);
    let delete = |etag: &str| {
        s3.request(DELETE, "box/lock", "")
            .header("if-match", etag)
            .ask()
    };
    delete(&first).fails_as(412, "PreconditionFailed");
    delete(&second).has_status(204);
    s3.request(PUT, "box/lock", "")
        .header("if-match", second)
        .ask()
        .fails_as(404, "NoSuchKey");
    s3.delete("box/lock").has_status(204);
}

/// All that a client sees of an object.
pub fn described(s3: &S3, name: &str) -> impl PartialEq + std::fmt::Debug + use<> {
    let Answer {
        mut headers, body, ..
    } = s3
        .request(GET, name, "")
        .header("x-amz-checksum-mode", "ENABLED")
        .ask()
        .ok();
    for varying in ["date", "x-request-id", "x-amz-request-id"] {
        headers.remove(varying);
    }
    let attributes = s3
        .request(GET, name, "attributes")
        .header("x-amz-object-attributes", "ETag,Checksum,ObjectParts");
    (
        headers,
        etag(&body),
        s3.tags(name),
        String::from_utf8(attributes.ask().ok().body).unwrap(),
    )
}

#[test]
fn copies_and_tags_keep_what_they_should_through_a_rotation_and_a_recovery() {
    let (mut store, s3) = serving();
    let bytes = content("a", 300 * KIB);
    let put = s3
        .request(PUT, "box/a", "")
        .header("content-type", "a/b")
        .header("cache-control", "no-store");
    let put = put
        .header("x-amz-meta-m", "1")
        .header("x-amz-tagging", "t=a+b&u")
        .header("x-amz-checksum-crc32", crc32(&bytes));
    put.body(&bytes[..]).ask().ok();
    let tags = [
        ("t".to_owned(), "a b".to_owned()),
        ("u".to_owned(), String::new()),
    ];

    assert_eq!(
        s3.copy("box/a", "box/copy").element("ChecksumCRC32"),
        crc32(&bytes)
    );
    let copy = s3.get("box/copy").holds(&bytes);
    assert_eq!(
        ["content-type", "cache-control", "x-amz-meta-m"].map(|name| copy.header(name)),
        ["a/b", "no-store", "1"]
    );
    assert_eq!(s3.tags("box/copy"), tags);
    let unless_changed = s3
        .request(PUT, "box/b", "")
        .copying("box/a")
        .header("x-amz-copy-source-if-match", "other");
    unless_changed.ask().fails_as(412, "PreconditionFailed");
    s3.copy("box/absent", "box/b").fails_as(404, "NoSuchKey");
    s3.copy("box/a", "box/a").fails_as(400, "InvalidRequest");

    let touch = s3
        .request(PUT, "box/a", "")
        .copying("box/a")
        .header("x-amz-metadata-directive", "REPLACE");
    assert_eq!(
        touch.header("x-amz-meta-n", "2").ask().element("ETag"),
        etag(&bytes)
    );
    let touched = s3.get("box/a").holds(&bytes);
    assert!(touched.header("x-amz-meta-n") == "2" && !touched.headers.contains_key("x-amz-meta-m"));
    assert_eq!(s3.tags("box/a"), tags);
    s3.put_tags("box/a", &[("v", "1"), ("v", "2")])
        .fails_as(400, "InvalidTag");
    s3.put_tags("box/absent", &[]).fails_as(404, "NoSuchKey");
    s3.put_tags("box/a", &[("v", "1")]).ok();
    assert_eq!(s3.tags("box/a"), [("v".into(), "1".into())]);
    s3.create_bucket("empty").ok();

    let before = ["box/a", "box/copy"].map(|name| described(&s3, name));
    store.run("rotate").ok();
    store.lose_owner();
    store.recover();
    let s3 = store.s3("--role write");
    assert_eq!(
        ["box/a", "box/copy"].map(|name| described(&s3, name)),
        before
    );
    assert_eq!(s3.get("").elements("Name"), ["box", "empty"]);
    s3.delete("box/a").ok();
    store.wait_until_collected();
    s3.get("box/copy").holds(&bytes);
}
