//! A host that is copied, lost or moved.

use std::{fs, thread};

use keyroll_proto::host_api;

use crate::harness::*;

crate::harness::for_both_schemes!(
    the_kit_opens_an_old_backup_at_its_epoch,
    a_backup_of_a_busy_host_is_consistent,
    a_backup_from_the_middle_of_a_rotation_can_be_served,
    a_backup_from_just_before_a_rotations_end_serves_the_same_owner,
);

fn serve_instead(store: &mut Store, dir: &str) {
    store.kill(Side::Host);
    store.host.dir = dir.into();
    store.start(Side::Host);
}

fn restore_in_place(store: &mut Store) {
    store.kill(Side::Host);
    fs::rename(store.path("host"), store.path("lost")).unwrap();
    fs::rename(store.path("backup"), store.path("host")).unwrap();
    store.start(Side::Host);
}

fn the_kit_opens_an_old_backup_at_its_epoch(scheme: Scheme) {
    let mut store = Store::running(scheme);
    store.put_samples();
    store.api().rotate();
    store.back_up();
    store
        .run("host backup --dir host backup")
        .fails_with("not empty");
    let then = store.expected.clone();
    store.put("small", 100);
    store.delete("large");
    store.api().rotate();
    store.api().rotate();

    serve_instead(&mut store, "backup");
    let blocks = store.at_host().blocks();
    store
        .api()
        .put("name", b"x")
        .refused(Code::HostFault, "older backup");
    assert!(store.at_host().blocks() == blocks);

    store.lose_owner();
    store.recover().says("epoch 1");
    store.expected = then;
    store.assert_intact();
}

fn a_backup_of_a_busy_host_is_consistent(scheme: Scheme) {
    let mut store = Store::running(scheme);
    store.put_samples();
    let version = |n: u8| [&[n][..], &content(&n.to_string(), 3 * BLOCK)].concat();
    let api = store.api();
    api.put("busy", &version(0)).ok();
    thread::scope(|scope| {
        let backups = scope.spawn(|| {
            for n in 0..2 {
                store
                    .run(&format!("host backup --dir host backup-{n}"))
                    .ok();
            }
        });
        for n in (0..=u8::MAX).cycle().take_while(|_| !backups.is_finished()) {
            api.put("busy", &version(n)).ok();
        }
    });
    for n in 0..2 {
        store.lose_owner();
        serve_instead(&mut store, &format!("backup-{n}"));
        store.recover_and_tidy();
        let first_byte = store.api().get("busy").ok().body[0];
        store.expected.insert("busy".into(), version(first_byte));
        store.assert_intact();
    }
}

fn a_backup_from_the_middle_of_a_rotation_can_be_served(scheme: Scheme) {
    let mut store = Store::proxied(scheme);
    store.put_samples();
    let gate = store.rotate_until(Method::POST, host_api::SWEEP);
    store.put("under the new key", BLOCK + 100);
    store.back_up();

    restore_in_place(&mut store);
    gate.open();
    store.wait_until_no_rotation();
    assert_eq!(store.api().status().epoch, 1);
    store.assert_intact();
}

#[test]
fn the_owner_follows_a_host_that_has_moved_and_enrolled() {
    let mut store = Store::running(Scheme::OneWay);
    store.put_samples();
    store.stop(Side::Host);
    store.run("host backup --dir host moved").ok();
    fs::remove_file(store.path("moved/identity.pem")).unwrap();
    store.host.dir = "moved".into();
    let _old_port = std::mem::replace(&mut store.host.port, Port::reserve());
    store
        .start_refused(Side::Host)
        .fails_with("keyroll host enroll");

    let other = Store::unique(Scheme::OneWay);
    let enroll = |kit| {
        store
            .command("host enroll --dir moved --recovery-kit")
            .arg(kit)
            .run()
    };
    enroll(other.path("kit")).fails_with("belongs to store");
    enroll(store.path("kit")).ok();
    store.start(Side::Host);

    store.owner.flags = format!("--host-url {}", store.host_url());
    store.restart(Side::Owner);
    store.api().rotate();
    store.owner.flags.clear();
    store.restart(Side::Owner);
    assert_eq!(store.api().status().host.url, store.host_url());
    store.assert_intact();
}

fn a_backup_from_just_before_a_rotations_end_serves_the_same_owner(scheme: Scheme) {
    let mut store = Store::proxied(scheme);
    store.put_samples();
    let gate = store.rotate_until(Method::POST, host_api::FINISH);
    store.back_up();
    gate.open();
    store.wait_until_no_rotation();

    restore_in_place(&mut store);
    store.assert_intact();
    assert_eq!(store.api().rotate().epoch, 2);
    store.assert_intact();
}

#[test]
fn verify_tells_of_a_host_that_went_back_within_an_epoch() {
    let mut store = Store::running(Scheme::Compact);
    store.put_samples();
    store.back_up();
    store.put("small", 100);
    restore_in_place(&mut store);
    store.api().get("small").refused(Code::Damaged, "small");
    let report: serde_json::Value = store.run("verify --json").exits(3).says("recover").json();
    assert_eq!(report["unknown_heads"], 1);
}

#[test]
fn a_rotation_waits_while_the_host_reports_a_backup_and_puts_go_on() {
    let mut store = Store::proxied(Scheme::Compact);
    store.proxy().behave(|call| match call.path() {
        host_api::STORE => call
            .forward()
            .edit_message(|info: &mut host_api::StoreInfo| info.backup_running = true),
        _ => call.forward(),
    });
    let rotate = store.command("rotate").spawn();
    wait_until("the rotation to wait", || {
        rotate.stderr().contains("backup")
    });
    store.put_samples();
    assert_eq!(store.at_host().info().key.epoch, 0);

    store.proxy().be_honest();
    rotate.wait().ok();
    store.assert_intact();
}
