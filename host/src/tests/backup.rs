//! Copies of a host that is running, rotating or stopped, and what `inspect` sees of it.

use keyroll_proto::{host_api, ids::StoreId, problem::Code};
use tempfile::TempDir;

use super::{
    disk::body_path,
    keys::names,
    link::Served,
    rig::{ANYONE, code_of, deletion, files_below},
};
use crate::{
    Error, Options, backup, directory, inspect,
    store::{Store, disk::DiskStore},
};

#[tokio::test]
async fn a_copy_of_a_running_host_can_be_served() {
    let mut host = Served::new(Options::default()).await;
    let samples = host.fill(2).await;
    let target = host.scratch.path().join("copy");
    let report = backup(&host.dir, &target).await.unwrap();
    let bytes = samples.iter().map(|sample| sample.bytes.len() as u64).sum();
    assert_eq!((report.epoch, report.blocks, report.bytes), (0, 8, bytes));

    host.owner().delete(samples[0].name).await;
    host.start(&target, Options::default()).await;
    host.assert_holds(&samples).await;
}

#[tokio::test]
async fn a_copy_taken_during_a_sweep_finishes_its_rotation() {
    let slow = Options {
        sweep_bytes_per_second: Some(200_000),
        ..Options::default()
    };
    let mut host = Served::new(slow).await;
    let mut samples = host.fill(4).await;
    let token = host.begin().await;
    samples.extend(host.fill(1).await);
    let owner = host.owner();
    owner.post(host_api::SWEEP, &token).await.unwrap();
    owner.wait_for(|it| it.blocks_done > 0).await;
    let target = host.scratch.path().join("copy");
    backup(&host.dir, &target).await.unwrap();

    host.start(&target, Options::default()).await;
    host.finish().await;
    host.assert_holds(&samples).await;
}

#[tokio::test]
async fn a_backup_keeps_what_is_deleted_meanwhile_and_holds_up_a_rotation() {
    let mut host = Served::new(Options::default()).await;
    let samples = host.fill(2).await;
    host.stop().await;
    let lock = directory::lock(&host.dir).unwrap();
    let store = DiskStore::open(&host.dir, lock, Options::default().settings()).unwrap();
    let begin = host.keys.begin();
    let token = begin.token.decode(&host.keys.params).unwrap();
    let try_begin = || store.change(&|state| state.begun(&begin, token.header()));

    let (_, mut snapshot) = store.snapshot().unwrap();
    store.settle(&deletion(&names(&samples)), ANYONE).unwrap();
    assert_eq!(code_of(try_begin()), Code::Busy);
    for sample in &samples {
        let entry = snapshot.next().unwrap().unwrap();
        assert!(entry.name == sample.name && entry.body.unwrap() == sample.bytes);
    }
    assert!(snapshot.next().is_none());

    drop(snapshot);
    assert!(
        !samples
            .iter()
            .any(|it| body_path(&host.dir, 0, it.name).exists())
    );
    try_begin().unwrap();
}

#[tokio::test]
async fn nothing_is_overwritten() {
    let mut host = Served::new(Options::default()).await;
    host.stop().await;
    let taken = TempDir::new().unwrap();
    std::fs::write(taken.path().join("precious"), "x").unwrap();
    let before = (files_below(&host.dir), files_below(taken.path()));
    let identity = host.keys.authority.enroll().unwrap();

    let result = backup(&host.dir, taken.path()).await;
    assert!(matches!(result, Err(Error::NotEmpty { .. })));
    let result = backup(&host.dir, &host.dir.join("copy")).await;
    assert!(matches!(result, Err(Error::TargetInside { .. })));
    let result = crate::create(&host.dir, &identity, &host.keys.genesis());
    assert!(matches!(result, Err(Error::NotEmpty { .. })));
    let result = crate::enroll(&host.dir, &identity, StoreId::random());
    assert!(matches!(result, Err(Error::OtherStore { .. })));
    assert!((files_below(&host.dir), files_below(taken.path())) == before);
}

#[tokio::test]
async fn inspect_sees_the_same_whether_the_host_runs_or_not() {
    let mut host = Served::new(Options::default()).await;
    let samples = host.fill(2).await;
    host.owner().delete(samples[0].name).await;
    host.begin().await;
    let running = inspect(&host.dir).await.unwrap();
    assert_eq!(
        (running.epoch, running.heads, running.data_blocks),
        (1, 3, 4)
    );
    assert_eq!(running.rotation.as_ref().unwrap().phase, "awaiting_trial");

    host.stop().await;
    let stopped = inspect(&host.dir).await.unwrap();
    assert_eq!(format!("{stopped:?}"), format!("{running:?}"));
}
