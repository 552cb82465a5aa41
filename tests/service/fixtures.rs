//! Stores that format version 1 wrote, which every later release must open, rotate and recover.

use std::fs;

use crate::harness::*;

crate::harness::for_both_schemes!(
    a_version_1_store_at_rest_opens_rotates_and_recovers,
    a_version_1_store_in_mid_rotation_opens_rotates_and_recovers,
    a_version_1_kit_and_host_rebuild_the_owner,
    a_version_1_backup_extracts_and_repairs,
);

/// A fixture in place of a new store, with its host running, and an untouched copy in `backup`.
fn unpacked(scheme: Scheme, state: &str) -> Store {
    let mut store = Store::empty(scheme);
    let words = format!("--strip-components=1 {state}");
    files::unpack_fixture(&format!("v1-{scheme}.tar.gz"), &store.path(""), &words);

    for (path, bytes) in files::read_all(&store.path("content")) {
        let name = format!("data/{}", path.file_name().unwrap().display());
        store.expected.insert(name, bytes);
    }
    assert!(store.expected.len() >= 4);
    // The URL that the fixture remembers is long gone.
    store.owner.flags = format!("--host-url {}", store.host_url());
    files::copy_dir(&store.path("host"), &store.path("backup"));
    store.start(Side::Host);
    store
}

fn opens_rotates_and_recovers(mut store: Store, epoch: u64) {
    store.start(Side::Owner);
    store.wait_until_no_rotation();
    assert_eq!(store.api().status().epoch, epoch);
    store.assert_intact();
    let token = fs::read_to_string(store.path("api-token")).unwrap();
    let application = store.remote(Some(token.trim()));
    application
        .get("data/blocks")
        .holds(&store.expected["data/blocks"]);

    assert_eq!(store.api().rotate().epoch, epoch + 1);
    store.assert_verifies();
    store.lose_owner();
    store.recover();
    store.assert_intact();
}

fn a_version_1_store_at_rest_opens_rotates_and_recovers(scheme: Scheme) {
    opens_rotates_and_recovers(unpacked(scheme, "at-rest"), 1);
}

fn a_version_1_store_in_mid_rotation_opens_rotates_and_recovers(scheme: Scheme) {
    opens_rotates_and_recovers(unpacked(scheme, "rotating"), 2);
}

fn a_version_1_kit_and_host_rebuild_the_owner(scheme: Scheme) {
    let mut store = unpacked(scheme, "rotating");
    store.owner.dir = "recovered".into();
    store.recover().says("with a rotation to finish");
    assert_eq!(store.api().status().epoch, 3);
    store.assert_intact();
}

fn a_version_1_backup_extracts_and_repairs(scheme: Scheme) {
    for state in ["at-rest", "rotating"] {
        let mut store = unpacked(scheme, state);
        let before = files::fingerprint(&store.path("backup"));
        store
            .run("extract --from backup --recovery-kit kit out")
            .ok();
        assert!(crate::extract::extracted(&store, "out") == store.expected);

        store.start(Side::Owner);
        store.wait_until_no_rotation();
        let (epoch, listed) = (store.api().rotate().epoch, store.api().list());
        let blocks = files::read_all(&store.path(&format!("host/epochs/{epoch}/blocks")));
        blocks.keys().for_each(|file| flip_bit(file));
        store.run("verify").exits(3).says("data/blocks");
        store.run("repair --from backup --recovery-kit kit").ok();
        store.assert_intact();
        store.assert_verifies();
        assert_eq!(store.api().list(), listed);
        assert_eq!(files::fingerprint(&store.path("backup")), before);
    }
}
