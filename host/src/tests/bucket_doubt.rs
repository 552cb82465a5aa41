//! A bucket that will not give an object, or says for a while that it has none: nothing is lost,
//! and nothing is reported as done.

use std::slice;

use keyroll_proto::{
    host_api::BlockState,
    ids::{BlockKind, BlockName},
    problem::Code,
    token::Token,
};
use keyroll_test_bucket::Method;

use super::{
    keys::{SMALL, names},
    rig::{ANYONE, Rig, code_of},
    s3::{S3, assert_says, key_of},
};
use crate::store::{CopiedBlock, Result, SetAside, Store, StoreError};

/// An archived object, one whose key the server may not use, and a 404 that the listing belies.
const REFUSALS: [(u16, &str); 3] = [
    (403, "InvalidObjectState"),
    (403, "AccessDenied"),
    (404, "NoSuchKey"),
];

fn refuse_reads(rig: &Rig<S3>, name: BlockName, (status, code): (u16, &'static str)) {
    let key = key_of(name);
    rig.engine
        .0
        .refuse(status, code, move |call| call.reads(&key));
}

#[track_caller]
fn assert_unreadable<T>(result: Result<T>, expected: BlockName) {
    match result.err() {
        Some(StoreError::Unreadable { name, .. }) => assert_eq!(name, expected),
        other => panic!("{other:?}"),
    }
}

/// One pass as the sweeper makes it. Returns the last batch that failed, with its error.
fn pass(rig: &Rig<S3>, token: &Token) -> Option<(Vec<BlockName>, Result<()>)> {
    let (mut after, mut failed) = (None, None);
    while let page @ [.., last] = &rig.store().unswept(after, 50).unwrap()[..] {
        after = Some(last.name);
        let batch = Vec::from_iter(page.iter().map(|block| block.name));
        if let Err(error) = rig.try_sweep(&batch, token) {
            failed = Some((batch, Err(error)));
        }
    }
    failed
}

fn set_aside(rig: &Rig<S3>, batch: &[BlockName]) {
    (rig.store()
        .set_aside(batch, SetAside::AbsentOrUnreadable, ANYONE))
    .unwrap();
}

fn state_of(rig: &Rig<S3>, name: BlockName) -> BlockState {
    rig.store().locate(&[name]).unwrap()[0].unwrap()
}

#[test]
fn a_block_that_does_not_read_is_neither_absent_nor_swept_until_it_does() {
    let mut rig = Rig::<S3>::new();
    let samples = rig.fill(1);
    for refusal in REFUSALS {
        let name = samples[1].name;
        let before = rig.get(name);
        let token = rig.begin();
        refuse_reads(&rig, name, refusal);
        assert_unreadable(rig.store().get(name), name);
        assert_unreadable(rig.store().locate(&[name]), name);
        assert_unreadable(rig.store().list(None, 10), name);
        let (batch, swept) = pass(&rig, &token).unwrap();
        assert_unreadable(swept, name);
        // Only an admin's order sets it aside.
        (rig.store().set_aside(&batch, SetAside::Absent, ANYONE)).unwrap();
        assert_eq!(pass(&rig, &token).unwrap().0, [name]);
        assert_eq!(code_of(rig.try_finish()), Code::Conflict);

        rig.engine.0.behave();
        assert!(rig.get(name) == before);
        assert_eq!(rig.unswept(), [name]);
        rig.sweep_and_finish(&token);
        rig.assert_holds(&samples);
        assert_eq!(rig.engine.0.keys().len(), samples.len() + 2);
    }
}

#[test]
fn a_block_that_is_set_aside_keeps_its_bytes_and_holds_up_no_later_rotation() {
    let mut rig = Rig::<S3>::new();
    let samples = rig.fill(1);
    let (name, bytes) = (samples[0].name, &samples[0].bytes);
    let token = rig.begin();
    refuse_reads(&rig, name, REFUSALS[0]);
    set_aside(&rig, &pass(&rig, &token).unwrap().0);
    rig.sweep_and_finish(&token);
    rig.reopen();
    rig.rotate();
    let listed = rig.store().list(None, 10).unwrap();
    assert_eq!(listed.iter().filter(|block| block.quarantined).count(), 1);
    let state = state_of(&rig, name);
    assert_eq!((state.quarantined, state.epoch), (true, 0));
    assert_eq!(state.stored_len as usize, bytes.len());
    assert_unreadable(rig.store().get(name), name);

    rig.engine.0.behave();
    assert!(rig.get(name).unwrap() == *bytes);
}

#[test]
fn an_order_to_set_aside_does_not_outlive_the_bytes_that_it_was_given_for() {
    let mut rig = Rig::<S3>::new();
    let samples = rig.fill(1);
    let name = samples[0].name;
    let token = rig.begin();
    refuse_reads(&rig, name, REFUSALS[0]);
    set_aside(&rig, &pass(&rig, &token).unwrap().0);
    rig.sweep_all(&token);

    // It reads again in time, and the owner's check has it swept.
    rig.engine.0.behave();
    assert!(!state_of(&rig, name).quarantined);
    rig.sweep_and_finish(&token);
    rig.assert_holds(&samples);

    let token = rig.begin();
    refuse_reads(&rig, name, REFUSALS[0]);
    let (batch, swept) = pass(&rig, &token).unwrap();
    assert_unreadable(swept, name);
    set_aside(&rig, &batch);
    assert_eq!(state_of(&rig, name).epoch, 1);
}

#[test]
fn a_block_that_stops_reading_after_the_sweep_can_be_set_aside_too() {
    let mut rig = Rig::<S3>::new();
    let name = rig.fill(1)[2].name;
    let token = rig.begin();
    rig.sweep_all(&token);
    refuse_reads(&rig, name, REFUSALS[0]);
    assert_unreadable(rig.store().locate(&[name]), name);
    let batch = pass(&rig, &token).unwrap().0;
    assert_eq!(batch, [name]);
    set_aside(&rig, &batch);
    rig.sweep_and_finish(&token);
    assert!(state_of(&rig, name).quarantined);
}

#[test]
fn an_object_that_comes_back_after_the_rotation_is_served_and_kept() {
    let mut rig = Rig::<S3>::new();
    let away = rig.fill(1).remove(3);
    rig.engine.0.delete(&key_of(away.name));
    rig.rotate();
    assert_eq!(rig.store().locate(&[away.name]).unwrap(), [None]);

    rig.engine.0.put(&key_of(away.name), &away.bytes);
    for _ in 0..2 {
        rig.reopen();
        assert!(rig.get(away.name).unwrap() == away.bytes);
        assert_eq!(state_of(&rig, away.name).epoch, 0);
        rig.rotate();
    }
    assert!(state_of(&rig, away.name).quarantined);
}

#[test]
fn a_put_is_not_acknowledged_over_something_else() {
    let rig = Rig::<S3>::new();
    let sample = rig.keys.block(BlockKind::Data, SMALL);
    for found in [&[][..], &sample.bytes[..100]] {
        rig.engine.0.put(&key_of(sample.name), found);
        assert_says(
            rig.try_put(slice::from_ref(&sample), ANYONE),
            "holds something else",
        );
        assert_eq!(rig.engine.0.get(&key_of(sample.name)).unwrap(), found);
    }
}

#[test]
fn an_import_replaces_other_bytes_without_a_delete() {
    let rig = Rig::<S3>::new();
    let samples = rig.fill(1);
    let (state, bytes) = (state_of(&rig, samples[0].name), samples[0].bytes.clone());
    rig.engine.0.put(&key_of(state.name), &bytes[..100]);
    rig.engine.0.take_log();
    rig.store().import(&[CopiedBlock { state, bytes }]).unwrap();
    let log = rig.engine.0.take_log();
    assert!(log.iter().all(|served| served.method != Method::POST));
    rig.assert_holds(&samples);
}

#[test]
fn a_state_that_is_listed_and_not_found_is_no_empty_prefix() {
    let rig = Rig::<S3>::new();
    rig.engine
        .0
        .refuse(404, "NoSuchKey", |call| call.reads("state"));
    assert_says(
        super::s3::look(&rig.engine.0, &[]),
        "the server lists state",
    );
}

#[test]
fn a_reader_writes_nothing_and_lists_past_a_block_that_does_not_read() {
    let mut rig = Rig::<S3>::new();
    let samples = rig.fill(1);
    let token = rig.begin();
    rig.sweep_all(&token);
    // A host would start the sweep over for the first, and revisit the second.
    rig.engine
        .0
        .put(&key_of(samples[0].name), &samples[0].bytes);
    refuse_reads(&rig, samples[1].name, REFUSALS[0]);
    rig.engine.0.take_log();

    let reader = rig.engine.reader();
    let listed = reader.list(None, 10).unwrap();
    assert!(listed.iter().map(|block| block.name).eq(names(&samples)));
    assert_eq!(
        reader.locate(&[samples[0].name]).unwrap()[0].unwrap().epoch,
        0
    );
    assert_unreadable(reader.get(samples[1].name), samples[1].name);
    let new = [rig.keys.block(BlockKind::Data, SMALL)];
    assert_says(super::rig::put(&reader, &new, ANYONE), "only to be read");
    let log = rig.engine.0.take_log();
    assert!(log.iter().all(|served| served.method == Method::GET));
}
