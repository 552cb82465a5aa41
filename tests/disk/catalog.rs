//! An owner whose disk takes no more writes, or fails a sync of the catalog.

use std::{fs, thread};

use rustix::io::Errno;

use crate::harness::{
    faults::{FailingDisk, Failure, Fault, Operations},
    *,
};

/// As on a copy-on-write file system, where an overwrite needs room too.
const FULL: Fault = Fault::always(Operations::Changes, Failure::Error(Errno::NOSPC));

fn store_on_failing_disk() -> (Store, FailingDisk) {
    let (mut store, disk) = (Store::init(Scheme::Compact), FailingDisk::default());
    store.owner.wrapper = disk.wrapper();
    let mut store = store.started();
    store.put_samples();
    (store, disk)
}

fn assert_reads_work(store: &Store) {
    assert_eq!(store.api().list().len(), store.expected.len());
    for (name, bytes) in &store.expected {
        store.api().get(name).holds(bytes);
    }
}

#[test]
fn reads_go_on_while_a_full_disk_refuses_even_overwrites() {
    let (mut store, disk) = store_on_failing_disk();
    disk.fail(&store.path("owner"), FULL);
    let api = store.api();
    thread::scope(|scope| {
        let writer =
            scope.spawn(|| [0; 10].map(|_| [api.put("small", b"lost"), api.delete("large")]));
        while !writer.is_finished() {
            assert_reads_work(&store);
        }
        for answer in writer.join().unwrap().into_iter().flatten() {
            answer.has_status(507).refused(Code::DiskFull, "owner");
        }
    });
    assert_reads_work(&store);
    assert_eq!(api.status().objects, store.expected.len() as u64);

    disk.heal();
    store.put("afterwards", BLOCK + 1);
    store.kill(Side::Owner);
    store.start(Side::Owner);
    store.assert_intact();
}

#[test]
fn an_owner_starts_with_a_catalog_that_it_cannot_write() {
    let (mut store, disk) = store_on_failing_disk();
    store.kill(Side::Owner);
    disk.fail(&store.path("owner/catalog.redb"), FULL);
    store.start(Side::Owner);
    assert_reads_work(&store);
    store.api().put("small", b"lost").has_status(507);

    disk.heal();
    store.put("afterwards", 100);
    store.restart(Side::Owner);
    store.assert_intact();
}

#[test]
fn nothing_is_built_on_a_commit_whose_sync_failed() {
    let (mut store, disk) = store_on_failing_disk();
    store.wait_until_collected();
    let path = store.path("owner/catalog.redb");
    disk.fail(&path, Fault::always(Operations::Syncs, Failure::IO));
    let refusal = store.api().put("void", b"lost");
    refusal.refused(Code::Internal, "Check the owner's disk");
    disk.heal();

    // The page cache has the whole commit, and the disk may have none of it.
    store.put("afterwards", 100);
    store.api().get("void").has_status(404);
    store.kill(Side::Owner);
    store.start(Side::Owner);
    store.assert_intact();
    store.wait_until_collected();
}

/// The sync that failed may have been an earlier process's.
#[test]
fn a_start_drops_the_cached_catalog_before_it_reads_any() {
    let mut store = Store::init(Scheme::Compact);
    let mut wrapper = trace::wrapper(&store.path("trace"));
    wrapper.extend(["-e", "trace=fdatasync,/fadvise,read,pread64"].map(Into::into));
    store.owner.wrapper = wrapper;
    store.start(Side::Owner);
    store.stop(Side::Owner);
    let log = fs::read_to_string(store.path("trace")).unwrap();
    let calls = Vec::from_iter(log.lines().filter(|line| line.contains("catalog.redb>")));
    assert!(calls[0].contains("fdatasync("), "{}", calls[0]);
    assert!(calls[1].contains("POSIX_FADV_DONTNEED"), "{}", calls[1]);
}
