//! Two hosts on one bucket, one of which stalls at the worst moment and wakes up late.

use std::{slice, thread};

use keyroll_proto::{
    block,
    host_api::Settle,
    ids::BlockKind,
    problem::{Code, Problem},
    tls::Identity,
    token::Token,
};
use keyroll_test_bucket::{Act, Call, Gate};

use super::{
    keys::{SMALL, Sample, names},
    rig::{ANYONE, Rig, code_of, deletion, put},
    s3::{S3, key_of},
};
use crate::{
    state::State,
    store::{CopiedBlock, Result, Store, Watermarks},
};

/// Runs `call` on a second host, and `meanwhile` while the first request that `stalls` is held back.
fn with_stall<T: Send>(
    rig: &mut Rig<S3>,
    stalls: impl Fn(&Call) -> bool + Send + 'static,
    call: impl FnOnce(&dyn Store) -> T + Send,
    meanwhile: impl FnOnce(&mut Rig<S3>),
) -> T {
    let host = rig.engine.host();
    let gate = rig.engine.0.hold_first(stalls);
    thread::scope(|scope| {
        let stalled = scope.spawn(|| call(&host));
        gate.wait_for_a_request();
        meanwhile(rig);
        gate.open();
        stalled.join().unwrap()
    })
}

/// A put as the API makes it, with a stamp of 0.
fn put_one(host: &dyn Store, sample: &Sample) -> Result<()> {
    put(
        host,
        slice::from_ref(sample),
        &|state: &State, watermarks: Watermarks| {
            state.require_key("a block", sample.header.key)?;
            match watermarks.fence {
                0 => Ok(()),
                _ => Err(Problem::new(Code::Fenced, "too late")),
            }
        },
    )
}

fn sweep_one(host: &dyn Store, sample: &Sample, token: &Token) -> Result<()> {
    let update = |name, bytes: &mut Vec<u8>| block::update(bytes, name, token);
    host.sweep(&[sample.name], &update, ANYONE)
}

fn holds_a_block(rig: &Rig<S3>, sample: &Sample) -> bool {
    let stored = rig.engine.0.get(&key_of(sample.name));
    stored.is_some_and(|bytes| bytes.starts_with(b"KRBL"))
}

/// The two writes of a put: its placeholder, and its block.
const WRITES: [fn(&Call) -> bool; 2] = [Call::is_put, Call::writes_a_block];

#[test]
fn a_late_copy_brings_back_no_deleted_head() {
    let mut rig = Rig::<S3>::new();
    let sample = rig.keys.block(BlockKind::Head, SMALL);
    put_one(rig.store(), &sample).unwrap();
    let copied = CopiedBlock {
        state: rig.store().list(None, 1).unwrap()[0],
        bytes: rig.get(sample.name).unwrap().into(),
    };
    rig.delete(&[sample.name]);
    let late = with_stall(
        &mut rig,
        Call::writes_a_block,
        |host| host.import(slice::from_ref(&copied)),
        |rig| {
            // A later run takes the prefix over, and hosts serve it.
            rig.delete(&[sample.name]);
            rig.engine.0.delete("state");
        },
    );
    assert!(late.is_err() && !holds_a_block(&rig, &sample));
}

#[test]
fn a_late_put_brings_back_no_deleted_block() {
    for stalls in WRITES {
        let mut rig = Rig::<S3>::new();
        let sample = rig.keys.block(BlockKind::Head, SMALL);
        let late = with_stall(
            &mut rig,
            stalls,
            |host| put_one(host, &sample),
            |rig| {
                // The owner gives up on that host, and stores the block through another.
                put_one(rig.store(), &sample).unwrap();
                let settle = Settle {
                    sequence: 1,
                    fence: true,
                    delete: vec![sample.name],
                };
                rig.store().settle(&settle, ANYONE).unwrap();
            },
        );
        assert_eq!(code_of(late), Code::Fenced);
        assert!(!holds_a_block(&rig, &sample));
        rig.assert_holds(&[]);
        assert_eq!(rig.get(sample.name), None);
    }
}

#[test]
fn a_late_put_brings_back_no_old_epoch() {
    for stalls in WRITES {
        let mut rig = Rig::<S3>::new();
        let sample = rig.keys.block(BlockKind::Data, SMALL);
        let late = with_stall(&mut rig, stalls, |host| put_one(host, &sample), Rig::rotate);
        assert_eq!(code_of(late), Code::WrongKey);
        assert!(!holds_a_block(&rig, &sample));
        // The next sweep clears away a placeholder that came late.
        rig.rotate();
        assert_eq!(rig.engine.0.keys(), ["ledger", "state"]);
    }
}

#[test]
fn a_put_that_overtakes_the_sweep_at_its_placeholder_is_swept() {
    let mut rig = Rig::<S3>::new();
    let sample = rig.keys.block(BlockKind::Data, SMALL);
    let writer = rig.engine.host();
    let writing = rig.engine.0.hold_first(Call::writes_a_block);
    thread::scope(|scope| {
        let written = scope.spawn(|| put_one(&writer, &sample));
        writing.wait_for_a_request();
        let token = rig.begin();
        // The sweep has read the placeholder, and is about to do away with it.
        let changes = |call: &Call| call.is_put() || call.is_delete();
        let sweep = |host: &dyn Store| sweep_one(host, &sample, &token);
        with_stall(&mut rig, changes, sweep, |_| {
            writing.open();
            written.join().unwrap().unwrap();
        })
        .unwrap();
    });
    rig.assert_holds(&[sample]);
}

#[test]
fn a_put_lands_behind_no_listing_that_follows_a_change_of_owner() {
    let mut rig = Rig::<S3>::new();
    let head = [rig.keys.block(BlockKind::Head, SMALL)];
    let (old, kit) = (rig.store().state().owner, rig.store().state().kit);
    let as_old_owner = |host: &dyn Store| put(host, &head, &|state, _| state.admit(old));
    let late = with_stall(&mut rig, Call::writes_a_block, as_old_owner, |rig| {
        rig.store()
            .change(&|state| state.with_owner(kit, kit))
            .unwrap();
        assert_eq!(rig.listed(), []);
    });
    assert_eq!(code_of(late), Code::Forbidden);
    assert_eq!(rig.listed(), []);
}

#[test]
fn a_delete_lands_behind_no_listing_that_follows_a_change_of_owner() {
    // Another delete in between must not let the first be forgotten.
    for another in [false, true] {
        let mut rig = Rig::<S3>::new();
        let heads = [(); 2].map(|()| rig.keys.block(BlockKind::Head, SMALL));
        rig.try_put(&heads, ANYONE).unwrap();
        let kit = rig.store().state().kit;
        let delete = |host: &dyn Store| host.settle(&deletion(&[heads[0].name]), ANYONE);
        with_stall(&mut rig, Call::is_delete, delete, |rig| {
            if another {
                rig.delete(&[rig.keys.block(BlockKind::Head, SMALL).name]);
            }
            (rig.store().change(&|state| state.with_owner(kit, kit))).unwrap();
            assert_eq!(rig.listed(), [heads[1].name]);
        })
        .unwrap();
    }
}

#[test]
fn a_late_recovery_locks_out_no_later_owner() {
    let mut rig = Rig::<S3>::new();
    let (kit, heir) = (rig.store().state().kit, Identity::random().pin());
    let recover = |host: &dyn Store| host.change(&|state| state.with_owner(kit, heir));
    let late = with_stall(&mut rig, Call::is_put, recover, |rig| {
        recover(rig.store()).unwrap();
        rig.rotate();
    });
    assert_eq!(code_of(late), Code::Conflict);
    assert!(rig.engine.host().state().owner != heir);
}

#[test]
fn the_request_of_a_failed_recovery_locks_out_no_later_owner() {
    let mut rig = Rig::<S3>::new();
    let kit = rig.store().state().kit;
    let [first, failed, second] = [(); 3].map(|()| Identity::random().pin());
    let ask = |host: &dyn Store, owner| host.change(&|state| state.with_owner(kit, owner));

    // Its host stalls in the write, and then also before it has read the request at all.
    let stalled = |host: &dyn Store| ask(host, failed);
    let late = with_stall(&mut rig, Call::is_put, stalled, |rig| {
        ask(rig.store(), first).unwrap()
    });
    assert_eq!(code_of(late), Code::Busy);
    assert!(rig.engine.host().state().owner == first);

    assert_eq!(code_of(ask(rig.store(), second)), Code::Busy);
    ask(&rig.engine.host(), second).unwrap();
    assert_eq!(code_of(ask(rig.store(), failed)), Code::Busy);
    assert!(rig.engine.host().state().owner == second);
}

#[test]
fn a_placeholder_that_comes_late_is_not_the_one_that_a_put_holds() {
    let rig = Rig::<S3>::new();
    let sample = rig.keys.block(BlockKind::Head, SMALL);
    let host = rig.engine.host_with(&[("AWS_TIMEOUT", "3s")]);
    let (placeholder, block) = (Gate::default(), Gate::default());
    let (mut first, fills) = (Some(placeholder.clone()), block.clone());
    rig.engine
        .0
        .intercept(move |call| match call.writes_a_block() {
            true => Act::Hold(fills.clone()),
            false => first
                .take_if(|_| call.is_put())
                .map_or(Act::Pass, Act::Hold),
        });
    thread::scope(|scope| {
        let late = scope.spawn(|| put_one(&host, &sample));
        block.wait_for_a_request();
        let settle = Settle {
            sequence: 1,
            fence: true,
            delete: vec![sample.name],
        };
        rig.store().settle(&settle, ANYONE).unwrap();
        placeholder.open();
        block.open();
        assert_eq!(code_of(late.join().unwrap()), Code::Fenced);
    });
    assert!(!holds_a_block(&rig, &sample));
}

#[test]
fn a_late_update_brings_back_no_deleted_block() {
    let mut rig = Rig::<S3>::new();
    let samples = rig.fill(1);
    let token = rig.begin();
    let sweep = |host: &dyn Store| sweep_one(host, &samples[0], &token);
    let delete = |rig: &mut Rig<S3>| rig.delete(&[samples[0].name]);
    with_stall(&mut rig, Call::writes_a_block, sweep, delete).unwrap();
    rig.sweep_and_finish(&token);
    rig.assert_holds(&samples[1..]);
}

#[test]
fn a_host_that_sleeps_through_a_rotation_changes_nothing() {
    let reads_a_block = |call: &Call| call.key.starts_with("heads/");
    for stalls in [reads_a_block, Call::writes_a_block] {
        let mut rig = Rig::<S3>::new();
        let samples = rig.fill(1);
        let token = rig.begin();
        let mut before = Default::default();
        let sweep = |host: &dyn Store| sweep_one(host, &samples[0], &token);
        with_stall(&mut rig, stalls, sweep, |rig| {
            rig.sweep_and_finish(&token);
            rig.rotate();
            before = rig.engine.0.contents();
        })
        .unwrap();
        assert!(rig.engine.0.contents() == before);
        rig.assert_holds(&samples);
    }
}

#[test]
fn a_late_write_of_the_state_brings_back_no_token() {
    let mut rig = Rig::<S3>::new();
    let samples = rig.fill(1);
    let token = rig.begin();
    let settle = Settle {
        sequence: 7,
        ..deletion(&[])
    };
    let finish = |rig: &mut Rig<S3>| rig.sweep_and_finish(&token);
    with_stall(
        &mut rig,
        Call::is_put,
        |host| host.settle(&settle, ANYONE),
        finish,
    )
    .unwrap();
    let usage = rig.store().usage().unwrap();
    assert!(usage.state.rotation.is_none());
    assert_eq!(usage.watermarks.sequence, 7);
    rig.assert_holds(&samples);
}

#[test]
fn a_late_write_of_the_ledger_ends_no_later_sweep() {
    let mut rig = Rig::<S3>::new();
    let samples = rig.fill(1);
    let first = rig.begin();
    let mut second = None;
    let leased = with_stall(
        &mut rig,
        Call::is_put,
        |host| host.unswept(None, 100),
        |rig| {
            rig.sweep_and_finish(&first);
            second = Some(rig.begin());
            assert!(!rig.store().unswept(None, 1).unwrap().is_empty());
        },
    );
    assert_eq!(leased.unwrap(), []);
    assert_eq!(code_of(rig.try_finish()), Code::Conflict);
    rig.sweep_and_finish(&second.unwrap());
    rig.assert_holds(&samples);
}

#[test]
fn hosts_get_different_blocks_and_a_silent_ones_are_taken_over() {
    let mut rig = Rig::<S3>::new();
    let samples = Vec::from_iter((0..120).map(|_| rig.keys.block(BlockKind::Data, 10)));
    rig.try_put(&samples, ANYONE).unwrap();
    let token = rig.begin();
    let lease = |host: &dyn Store| {
        let blocks = host.unswept(None, 1000).unwrap();
        Vec::from_iter(blocks.iter().map(|block| block.name))
    };
    let (theirs, ours) = (lease(&rig.engine.host()), lease(rig.store()));
    assert!(!theirs.is_empty() && !ours.is_empty());
    assert!(theirs.iter().all(|name| !ours.contains(name)));
    assert!(theirs.iter().all(|name| names(&samples).contains(name)));

    rig.sweep_and_finish(&token);
    rig.assert_holds(&samples);
}
