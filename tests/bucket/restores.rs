//! A bucket whose objects are spoiled or put back from a backup, and what the owner makes of it.

use std::{collections::BTreeMap, thread};

use keyroll_proto::owner_api::VerifySummary;
use serde_json::Value;

use crate::{fleet::Fleet, harness::*};

type Contents = BTreeMap<String, Vec<u8>>;

fn recover(fleet: &mut Fleet) -> Output {
    fleet.lose_owner();
    fleet.recover_owner("--json")
}

fn put_back(fleet: &mut Fleet, backup: &Contents) {
    fleet.hosts[0].process = None;
    for key in fleet.bucket.keys() {
        fleet.bucket.delete(&key);
    }
    for (key, bytes) in backup {
        fleet.bucket.put(key, bytes);
    }
    fleet.start_host(0, "");
    fleet.wait_until_ready();
}

/// Stores an object of several blocks, and returns the key and the bytes of one of its data blocks.
fn put_and_pick_block(fleet: &mut Fleet, name: &str) -> (String, Vec<u8>) {
    let before = fleet.bucket.keys();
    fleet.put(name, 2 * BLOCK);
    let is_new_data = |key: &String| key.starts_with("blocks/") && !before.contains(key);
    let mut contents = fleet.bucket.contents().into_iter();
    contents.find(|(key, _)| is_new_data(key)).unwrap()
}

fn put_forged(fleet: &Fleet, key: &str, sound: &[u8]) {
    let mut bytes = sound.to_vec();
    forge(&mut bytes);
    fleet.bucket.put(key, &bytes);
}

/// A store whose tree was removed by mistake, in a bucket that is put back to before that.
fn fleet_that_went_back() -> Fleet {
    let mut fleet = Fleet::running(1, "");
    for n in 0..5 {
        fleet.put(&format!("tree/{n}"), n * 2000);
    }
    fleet.api().rotate();
    let backup = fleet.bucket.contents();
    fleet.run("rm --yes --recursive tree/").ok();
    wait_until("the tree to leave the bucket", || {
        fleet.at(0).list().is_empty()
    });
    put_back(&mut fleet, &backup);
    fleet
}

#[test]
fn a_bucket_that_has_gone_back_gets_no_new_key_and_can_be_recovered_from() {
    let mut fleet = fleet_that_went_back();
    fleet.put("newer", 2 * BLOCK);
    fleet.run("rotate").fails_with("gone back");
    assert!(fleet.api().status().host_went_back);
    recover(&mut fleet).ok();
    fleet.assert_intact();
}

#[test]
fn reconciling_purges_a_bucket_of_what_the_owner_has_deleted() {
    let mut fleet = fleet_that_went_back();
    fleet.expected.clear();
    fleet.put("newer", 100);
    let summary: VerifySummary = fleet.run("reconcile --json").ok().json();
    assert!(summary.purged_blocks >= 5 && !fleet.api().status().host_went_back);
    wait_until("the stale blocks to leave the bucket", || {
        fleet.at(0).list().len() == 1
    });
    recover(&mut fleet).ok();
    fleet.assert_intact();
}

#[test]
fn a_recovery_keeps_a_stale_version_beside_one_that_lacks_a_block() {
    let mut fleet = Fleet::running(1, "");
    let old = fleet.put("name", 2 * BLOCK);
    let backup = fleet.bucket.contents();
    fleet.put("name", 100);
    put_back(&mut fleet, &backup);
    let (missing, _) = put_and_pick_block(&mut fleet, "name");
    fleet.bucket.delete(&missing);
    let blocks = fleet.at(0).list().len();

    let report: Value = recover(&mut fleet).exits(3).says("damaged: name").json();
    let stale = report["set_aside"][0].as_str().unwrap();
    fleet.api().get(stale).holds(&old);
    assert_eq!(fleet.at(0).list().len(), blocks);
}

#[test]
fn a_spoiled_block_counts_once_and_is_not_discarded_once_it_is_put_right() {
    for mend in ["verify --all", "rotate --discard-damaged"] {
        let mut fleet = Fleet::running(1, "");
        let (key, sound) = put_and_pick_block(&mut fleet, "spoiled");
        put_forged(&fleet, &key, &sound);
        let api = fleet.api();
        thread::scope(|scope| {
            for _ in 0..16 {
                scope.spawn(|| assert!(!fleet.run("get spoiled -").status.success()));
            }
        });
        let status = api.status();
        let marks = (status.damaged_objects, status.failures, status.tampering);
        assert_eq!(marks, (1, 1, false));
        fleet.run("verify").exits(3).says("spoiled");

        fleet.bucket.put(&key, &sound);
        fleet.run(mend).ok();
        fleet.assert_intact();
        assert_eq!(api.status().damaged_objects, 0);
    }
}
