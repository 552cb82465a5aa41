//! Files and whole directories through the CLI, and the demo.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
};

use keyroll_proto::owner_api::RotationRecord;
use serde_json::Value;

use crate::harness::*;

crate::harness::for_both_schemes!(a_tree_comes_back_after_three_rotations);

fn plant(root: &Path) {
    for n in 0..40 {
        let path = root.join(format!("dir {}/sub/file-{n}", n % 4));
        files::write(&path, &content(&n.to_string(), n * n * 7 % 9000));
    }
    files::write(&root.join("large"), &content("large", 20 * BLOCK + 7));
    files::write(&root.join("grüße \n?#%41"), b"odd");
    files::write(&root.join(".script"), b"#!/bin/sh\n");
    fs::set_permissions(root.join(".script"), Permissions::from_mode(0o750)).unwrap();
    fs::create_dir_all(root.join("empty/dir")).unwrap();
    symlink("../nowhere", root.join("link")).unwrap();
}

fn a_tree_comes_back_after_three_rotations(scheme: Scheme) {
    let store = Store::running(scheme);
    plant(&store.path("tree"));
    store.run("put tree backup/tree").ok();
    for _ in 0..3 {
        store.run("rotate").ok();
    }
    store.run("get backup/tree/ restored").ok();
    assert_eq!(
        files::fingerprint(&store.path("restored")),
        files::fingerprint(&store.path("tree"))
    );
    let modified = |path| fs::metadata(store.path(path)).unwrap().modified().unwrap();
    assert_eq!(modified("restored/large"), modified("tree/large"));

    let status: Value = store.run("status --json").ok().json();
    assert_eq!(status["epoch"], 3);
    assert_eq!(status["objects"], 45);
    assert_eq!(status["scheme"], scheme.to_string());
    assert_eq!(status.get("rotation"), Some(&Value::Null));
    let history: Vec<RotationRecord> = store.run("history --json").ok().json();
    assert_eq!(history.len(), 3);
    assert!(
        history
            .iter()
            .all(|record| status["blocks"] == record.blocks)
    );
    let seen: Value = store.run("inspect --dir host --json").ok().json();
    assert_eq!([&seen["epoch"], &seen["oldest_age"]], [3, 3]);
    assert!(seen["heads"].as_u64().unwrap() < 5, "the files share packs");

    store.run("rm --recursive backup").fails_with("--yes");
    store.run("rm --recursive --yes backup").ok();
    store.assert_intact();
    store.wait_until_collected();
}

#[test]
fn single_files_and_standard_streams() {
    let store = Store::running(Scheme::OneWay);
    let bytes = content("file", 3 * BLOCK);
    files::write(&store.path("in/file"), &bytes);
    store.run("put in/file").ok();
    let source = File::open(store.path("in/file")).unwrap();
    store.command("put - piped").stdin(source).run().ok();

    store.run("get file").ok();
    assert!(fs::read(store.path("file")).unwrap() == bytes);
    assert!(store.run("get piped -").ok().stdout == bytes);
    store.run("get absent file").fails_with("absent");
    assert!(fs::read(store.path("file")).unwrap() == bytes);
    store.run("put absent").fails_with("absent");
    store.run("rm absent").fails_with("absent");
    store.run("put -").exits(2);
}

#[test]
fn what_cannot_be_stored_is_named_and_the_rest_goes_in() {
    let store = Store::running(Scheme::Compact);
    files::write(&store.path("tree/file"), b"kept");
    rustix::fs::mkfifoat(rustix::fs::CWD, store.path("tree/pipe"), 0o600.into()).unwrap();
    store.run("put tree").exits(3).says("tree/pipe");
    store.api().get("tree/file").holds(b"kept");
}

#[test]
fn restoring_never_writes_outside_its_target() {
    let mut store = Store::running(Scheme::Compact);
    let outside = store.path("around/outside");
    fs::create_dir_all(&outside).unwrap();
    fs::create_dir_all(store.path("tree")).unwrap();
    symlink(&outside, store.path("tree/stored-link")).unwrap();
    store.run("put tree").ok();
    fs::create_dir_all(store.path("around/target")).unwrap();
    symlink(&outside, store.path("around/target/old-link")).unwrap();
    let absolute = format!("{}/file", outside.display());
    for name in [
        "../outside/file",
        "a/../../outside/file",
        &absolute,
        "stored-link/file",
        "old-link/file",
        "fine",
    ] {
        store.put(&format!("tree/{name}"), 10);
    }

    store
        .run("get tree/ around/target")
        .exits(3)
        .says("tree/../outside/file");
    assert!(files::fingerprint(&outside).is_empty());
    assert_eq!(fs::read_dir(store.path("around")).unwrap().count(), 2);
    assert!(fs::read(store.path("around/target/fine")).unwrap() == store.expected["tree/fine"]);
}

#[test]
fn the_demo_passes_its_checks_and_leaves_nothing() {
    let root = tempfile::tempdir().unwrap();
    let (tree, temporary) = (root.path().join("tree"), root.path().join("tmp"));
    plant(&tree);
    fs::create_dir(&temporary).unwrap();
    let demo = |words| {
        Keyroll::new(root.path(), &[], words)
            .env("TMPDIR", &temporary)
            .run()
    };

    let report: Value = demo("demo tree --json").ok().json();
    let checks = report["checks"].as_array().unwrap();
    assert!(checks.iter().all(|check| check["passed"] == true));
    assert!(
        checks
            .iter()
            .any(|check| check["name"] == "old_key_and_token_fail_after")
    );
    assert_eq!(
        report["stored"]["objects"],
        report["read_back"]["identical"]
    );
    assert!(report["stored"]["bytes"].as_u64().unwrap() > 20 * BLOCK as u64);

    assert!(
        demo("demo tree/large")
            .ok()
            .text()
            .contains("All checks passed")
    );
    demo("demo absent").fails_with("absent");
    assert!(files::fingerprint(&temporary).is_empty());
}
