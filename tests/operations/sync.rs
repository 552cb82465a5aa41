//! `sync` and trees that change: what is sent, what is deleted, and what comes back.

use std::{
    ffi::OsStr,
    fs::{self, File, Permissions},
    os::unix::{
        ffi::OsStrExt,
        fs::{PermissionsExt, symlink},
        net::UnixListener,
    },
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use md5::{Digest, Md5};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{
    front::{Act, Front},
    harness::{KIB, Output, Scheme, Store, files, wait_until},
    support::shell,
    trees::without_privilege,
};

/// A running store, and the folder `tree` with these files, each of which holds its own name.
pub fn store_and_tree(names: &[&str]) -> Store {
    let mut store = Store::init(Scheme::Compact);
    store.owner.flags.clear();
    for name in names {
        files::write(&store.path("tree").join(name), name.as_bytes());
    }
    store.started()
}

pub fn names(store: &Store) -> Vec<String> {
    let objects = store.api().list().into_iter();
    objects.map(|object| object.name).collect()
}

pub fn set_mode(store: &Store, path: &str, mode: u32) {
    fs::set_permissions(store.path(path), Permissions::from_mode(mode)).unwrap();
}

/// Stored, unchanged and deleted.
fn counts(output: Output) -> [u64; 3] {
    let report: Value = output.json();
    ["objects", "unchanged", "deleted"].map(|field| report[field].as_u64().unwrap())
}

#[track_caller]
pub fn assert_comes_back(store: &Store) -> Output {
    let output = store.run("get tree/ back").ok();
    let [back, tree] = ["back", "tree"].map(|dir| files::fingerprint(&store.path(dir)));
    assert_eq!(back, tree);
    fs::remove_dir_all(store.path("back")).unwrap();
    output
}

#[test]
fn only_what_has_changed_is_sent() {
    let store = store_and_tree(&["a", "d/b", "d/c", "d.txt", "same"]);
    let sync = || counts(store.run("sync tree tree --json").ok());
    symlink("a", store.path("tree/link")).unwrap();
    fs::create_dir(store.path("tree/empty")).unwrap();
    assert_eq!(sync(), [7, 0, 0]);
    let before = store.api().list();
    assert_eq!(sync(), [0, 7, 0]);
    assert_eq!(store.api().list(), before);

    // New bytes of the same length, with the old time put back.
    let modified = store.path("tree/a").metadata().unwrap().modified().unwrap();
    fs::write(store.path("tree/a"), "A").unwrap();
    let file = File::open(store.path("tree/a")).unwrap();
    file.set_modified(modified).unwrap();
    set_mode(&store, "tree/d/b", 0o700);
    fs::write(store.path("tree/d/c"), "longer").unwrap();
    fs::write(store.path("tree/new"), "").unwrap();
    assert_eq!(sync(), [4, 4, 0]);
    assert_comes_back(&store);

    store.run("get tree/ copy").ok();
    let trusting = store.run("sync copy tree --trust-mtime --json");
    assert_eq!(counts(trusting.ok()), [0, 8, 0]);
    let one_file = || counts(store.run("sync tree/a other/ --json").ok());
    assert_eq!([one_file(), one_file()], [[1, 0, 0], [0, 1, 0]]);
}

#[test]
fn a_file_that_takes_the_place_of_its_twin_is_sent() {
    let store = store_and_tree(&["a", "b"]);
    let modified = store.path("tree/a").metadata().unwrap().modified().unwrap();
    let twin = File::open(store.path("tree/b")).unwrap();
    twin.set_modified(modified).unwrap();
    store.run("sync tree").ok();
    fs::rename(store.path("tree/b"), store.path("tree/a")).unwrap();
    store.run("sync tree --delete").ok();
    store.api().get("tree/a").holds(b"b");
}

#[test]
fn a_name_typed_as_for_rsync_is_explained_and_deletes_no_other_tree() {
    let store = store_and_tree(&["photos/a", "letters/b"]);
    store.run("sync tree backup").ok();
    let output = store.run("sync tree/photos backup/ --delete");
    output.exits(2).says("give the name \"backup/photos\"");
    assert_eq!(names(&store), ["backup/letters/b", "backup/photos/a"]);
    store
        .run("put tree/photos new/")
        .ok()
        .says("unlike with cp");
    store.run("sync tree/letters").ok();
    fs::rename(store.path("tree/letters"), store.path("letters")).unwrap();
    files::write(&store.path("bills/c"), b"");
    let both = store.run("sync bills/ letters/ --delete");
    both.exits(2).says("exists here too");
    store.api().get("letters/b").ok();
    store.run("sync ./bills/ letters/ --delete").ok();
    for words in ["put tree/photos/ new/", "put tree/photos new/photos/"] {
        assert_eq!(store.run(words).ok().stderr, "");
    }
}

#[test]
fn an_interrupted_sync_keeps_what_it_has_stored_and_the_next_goes_on() {
    let store = store_and_tree(&["a", "b"]);
    files::write(&store.path("tree/large"), &[1; 300 * KIB]);
    let front = Front::start(&store);
    front.behave(|seen| match seen.target.ends_with("large") {
        true => Act::page(503),
        false => Act::Forward,
    });
    let mut sync = front.command("sync tree").spawn();
    wait_until("the small files", || names(&store).len() == 2);
    sync.signal(Signal::KILL);
    sync.wait();
    assert_eq!(counts(store.run("sync tree --json").ok()), [1, 2, 0]);
    assert_comes_back(&store);
}

#[test]
fn what_is_gone_is_deleted_only_on_request_and_never_in_a_dry_run() {
    let mut store = store_and_tree(&["kept", "gone", "dir/gone"]);
    store.put("tree-beside", 1);
    store.run("sync tree").ok();
    fs::remove_file(store.path("tree/gone")).unwrap();
    fs::remove_dir_all(store.path("tree/dir")).unwrap();
    assert_eq!(counts(store.run("sync tree --json").ok()), [0, 1, 0]);

    fs::write(store.path("tree/new"), "new").unwrap();
    let before = store.api().list();
    let report: Value = store.run("sync tree --delete --dry-run --json").ok().json();
    assert_eq!(report["to_store"], json!(["tree/new"]));
    assert_eq!(report["to_delete"], json!(["tree/dir/gone", "tree/gone"]));
    let text = store.run("sync tree --delete --dry-run").ok().text();
    assert!(text.starts_with("would store tree/new\nwould delete tree/dir/gone\n"));
    assert_eq!(store.api().list(), before);

    let output = store.run("sync tree --delete --json").ok();
    assert_eq!(counts(output), [1, 1, 2]);
    assert_eq!(names(&store), ["tree-beside", "tree/kept", "tree/new"]);
}

#[test]
fn a_source_that_is_missing_empty_or_unreadable_deletes_nothing() {
    let store = store_and_tree(&["dir/file", "file", "gone"]);
    store.run("sync tree").ok();
    let all = names(&store);
    fs::remove_file(store.path("tree/gone")).unwrap();
    fs::create_dir(store.path("unmounted")).unwrap();
    store.run("sync absent tree --delete").fails_with("absent");
    let empty = store.run("sync unmounted tree --delete");
    empty.fails_with("is empty");
    store.run("sync tree . --delete").exits(2);

    for (path, mode, code) in [
        ("tree", 0o000, 1),
        ("tree/dir", 0o000, 3),
        ("tree/dir", 0o444, 3),
        ("tree/file", 0o000, 3),
    ] {
        let before = files::mode(&store.path(path));
        set_mode(&store, path, mode);
        let sync = store.wrapped(&without_privilege(), "sync tree --delete");
        let output = sync.run();
        set_mode(&store, path, before);
        output.exits(code).says("Permission denied");
        let now = names(&store);
        assert!(all.iter().all(|name| now.contains(name)), "{path}: {now:?}");
    }

    // What is never stored does not stop deletions, and keeps the object that it had.
    fs::remove_file(store.path("tree/file")).unwrap();
    let _socket = UnixListener::bind(store.path("tree/file")).unwrap();
    assert!(
        store
            .run("sync tree --delete")
            .ok()
            .text()
            .contains("passed over 1")
    );
    assert_eq!(names(&store), ["tree/dir/file", "tree/file"]);
}

#[test]
fn what_is_excluded_is_neither_sent_nor_deleted() {
    let store = store_and_tree(&["kept", "gone", "a.tmp", "cache/old", "cache/new"]);
    let sync = "sync tree --exclude new";
    store.run(sync).ok();
    for name in ["gone", "a.tmp", "cache/old"] {
        fs::remove_file(store.path("tree").join(name)).unwrap();
    }
    files::write(&store.path("tree/b.tmp"), b"");
    set_mode(&store, "tree/cache", 0);
    let words = "sync tree --delete --exclude *.tmp --exclude tree/cache/";
    let output = store.wrapped(&without_privilege(), words).run();
    set_mode(&store, "tree/cache", 0o700);
    output.ok();
    assert_eq!(names(&store), ["tree/a.tmp", "tree/cache/old", "tree/kept"]);

    store
        .run("put tree/b.tmp tree/kept tree/cache other/ --exclude *.tmp --exclude cache")
        .ok();
    assert_eq!(names(&store)[..2], ["other/kept", "tree/a.tmp"]);
    store.run("sync tree --exclude [").exits(2);
}

#[test]
fn neither_a_file_that_vanishes_nor_roots_lost_and_found_blocks_deletes() {
    let mut store = store_and_tree(&["kept", "gone"]);
    store.run("sync tree").ok();
    store.put("tree/lost+found/stored-by-root", 1);
    fs::remove_file(store.path("tree/gone")).unwrap();
    for dir in ["tree/lost+found", "fresh/lost+found"] {
        fs::create_dir_all(store.path(dir)).unwrap();
        set_mode(&store, dir, 0);
    }
    // Large files are opened a few at a time, so the last is found and not yet open.
    for n in 0..8 {
        files::write(&store.path(&format!("tree/large-{n}")), &[1; 300 * KIB]);
    }
    let (front, last) = (Front::start(&store), store.path("tree/large-7"));
    front.behave(move |seen| {
        if seen.method == "PUT" {
            fs::remove_file(&last).ok();
        }
        Act::Forward
    });
    let output = front
        .command("sync tree --delete --exclude lost+found --json")
        .run()
        .ok();
    assert_eq!(
        output.json::<Value>()["passed_over"][0]["name"],
        "tree/large-7"
    );
    assert_eq!(counts(output), [7, 1, 1]);

    // Here the folder is root's, and the command cannot read it.
    let caps = "-dac_override,-dac_read_search";
    let user = shell(&format!(
        r#"exec unshare --map-root-user setpriv --bounding-set {caps} --inh-caps {caps} "$@""#
    ));
    fs::remove_file(store.path("tree/kept")).unwrap();
    let output = store.wrapped(&user, "sync tree --delete --json").run();
    assert_eq!(counts(output.ok()), [0, 7, 1]);
    store
        .wrapped(&user, "sync fresh tree --delete")
        .run()
        .fails_with("is empty");
}

#[test]
fn small_files_have_an_md5_and_large_ones_on_request() {
    let store = store_and_tree(&["a", "b"]);
    let large = vec![1; 300 * KIB];
    files::write(&store.path("tree/large"), &large);
    let md5 = |bytes: &[u8]| Some(hex::encode(Md5::digest(bytes)));
    let listed = || Vec::from_iter(store.api().list().into_iter().map(|object| object.md5));
    store.run("sync tree").ok();
    assert_eq!(listed(), [md5(b"a"), md5(b"b"), None]);
    for sent in [[1, 2, 0], [0, 3, 0]] {
        assert_eq!(counts(store.run("sync tree --md5 --json").ok()), sent);
    }
    store.run("put tree/large z --md5").ok();
    assert_eq!(listed()[2..], [md5(&large), md5(&large)]);
}

#[test]
fn a_tree_that_is_moved_during_a_sync_deletes_nothing() {
    let store = store_and_tree(&["kept", "gone"]);
    store.run("sync tree").ok();
    fs::rename(store.path("tree/gone"), store.path("tree/new")).unwrap();
    let front = Front::start(&store);
    let (tree, away) = (store.path("tree"), store.path("away"));
    front.behave(move |seen| {
        if seen.body == "gone" {
            fs::rename(&tree, &away).unwrap();
        }
        Act::Forward
    });
    let output = front.command("sync tree --delete").run();
    output.fails_with("nothing was deleted");
    assert_eq!(names(&store), ["tree/gone", "tree/kept", "tree/new"]);
}

#[test]
fn an_object_that_is_stored_again_after_the_listing_is_not_removed() {
    let store = store_and_tree(&["a", "b"]);
    store.run("put tree").ok();
    let (front, api, is_first) = (Front::start(&store), store.api(), AtomicBool::new(true));
    front.behave(move |seen| {
        if seen.method != "GET" && is_first.swap(false, Relaxed) {
            api.put("tree/b", b"newer").ok();
        }
        Act::Forward
    });
    let output = front.command("rm --recursive --yes tree").run();
    output.exits(3).says("tree/b: it was stored again");
    assert_eq!(names(&store), ["tree/b"]);
}

#[test]
fn where_a_folder_and_a_file_have_swapped_places_the_current_one_comes_back() {
    let store = store_and_tree(&["x/inner/file", "x.txt"]);
    let (path, aside) = (store.path("tree/x"), store.path("aside"));
    store.run("put tree").ok();
    for command in ["put tree", "sync tree"] {
        fs::rename(&path, &aside).unwrap();
        fs::write(&path, "now a file").unwrap();
        store.run(command).ok();
        assert_comes_back(&store).says("is now a file");

        fs::remove_file(&path).unwrap();
        fs::rename(&aside, &path).unwrap();
        store.run(command).ok();
        assert_comes_back(&store).says("is now a directory");
    }
    store.run("sync tree --delete").ok();
    assert_eq!(names(&store), ["tree/x.txt", "tree/x/inner/file"]);

    // An application has stored both, so neither is known to be outdated.
    store.api().put("tree/x.txt/below", b"").ok();
    store.run("get tree/ back").exits(3).says("tree/x.txt:");
}

#[test]
fn a_rename_to_a_name_that_cannot_be_stored_deletes_nothing() {
    let store = store_and_tree(&["kept", "folder/file"]);
    store.run("sync tree tree --delete").ok();
    let before = names(&store);
    let unstorable = store.path("tree").join(OsStr::from_bytes(&[0xff; 255]));
    fs::rename(store.path("tree/folder"), unstorable).unwrap();
    store
        .run("sync tree tree --delete")
        .exits(3)
        .says("nothing is deleted");
    assert_eq!(names(&store), before);
}
