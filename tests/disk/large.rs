//! Measurements on large stores. They take minutes, so they run only with `--ignored`.

use std::{env, os::unix::fs::MetadataExt, time::Instant};

use keyroll_proto::{host_api::SweepPhase, ids::BlockKind};
use walkdir::WalkDir;

use crate::{harness::*, lone_host::LoneHost};

fn amount(variable: &str, default: usize) -> usize {
    env::var(variable).map_or(default, |text| text.parse().unwrap())
}

/// Has no limit of time.
fn rotate(host: &mut LoneHost) {
    let token = host.begin();
    host.sweep(token).ok();
    while host.phase() == SweepPhase::Sweeping {
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
    host.finish();
}

#[test]
#[ignore = "takes minutes"]
fn the_hosts_memory_stays_within_its_bound() {
    let blocks = amount("KEYROLL_HOST_BLOCKS", 300_000);
    let mut host = LoneHost::new(Scheme::Compact);
    host.start();
    let mut since = Instant::now();
    let mut report = |host: &LoneHost, what: &str| {
        let (peak, took) = (host.process().peak_memory() / MIB, since.elapsed());
        println!("{blocks} blocks, {what}: {took:.1?}, peak {peak} MiB");
        assert!(peak <= 256);
        since = Instant::now();
    };
    let mut some = Vec::new();
    for _ in 0..blocks / 1000 {
        let batch = Vec::from_iter((0..1000).map(|_| host.keys.block(BlockKind::Data, 16)));
        host.put(&batch).ok();
        some.push(batch[0].clone());
    }
    report(&host, "put");
    rotate(&mut host);
    report(&host, "rotation");
    host.start();
    report(&host, "start");
    for sample in &some {
        (host.keys).assert_current(sample, &host.get(sample.name).ok().body);
    }
    assert_eq!(host.client.list().len(), blocks);
    report(&host, "listing");
}

#[test]
#[ignore = "takes minutes"]
fn files_are_smaller_than_sled() {
    let megabytes = amount("KEYROLL_HOST_MEGABYTES", 512);
    let [in_files, in_sled] = ["files", "sled"].map(|way| {
        let mut host = LoneHost::new(Scheme::OneWay2);
        host.flags = format!("--blocks-in {way} --reserve 16MiB");
        host.start();
        let samples = Vec::from_iter((0..megabytes).map(|_| host.keys.block(BlockKind::Data, MIB)));
        let stored: usize = samples.iter().map(|sample| sample.bytes.len()).sum();
        let timed = |what: &str, host: &mut LoneHost, work: &dyn Fn(&mut LoneHost)| {
            let began = Instant::now();
            work(host);
            let speed = megabytes as f64 / began.elapsed().as_secs_f64();
            let files = WalkDir::new(host.path("host")).into_iter();
            let room: u64 = files
                .map(|it| it.unwrap().metadata().unwrap().blocks() * 512)
                .sum();
            let (size, peak) = (
                room as f64 / stored as f64,
                host.process().peak_memory() / MIB,
            );
            println!(
                "{way}, {what}: {speed:.1} MiB/s, {size:.2} times the blocks, peak {peak} MiB"
            );
            room
        };
        timed("put", &mut host, &|host| {
            samples.chunks(4).for_each(|some| drop(host.put(some).ok()));
        });
        timed("get", &mut host, &|host| {
            (samples.iter()).for_each(|it| drop(host.get(it.name).holds(&it.bytes)));
        });
        timed("rotation", &mut host, &rotate)
    });
    assert!(in_files < in_sled);
}
