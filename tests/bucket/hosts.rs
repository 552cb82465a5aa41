//! Hosts that share a store: agreement, failover, the split sweep, and recovery.

use std::{
    collections::BTreeMap,
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use keyroll_proto::{
    host_api,
    owner_api::{RotationReport, RotationTicket},
    tls::HandshakeFailure,
};
use keyroll_test_bucket::{Act, Call};
use rustix::process::Signal;

use crate::{fleet::Fleet, harness::*};

#[test]
fn any_host_serves_any_block_and_keeps_only_its_identity() {
    let mut fleet = Fleet::running(3, "");
    fleet.put_samples();
    fleet.put("doomed", 3 * BLOCK);
    fleet.delete("doomed");
    fleet.api().rotate();
    fleet.assert_verifies();
    fleet.assert_bucket_is_at(1);

    let blocks = fleet.at(0).blocks();
    for index in 0..3 {
        assert_eq!(fleet.at(index).info().key.epoch, 1);
        assert!(fleet.at(index).blocks() == blocks);
        assert_eq!(fleet.files_of(&fleet.hosts[index].dir), ["identity.pem"]);
    }
    let seen = fleet.on_bucket("inspect --store BUCKET --json").run().ok();
    let seen: serde_json::Value = seen.json();
    assert_eq!((&seen["epoch"], &seen["heads"]), (&1.into(), &3.into()));
}

#[test]
fn the_owner_passes_over_hosts_that_are_away_and_takes_them_back() {
    let mut fleet = Fleet::running(3, "");
    fleet.put_samples();
    fleet.hosts[0].process = None;
    fleet.host(1).signal(Signal::STOP);
    fleet.put("meanwhile", 2 * BLOCK);
    fleet.api().rotate();
    fleet.assert_intact();
    let away = [0, 1].map(|index| fleet.hosts[index].port.url());
    assert_eq!(fleet.api().status().host.down, away);
    assert!(fleet.run("status").ok().text().contains("ready without"));

    fleet.start_host(0, "");
    fleet.host(1).signal(Signal::CONT);
    wait_until("the hosts to be back in use", || {
        fleet.api().status().host.down.is_empty()
    });
    fleet.hosts[2].process = None;
    fleet.assert_intact();

    // The list is remembered.
    fleet.owner.flags.clear();
    fleet.restart(Side::Owner);
    assert_eq!(fleet.api().status().host.url, fleet.urls());
}

#[test]
fn a_host_that_took_no_part_knows_the_new_identities_at_once() {
    let mut fleet = Fleet::new(Store::init(Scheme::OneWay), 2);
    (0..2).for_each(|index| fleet.start_host(index, ""));
    let first = fleet.hosts[0].port.url();
    fleet.start_owner_at(&first);
    fleet.put_samples();
    let old_kit = fleet.at(1);
    old_kit.info();

    // The second host sleeps through the change, so its own polling cannot have told it.
    fleet.host(1).signal(Signal::STOP);
    fleet.run("kit replace new-kit").ok();
    fleet.host(1).signal(Signal::CONT);
    assert!(!old_kit.request(Method::GET, host_api::BUNDLE).ask().is_ok());
    let failure = failed_handshake(|| old_kit.request(Method::GET, host_api::BUNDLE));
    assert_eq!(failure, HandshakeFailure::IdentityRefused);

    fleet
        .run("host enroll --dir host-1 --recovery-kit new-kit")
        .ok();
    fleet.start_host(1, "");
    fleet.kill(Side::Owner);
    fleet.start_owner();
    for epoch in 2..5 {
        assert_eq!(fleet.api().rotate().epoch, epoch);
    }
    assert!(!fleet.process(Side::Owner).stderr().contains("refused"));
    fleet.assert_intact();
}

/// Puts, reads and deletes until told to stop, and returns what it has left in the store.
fn keep_busy(api: Api, name: &str, stop: &AtomicBool) -> BTreeMap<String, Vec<u8>> {
    let mut stored = BTreeMap::new();
    for round in (0..).take_while(|_| !stop.load(Relaxed)) {
        let name = format!("{name}-{}", round % 5);
        let bytes = content(&format!("{name}-{round}"), round % 3 * BLOCK + 10);
        api.put(&name, &bytes).ok();
        api.get(&name).holds(&bytes);
        if round % 4 == 3 {
            api.delete(&name).ok();
            stored.remove(&name);
        } else {
            stored.insert(name, bytes);
        }
    }
    stored
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Whether a request is a sweep's write: of a block whose age is not 0.
fn is_an_update(call: &Call) -> bool {
    let age = keyroll_proto::block::HEADER_LEN - 2;
    call.writes_a_block() && call.request.body()[age..age + 2] != [0, 0]
}

#[test]
fn three_hosts_rotate_under_load_while_one_dies_and_one_sleeps() {
    let mut fleet = Fleet::new(Store::init(Scheme::OneWay), 3);
    // The test tells a host by the region that it signs for.
    for index in 0..3 {
        let command = fleet.host_command(index, "--store BUCKET --sweep-rate 200KB");
        fleet.launch(index, command.env("AWS_REGION", format!("host-{index}")));
    }
    let is_from = |call: &Call, index: usize| {
        let signature = call.request.headers()["authorization"].to_str().unwrap();
        signature.contains(&format!("/host-{index}/"))
    };
    fleet.start_owner();
    for number in 0..12 {
        fleet.put(&format!("old-{number}"), 10 * BLOCK);
    }

    // One update of each of two hosts is held back, so that neither can end its share.
    let gates = [(); 2].map(|()| keyroll_test_bucket::Gate::default());
    let mut unused = gates.clone().map(Some);
    fleet.bucket.intercept(move |call| {
        let mut unused = unused.iter_mut().enumerate();
        let gate = unused
            .find_map(|(index, gate)| gate.take_if(|_| is_an_update(call) && is_from(call, index)));
        gate.map_or(Act::Pass, Act::Hold)
    });
    let stop = AtomicBool::new(false);
    let written = thread::scope(|scope| {
        let stopper = StopOnDrop(&stop);
        let clients = ["a", "b"].map(|name| {
            let (api, stop) = (fleet.api(), &stop);
            scope.spawn(move || keep_busy(api, name, stop))
        });
        let ticket: RotationTicket = fleet.api().start_rotation().json();
        gates[0].wait_for_a_request();
        fleet.host(0).signal(Signal::KILL);
        gates[1].wait_for_a_request();
        fleet.host(1).signal(Signal::STOP);
        fleet.delete("old-0");

        let report = fleet.api().follow(ticket.epoch);
        let is_clean = |report: &RotationReport| matches!(report, RotationReport::Finished { record, .. } if !record.old_key_retained);
        assert!(is_clean(&report), "{report:?}");
        gates.iter().for_each(|gate| gate.open());
        fleet.host(1).signal(Signal::CONT);
        wait_until("the sleeper to be back in use", || {
            fleet.api().status().host.down.len() == 1
        });
        drop(stopper);
        clients.map(|client| client.join().unwrap())
    });
    fleet.expected.extend(written.into_iter().flatten());

    assert!(fleet.host(2).stderr().contains("taking over"));
    assert!(fleet.at(1).info().rotation.is_none());
    fleet.assert_intact();
    fleet.assert_verifies();
    fleet.assert_bucket_is_at(1);
    wait_until("unused blocks to be collected", || {
        fleet.at(1).list().len() as u64 == fleet.api().status().blocks
    });
}

#[test]
fn a_host_that_is_cut_off_from_its_bucket_says_so_and_goes_on_afterwards() {
    let mut fleet = Fleet::running(1, "");
    fleet.put_samples();
    fleet.bucket.refuse(403, "AccessDenied", is_an_update);
    let ticket: RotationTicket = fleet.api().start_rotation().json();
    fleet.wait_until_sweep_stalls("denies");

    fleet.bucket.intercept(|_| Act::Refuse(403, "ExpiredToken"));
    let answer = fleet.api().get("small");
    answer.refused(Code::HostUnavailable, "refuses the credentials");
    wait_until("the host to drop its token", || {
        fleet.host(0).stderr().contains("dropped the token")
    });

    fleet.bucket.behave();
    fleet.api().follow(ticket.epoch);
    fleet.assert_intact();
    fleet.assert_bucket_is_at(1);
}

#[test]
fn a_host_that_dies_between_two_writes_loses_nothing() {
    let mut fleet = Fleet::running(2, "");
    fleet.put_samples();
    for point in ["held", "filled", "deleted", "swept"] {
        let command = fleet.host_command(0, "--store BUCKET");
        fleet.launch(
            0,
            command.env("KEYROLL_CRASH_AT", format!("host.bucket.{point}")),
        );
        wait_until(point, || {
            fleet.put("changing", 3 * BLOCK);
            if point == "swept" {
                fleet.api().rotate();
            }
            fleet.host(0).has_ended()
        });
        fleet.assert_intact();
    }
    fleet.assert_bucket_is_at(fleet.api().rotate().epoch);
    fleet.assert_verifies();
}

#[test]
fn damage_in_the_bucket_is_named_and_stops_no_rotation() {
    let mut fleet = Fleet::running(2, "");
    fleet.put("spoiled", 100);
    let (key, mut bytes) = (fleet.bucket.contents().into_iter())
        .find(|(key, _)| key.starts_with("heads/"))
        .unwrap();
    fleet.put_samples();
    bytes[1000] ^= 1;
    fleet.bucket.put(&key, &bytes);
    for _ in 0..2 {
        fleet.run("rotate").exits(3).says("spoiled");
    }
    assert!(fleet.bucket.get(&key).unwrap() == bytes);

    // The old key was retained, so the right bytes from a backup mend the object.
    bytes[1000] ^= 1;
    fleet.bucket.put(&key, &bytes);
    assert_eq!(fleet.api().rotate().epoch, 3);
    fleet.assert_intact();
    fleet.assert_bucket_is_at(3);
}

#[test]
fn a_sweep_warns_of_blocks_from_a_time_of_versioning() {
    let mut fleet = Fleet::running(1, "");
    fleet.put_samples();
    fleet.api().rotate();
    assert!(!fleet.host(0).stderr().contains("old versions"));
    fleet.bucket.intercept(|call| match call.is_put() {
        true => Act::Pass,
        false => Act::AddVersion,
    });
    fleet.api().rotate();
    assert_eq!(fleet.host(0).stderr().matches("old versions").count(), 1);
}

#[test]
fn the_kit_and_the_bucket_bring_everything_back() {
    let mut fleet = Fleet::running(2, "");
    fleet.put_samples();
    fleet.put("deleted", BLOCK + 1);
    fleet.delete("deleted");
    fleet.api().rotate();
    fleet.put("later", 2 * BLOCK);
    fleet.lose_owner();
    for host in std::mem::take(&mut fleet.hosts) {
        fs::remove_dir_all(fleet.path(&host.dir)).unwrap();
    }

    for (index, dir) in ["new-0", "new-1"].into_iter().enumerate() {
        fleet.enroll(dir);
        fleet.start_host(index, "");
    }
    fleet.recover_owner("").ok();
    fleet.assert_intact();
    fleet.assert_verifies();
    fleet.assert_bucket_is_at(2);
}
