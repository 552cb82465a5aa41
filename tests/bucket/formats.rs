//! Prefixes that a host of format 1 wrote, which every later release must open, rotate and recover.

use keyroll_crypto::SchemeKind;
use keyroll_proto::block::Block;

use crate::{fleet::Fleet, harness::*};

/// A fixture in a bucket, with nothing running.
fn unpacked(state: &str) -> Fleet {
    let mut fleet = Fleet::new(Store::empty(Scheme::OneWay), 1);
    let words = format!("--strip-components=1 {state}");
    files::unpack_fixture("v1-bucket.tar.gz", &fleet.path(""), &words);
    for (key, bytes) in fleet.files_in("bucket") {
        fleet.bucket.put(&key, &bytes);
    }
    for (name, bytes) in fleet.files_in("content") {
        fleet.expected.insert(format!("data/{name}"), bytes);
    }
    assert_eq!(fleet.expected.len(), 3);
    fleet
}

/// Looking changes nothing, and a host's start changes the version of `state`.
fn migrate(fleet: &mut Fleet) {
    let before = fleet.files_in("bucket");
    assert!(before["state"].starts_with(b"KRSS\x01\0"));
    fleet.on_bucket("inspect --store BUCKET").run().ok();
    assert!(fleet.bucket.contents() == before);
    fleet.start_host(0, "");
    let state = fleet.bucket.get("state").unwrap();
    assert!(state.starts_with(b"KRSS\x03\0"));
    fleet.start_owner();
    fleet.wait_until_no_rotation();
}

fn rotate_and_recover(mut fleet: Fleet, epoch: u64) {
    assert_eq!(fleet.api().rotate().epoch, epoch);
    fleet.assert_intact();
    fleet.assert_bucket_is_at(epoch);
    fleet.lose_owner();
    fleet.recover_owner("").ok();
    fleet.assert_intact();
    fleet.assert_verifies();
}

#[test]
fn a_format_1_prefix_at_rest_opens_rotates_and_recovers() {
    let mut fleet = unpacked("at-rest");
    migrate(&mut fleet);
    fleet.assert_intact();
    rotate_and_recover(fleet, 2);
}

#[test]
fn a_format_1_prefix_in_mid_sweep_ends_its_rotation() {
    let mut fleet = unpacked("rotating");
    let blocks = fleet.files_in("bucket").into_values();
    let epoch_of = |bytes: Vec<u8>| {
        let block = Block::decode(&bytes, SchemeKind::OneWay).ok()?;
        Some(block.header.key.epoch)
    };
    let epochs = Vec::from_iter(blocks.filter_map(epoch_of));
    assert!(epochs.contains(&1) && epochs.contains(&2), "{epochs:?}");

    migrate(&mut fleet);
    assert!(fleet.api().status().epoch >= 2);
    fleet.assert_intact();
    let next = fleet.api().status().epoch + 1;
    rotate_and_recover(fleet, next);
}

#[test]
fn a_format_1_block_in_quarantine_is_kept_until_it_is_mended() {
    let mut fleet = unpacked("quarantined");
    let (key, sound) = fleet.files_in("mended").pop_first().unwrap();
    let spoiled = fleet.bucket.get(&key).unwrap();
    migrate(&mut fleet);
    fleet.run("rotate").exits(3).says("spoiled");
    assert!(fleet.bucket.get(&key).unwrap() == spoiled);
    let listed = fleet.at(0).list();
    let in_quarantine = listed.iter().filter(|block| block.quarantined);
    assert_eq!(Vec::from_iter(in_quarantine.map(|block| block.epoch)), [0]);

    fleet.bucket.put(&key, &sound);
    let content = fleet.expected["data/small"].clone();
    fleet.expected.insert("spoiled".into(), content);
    rotate_and_recover(fleet, 3);
}
