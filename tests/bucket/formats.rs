//! Prefixes that a host of format 1 wrote, which every later release must open, rotate and recover.

use std::{collections::BTreeMap, path::Path, process::Command};

use keyroll_crypto::SchemeKind;
use keyroll_proto::block::Block;

use crate::{fleet::Fleet, harness::*};

/// The files below `folder`, by their paths from there.
fn files_in(fleet: &Fleet, folder: &str) -> BTreeMap<String, Vec<u8>> {
    let folder = fleet.path(folder);
    let relative = |path: &Path| path.strip_prefix(&folder).unwrap().display().to_string();
    let files = files::read_all(&folder).into_iter();
    BTreeMap::from_iter(files.map(|(path, bytes)| (relative(&path), bytes)))
}

/// A fixture in a bucket, with nothing running.
fn unpacked(state: &str) -> Fleet {
    let mut fleet = Fleet::new(Store::empty(Scheme::OneWay), 1);
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1-bucket.tar.gz");
    let mut tar = Command::new("tar");
    tar.arg("-xzf").arg(archive).current_dir(fleet.path(""));
    tar.args(["--no-same-owner", "--strip-components=1", state]);
    assert!(tar.status().unwrap().success());
    for (key, bytes) in files_in(&fleet, "bucket") {
        fleet.bucket.put(&key, &bytes);
    }
    for (name, bytes) in files_in(&fleet, "content") {
        fleet.expected.insert(format!("data/{name}"), bytes);
    }
    assert_eq!(fleet.expected.len(), 3);
    fleet
}

/// Looking changes nothing, and a host's start changes the version of `state`.
fn migrate(fleet: &mut Fleet) {
    let before = files_in(fleet, "bucket");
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
    let words = format!("recover --host-url {} --recovery-kit kit", fleet.urls());
    fleet.run(&words).ok();
    fleet.start_owner();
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
    let blocks = files_in(&fleet, "bucket").into_values();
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
    let (key, sound) = files_in(&fleet, "mended").pop_first().unwrap();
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
