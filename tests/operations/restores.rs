//! What `get` leaves on the disk: after an interruption, and beside the original.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
    path::PathBuf,
};

use rustix::process::Signal;
use serde_json::Value;

use crate::{
    front::{Act, Front},
    harness::{KIB, MIB, Process, Store, content, files, wait_until},
    support::shell,
    sync::{assert_comes_back, names, set_mode, store_and_tree},
};

fn hidden(store: &Store, dir: &str) -> Vec<PathBuf> {
    let all = walkdir::WalkDir::new(store.path(dir)).into_iter().flatten();
    all.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(b"."))
        .map(|entry| entry.into_path())
        .collect()
}

fn has_partial_file(store: &Store, dir: &str) -> bool {
    let mut hidden = hidden(store, dir).into_iter();
    hidden.any(|path| path.extension() == Some("part".as_ref()))
}

/// A stored tree of two small files and a large one.
fn store_with_large_file() -> Store {
    let store = store_and_tree(&["a", "d/b"]);
    files::write(&store.path("tree/d/large"), &content("large", 300 * KIB));
    store.run("put tree").ok();
    store
}

fn stall_large_file(front: &Front) {
    front.behave(|seen| match seen.target.ends_with("large") {
        true => Act::Stall,
        false => Act::Forward,
    });
}

/// Waits until `get` has restored the small files, and is in the middle of the large one.
fn wait_until_stalled(store: &Store, dir: &str, get: &mut Process) {
    wait_until("the small files", || {
        assert!(!get.has_ended(), "{}", get.stderr());
        let has = |name| store.path(dir).join(name).exists();
        has("a") && has("d/b") && has_partial_file(store, dir)
    });
}

#[test]
fn an_interrupted_get_keeps_what_it_has_finished_and_the_next_goes_on() {
    let store = store_with_large_file();
    let front = Front::start(&store);
    stall_large_file(&front);
    // The test run itself may have been started with nohup.
    let with_hangups = shell(r#"exec env --default-signal=HUP "$@" --dir front"#);
    for (dir, signal) in [("t", Signal::TERM), ("h", Signal::HUP), ("k", Signal::KILL)] {
        let words = format!("get tree/ {dir}");
        let mut get = store.wrapped(&with_hangups, &words).spawn();
        wait_until_stalled(&store, dir, &mut get);
        get.signal(signal);
        let output = get.wait();
        if signal != Signal::KILL {
            output.exits(130).says("stopped with 2 objects restored");
            let left = hidden(&store, dir);
            assert!(matches!(&left[..], [bookmark] if fs::read(bookmark).unwrap().is_empty()));
        }

        let report: Value = store.command(&words).arg("--json").run().ok().json();
        assert_eq!([&report["objects"], &report["unchanged"]], [1, 2]);
        let [back, tree] = [dir, "tree"].map(|dir| files::fingerprint(&store.path(dir)));
        assert_eq!(back, tree);
    }
}

#[test]
fn a_sync_deletes_nothing_that_an_unfinished_get_has_yet_to_fetch() {
    let store = store_with_large_file();
    let (front, before) = (Front::start(&store), names(&store));
    stall_large_file(&front);
    let mut get = front.command("get tree/ back").spawn();
    wait_until_stalled(&store, "back", &mut get);
    get.signal(Signal::TERM);
    get.wait().exits(130);

    let (whole, part) = ("back tree", "back/d tree/d");
    for (words, code) in [(whole, 3), (part, 1)] {
        let output = store.run(&format!("sync --delete {words}"));
        output.exits(code).says("has not ended");
    }
    fs::create_dir_all(store.path("blocked/a/in-the-way")).unwrap();
    store.run("get tree/ blocked").exits(3);
    fs::remove_dir_all(store.path("blocked/a")).unwrap();
    let output = store.run("sync --delete blocked tree");
    output.exits(3).says("has not ended");
    store.run("sync --delete owner tree").fails_with("its keys");
    assert_eq!(names(&store), before);
}

#[test]
fn a_links_text_is_not_searched_for_a_kit() {
    let store = store_and_tree(&["a"]);
    fs::copy(store.path("kit"), store.path("KEYROLL")).unwrap();
    std::os::unix::fs::symlink("../KEYROLL", store.path("tree/link")).unwrap();
    store.run("put tree").ok();
    store.run("get tree/link one").ok().says("symbolic link");
}

#[test]
fn only_the_files_of_a_dead_run_are_cleared_away() {
    let store = store_with_large_file();
    let front = Front::start(&store);
    stall_large_file(&front);
    let under_nohup = shell(r#"trap '' HUP; exec "$@" --dir front"#);
    let mut get = store.wrapped(&under_nohup, "get tree/ back").spawn();
    wait_until_stalled(&store, "back", &mut get);
    get.signal(Signal::HUP);
    let mut of_live_run = hidden(&store, "back");
    of_live_run.retain(|path| path.extension() != Some("resume".as_ref()));
    store.run("get tree/ back").ok();
    assert!(!get.has_ended() && of_live_run.iter().all(|path| path.exists()));
    drop(get);

    let look_alike = store.path("back/d/.keyroll-0123456789abcdef-1.part");
    fs::write(&look_alike, "the user's").unwrap();
    let one = front.command("get tree/d/large back/one").spawn();
    wait_until("the single file to be under way", || {
        let mut hidden = hidden(&store, "back").into_iter();
        hidden.any(|path| {
            path.extension() == Some("part".as_ref()) && path.parent() == Some(&store.path("back"))
        })
    });
    drop(one);
    store.run("get tree/a back/one").ok();
    assert_eq!(hidden(&store, "back"), [look_alike]);
}

/// Other bytes of the same length, with the old time put back.
fn change_unseen(store: &Store, path: &str) {
    let path = store.path(path);
    let modified = path.metadata().unwrap().modified().unwrap();
    fs::write(&path, fs::read(&path).unwrap().to_ascii_uppercase()).unwrap();
    File::open(&path).unwrap().set_modified(modified).unwrap();
}

#[test]
fn a_file_is_left_in_place_only_if_an_unfinished_get_wrote_this_version() {
    let store = store_and_tree(&["a", "d/b", "edited", "stored-again"]);
    files::write(&store.path("tree/d/large"), &content("large", 300 * KIB));
    store.run("put tree").ok();
    store.api().put("tree/by-api", b"1").ok();
    let restored = |words| store.run(words).ok().json::<Value>()["objects"].clone();
    assert_eq!(restored("get tree/ whole --json"), 6);
    change_unseen(&store, "whole/a");
    assert_eq!(restored("get tree/ whole --json"), 6);
    assert_eq!(fs::read(store.path("whole/a")).unwrap(), b"a");

    let front = Front::start(&store);
    stall_large_file(&front);
    let interrupt = |dir| {
        let mut get = front.command("get tree/").arg(dir).spawn();
        wait_until("the small files", || {
            let names = ["a", "by-api", "d/b", "edited", "stored-again"];
            names.iter().all(|name| store.path(dir).join(name).exists())
        });
        get.signal(Signal::TERM);
        get.wait().exits(130);
    };
    interrupt("back");
    fs::write(store.path("back/edited"), "EDITED").unwrap();
    store.api().put("tree/by-api", b"2").ok();
    change_unseen(&store, "tree/stored-again");
    store.run("sync tree").ok();
    assert_eq!(restored("get tree/ back --json"), 4);
    for (name, text) in [
        ("by-api", "2"),
        ("edited", "edited"),
        ("stored-again", "STORED-AGAIN"),
    ] {
        assert_eq!(
            fs::read_to_string(store.path("back").join(name)).unwrap(),
            text
        );
    }

    // Another tree whose file has the same name, size and time.
    change_unseen(&store, "whole/a");
    store.run("put whole other").ok();
    interrupt("mixed");
    store.run("get other/ mixed").ok();
    assert_eq!(fs::read(store.path("mixed/a")).unwrap(), b"A");
    assert!(hidden(&store, "mixed").is_empty());
}

#[test]
fn folders_keep_their_permissions() {
    let store = store_and_tree(&["private/inner/file", "read-only/file", "usual/file"]);
    let modes = [("", 0o750), ("private", 0o700), ("read-only", 0o555)];
    for (dir, mode) in modes {
        set_mode(&store, &format!("tree/{dir}"), mode);
    }
    store.run("put tree").ok();
    store.run("get tree/ back").ok();
    let status = |path: String| store.path(&path).metadata().unwrap();
    for (dir, mode) in modes {
        let [back, tree] = ["back", "tree"].map(|root| status(format!("{root}/{dir}")));
        assert_eq!(back.mode() & 0o777, mode, "{dir}");
        assert_eq!(back.modified().unwrap(), tree.modified().unwrap());
    }

    // A later change reaches the store and the copy, but a target that is in use keeps its own.
    set_mode(&store, "back", 0o755);
    set_mode(&store, "tree/read-only", 0o755);
    store.run("sync tree").ok();
    store.run("get tree/ back").ok();
    let modes = ["back", "back/read-only"].map(|dir| files::mode(&store.path(dir)));
    assert_eq!(modes, [0o755, 0o755]);
}

#[test]
fn the_umask_withholds_permissions_aloud_or_not_at_all() {
    let store = store_and_tree(&["shared/file", "usual/file"]);
    let modes = [
        ("", 0o770),
        ("shared", 0o777),
        ("shared/file", 0o664),
        ("usual", 0o755),
    ];
    for (path, mode) in modes {
        set_mode(&store, &format!("tree/{path}"), mode);
    }
    let under = |umask: &str, words| {
        let wrapper = shell(&format!(r#"umask {umask}; exec "$@""#));
        store.wrapped(&wrapper, words).run().ok()
    };
    under("022", "put tree");
    under("077", "get tree/ masked").says("--same-permissions");
    assert_eq!(under("077", "get -p tree/ same").stderr, "");
    for (path, mode) in modes {
        let got = ["masked", "same"].map(|dir| files::mode(&store.path(dir).join(path)));
        assert_eq!(got, [mode & 0o700, mode], "{path}");
    }
    under("077", "get -p tree/shared/file one");
    assert_eq!(files::mode(&store.path("one")), 0o664);
}

#[test]
fn a_sparse_file_stays_sparse_and_a_dense_one_dense() {
    let store = store_and_tree(&["file"]);
    let sparse = File::create(store.path("tree/sparse")).unwrap();
    sparse.write_all_at(b"middle", 700_001).unwrap();
    sparse.set_len(2 * MIB as u64).unwrap();
    fs::write(store.path("tree/dense"), vec![0; 300 * KIB]).unwrap();
    store.run("put tree").ok();
    store.run("get tree/ copy").ok();
    store.run("get tree/sparse alone").ok();
    let room = |path| store.path(path).metadata().unwrap().blocks() as usize * 512;
    for (copy, original) in [
        ("copy/sparse", "tree/sparse"),
        ("alone", "tree/sparse"),
        ("copy/dense", "tree/dense"),
    ] {
        assert!(room(copy).abs_diff(room(original)) < 64 * KIB, "{copy}");
    }
    assert_comes_back(&store);
}
