//! Awkward names and untidy trees: all that can be kept comes back, and the rest is named.

use std::{
    ffi::{OsStr, OsString},
    fs::{self, File, Permissions},
    os::unix::{
        ffi::OsStrExt,
        fs::{FileExt, PermissionsExt, symlink},
        net::UnixListener,
    },
    time::{Duration, UNIX_EPOCH},
};

use keyroll_proto::host_api::BLOCKS;
use serde_json::Value;

use crate::harness::{Method, Output, Scheme, Store, files};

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
    files::write(&path("").join(OsStr::from_bytes(b"latin\xe9")), b"");
    let _socket = UnixListener::bind(path("socket")).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, path("pipe"), 0o600.into()).unwrap();
    set_mode("locked", 0).and(set_mode("secret", 0)).unwrap();

    let output = store.wrapped(&without_privilege(), "put tree --json").run();
    set_mode("locked", 0o700).unwrap();
    let expected = [
        ("tree/latin", "not UTF-8"),
        ("tree/locked", "Permission denied"),
        ("tree/pipe", "named pipe"),
        ("tree/secret", "Permission denied"),
        ("tree/socket", "socket"),
    ];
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
