//! `extract`: the objects of a backup, with the kit alone.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
};

use keyroll_proto::limits::{FAILURE_BUDGET, LIFETIME_FAILURE_CEILING};
use serde_json::Value;

use crate::harness::*;

crate::harness::for_both_schemes!(a_backup_from_the_middle_of_a_sweep_extracts_whole);

/// Runs with no owner and no passphrase to be found.
fn extract(store: &Store, words: &str) -> Output {
    let command = store.command(&format!("extract --recovery-kit kit --from {words}"));
    let command = command.env("KEYROLL_DIR", "nowhere");
    command.env("KEYROLL_PASSPHRASE_FILE", "nothing").run()
}

/// The files below `dir`, by their paths in it.
pub fn extracted(store: &Store, dir: &str) -> BTreeMap<String, Vec<u8>> {
    let dir = store.path(dir);
    let name = |path: &Path| path.strip_prefix(&dir).unwrap().display().to_string();
    let files = files::restored(&dir).into_iter();
    files.map(|(path, bytes)| (name(&path), bytes)).collect()
}

#[test]
fn a_tree_comes_back_with_no_daemon_and_the_backup_is_untouched() {
    let mut store = Store::running(Scheme::OneWay);
    let tree = store.path("tree");
    for n in 0..50 {
        files::write(&tree.join(format!("small/{n}")), &content("s", 100 * n));
    }
    files::write(&tree.join("large"), &content("large", 300 * KIB));
    fs::set_permissions(tree.join("large"), PermissionsExt::from_mode(0o751)).unwrap();
    fs::create_dir(tree.join("empty")).unwrap();
    symlink("large", tree.join("link")).unwrap();
    store.run("put tree").ok();
    let dump = store.put("dumps/a//b", 3 * BLOCK);
    store.api().rotate();
    store.back_up();
    extract(&store, "host out").fails_with("host backup");
    store.lose_owner();
    store.kill(Side::Host);

    let before = files::fingerprint(&store.path("backup"));
    fs::create_dir(store.path("tmp")).unwrap();
    let words = "extract --recovery-kit kit --from backup --prefix tree/ -p out --json";
    let output = store.command(words).env("TMPDIR", store.path("tmp")).run();
    assert_eq!(output.ok().json::<Value>()["epoch"], 1);
    assert_eq!(
        files::fingerprint(&store.path("out/tree")),
        files::fingerprint(&tree)
    );
    assert_eq!(fs::read_dir(store.path("out")).unwrap().count(), 1);
    assert_eq!(fs::read_dir(store.path("tmp")).unwrap().count(), 0);

    // No path can hold this name.
    extract(&store, "backup all").exits(3).says("dumps/a//b");
    assert_eq!(
        extract(&store, "backup --prefix dumps/a//b -").ok().stdout,
        dump
    );
    extract(&store, "backup --prefix dumps -").fails_with("one object");
    extract(&store, "backup --prefix absent out").fails_with("absent");
    for target in ["backup/inside", "new/../backup", "backup/new/../../out"] {
        extract(&store, &format!("backup {target}")).fails_with("inside the backup");
    }
    assert_eq!(files::fingerprint(&store.path("backup")), before);
}

#[test]
fn what_is_no_backup_of_the_kit_is_refused_before_anything_is_written() {
    let mut store = Store::running(Scheme::Compact);
    store.put("backup/state", 10);
    store.back_up();
    let other = Store::unique(Scheme::Compact);
    fs::copy(other.path("kit"), store.path("other-kit")).unwrap();
    store.run("kit replace new-kit").ok();
    for (words, says) in [
        ("backup --recovery-kit other-kit", "the kit is for store"),
        ("backup --recovery-kit new-kit", "when the backup was made"),
        ("backup --recovery-kit passphrase", "kit"),
        ("owner --recovery-kit kit", "holds no store"),
        ("absent --recovery-kit kit", "absent"),
    ] {
        store
            .run(&format!("extract --from {words} out"))
            .fails_with(says);
        store
            .run(&format!("repair --from {words}"))
            .fails_with(says);
    }
    assert!(!store.path("out").exists() && !store.path("absent").exists());
    let foreign = store.command("repair --recovery-kit other-kit --from");
    foreign
        .arg(other.path("host"))
        .run()
        .fails_with("the owner keeps store");

    let before = files::fingerprint(&store.path("backup"));
    extract(&store, "backup .")
        .exits(3)
        .says("inside the backup");
    assert_eq!(files::fingerprint(&store.path("backup")), before);
}

fn a_backup_from_the_middle_of_a_sweep_extracts_whole(scheme: Scheme) {
    let mut store = Store::init(scheme).with_blocks_in_files();
    store.host.flags += &format!(" --sweep-rate {}", 4 * scheme.ciphertext_len(BLOCK));
    let mut store = store.started();
    store.put_samples();
    store.put("long", 100 * BLOCK);
    store.api().start_rotation().ok();
    let epochs = |host: &HostClient| BTreeSet::from_iter(host.list().iter().map(|it| it.epoch));
    wait_until("the sweep", || epochs(&store.at_host()).len() == 2);
    store.put("meanwhile", 2 * BLOCK);
    store.back_up();
    assert!(["0", "1"].iter().all(|epoch| {
        !files::read_all(&store.path(&format!("backup/epochs/{epoch}/blocks"))).is_empty()
    }));

    extract(&store, "backup out").ok();
    assert!(extracted(&store, "out") == store.expected);
}

#[test]
fn damage_and_leftovers_are_named_and_the_rest_is_extracted() {
    let mut store = Store::running_on_files(Scheme::Compact);
    let older = store.put("twice", 100);
    let flipped = store.put_in_files("flipped", 2 * BLOCK).swap_remove(1);
    let missing = store.put_in_files("missing", 2 * BLOCK).swap_remove(2);
    let headless = store.put_in_files("headless", 2 * BLOCK).swap_remove(0);
    store.put_samples();
    // The new head is on the host, and the old one has not been deleted.
    store.kill(Side::Owner);
    let crash = [("KEYROLL_CRASH_AT", "put.published")];
    store.try_start(Side::Owner, &crash).ok().unwrap();
    assert!(!store.api().put("twice", b"newer").is_ok());
    store.expected.insert("twice".into(), b"newer".into());
    store.stop(Side::Host);
    [&flipped, &headless]
        .into_iter()
        .for_each(|file| flip_bit(file));
    fs::remove_file(missing).unwrap();

    let output = extract(&store, "host out --json").exits(3);
    let output = output
        .says("flipped: it is damaged in the backup")
        .says("1 head");
    let report: Value = output.says("missing: it is damaged in the backup").json();
    assert_eq!(
        (&report["damaged_heads"], &report["unclaimed_blocks"]),
        (&1.into(), &2.into())
    );
    let aside = report["set_aside"][0].as_str().unwrap();
    store.expected.insert(aside.into(), older);
    (store.expected).retain(|name, _| !["flipped", "missing", "headless"].contains(&&**name));
    assert!(extracted(&store, "out") == store.expected);

    extract(&store, "host --prefix twice both").exits(3);
    assert!(extracted(&store, "both").keys().eq([aside, "twice"]));
}

#[test]
fn no_count_of_failures_keeps_sound_objects_in_a_backup() {
    let mut store = Store::running_on_files(Scheme::Compact);
    for n in 0..=LIFETIME_FAILURE_CEILING {
        store.api().put(&format!("forged/{n}"), b"x").ok();
    }
    let heads = store.at_host().list();
    store.put_samples();
    for head in &heads {
        forge_file(&store.block_file(0, head.name));
    }
    let revision = store.at_host().info().bundle_revision;
    store.run("verify --all").fails_with("tampering");
    assert_eq!(store.api().status().failures, FAILURE_BUDGET);
    wait_until("the counts to reach the bundle", || {
        store.at_host().info().bundle_revision > revision
    });
    store.stop(Side::Host);

    extract(&store, "host out --allow-failures 20").fails_with("--allow-failures");
    let report: Value = extract(&store, "host out --json")
        .exits(3)
        .says("did not open")
        .json();
    assert_eq!(report["damaged_heads"], heads.len());
    assert!(extracted(&store, "out") == store.expected);
}
