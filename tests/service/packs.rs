//! Small objects that share blocks.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
};

use keyroll_proto::owner_api::VerifySummary;

use crate::harness::*;

crate::harness::for_both_schemes!(
    lone_writes_are_packed_and_the_host_holds_little_more_than_their_bytes
);

fn stored_bytes(store: &Store) -> usize {
    store
        .at_host()
        .list()
        .iter()
        .map(|block| block.stored_len as usize)
        .sum()
}

/// Stores `count` files as one tree, so that they arrive together.
fn put_tree(store: &mut Store, tree: &str, count: usize, len: usize) {
    for name in (0..count).map(|n| format!("{tree}/{n:03}")) {
        let bytes = content(&name, len);
        files::write(&store.path(&name), &bytes);
        store.expected.insert(name, bytes);
    }
    store.run(&format!("put {tree}")).ok();
    // The command also stores an object for the folder.
    for object in store
        .api()
        .list()
        .into_iter()
        .filter(|object| object.size == 0)
    {
        store.expected.insert(object.name, Vec::new());
    }
}

fn lone_writes_are_packed_and_the_host_holds_little_more_than_their_bytes(scheme: Scheme) {
    let mut store = Store::init(scheme);
    store.owner.flags = "--pack-after 1s".into();
    let mut store = store.started();
    put_tree(&mut store, "tree", 200, 4 * KIB);
    let (api, first, done) = (
        store.api(),
        store.expected["tree/000"].clone(),
        AtomicBool::new(false),
    );
    thread::scope(|scope| {
        // A reader must not notice that its object moves from pack to pack.
        scope.spawn(|| {
            while !done.load(SeqCst) {
                api.get("tree/000").holds(&first);
            }
        });
        for n in 1..120 {
            match n % 3 {
                0 => drop(store.put(&format!("tree/{n:03}"), 500)),
                _ => store.delete(&format!("tree/{n:03}")),
            }
        }
        done.store(true, SeqCst);
    });
    let live: usize = store.expected.values().map(Vec::len).sum();
    wait_until("the packing", || store.api().status().blocks <= 4);
    store.wait_until_collected();
    assert!(
        stored_bytes(&store) < live * 16 / 10,
        "{} for {live}",
        stored_bytes(&store)
    );

    let listing = store.api().list();
    store.api().rotate();
    store.lose_owner();
    store.recover();
    store.assert_intact();
    assert_eq!(store.api().list(), listing);
}

#[test]
fn a_damaged_pack_names_its_objects_and_harms_no_other() {
    let mut store = Store::running_on_files(Scheme::OneWay);
    put_tree(&mut store, "spoiled", 30, 100);
    let packs = store.at_host().list();
    assert!(packs.len() <= 2, "{packs:?}");
    let pack = packs.iter().max_by_key(|pack| pack.stored_len).unwrap();
    let file = store.block_file(0, pack.name);
    let sound = fs::read(&file).unwrap();
    put_tree(&mut store, "sound", 30, 100);
    flip_bit(&file);

    let output = store
        .run("verify --json")
        .exits(3)
        .says("spoiled/000")
        .says("spoiled/029");
    assert!(!output.stderr.contains("sound/"));
    store
        .api()
        .get("sound/007")
        .holds(&store.expected["sound/007"]);
    store
        .api()
        .get("spoiled/007")
        .refused(Code::Damaged, "spoiled/007");

    // What is deleted meanwhile stays deleted when the pack is back.
    store.delete("spoiled/003");
    fs::write(&file, sound).unwrap();
    let summary: VerifySummary = store.run("verify --json").ok().json();
    assert_eq!(summary.damaged_objects, 0);
    wait_until("the pack to be written again", || !file.exists());
    store.lose_owner();
    store.recover();
    store.assert_intact();
}

#[test]
fn a_delete_from_a_pack_that_was_away_reaches_the_host_by_itself() {
    let mut store = Store::init(Scheme::Compact).with_blocks_in_files();
    store.owner.flags = "--pack-after 1s".into();
    let mut store = store.started();
    put_tree(&mut store, "tree", 3, 100);
    wait_until("one pack", || store.at_host().list().len() == 1);
    let (file, away) = (
        store.block_file(0, store.at_host().list()[0].name),
        store.path("away"),
    );
    fs::rename(&file, &away).unwrap();
    store.delete("tree/001");
    fs::rename(&away, &file).unwrap();
    wait_until("the pack to be written again", || !file.exists());
    store.lose_owner();
    store.recover();
    store.assert_intact();
}

#[test]
fn a_crash_in_a_packing_leaves_each_object_in_a_pack() {
    for point in [
        "put.block-stored",
        "put.block-recorded",
        "settle.host-settled",
        "pack.packed",
    ] {
        for loses_owner in [false, true] {
            let mut store = Store::running(Scheme::Compact);
            for name in ["a", "b", "c"] {
                store.put(name, 100);
            }
            store.stop(Side::Owner);
            store.owner.flags = "--pack-after 1s".into();
            assert!(
                store
                    .try_start(Side::Owner, &[("KEYROLL_CRASH_AT", point)])
                    .is_ok()
            );
            wait_until("the crash", || store.process(Side::Owner).has_ended());
            if loses_owner {
                store.lose_owner();
                store.recover();
            } else {
                store.restart(Side::Owner);
            }
            // A second copy of it would bring it back.
            store.delete("b");
            store.wait_until_collected();
            store.lose_owner();
            store.recover();
            store.assert_intact();
        }
    }
}
