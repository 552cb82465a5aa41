//! Disks that fill: the host's during a put and during a sweep, and the owner's.

use keyroll_proto::{host_api, owner_api::RotationReport};

use crate::harness::{files::SmallDisk, *};

crate::harness::for_both_schemes!(
    a_host_within_its_reserve_refuses_puts_and_rotations,
    a_disk_that_fills_during_a_put_loses_nothing,
    a_disk_that_fills_during_a_sweep_loses_nothing,
    a_sweep_of_large_objects_needs_little_room,
);

fn a_host_within_its_reserve_refuses_puts_and_rotations(scheme: Scheme) {
    let mut store = Store::running(scheme);
    store.put_samples();
    store.host.flags = format!("--reserve {}", u64::MAX / 2);
    store.restart(Side::Host);
    store
        .api()
        .put("small", b"lost")
        .refused(Code::DiskFull, "host");
    store.run("rotate").fails_with("room");
    assert!(store.api().status().rotation.is_none() && store.at_host().info().rotation.is_none());
    store.delete("large");
    store.assert_intact();

    store.host.flags.clear();
    store.restart(Side::Host);
    store.api().rotate();
    store.assert_intact();
}

fn a_disk_that_fills_during_a_put_loses_nothing(scheme: Scheme) {
    let mut store = Store::init(scheme);
    store.owner.flags.clear();
    let disk = SmallDisk::under(&store.path("host"), 128 * MIB);
    let mut store = store.started();
    store.put_samples();
    store.put("doomed", MIB);

    // Room for a few blocks beyond the reserve.
    disk.fill(68 * MIB as u64);
    files::write(&store.path("too-large"), &content("too large", 12 * MIB));
    store.run("put too-large large").fails_with("disk");
    store.assert_intact();
    store.wait_until_collected();

    // Another program takes the reserve too.
    disk.fill(0);
    store
        .api()
        .put("small", b"lost")
        .refused(Code::DiskFull, "");
    store.assert_intact();
    store.delete("doomed");
    store.restart(Side::Host);
    store.assert_intact();

    disk.make_room();
    store.put("large", 2 * MIB);
    store.api().rotate();
    store.assert_intact();
}

fn a_disk_that_fills_during_a_sweep_loses_nothing(scheme: Scheme) {
    let store = Store::init_proxied(scheme);
    let disk = SmallDisk::under(&store.path("host"), 128 * MIB);
    let mut store = store.started();
    store.put_samples();
    store.put("doomed", 2 * BLOCK);
    let gate = store.proxy().hold(Method::POST, host_api::SWEEP);
    let rotate = store.command("rotate").spawn();
    gate.wait_for_a_call();
    disk.fill(MIB as u64);
    gate.open();

    let waiting = wait_for("the rotation to wait", || {
        store.api().status().rotation.unwrap().waiting
    });
    assert_eq!(waiting.code, Code::DiskFull, "{waiting}");
    wait_until("the command to say so", || {
        rotate.stderr().contains("waiting: ")
    });
    store.assert_intact();
    store.delete("doomed");

    disk.make_room();
    rotate.wait().ok();
    assert!(matches!(
        store.api().follow(1),
        RotationReport::Finished { .. }
    ));
    store.assert_intact();
}

fn a_sweep_of_large_objects_needs_little_room(scheme: Scheme) {
    let mut store = Store::init(scheme);
    store.owner.flags.clear();
    store.host.flags = "--reserve 8MiB --threads 1".into();
    let disk = SmallDisk::under(&store.path("host"), 192 * MIB);
    let mut store = store.started();
    store.put("large", 48 * MIB);

    // Just the room that the host asks for, which is far less than a second copy.
    let (info, stored) = (store.at_host().info(), 60 * MIB as u64);
    let reserved = disk.free() - info.free_bytes.unwrap();
    disk.fill(reserved + info.sweep_needs_bytes + 64 * KIB as u64);
    assert!(info.sweep_needs_bytes < stored * 2 / 3 && disk.free() < stored);
    store.api().rotate();
    store.assert_intact();
}

#[test]
fn an_owner_with_a_full_disk_says_so_and_goes_on_when_there_is_room() {
    let store = Store::init(Scheme::Compact);
    let disk = SmallDisk::under(&store.path("owner"), 32 * MIB);
    let mut store = store.started();
    store.put_samples();
    disk.fill(0);

    // The catalog has some free pages to use up first.
    let refusal = (0..5000).find_map(|n| {
        let (name, bytes) = (format!("{n:01000}"), content("filler", 100));
        let answer = store.api().put(&name, &bytes);
        if answer.is_ok() {
            store.expected.insert(name, bytes);
        }
        (!answer.is_ok()).then_some(answer)
    });
    refusal.unwrap().refused(Code::DiskFull, "");
    store.run("rotate").exits(1);
    store.assert_intact();

    disk.make_room();
    store.put("afterwards", 2 * BLOCK);
    store.api().rotate();
    store.restart(Side::Owner);
    store.assert_intact();
}
