//! Kills each daemon at every durable step on the way from format 1 to format 2 and set 2.
//!
//! The steps are not listed here: each way is gone once with `KEYROLL_CRASH_LOG` to show them.

use std::{collections::BTreeSet, fs};

use rustix::process::Signal;

use crate::{format_1::AT_REST, harness::*, sample::*, site::*};

const LOG: &str = "crash-log";

/// Has `side` pass through `work` on a fresh fixture for each crash point whose name `is_wanted`,
/// and die there. `work` returns when it is done or the daemon is dead. Returns those names.
fn kill_at_each_step(
    sample: Sample,
    side: Side,
    is_wanted: fn(&str) -> bool,
    work: fn(&mut Site, Side),
) -> BTreeSet<String> {
    let attempt = |variable: (&str, &str)| {
        let (mut site, record) = sample.unpack(1);
        if side == Side::Owner {
            site.start(Side::Host);
        }
        let outcome = site.try_start(side, &[variable]).err();
        if side == Side::Host {
            site.start(Side::Owner);
        }
        let outcome = outcome.unwrap_or_else(|| {
            work(&mut site, side);
            site.signal(side, Signal::TERM)
        });
        (site, record, outcome.was_killed())
    };
    let (site, ..) = attempt(("KEYROLL_CRASH_LOG", LOG));
    let log = fs::read_to_string(site.path(LOG)).expect("a debug build logs its crash points");
    drop(site);
    let steps = BTreeSet::from_iter(log.lines().filter(|it| is_wanted(it)).map(String::from));
    for step in &steps {
        println!("crash at {step}");
        let (mut site, record, was_killed) = attempt(("KEYROLL_CRASH_AT", step));
        assert!(was_killed, "{step} was not reached");
        site.start(side);
        site.wait_until_ready();
        site.wait_until_no_rotation();
        site.assert_intact();
        record.assert_described(&site);
        record.assert_tokens_work(&site);
        site.api().rotate();
        assert_eq!(site.api().status().parameter_set, 2);
        site.assert_verifies();
        site.wait_until_collected();
    }
    steps
}

fn rotate(site: &mut Site, side: Side) {
    let api = site.api();
    let history_len = || {
        let answer = api.request(Method::GET, "/v1/rotations").ask();
        (answer.is_ok()).then(|| answer.json::<Vec<serde_json::Value>>().len())
    };
    api.start_rotation();
    wait_until("the rotation or the daemon to end", || {
        history_len() == Some(2) || site.process(side).has_ended()
    });
}

const SWEEPING: Sample = Sample(Scheme::OneWay, Place::Disk, State::Sweeping);

#[test]
fn the_owner_dies_in_its_migration() {
    let is_migration = |name: &str| name.starts_with("migrate.");
    let steps = kill_at_each_step(SWEEPING, Side::Owner, is_migration, |_, _| {});
    assert!(steps.len() >= 3, "{steps:?}");
}

#[test]
fn the_host_dies_in_its_migration() {
    let is_migration = |name: &str| name.starts_with("host.migration.");
    let steps = kill_at_each_step(SWEEPING, Side::Host, is_migration, |_, _| {});
    assert!(!steps.is_empty());
}

#[test]
fn the_host_dies_in_the_migration_of_a_bucket() {
    let is_migration = |name: &str| name.starts_with("host.migration.");
    let sample = Sample(Scheme::OneWay, Place::Bucket, State::Sweeping);
    let steps = kill_at_each_step(sample, Side::Host, is_migration, |_, _| {});
    assert!(steps.len() >= 2, "{steps:?}");
}

#[test]
fn the_owner_dies_in_the_rotation_to_set_2() {
    let is_rotation = |name: &str| name.starts_with("rotate.");
    let steps = kill_at_each_step(AT_REST, Side::Owner, is_rotation, rotate);
    assert!(steps.len() >= 3, "{steps:?}");
}

#[test]
fn the_host_dies_in_the_sweep_to_set_2() {
    let is_sweep = |name: &str| name.starts_with("host.sweep.");
    let steps = kill_at_each_step(AT_REST, Side::Host, is_sweep, rotate);
    assert!(steps.len() >= 2, "{steps:?}");
}
