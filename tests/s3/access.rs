//! Signatures, keys and what they reach.

use std::{
    fs,
    io::Write,
    time::{Duration, SystemTime},
};

use keyroll_proto::limits::MAX_FAILED_LOGINS;

use crate::{
    harness::{Ask, KIB, Side, content, s3::S3, wait_until},
    support::*,
};

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn only_a_request_that_is_signed_whole_and_lately_is_served() {
    let (store, s3) = serving();
    s3.put("box/secret", b"secret").ok();
    let get = || s3.request(GET, "box/secret", "");
    get().unsigned().ask().fails_as(403, "AccessDenied");
    for time in [SystemTime::now() - HOUR, SystemTime::now() + HOUR] {
        get()
            .dated(time)
            .ask()
            .fails_as(403, "RequestTimeTooSkewed");
    }
    let version_2 = get().header("authorization", format!("AWS {}:AAAA", s3.key_id));
    version_2.unsigned().ask().fails_as(400, "InvalidRequest");
    get()
        .unsigned()
        .bearer_auth(store.token("admin"))
        .ask()
        .fails_as(400, "AuthorizationHeaderMalformed");
    store
        .remote(Some(&s3.secret))
        .get("box/secret")
        .has_status(401);

    get().presigned(60).unsigned().ask().holds(b"secret");
    let expired = get().dated(SystemTime::now() - HOUR).presigned(3000);
    expired.unsigned().ask().fails_as(403, "AccessDenied");
    get()
        .dated(SystemTime::now() - HOUR)
        .presigned(7200)
        .unsigned()
        .ask()
        .holds(b"secret");
    for (name, value) in [("X-Amz-Expires", "61"), ("tagging", "")] {
        get()
            .presigned(60)
            .parameter(name, value)
            .unsigned()
            .ask()
            .fails_as(403, "SignatureDoesNotMatch");
    }

    // Whoever holds a link for one upload must not make it a copy of something else.
    let upload = s3.request(PUT, "box/upload", "");
    let link = upload.clone().presigned(60);
    link.clone()
        .copying("box/secret")
        .unsigned()
        .ask()
        .fails_as(403, "AccessDenied");
    upload
        .signed()
        .header("x-amz-meta-a", "b")
        .ask()
        .fails_as(403, "AccessDenied");
    s3.get("box/upload").fails_as(404, "NoSuchKey");
    link.body("sent").unsigned().ask().ok();
    let hoisted = s3
        .request(PUT, "box/upload", "x-amz-meta-colour=red")
        .presigned(60);
    hoisted.body("again").unsigned().ask().ok();
    assert_eq!(
        s3.get("box/upload")
            .holds(b"again")
            .header("x-amz-meta-colour"),
        "red"
    );

    let (mut guesser, mut stranger) = (s3.clone(), s3.clone());
    guesser.secret.pop();
    stranger.key_id = "KRUNKNOWN".into();
    guesser
        .get("box/secret")
        .fails_as(403, "SignatureDoesNotMatch");
    stranger
        .get("box/secret")
        .fails_as(403, "InvalidAccessKeyId");
    let statuses = (0..2 * MAX_FAILED_LOGINS + 2).map(|_| guesser.get("box/secret").status);
    assert!(Vec::from_iter(statuses).contains(&429));
    s3.get("box/secret").holds(b"secret");
}

#[test]
fn a_stranger_is_refused_before_any_of_the_body_is_asked_for() {
    let (_store, s3) = serving();
    let mut stranger = s3.clone();
    stranger.secret.pop();
    for (method, name, query) in [
        (PUT, "box/a", ""),
        (POST, "box", "delete"),
        (PUT, "box/a", "tagging"),
        (PUT, "new", ""),
    ] {
        let request = |s3: &S3| {
            let request = s3
                .request(method.clone(), name, query)
                .header("content-length", 1 << 20);
            request.header("expect", "100-continue").begin()
        };
        assert!(read_through(&mut request(&s3), "\r\n").contains(" 100 "));
        let refusal = read_through(&mut request(&stranger), "</Error>");
        assert!(
            refusal.starts_with("HTTP/1.1 403") && refusal.contains("connection: close"),
            "{refusal}"
        );
    }
}

#[test]
fn a_key_reaches_only_its_prefix_and_only_in_its_role() {
    let (store, s3) = serving();
    s3.create_bucket("other").ok();
    for name in ["box/mine/a", "box/theirs", "other/b"] {
        s3.put(name, name.as_bytes()).ok();
    }
    let upload = s3.open_upload("box/theirs").element("UploadId");
    let (before, held, reader) = (
        store.names(),
        store.s3("--role write --prefix box/mine/"),
        store.s3("--role read"),
    );
    let own = held.open_upload("box/mine/b").element("UploadId");
    let in_upload = format!("uploadId={upload}");
    for answer in [
        held.get("box/theirs"),
        held.get("box/absent"),
        held.get("absent/key"),
        held.put("box/new", b""),
        held.delete("box/theirs"),
        held.copy("box/theirs", "box/mine/copy"),
        held.copy("box/mine/a", "box/copy"),
        held.part("box/mine/b", &own, 1).copying("other/b").ask(),
        held.put_tags("box/theirs", &[]),
        held.put_tags("box", &[]),
        held.put_part("box/theirs", &upload, 1, b""),
        held.abort("box/theirs", &upload),
        held.request(GET, "box/theirs", &in_upload).ask(),
        held.request(GET, "box/theirs", "attributes").ask(),
        held.request(GET, "box", "").ask(),
        held.request(GET, "box", "list-type=2&prefix=mine").ask(),
        held.request(GET, "box", "versions").ask(),
        held.request(GET, "box", "uploads").ask(),
        held.create_bucket("new"),
        held.delete("box"),
        reader.put("box/new", b""),
        reader.delete("box/theirs"),
        reader.open_upload("box/new"),
        reader.put_tags("box/theirs", &[]),
        reader.create_bucket("new"),
    ] {
        answer.fails_as(403, "AccessDenied");
    }
    held.abort("box/mine/b", &upload)
        .fails_as(404, "NoSuchUpload");
    assert_eq!(store.names(), before);

    reader.get("other/b").holds(b"other/b");
    held.request(HEAD, "box", "").ask().ok();
    held.create_bucket("box").ok();
    assert_eq!(held.get("").elements("Name"), ["box"]);
    assert_eq!(
        held.request(GET, "box", "prefix=mine/&marker=a")
            .ask()
            .elements("Key"),
        ["mine/a"]
    );
    let both =
        "<Delete><Object><Key>theirs</Key></Object><Object><Key>mine/a</Key></Object></Delete>";
    let answer = held.request(POST, "box", "delete").body(both).ask().ok();
    assert_eq!(answer.element("Deleted"), "<Key>mine/a</Key>");
    assert!(
        answer
            .element("Error")
            .starts_with("<Key>theirs</Key><Code>AccessDenied")
    );
    assert_eq!(store.names(), ["box/", "box/theirs", "other/", "other/b"]);
}

#[test]
fn keys_outlast_a_restart_and_end_by_revocation_expiry_or_a_compromise() {
    let (mut store, s3) = serving();
    store.run("s3-key create --role admin").exits(2);
    let (brief, doomed) = (
        store.s3("--role read --expires-in 1s"),
        store.s3("--role write"),
    );
    let pasted = store.run("s3-key create --role read").ok().text();
    assert!(
        pasted.starts_with("export AWS_ACCESS_KEY_ID=KR")
            && pasted.contains("\nexport AWS_SECRET_ACCESS_KEY=k")
    );
    store.restart(Side::Owner);
    wait_until("a key to expire", || {
        brief.get("box").elements("Code") == ["InvalidAccessKeyId"]
    });
    let listed =
        store.run("s3-key list").ok().text() + &store.run("s3-key list --json").ok().text();
    assert!(listed.contains(&doomed.key_id) && !listed.contains(&doomed.secret));

    let bytes = content("late", 200 * KIB);
    let put = doomed
        .request(PUT, "box/late", "")
        .body(&bytes[..])
        .header("content-length", bytes.len());
    let mut open = put.header("expect", "100-continue").begin();
    assert!(read_through(&mut open, "\r\n\r\n").contains(" 100 "));
    store.run(&format!("s3-key revoke {}", doomed.key_id)).ok();
    open.write_all(&bytes).ok();
    assert!(read_through(&mut open, "</Error>").contains("revoked during the request"));
    doomed.get("box").fails_as(403, "InvalidAccessKeyId");
    store
        .run(&format!("s3-key revoke {}", doomed.key_id))
        .fails_with("no S3 key has that id");
    s3.get("box/late").fails_as(404, "NoSuchKey");

    let metrics = store.api().request(GET, "/metrics").ask().ok();
    let counted = r#"keyroll_owner_requests_total{operation="s3_get_object",status="404"} 1"#;
    assert!(String::from_utf8_lossy(&metrics.body).contains(counted));
    let audit = fs::read_to_string(store.path("owner/audit.log")).unwrap();
    let line = |words: [&str; 2]| {
        audit
            .lines()
            .any(|line| words.iter().all(|word| line.contains(word)))
    };
    assert!(line(["s3_key_created", &doomed.key_id]) && line(["s3_key_revoked", &doomed.key_id]));
    assert!(
        line(["s3_put_object", &format!("s3-key {}", doomed.key_id)]),
        "{audit}"
    );
    let told = audit + &store.process(Side::Owner).stderr();
    assert!(!told.contains(&doomed.secret) && !told.contains("box/late"));

    store
        .run("rotate --compromised --new-passphrase-file other-passphrase")
        .ok();
    let mut trusting = store.s3("--role read");
    trusting.get("box").ok();
    (trusting.key_id, trusting.secret) = (s3.key_id, s3.secret);
    trusting.get("box").fails_as(403, "InvalidAccessKeyId");
}
