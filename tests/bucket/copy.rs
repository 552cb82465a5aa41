//! `host copy` between the engines.

use std::fs;

use keyroll_test_bucket::Call;
use serde_json::Value;

use crate::{fleet::Fleet, harness::*};

/// A used store on sled, with its host stopped and its owner running.
fn used_store(scheme: Scheme) -> Store {
    let mut store = Store::running_on_files(scheme);
    store.put_samples();
    store.api().rotate();
    store.put("later", 3 * BLOCK);
    store
}

#[test]
fn a_store_moves_to_a_bucket_and_back_with_no_key() {
    for scheme in [Scheme::OneWay, Scheme::Compact] {
        let mut fleet = Fleet::new(used_store(scheme), 1);
        let copy = |fleet: &Fleet, ends: &str| {
            let command = fleet.on_bucket(&format!("host copy {ends} --json"));
            let keyless = command.env("KEYROLL_DIR", "nowhere");
            keyless.env("KEYROLL_PASSPHRASE_FILE", "nothing").run()
        };
        copy(&fleet, "host BUCKET").fails_with("in use");
        let (blocks, info) = (fleet.at_host().blocks(), fleet.at_host().info());
        fleet.stop_both();
        let report: Value = copy(&fleet, "host BUCKET").ok().json();
        assert_eq!(report["blocks"], blocks.len());
        copy(&fleet, "host BUCKET").fails_with("holds a whole store already");

        fleet.start_host(0, "");
        assert!(fleet.host(0).stderr().contains("still holds a copy"));
        assert!(fleet.at(0).blocks() == blocks);
        assert!(fleet.at(0).info().sequence >= info.sequence);
        fleet.start_owner();
        fleet.put("in the bucket", 2 * BLOCK);
        fleet.delete("small");
        fleet.api().rotate();
        fleet.stop(Side::Owner);

        copy(&fleet, "BUCKET host").fails_with("in use");
        copy(&fleet, "BUCKET owner").fails_with("not empty");
        copy(&fleet, "BUCKET back").ok();
        copy(&fleet, "BUCKET back").fails_with("holds a whole store already");
        fleet.run("host enroll --dir back --recovery-kit kit").ok();
        fleet.launch(0, {
            let address = fleet.hosts[0].port.address();
            fleet.command(&format!("host serve --dir back --listen {address}"))
        });
        fleet.start_owner();
        assert_eq!(fleet.api().rotate().epoch, 3);
        fleet.assert_intact();
        fleet.assert_verifies();
    }
}

#[test]
fn an_interrupted_copy_is_no_store_and_resumes_with_the_difference() {
    let mut fleet = Fleet::new(used_store(Scheme::OneWay), 1);
    fleet.stop(Side::Host);
    let interrupt = |fleet: &Fleet, ends: &str, point: &str| {
        let command = fleet.on_bucket(&format!("host copy {ends}"));
        let output = command
            .env("KEYROLL_CRASH_AT", format!("host.copy.{point}"))
            .run();
        assert!(output.was_killed(), "{output}");
    };
    interrupt(&fleet, "host BUCKET", "imported");
    let refused = fleet.host_command(0, "--store BUCKET").serve().err();
    refused.unwrap().fails_with("unfinished copy");

    // The source goes back into use meanwhile.
    fleet.start(Side::Host);
    fleet.delete("large");
    fleet.put("new", 10);
    fleet.wait_until_collected();
    fleet.stop(Side::Owner);
    let blocks = fleet.at_host().blocks();
    fleet.stop(Side::Host);
    fleet.bucket.take_log();
    let report: Value = fleet
        .on_bucket("host copy host BUCKET --json")
        .run()
        .ok()
        .json();
    assert_eq!(report["resumed_blocks"], blocks.len() - 1);
    let log = fleet.bucket.take_log();
    let written = log
        .iter()
        .filter(|it| it.sent > 0 && it.key.contains("s/") && !it.key.starts_with("probes"));
    // The new head, and its placeholder.
    assert_eq!(written.count(), 2);

    for point in ["marked", "imported", "settled"] {
        interrupt(&fleet, "BUCKET back", point);
        fleet
            .run("inspect --dir back")
            .fails_with("unfinished copy");
    }
    fleet.on_bucket("host copy BUCKET back").run().ok();
    fs::copy(
        fleet.path("host/identity.pem"),
        fleet.path("back/identity.pem"),
    )
    .unwrap();
    fleet.host.dir = "back".into();
    fleet.start(Side::Host);
    assert!(fleet.at_host().blocks() == blocks);
    fleet.start(Side::Owner);
    fleet.assert_intact();
}

#[test]
fn a_copy_of_a_bucket_that_changes_meanwhile_is_not_finished() {
    let mut fleet = Fleet::running(1, "");
    fleet.put_samples();
    let gate = fleet
        .bucket
        .hold_first(|call: &Call| call.key.starts_with("blocks/"));
    let copy = fleet.on_bucket("host copy BUCKET disk").spawn();
    gate.wait_for_a_request();
    fleet.put("meanwhile", 10);
    gate.open();
    copy.wait().fails_with("the source has changed");

    fleet.api().rotate();
    let again = fleet.on_bucket("host copy BUCKET disk").run();
    again.fails_with("from before a rotation");
}

#[test]
fn damage_is_copied_as_it_is_and_reported() {
    let mut store = Store::running_on_files(Scheme::OneWay);
    store.put_samples();
    flip_bit(&store.put_in_files("spoiled", 100)[0]);
    store.run("rotate").exits(3);
    let listed = store.at_host().list();
    store.stop_both();
    let mut fleet = Fleet::new(store, 1);
    for ends in ["host BUCKET", "BUCKET back"] {
        let output = fleet.on_bucket(&format!("host copy {ends}")).run();
        output.exits(3).says("1 block");
    }
    fleet.start_host(0, "");
    assert_eq!(fleet.at(0).list(), listed);
    fleet.run("host enroll --dir back --recovery-kit kit").ok();
    fleet.host.dir = "back".into();
    fleet.start(Side::Host);
    assert_eq!(fleet.at_host().list(), listed);
    assert!(fleet.at_host().blocks() == fleet.at(0).blocks());
}

#[test]
fn a_second_copy_to_one_prefix_stops_the_first() {
    let mut fleet = Fleet::running(1, "");
    fleet.put_samples();
    let words = format!("host copy BUCKET {}-copy", fleet.bucket.url());
    let gate = (fleet.bucket).hold_first(|call: &Call| call.key.starts_with("blocks/"));
    let first = fleet.on_bucket(&words).spawn();
    gate.wait_for_a_request();
    let second = fleet
        .on_bucket(&words)
        .env("KEYROLL_CRASH_AT", "host.copy.imported");
    assert!(second.run().was_killed());
    gate.open();
    first.wait().fails_with("has taken over");
    fleet.on_bucket(&words).run().ok();
}
