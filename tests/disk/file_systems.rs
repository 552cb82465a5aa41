//! Disks that are full of small blocks, and what NFS and ZFS do differently.

use std::os::unix::fs::MetadataExt;

use keyroll_proto::ids::BlockKind;

use crate::{
    harness::{
        faults::{FailingDisk, Quirk},
        files::SmallDisk,
        *,
    },
    keys::{LARGE, Sample},
    lone_host::*,
};

fn small_blocks(host: &LoneHost, count: usize) -> Vec<Sample> {
    Vec::from_iter((0..count).map(|_| host.keys.block(BlockKind::Head, KIB)))
}

#[test]
fn deletes_free_room_on_a_disk_that_is_full_of_small_blocks() {
    for quirks in [&[][..], &[Quirk::NoFallocate]] {
        let mut host = LoneHost::new(Scheme::Compact);
        host.disk = FailingDisk::default().with_quirks(quirks);
        host.flags = "--reserve 16MiB".into();
        let disk = SmallDisk::under(&host.path("host"), 64 * MIB);
        host.start();
        disk.fill(26 * MIB as u64);
        let mut stored = Vec::new();
        let (refusal, refused) = loop {
            let batch = small_blocks(&host, 100);
            match host.put(&batch) {
                answer if answer.is_ok() => stored.extend(batch),
                answer => break (answer, batch),
            }
        };
        refusal.refused(Code::DiskFull, "delete objects");
        assert!(stored.len() > 1000, "{}", stored.len());

        // Every third block stays, so no page of the disk is empty.
        let mut turns = [true, true, false].into_iter().cycle();
        let doomed = Vec::from_iter(stored.extract_if(.., |_| turns.next().unwrap()));
        (doomed.chunks(500)).for_each(|some| drop(host.delete(some).ok()));
        let first = host.path("host/epochs/0/inline");
        wait_until("the compaction", || first.metadata().unwrap().len() == 0);
        assert!(host.client.info().free_bytes.unwrap() > MIB as u64);
        host.put(&refused).ok();
        stored.extend(refused);
        host.kill();
        assert!(archived(&host.path("host/")) == as_written(&stored));
    }
}

#[test]
fn only_a_put_that_shrinks_the_store_may_use_the_reserve() {
    let mut host = LoneHost::new(Scheme::Compact);
    host.flags = format!("--reserve {}", u64::MAX / 2);
    host.start();
    let samples = host.keys.mix(1);
    host.put(&samples).refused(Code::DiskFull, "reserve");
    host.put_with(&samples, "stamp=0&shrinks=true").ok();
    host.assert_holds(&samples);
}

#[test]
fn a_host_starts_rotates_and_is_backed_up_with_the_locks_of_nfs() {
    let mut host = LoneHost::new(Scheme::Compact);
    host.disk = FailingDisk::default().with_quirks(&[Quirk::NfsLocks, Quirk::NoFallocate]);
    host.start();
    let samples = host.keys.mix(1);
    host.put(&samples).ok();
    host.run("host backup --dir host backup").ok();
    host.rotate();
    host.start();
    host.assert_holds(&samples);
    let second = host.run("host serve --dir host --listen 127.0.0.1:0");
    second.fails_with("in use");
}

#[test]
fn the_ballast_holds_room_where_allocating_it_does_nothing() {
    for quirk in [Quirk::HollowFallocate, Quirk::NoFallocate] {
        let mut host = LoneHost::new(Scheme::Compact);
        host.disk = FailingDisk::default().with_quirks(&[quirk]);
        host.start();
        host.put(&[host.keys.block(BlockKind::Data, LARGE)]).ok();
        let ballast = host.path("host/ballast");
        assert!(ballast.metadata().unwrap().blocks() * 512 >= 16 * MIB as u64);
        // ZFS stores zeros as holes, and compresses the rest.
        let bytes = std::fs::read(ballast).unwrap();
        let zeros = bytes.iter().step_by(97).filter(|&&byte| byte == 0).count();
        assert!(zeros < bytes.len() / 97 / 100);
    }
}

/// A host with its blocks in sled, on a disk that they have filled. Returns one that did not fit too.
fn full_of_blocks_in_sled() -> (LoneHost, SmallDisk, Vec<Sample>, Sample) {
    let mut host = LoneHost::new(Scheme::Compact);
    host.flags = "--reserve 32MiB --blocks-in sled".into();
    let disk = SmallDisk::under(&host.path("host"), 192 * MIB);
    host.start();
    disk.fill(76 * MIB as u64);
    let mut stored = Vec::new();
    loop {
        let block = host.keys.block(BlockKind::Data, MIB / 2);
        let answer = host.put(std::slice::from_ref(&block));
        if !answer.is_ok() {
            answer.refused(Code::DiskFull, "delete objects");
            return (host, disk, stored, block);
        }
        stored.push(block);
    }
}

#[test]
fn with_the_blocks_in_sled_a_full_disk_loses_nothing_and_deletes_make_room_for_puts() {
    let (mut host, disk, mut stored, refused) = full_of_blocks_in_sled();
    host.delete(&stored.split_off(1)).ok();
    stored.push(refused);
    host.put(&stored[1..]).ok();

    // Another program takes the reserve too.
    let token = host.begin();
    disk.fill(0);
    host.put(&host.keys.mix(1)).refused(Code::DiskFull, "");
    host.sweep(token).ok();
    assert!(host.wait_for_stall().contains("disk is full"));
    host.start();
    for sample in &stored {
        host.get(sample.name).holds(&sample.bytes);
    }
    disk.make_room();
    host.finish();
    host.assert_holds(&stored);
}
