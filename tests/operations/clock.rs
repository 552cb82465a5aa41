//! An owner whose wall clock is wrong.

use std::{
    fs,
    time::{Duration, SystemTime},
};

use keyroll_proto::clock::{self, ClockState};

use crate::harness::{faults::wrong_clock, *};

const YEAR: i64 = 365;

fn restart_with_clock_ahead_by(store: &mut Store, days: i64) {
    store.owner.wrapper = wrong_clock(days);
    store.restart(Side::Owner);
}

fn state(store: &Store) -> ClockState {
    store.api().status().clock.unwrap().state
}

fn wait_for_audit_line(store: &Store, words: &str) {
    let log = || fs::read_to_string(store.path("owner/audit.log")).unwrap();
    wait_until(words, || log().contains(words));
}

#[test]
fn an_upload_expires_by_a_date_a_year_ahead_only_once_an_admin_has_confirmed_it() {
    let mut store = Store::init(Scheme::Compact).with_s3().started();
    let s3 = store.s3("--role write");
    s3.create_bucket("box").ok();
    let open = s3.request(Method::POST, "box/a", "uploads").ask();
    let id = open.element("UploadId");
    s3.put_part("box/a", &id, 1, b"part").ok();
    let blocks = store.at_host().list().len();

    restart_with_clock_ahead_by(&mut store, YEAR);
    assert_eq!(state(&store), ClockState::Unconfirmed);
    wait_for_audit_line(&store, r#""clock_state_changed","state":"unconfirmed""#);
    let metrics = store.api().request(Method::GET, "/metrics").ask().ok().body;
    let line = r#"keyroll_owner_clock_state{state="unconfirmed"} 1"#;
    assert!(String::from_utf8_lossy(&metrics).contains(line));
    let check = store.run("status --check").exits(3);
    assert!(check.text().contains("keyroll clock confirm"), "{check}");
    store.run("clock set-back").fails_with("clock confirm");
    let writer = store.remote(Some(&store.token("write")));
    let refusal = writer.request(Method::POST, clock::CONFIRM).ask();
    refusal.has_status(403);

    restart_with_clock_ahead_by(&mut store, 0);
    assert_eq!(state(&store), ClockState::Trusted);
    let parts = s3.request(Method::GET, "box/a", &format!("uploadId={id}"));
    assert_eq!(parts.ask().ok().element("PartNumber"), "1");

    restart_with_clock_ahead_by(&mut store, YEAR);
    store.run("clock confirm").ok();
    wait_for_audit_line(&store, "clock_confirmed");
    store.kill(Side::Owner);
    store.start(Side::Owner);
    assert_eq!(state(&store), ClockState::Trusted);
    wait_until("the upload to expire", || {
        store.at_host().list().len() < blocks
    });
}

#[test]
fn a_recovery_starts_from_the_proven_time_that_an_admin_last_set() {
    let mut store = Store::running(Scheme::Compact);
    let set_and_recover = |store: &mut Store, command: &str| {
        let revision = store.at_host().info().bundle_revision;
        store.run(command).ok();
        wait_until("a new bundle", || {
            store.at_host().info().bundle_revision > revision
        });
        store.lose_owner();
        store.owner.wrapper.clear();
        store.recover();
    };
    restart_with_clock_ahead_by(&mut store, 2);
    let waiting = store.api().status().clock.unwrap();
    assert_eq!(waiting.state, ClockState::Waiting);
    assert!((3000..=3600).contains(&waiting.catches_up_in_seconds.unwrap()));
    assert!(store.run("status").ok().text().contains("catches up in"));

    set_and_recover(&mut store, "clock confirm");
    assert_eq!(state(&store), ClockState::Behind);
    store.run("clock confirm").fails_with("clock set-back");

    set_and_recover(&mut store, "clock set-back");
    assert_eq!(state(&store), ClockState::Trusted);
}

#[test]
fn a_key_from_the_future_is_due_now() {
    let mut store = Store::running(Scheme::Compact);
    // Without its host, the rotation stays due.
    store.stop(Side::Host);
    store.stop(Side::Owner);
    store.owner.flags += " --rotate-every 30d";
    store.owner.wrapper = wrong_clock(-YEAR);
    store.start(Side::Owner);
    let due = store.api().status().next_rotation.unwrap();
    let age = SystemTime::now().duration_since(humantime::parse_rfc3339(&due).unwrap());
    let days = age.unwrap().as_secs() / Duration::from_hours(24).as_secs();
    assert_eq!(days, YEAR.unsigned_abs());
}
