//! Stores that are old, large or full of objects. These take minutes, and want a release build:
//!
//! `KEYROLL_TEST_BINARY=target/release/keyroll cargo test --test service long:: -- --ignored --nocapture`

use std::{
    io::Write,
    thread,
    time::{Duration, Instant},
};

use keyroll_crypto::MAX_AGE;
use keyroll_proto::{limits::REFRESH_AGES, owner_api::VerifySummary};

use crate::harness::*;

crate::harness::for_both_schemes!(
    #[ignore = "takes minutes"]
    a_store_goes_through_2500_rotations,
    #[ignore = "takes minutes"]
    a_store_of_100_000_objects_rotates_lists_and_recovers,
    #[ignore = "takes minutes"]
    a_2_gib_object_streams_in_bounded_memory,
);

const AN_HOUR: Duration = Duration::from_secs(3600);

#[track_caller]
fn timed(what: &str, command: Keyroll) -> Output {
    let started = Instant::now();
    let output = command.spawn().wait_up_to(AN_HOUR).ok();
    println!("{what}: {:.1?}", started.elapsed());
    output
}

fn assert_memory_below(store: &mut Store, limit: usize) {
    for side in [Side::Host, Side::Owner] {
        let peak = store.process(side).peak_memory();
        println!("{side:?}: at most {} MiB", peak / MIB);
        assert!(peak < limit);
    }
}

fn a_store_goes_through_2500_rotations(scheme: Scheme) {
    let mut store = Store::running(scheme);
    store.put_samples();
    for n in 0..9 {
        store.put(&format!("object {n}"), n * 600);
    }
    let (api, listing) = (store.api(), store.api().list());
    let (mut refreshes, mut oldest) = (Vec::new(), 0);
    for epoch in 1..=2500 {
        let record = api.rotate();
        assert_eq!(record.epoch, epoch);
        refreshes
            .extend((record.refreshed_objects > 0).then_some((epoch, record.refreshed_objects)));
        oldest = store
            .at_host()
            .list()
            .iter()
            .map(|block| block.age)
            .fold(oldest, u16::max);
        if epoch % 100 == 0 {
            store.assert_intact();
        }
    }
    println!(
        "{scheme}: refreshes in {} rotations, the oldest block at age {oldest}",
        refreshes.len()
    );
    assert!(oldest < MAX_AGE && refreshes[0].0 >= REFRESH_AGES.start);
    assert!(
        refreshes
            .iter()
            .all(|&(_, objects)| objects < listing.len() as u64 / 2),
        "{refreshes:?}"
    );
    // A refresh shows neither in an ETag nor in a date.
    assert_eq!(api.list(), listing);
    store.lose_owner();
    store.recover();
    store.assert_intact();
}

fn a_store_of_100_000_objects_rotates_lists_and_recovers(scheme: Scheme) {
    const OBJECTS: usize = 100_000;
    let mut store = Store::init(scheme);
    store.owner.flags.clear();
    store.host.flags.clear();
    let mut store = store.started();
    for n in 0..OBJECTS {
        let path = store.path(&format!("tree/{}/{n}", n % 100));
        files::write(&path, &content(&n.to_string(), n % 1000));
    }
    timed("put", store.command("put tree"));
    timed("rotate", store.command("rotate"));
    let listing = timed("ls", store.command("ls")).text();
    assert_eq!(listing.lines().count(), OBJECTS);
    assert_memory_below(&mut store, 512 * MIB);

    store.lose_owner();
    timed("recover", store.recover_command());
    store.start(Side::Owner);
    assert!(store.run("ls").ok().text() == listing);
    let summary: VerifySummary = timed("verify", store.command("verify --all --json")).json();
    assert_eq!(summary.objects, OBJECTS as u64);
    timed("get", store.command("get tree/ restored"));
    assert!(files::fingerprint(&store.path("restored")) == files::fingerprint(&store.path("tree")));
    assert_memory_below(&mut store, 512 * MIB);
}

fn a_2_gib_object_streams_in_bounded_memory(scheme: Scheme) {
    let mut store = Store::init(scheme);
    store.owner.flags.clear();
    store.host.flags.clear();
    let mut store = store.started();
    let (source, mut sink) = std::io::pipe().unwrap();
    let writer = thread::spawn(move || {
        let mut hasher = blake3::Hasher::new();
        for chunk in (0..2048).map(|n| content(&n.to_string(), MIB)) {
            hasher.update(&chunk);
            sink.write_all(&chunk).unwrap();
        }
        hasher.finalize()
    });
    timed("put", store.command("put - huge").stdin(source));
    timed("rotate", store.command("rotate"));
    timed("get", store.command("get huge"));

    let mut hasher = blake3::Hasher::new();
    hasher
        .update_reader(std::fs::File::open(store.path("huge")).unwrap())
        .unwrap();
    assert_eq!(hasher.finalize(), writer.join().unwrap());
    assert_memory_below(&mut store, 256 * MIB);
}
