//! A bucket that fails to read, goes silent or has a history, seen from the commands and the daemons.

use std::{
    env,
    io::{Read, Write},
    net::TcpStream,
    thread,
    time::{Duration, Instant},
};

use keyroll_proto::owner_api::RotationTicket;
use keyroll_test_bucket::{Act, Gate};
use serde_json::Value;

use crate::{fleet::Fleet, harness::*};

fn a_key_in(fleet: &Fleet, folder: &str) -> String {
    let mut keys = fleet.bucket.keys().into_iter();
    keys.find(|key| key.starts_with(folder)).unwrap()
}

fn is_block(key: &str) -> bool {
    key.starts_with("heads/") || key.starts_with("blocks/")
}

/// Refuses that many reads of `key`, not counting those of its header alone.
fn refuse_reads(fleet: &Fleet, key: &str, status: u16, code: &'static str, mut times: u32) {
    let key = key.to_owned();
    fleet.bucket.intercept(move |call| {
        let is_header = (call.request.headers().get("range")).is_some_and(|it| it == "bytes=0-54");
        if !call.reads(&key) || is_header || times == 0 {
            return Act::Pass;
        }
        times -= 1;
        Act::Refuse(status, code)
    });
}

fn quiet_fleet() -> Fleet {
    let mut fleet = Fleet::running(1, "");
    fleet.put_samples();
    fleet.stop(Side::Owner);
    fleet
}

#[test]
fn a_sweep_waits_for_an_object_that_is_not_found_and_goes_on_by_itself() {
    let mut fleet = Fleet::running(1, "");
    fleet.put_samples();
    let key = a_key_in(&fleet, "blocks/");
    // From the approval of the token on, so that the trial passes.
    let (missing, mut is_sweeping) = (key.clone(), false);
    fleet.bucket.intercept(move |call| {
        is_sweeping |= call.is_put() && call.key == "ledger";
        match is_sweeping && call.reads(&missing) {
            true => Act::Refuse(404, "NoSuchKey"),
            false => Act::Pass,
        }
    });
    let ticket: RotationTicket = fleet.api().start_rotation().json();
    fleet.wait_until_sweep_stalls(&key);
    fleet.bucket.behave();
    fleet.api().follow(ticket.epoch);
    fleet.assert_intact();
    fleet.assert_bucket_is_at(1);
}

#[test]
fn a_rotation_in_which_no_block_reads_does_not_end_and_loses_nothing() {
    let mut fleet = Fleet::running(1, "");
    fleet.put_samples();
    let blocks_of = |fleet: &Fleet| {
        let mut contents = fleet.bucket.contents();
        contents.retain(|key, _| is_block(key));
        contents
    };
    let before = blocks_of(&fleet);
    fleet.bucket.refuse(403, "InvalidObjectState", |call| {
        call.reads(&call.key) && is_block(&call.key)
    });
    fleet.api().start_rotation().ok();
    wait_until("the status to name the cause", || {
        let status = serde_json::to_string(&fleet.api().status()).unwrap();
        status.contains("InvalidObjectState")
    });
    assert_eq!(fleet.api().status().epoch, 0);
    assert!(blocks_of(&fleet) == before);

    fleet.bucket.behave();
    let epoch = fleet.api().rotate().epoch;
    fleet.assert_intact();
    fleet.assert_bucket_is_at(epoch);
}

#[test]
fn objects_that_are_away_for_a_whole_rotation_read_again_when_they_are_back() {
    let mut fleet = Fleet::running(1, "");
    fleet.put_samples();
    let away = ["heads/", "blocks/"].map(|folder| {
        let key = a_key_in(&fleet, folder);
        let bytes = fleet.bucket.get(&key).unwrap();
        fleet.bucket.delete(&key);
        (key, bytes)
    });
    fleet.run("rotate").exits(3);
    for (key, bytes) in &away {
        fleet.bucket.put(key, bytes);
    }
    fleet.start_host(0, "");
    fleet.restart(Side::Owner);
    fleet.assert_intact();

    fleet.run("rotate").ok();
    fleet.assert_intact();
    fleet.assert_bucket_is_at(2);
}

/// With `KEYROLL_SLOW_LINK_MIB=64`, the blocks together need several times the time-out.
#[test]
fn a_rotation_ends_behind_a_link_of_10_mbit() {
    let size = env::var("KEYROLL_SLOW_LINK_MIB").map_or(1, |it| it.parse().unwrap());
    let mut fleet = Fleet::running(1, "");
    fleet.owner.flags = format!("--host-url {}", fleet.urls());
    fleet.restart(Side::Owner);
    fleet.put("large", size << 20);

    let slow = fleet.bucket.behind_link(1_250_000);
    let command = fleet.host_command(0, "--store BUCKET");
    fleet.launch(0, command.env("AWS_ENDPOINT_URL", slow));
    let ticket: RotationTicket = fleet.api().start_rotation().json();
    let deadline = Instant::now() + PATIENCE + Duration::from_secs(5 * size as u64);
    while fleet.api().status().epoch < ticket.epoch {
        assert!(Instant::now() < deadline, "the rotation does not end");
        thread::sleep(Duration::from_millis(200));
    }
    assert!(!fleet.host(0).stderr().contains("stalled"));
    fleet.start_host(0, "");
    fleet.assert_intact();
    fleet.assert_bucket_is_at(1);
}

#[test]
fn a_copy_is_not_finished_without_a_block_that_does_not_read() {
    let fleet = quiet_fleet();
    let (key, blocks) = (a_key_in(&fleet, "blocks/"), fleet.at(0).list().len());
    let copy = |words: &str| fleet.on_bucket(&format!("host copy BUCKET {words}")).run();

    refuse_reads(&fleet, &key, 403, "InvalidObjectState", u32::MAX);
    copy("backup").fails_with("the copy is not finished");
    fleet
        .run("inspect --dir backup")
        .fails_with("unfinished copy");
    let skipped = copy("partial --skip-unreadable").exits(3);
    assert!(skipped.text().contains("incomplete") && skipped.stderr.contains("1 block"));

    refuse_reads(&fleet, &key, 404, "NoSuchKey", 2);
    let report: Value = copy("backup --json").ok().json();
    assert_eq!(report["blocks"], blocks);
    assert_eq!(report["resumed_blocks"], blocks - 1);

    let said = copy("again").ok().text().to_lowercase();
    assert!(
        said.contains("the source is unchanged") && !said.contains("remove"),
        "{said}"
    );
}

#[test]
fn a_resumed_copy_keeps_what_the_source_has_lost_and_still_reports_damage() {
    let mut fleet = quiet_fleet();
    let blocks = fleet.at(0).blocks();
    let copy = |fleet: &Fleet, to: &str| fleet.on_bucket(&format!("host copy BUCKET {to} --json"));
    let interrupt = |fleet: &Fleet, to: &str| {
        let command = copy(fleet, to).env("KEYROLL_CRASH_AT", "host.copy.imported");
        assert!(command.run().was_killed());
    };
    interrupt(&fleet, "early");
    let (lost, cut) = (a_key_in(&fleet, "blocks/"), a_key_in(&fleet, "heads/"));
    fleet.bucket.delete(&lost);
    fleet
        .bucket
        .put(&cut, &fleet.bucket.get(&cut).unwrap()[..100]);
    let report: Value = copy(&fleet, "early").run().exits(3).json();
    assert_eq!(
        (&report["rescued_blocks"], &report["damaged_blocks"]),
        (&2.into(), &0.into())
    );

    interrupt(&fleet, "late");
    let report: Value = copy(&fleet, "late").run().exits(3).json();
    assert_eq!(report["damaged_blocks"], 1);

    fleet.run("host enroll --dir early --recovery-kit kit").ok();
    fleet.host.dir = "early".into();
    fleet.start(Side::Host);
    assert!(fleet.at_host().blocks() == blocks);
}

#[test]
fn a_resumed_copy_drops_a_block_only_on_proof_or_on_request() {
    let mut fleet = Fleet::running(1, "");
    fleet.put_samples();
    let copy =
        |fleet: &Fleet, flags: &str| fleet.on_bucket(&format!("host copy BUCKET to {flags}"));
    let interrupted = copy(&fleet, "").env("KEYROLL_CRASH_AT", "host.copy.imported");
    assert!(interrupted.run().was_killed());
    fleet.delete("large");
    fleet.stop(Side::Owner);

    copy(&fleet, "").run().fails_with("--drop-missing");
    let report: Value = copy(&fleet, "--drop-missing --json").run().ok().json();
    assert_eq!(report["blocks"], fleet.at(0).list().len());
}

#[test]
fn a_resumed_copy_keeps_the_blocks_that_a_restored_source_never_had() {
    let mut store = Store::running(Scheme::Compact);
    let interrupt = |store: &mut Store| {
        store.stop(Side::Host);
        let copy = store.command("host copy host to");
        let copy = copy.env("KEYROLL_CRASH_AT", "host.copy.imported");
        assert!(copy.run().was_killed());
        store.start(Side::Host);
        store.wait_until_ready();
    };
    store.put("first", 10);
    interrupt(&mut store);
    store.put("second", 10);
    store.back_up();
    store.put("third", 10);
    interrupt(&mut store);

    store
        .run("host copy backup to")
        .fails_with("--drop-missing");
    store.stop(Side::Host);
    let report: Value = store.run("host copy host to --json").ok().json();
    assert_eq!(report["resumed_blocks"], 3);
}

#[test]
fn a_resumed_copy_mends_its_target_with_no_delete_that_could_land_late() {
    let mut store = Store::running(Scheme::OneWay);
    store.put_samples();
    store.stop(Side::Owner);
    let blocks = store.at_host().blocks();
    store.stop(Side::Host);
    let mut fleet = Fleet::new(store, 1);
    let copy = || fleet.on_bucket("host copy host BUCKET");
    assert!(
        copy()
            .env("KEYROLL_CRASH_AT", "host.copy.imported")
            .run()
            .was_killed()
    );
    fleet.bucket.put(&a_key_in(&fleet, "blocks/"), b"cut");
    fleet.bucket.intercept(|call| {
        let names_a_block = String::from_utf8_lossy(call.request.body()).contains("blocks/");
        match call.is_delete() && names_a_block {
            true => Act::Refuse(403, "AccessDenied"),
            false => Act::Pass,
        }
    });
    copy().run().ok();
    fleet.start_host(0, "");
    assert!(fleet.at(0).blocks() == blocks);
}

#[test]
fn a_silent_bucket_does_not_hold_up_a_scrape() {
    let mut fleet = Fleet::new(Store::init(Scheme::OneWay), 1);
    let port = Port::reserve();
    let flags = format!("--store BUCKET --metrics-listen {}", port.address());
    // Far longer than the test waits for an answer.
    fleet.launch(0, fleet.host_command(0, &flags).env("AWS_TIMEOUT", "1h"));
    let gate = Gate::default();
    let held = gate.clone();
    fleet.bucket.intercept(move |_| Act::Hold(held.clone()));
    let ask = |path: &str| {
        let mut socket = TcpStream::connect(port.address()).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_secs(60)))
            .unwrap();
        write!(
            socket,
            "GET {path} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"
        )
        .unwrap();
        let mut reply = String::new();
        socket.read_to_string(&mut reply).unwrap();
        reply
    };
    assert!(ask("/metrics").contains("keyroll_host_ready 0"));
    assert!(ask("/readyz").starts_with("HTTP/1.1 503"));
    gate.open();
    wait_until("the host to be ready", || {
        ask("/metrics").contains("keyroll_host_ready 1")
    });
}

#[test]
fn a_host_warns_of_the_delete_markers_of_suspended_versioning() {
    let mut fleet = Fleet::new(Store::init(Scheme::OneWay), 1);
    fleet.start_host(0, "");
    assert!(!fleet.host(0).stderr().contains("delete marker"));
    let setting = "<VersioningConfiguration><Status>Suspended</Status></VersioningConfiguration>";
    fleet
        .bucket
        .intercept(move |call| match call.asks_for_versioning() {
            true => Act::Answer(setting.into()),
            false => Act::Pass,
        });
    fleet.start_host(0, "");
    assert!(fleet.host(0).stderr().contains("delete marker"));
}

#[test]
fn a_second_recovery_gets_through_the_hosts_question() {
    let mut fleet = Fleet::running(2, "");
    fleet.put_samples();
    for _ in 0..2 {
        fleet.lose_owner();
        fleet.recover_owner("").ok();
    }
    fleet.assert_intact();
}
