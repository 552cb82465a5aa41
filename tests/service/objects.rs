//! The object API, as an application uses it: over TLS, with a token.

use std::{
    io::{Read, Write},
    thread,
};

use keyroll_proto::owner_api::{ObjectInfo, Page};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::harness::*;

crate::harness::for_both_schemes!(
    objects_of_every_shape_come_back,
    a_range_returns_just_its_bytes,
    an_upload_streams_and_shows_whole_or_not_at_all,
    a_download_keeps_its_version_through_an_overwrite_and_a_rotation,
    racing_writers_leave_one_whole_version,
);

fn objects_of_every_shape_come_back(scheme: Scheme) {
    let mut store = Store::running(scheme);
    let status = store.api().status();
    assert_eq!((status.epoch, status.objects, status.blocks), (0, 0, 0));
    assert_eq!(status.scheme, scheme.to_string());

    let lens = [0, 1, 3, 5, BLOCK - 1, BLOCK, BLOCK + 1, 3 * BLOCK];
    for len in lens {
        store.put(&format!("of {len}"), len);
    }
    store.assert_intact();
    assert_eq!(
        store.api().status().bytes,
        lens.iter().sum::<usize>() as u64
    );

    // The block size may change between starts, up to its default.
    store.owner.flags.clear();
    store.restart(Side::Owner);
    store.put("of full blocks", 2 * MIB + 1);
    store.put("of 1", 256 * KIB);
    store.delete("of 3");
    store.api().get("of 3").refused(Code::NotFound, "of 3");
    store.api().delete("of 3").refused(Code::NotFound, "of 3");
    store.api().rotate();
    store.assert_intact();
    store.wait_until_collected();
}

fn a_range_returns_just_its_bytes(scheme: Scheme) {
    let mut store = Store::running(scheme);
    let api = store.remote(Some(&store.token("read")));
    for (name, len) in [("small", 900), ("large", 3 * BLOCK + 900)] {
        let bytes = store.put(name, len);
        let (third, last) = (len / 3, len - 1);
        let edge = BLOCK.min(third);
        let cases = [
            ("0-0".to_owned(), 0..1),
            (format!("{}-{edge}", edge - 1), edge - 1..edge + 1),
            (format!("{edge}-{}", 2 * edge - 1), edge..2 * edge),
            (format!("{third}-"), third..len),
            (format!("{last}-{}", u64::MAX), last..len),
            ("-10".to_owned(), len - 10..len),
            (format!("-{}", 2 * len), 0..len),
        ];
        for (range, span) in cases {
            let answer = api.get_range(name, &range).has_status(206);
            let sent = format!("bytes {}-{}/{len}", span.start, span.end - 1);
            assert_eq!(answer.header("content-range"), sent);
            answer.holds(&bytes[span]);
        }
        let beyond = api.get_range(name, &format!("{len}-"));
        let beyond = beyond.refused(Code::RangeNotSatisfiable, "");
        assert_eq!(beyond.header("content-range"), format!("bytes */{len}"));
    }
}

fn an_upload_streams_and_shows_whole_or_not_at_all(scheme: Scheme) {
    let mut store = Store::init(scheme);
    store.owner.flags.clear();
    let mut store = store.started();
    store.put("name", 100);
    let (token, host) = (store.token("write"), store.at_host());
    let bytes = content("upload", 10 * MIB);

    // With no length, and with its last chunk held back.
    let begin = |store: &Store| {
        let mut upload = store.begin_request(&format!(
            "PUT /v1/objects/name HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\
             authorization: Bearer {token}\r\ntransfer-encoding: chunked\r\n\r\n{:x}\r\n",
            bytes.len()
        ));
        upload.write_all(&bytes).unwrap();
        wait_until("blocks to reach the host in mid-upload", || {
            host.list().len() > 1
        });
        store.assert_intact();
        upload
    };

    drop(begin(&store));
    store.wait_until_collected();
    store.assert_intact();

    let mut upload = begin(&store);
    upload.write_all(b"\r\n0\r\n\r\n").unwrap();
    let mut status = [0; 10];
    upload.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 2");
    store.expected.insert("name".into(), bytes);
    store.assert_intact();
}

fn a_download_keeps_its_version_through_an_overwrite_and_a_rotation(scheme: Scheme) {
    let mut store = Store::init(scheme);
    store.owner.flags.clear();
    let mut store = store.started();
    // More than the owner reads ahead and the sockets hold.
    let old = store.put("name", 24 * MIB);
    let mut response =
        block_on(async { store.api().object(Method::GET, "name").send().await }).unwrap();
    let mut received = block_on(response.chunk()).unwrap().unwrap().to_vec();

    store.put("name", 100);
    store.api().rotate();
    // The owner may cut a download whose version is gone, but must not end it as a success.
    match block_on(response.bytes()) {
        Ok(rest) => {
            received.extend(rest);
            assert!(received == old);
        }
        Err(_) => assert!(old.starts_with(&received)),
    }
    store.wait_until_collected();
    store.assert_intact();
}

fn racing_writers_leave_one_whole_version(scheme: Scheme) {
    let mut store = Store::running(scheme);
    let api = store.api();
    let versions: Vec<_> = (0..8)
        .map(|n| content(&format!("racer {n}"), n * BLOCK / 2))
        .collect();
    let creations: Vec<_> = thread::scope(|scope| {
        let race = |bytes: &Vec<u8>| {
            api.put("shared", bytes).ok();
            let create = api.object(Method::PUT, "once").header("if-none-match", "*");
            create.body(bytes.clone()).ask()
        };
        let racers: Vec<_> = versions
            .iter()
            .map(|bytes| scope.spawn(move || race(bytes)))
            .collect();
        racers
            .into_iter()
            .map(|racer| racer.join().unwrap())
            .collect()
    });

    let winner = creations.iter().position(Answer::is_ok).unwrap();
    let refused = creations.iter().filter(|answer| answer.status == 412);
    assert_eq!(refused.count(), versions.len() - 1, "{creations:?}");
    let shared = api.get("shared").ok().body;
    assert!(versions.contains(&shared));
    store.expected.insert("shared".into(), shared);
    store
        .expected
        .insert("once".into(), versions[winner].clone());
    store.assert_intact();

    // The heads on the host must tell the same story as the catalog.
    store.wait_until_collected();
    store.lose_owner();
    store.recover();
    store.assert_intact();
}

#[test]
fn an_object_keeps_its_type_and_metadata() {
    let mut store = Store::running(Scheme::OneWay);
    let api = store.remote(Some(&store.token("write")));
    let put = api.request(Method::PUT, "/v1/objects/docs/a.txt");
    let put = put
        .header("content-type", "text/plain")
        .header("x-keyroll-meta-author", "Ada");
    let stored: ObjectInfo = put.body("hello").ask().json();
    assert_eq!((&*stored.name, stored.size), ("docs/a.txt", 5));
    assert_eq!(stored.metadata["author"], "Ada");

    for method in [Method::GET, Method::HEAD] {
        let body: &[u8] = if method == Method::GET { b"hello" } else { b"" };
        let answer = api
            .request(method, "/v1/objects/docs/a.txt")
            .ask()
            .holds(body);
        assert_eq!(answer.header("content-length"), "5");
        assert_eq!(answer.header("content-type"), "text/plain");
        assert_eq!(answer.header("x-keyroll-meta-author"), "Ada");
        assert_eq!(answer.header("etag"), format!("\"{}\"", stored.etag));
    }
    store.lose_owner();
    store.recover();
    assert_eq!(store.api().list(), [stored]);
}

#[test]
fn conditions_guard_reads_writes_and_deletes() {
    let mut store = Store::running(Scheme::OneWay);
    let api = store.api();
    store.put("name", 100);
    let stale = api.get("name").header("etag").to_owned();
    let bytes = store.put("name", 100);
    let fresh = api.get("name").header("etag").to_owned();
    assert_ne!(stale, fresh);
    let with = |method, header: &str, value: &str| api.object(method, "name").header(header, value);

    with(Method::GET, "if-none-match", &fresh)
        .ask()
        .has_status(304);
    with(Method::GET, "if-none-match", &stale)
        .ask()
        .holds(&bytes);
    with(Method::GET, "if-match", &format!("{stale}, {fresh}"))
        .ask()
        .holds(&bytes);
    let resume = |etag| {
        with(Method::GET, "if-range", etag)
            .header("range", "bytes=90-")
            .ask()
    };
    resume(&fresh).holds(&bytes[90..]);
    resume(&stale).holds(&bytes);

    for refused in [
        with(Method::GET, "if-match", &stale),
        with(Method::PUT, "if-match", &stale).body("lost"),
        with(Method::PUT, "if-none-match", "*").body("lost"),
        with(Method::DELETE, "if-match", &stale),
        api.object(Method::PUT, "absent")
            .header("if-match", "*")
            .body("lost"),
    ] {
        refused.ask().refused(Code::PreconditionFailed, "");
    }
    store.assert_intact();

    api.rotate();
    let stored: ObjectInfo = with(Method::PUT, "if-match", &fresh)
        .body("new")
        .ask()
        .json();
    with(Method::DELETE, "if-match", &format!("\"{}\"", stored.etag))
        .ask()
        .ok();
    assert_eq!(api.list(), []);
}

#[test]
fn names_are_kept_byte_for_byte() {
    let mut store = Store::running(Scheme::OneWay);
    let longest = "é".repeat(512);
    let names = [
        "a",
        "a/",
        "A",
        "a//b",
        "/a",
        ".",
        "..",
        "../a",
        "a/../b",
        " a ",
        "a+b",
        "a b",
        "%41",
        "a?b#c",
        "a&name=b",
        "a\\b",
        "\u{e9}",
        "e\u{301}",
        "\u{1f511}",
        "line\r\nbreak",
        "\u{1b}[2J",
        "-",
        &longest,
    ];
    for name in names {
        store.put(name, 20);
    }
    store.assert_intact();

    // A client drops the parts `.` and `..` from a path, however they are spelled.
    for name in names
        .into_iter()
        .filter(|name| !matches!(*name, "." | ".."))
    {
        let path = format!(
            "/v1/objects/{}",
            utf8_percent_encode(name, NON_ALPHANUMERIC)
        );
        store
            .api()
            .request(Method::GET, &path)
            .ask()
            .holds(&store.expected[name]);
    }
    let plain = |path| store.api().request(Method::GET, path).ask();
    plain("/v1/objects/a/").holds(&store.expected["a/"]);
    plain("/v1/objects/a+b").holds(&store.expected["a+b"]);
    plain("/v1/objects/%ff").refused(Code::BadRequest, "");
    plain("/v1/object?name=%ff").refused(Code::BadRequest, "");
    store.api().put("", b"x").refused(Code::BadRequest, "");

    let listing = store.run("ls").ok().text();
    assert_eq!(listing.lines().count(), names.len());
    assert!(!listing.contains('\u{1b}'));
    assert!(store.run("get .. -").ok().stdout == store.expected[".."]);
    store.run("rm a").ok();
    store.expected.remove("a");
    store.lose_owner();
    store.recover();
    store.assert_intact();
}

#[test]
fn a_listing_comes_in_pages() {
    let mut store = Store::running(Scheme::Compact);
    for name in ["a", "b", "b/1", "b/2", "b/3", "b/4", "b0", "c"] {
        store.put(name, 1);
    }
    let page = |query: &str| {
        let path = format!("/v1/objects?{query}");
        let page: Page = store.api().request(Method::GET, &path).ask().json();
        let names: Vec<_> = page.objects.into_iter().map(|object| object.name).collect();
        (names.join(" "), page.next)
    };
    assert_eq!(
        page("prefix=b/&limit=3"),
        ("b/1 b/2 b/3".into(), Some("b/3".into()))
    );
    assert_eq!(page("prefix=b/&limit=3&after=b/3"), ("b/4".into(), None));
    assert_eq!(page("prefix=b/&limit=4"), ("b/1 b/2 b/3 b/4".into(), None));
    assert_eq!(page("prefix=b/&after=a").0, "b/1 b/2 b/3 b/4");
    assert_eq!(page("after=b/35").0, "b/4 b0 c");
    assert_eq!(page("prefix=b/&after=c"), (String::new(), None));
    assert_eq!(page("prefix=d"), (String::new(), None));

    let listed: Vec<ObjectInfo> = store.run("ls b/ --json").ok().json();
    assert_eq!(listed, store.api().list()[2..6]);
}
