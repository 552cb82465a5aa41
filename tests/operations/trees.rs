//! Awkward names and untidy trees: all that can be kept comes back, and the rest is named.

use std::{
    ffi::{OsStr, OsString},
    fs::{self, File, Permissions},
    os::unix::{
        ffi::OsStrExt,
        fs::{FileExt, MetadataExt, PermissionsExt, symlink},
        net::UnixListener,
    },
    time::{Duration, UNIX_EPOCH},
};

use keyroll_proto::host_api::BLOCKS;
use serde_json::Value;

use crate::{
    harness::{Ask, Method, Output, Scheme, Store, files},
    support::shell,
    sync::{assert_comes_back, names, set_mode, store_and_tree},
};

const NAMES: [&str; 9] = [
    " two  words ",
    "日本語 и العربية 🔑",
    "caf\u{e9}",
    "cafe\u{301}",
    "a+b&c=d?e#f%20;:@[]",
    "line\nbreak\ttab\r",
    "\x1b[2Jescape\x07\u{202e}",
    "back\\slash \"quote'",
    "--flag",
];

/// The name and the reason of each, in the order of names.
fn skipped(output: &Output) -> Vec<(String, String)> {
    let report: Value = output.json();
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let skipped = report["skipped"].as_array().unwrap().iter();
    let mut all: Vec<_> = skipped
        .map(|s| (text(&s["name"]), text(&s["reason"])))
        .collect();
    assert_eq!(output.stderr.matches("warning: skipped").count(), all.len());
    all.sort();
    all
}

#[track_caller]
fn assert_skipped(output: Output, expected: &[(&str, &str)]) {
    let found = skipped(&output.exits(3));
    let fits = |((name, reason), (start, words)): (&(String, String), &(&str, &str))| {
        name.starts_with(start) && reason.contains(words)
    };
    assert!(
        found.len() == expected.len() && found.iter().zip(expected).all(fits),
        "{found:?}"
    );
}

/// Root reads everything, unless it gives that up.
pub fn without_privilege() -> Vec<OsString> {
    let caps = "-dac_override,-dac_read_search";
    match rustix::process::geteuid().is_root() {
        true => ["setpriv", "--bounding-set", caps, "--inh-caps", caps]
            .map(Into::into)
            .into(),
        false => Vec::new(),
    }
}

#[test]
fn awkward_names_come_back_and_cannot_steer_a_terminal() {
    let store = Store::running(Scheme::Compact);
    for name in NAMES {
        files::write(&store.path(&format!("tree/{name}/{name}")), name.as_bytes());
    }
    store.run("put tree").ok();
    store.run("get tree/ back").ok();
    assert_eq!(
        files::fingerprint(&store.path("back")),
        files::fingerprint(&store.path("tree"))
    );

    let listing = store.run("ls").ok().text();
    assert_eq!(listing.lines().count(), NAMES.len());
    assert!(!listing.contains(['\x1b', '\x07', '\r', '\u{202e}']));
    for name in NAMES {
        let file = format!("tree/{name}/{name}");
        store.command("put --").arg(file).arg(name).run().ok();
        let output = store.command("get --").arg(name).arg("-").run();
        assert_eq!(output.ok().text(), name);
        store.command("rm --").arg(name).run().ok();
    }
}

#[test]
fn names_that_are_not_utf_8_are_stored_restored_and_deleted() {
    let store = Store::running(Scheme::Compact);
    let latin = store.path("tree").join(OsStr::from_bytes(b"caf\xe9"));
    let file = latin.join(OsStr::from_bytes(b"men\xfc"));
    files::write(&file, b"latin");
    files::write(&store.path("tree/caf␚E9/men␚FC"), b"a look-alike");
    store.run("sync tree").ok();
    assert_comes_back(&store);
    store.run("get tree/caf␚E9/men␚FC").ok();
    let alone = store.path("").join(file.file_name().unwrap());
    assert_eq!(fs::read(alone).unwrap(), b"latin");

    store.run("sync tree --delete").ok();
    assert_eq!(names(&store).len(), 2);
    fs::remove_dir_all(latin).unwrap();
    store.run("sync tree --delete").ok();
    assert_comes_back(&store);
}

#[test]
fn modes_come_back_with_the_sticky_bit_and_as_s3fs_meant_them() {
    let store = store_and_tree(&["drop/file"]);
    set_mode(&store, "tree/drop", 0o1777);
    store.run("put tree").ok();
    let api = store.api();
    let put = api.request(Method::PUT, "/v1/objects/tree/from-s3fs");
    put.header("x-keyroll-meta-mode", "33152").ask().ok();
    store.run("get tree/ back --same-permissions").ok();
    let mode = |path| store.path(path).metadata().unwrap().mode() & 0o7777;
    assert_eq!([mode("back/drop"), mode("back/from-s3fs")], [0o1777, 0o600]);
}

/// In a user namespace the command is root, and has one id to give. So `strace` shows the gifts.
#[test]
fn root_gives_what_it_restores_to_the_stored_owners() {
    let store = store_and_tree(&["dir/file"]);
    symlink("file", store.path("tree/dir/link")).unwrap();
    let as_ann = shell(r#"exec unshare --map-user 1234 --map-group 5678 "$@""#);
    store.wrapped(&as_ann, "put tree").run().ok();

    let gifts = |words| {
        let traced = r#"exec unshare --map-root-user strace -fyo trace -e trace=fchownat "$@""#;
        let output = store.wrapped(&shell(traced), words).run();
        let warned = output.ok().stderr.contains("stay root's");
        let trace = fs::read_to_string(store.path("trace")).unwrap();
        let count = trace.matches("1234, 5678").count();
        assert_eq!(warned, count > 0);
        count
    };
    assert_eq!(gifts("get tree/ kept --no-same-owner"), 0);
    assert_eq!(gifts("get tree/dir/file"), 0);
    assert_eq!(gifts("get tree/dir/file --same-permissions"), 1);
    assert_eq!(gifts("get tree/ back"), 4);
    assert_eq!(
        gifts("get tree/ back"),
        2,
        "directories that exist keep their owners"
    );
}

#[test]
fn names_that_no_file_system_holds_are_reported_and_the_rest_is_restored() {
    let mut store = Store::running(Scheme::Compact);
    let long = format!("t/long{}", "x".repeat(300));
    for name in ["t/..", "t/a//b", "t/fine", &long, "t/nul\0", "t/z/last"] {
        store.put(name, 10);
    }
    let expected = [
        ("t/..", "out of the target"),
        ("t/a//b", "empty part"),
        ("t/long", "too long"),
        ("t/nul", "NUL"),
    ];
    assert_skipped(store.run("get t/ back --json"), &expected);
    let restored = files::restored(&store.path("back"));
    assert!(
        restored
            .values()
            .eq(["t/fine", "t/z/last"].map(|name| &store.expected[name]))
    );
}

#[test]
fn nothing_in_a_tree_is_skipped_in_silence() {
    let store = Store::running(Scheme::Compact);
    let path = |name: &str| store.path("tree").join(name);
    let set_mode = |name, mode| fs::set_permissions(path(name), Permissions::from_mode(mode));
    for name in ["fine", "locked/inside", "secret"] {
        files::write(&path(name), b"bytes");
    }
    let _socket = UnixListener::bind(path("socket")).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, path("pipe"), 0o600.into()).unwrap();
    set_mode("locked", 0).and(set_mode("secret", 0)).unwrap();

    let output = store.wrapped(&without_privilege(), "put tree --json").run();
    set_mode("locked", 0o700).unwrap();
    let expected = [
        ("tree/locked", "Permission denied"),
        ("tree/pipe", "named pipe"),
        ("tree/secret", "Permission denied"),
    ];
    assert_eq!(
        output.json::<Value>()["passed_over"][0]["name"],
        "tree/socket"
    );
    assert_skipped(output, &expected);
    assert_eq!(store.api().list().len(), 1);
    store.api().get("tree/fine").holds(b"bytes");
}

#[test]
fn a_file_that_changes_while_it_is_read_keeps_its_earlier_version() {
    let mut store = Store::init_proxied(Scheme::Compact);
    store.owner.flags = "--block-size 1MiB".into();
    let mut store = store.started();
    store.put("tree/busy", 10);
    fs::create_dir(store.path("tree")).unwrap();
    let file = File::create(store.path("tree/busy")).unwrap();
    // Sparse, and far more than the buffers on its way can hold.
    file.set_len(1 << 30).unwrap();

    let gate = store.proxy().hold(Method::POST, BLOCKS);
    let put = store.command("put tree --json").spawn();
    gate.wait_for_a_call();
    file.write_all_at(b"changed", 0).unwrap();
    gate.open();
    assert_skipped(put.wait(), &[("tree/busy", "changed while it was read")]);
    store.assert_intact();
}

#[test]
fn links_times_and_the_executable_bit_come_back() {
    let store = Store::running(Scheme::Compact);
    let time = UNIX_EPOCH + Duration::new(1_234_567_890, 123_456_789);
    for (name, mode) in [("tree/bin/run", 0o700), ("tree/notes", 0o600)] {
        files::write(&store.path(name), b"#!/bin/sh");
        let file = File::open(store.path(name)).unwrap();
        file.set_permissions(Permissions::from_mode(mode)).unwrap();
        file.set_modified(time).unwrap();
    }
    for (name, target) in [("dangling", "nowhere"), ("loop", "."), ("to-dir", "bin")] {
        symlink(target, store.path("tree").join(name)).unwrap();
    }
    store.run("put tree").ok();
    store.run("get tree/ back").ok();
    assert_eq!(
        files::fingerprint(&store.path("back")),
        files::fingerprint(&store.path("tree"))
    );
    for name in ["back/bin/run", "back/notes"] {
        assert_eq!(
            store.path(name).metadata().unwrap().modified().unwrap(),
            time
        );
    }
}
