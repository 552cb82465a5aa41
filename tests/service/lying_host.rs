//! A host that lies in its replies, or gets a rotation wrong.

use std::{
    collections::BTreeMap,
    fs,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use keyroll_proto::{
    block, codec,
    host_api::{self, BlockState, RotationInfo, StoreInfo, SweepPhase},
    ids::BlockName,
    limits::{FAILURE_BUDGET, HOST_CALL_ATTEMPTS},
    owner_api::RotationReport,
};

use crate::harness::*;

crate::harness::for_both_schemes!(
    no_lie_about_a_block_gives_wrong_bytes,
    a_token_spoiled_on_the_host_is_replaced_before_the_sweep,
    wrong_trial_updates_stop_the_rotation_before_the_sweep,
    a_sweep_that_was_not_done_costs_no_key,
    a_sweep_that_spoiled_blocks_costs_no_key,
    a_write_that_was_dropped_is_found_out,
);

fn no_lie_about_a_block_gives_wrong_bytes(scheme: Scheme) {
    let mut store = Store::proxied(scheme);
    store.put("other", 100);
    let other = store.at_host().blocks().pop_first().unwrap().1;
    type Lie = Box<dyn Fn(Reply) -> Reply + Send + Sync>;
    let lies: [Lie; _] = [
        Box::new(|reply| reply.edit(|block| block.truncate(block.len() - 1))),
        Box::new(|reply| reply.edit(|block| block.push(0))),
        Box::new(|reply| reply.edit(Vec::clear)),
        Box::new(|reply| reply.edit(|block| forge(block))),
        Box::new(move |_| Reply::Whole(200, other.clone())),
        Box::new(|_| Reply::Whole(404, b"{".into())),
        Box::new(|_| Reply::Whole(500, content("noise", MIB))),
        Box::new(|_| Reply::Whole(302, Vec::new())),
        Box::new(|_| Reply::Endless),
        Box::new(|_| Reply::HangUp),
    ];
    for (index, lie) in lies.into_iter().enumerate() {
        let name = format!("victim {index}");
        store.put(&name, 100);
        let fetches = Arc::new(AtomicUsize::new(0));
        let counter = fetches.clone();
        store.proxy().behave(move |call| match call.fetches() {
            Some(_) => {
                counter.fetch_add(1, SeqCst);
                lie(call.forward())
            }
            None => call.forward(),
        });
        let answer = store.api().get(&name);
        assert!(
            matches!(answer.status, 502 | 503) && answer.body.len() < 4 * KIB,
            "{name}: {answer:?}"
        );
        assert!(
            (1..=2 * HOST_CALL_ATTEMPTS as usize).contains(&fetches.load(SeqCst)),
            "{name}"
        );
        store.proxy().be_honest();
    }
    assert!(store.process(Side::Owner).peak_memory() < 256 * MIB);
    store.assert_verifies();
    store.assert_intact();
}

fn assert_both_keys_kept(store: &Store) {
    let status = store.api().status();
    assert!(status.epoch == 0 && status.rotation.unwrap().failed.is_some());
    assert!(store.at_host().info().rotation.is_some());
}

fn a_token_spoiled_on_the_host_is_replaced_before_the_sweep(scheme: Scheme) {
    let mut store = Store::proxied(scheme);
    store.put_samples();
    for (epoch, mend_checksum) in [(1, false), (2, true)] {
        let gate = store.rotate_until(Method::POST, host_api::TRIAL);
        store.kill(Side::Host);
        let mut token = fs::read(store.path("host/token")).unwrap();
        token[1000] ^= 1;
        if mend_checksum {
            codec::reseal(&mut token);
        }
        fs::write(store.path("host/token"), token).unwrap();
        store.start(Side::Host);
        gate.open();

        assert!(matches!(
            store.api().follow(epoch),
            RotationReport::Finished { .. }
        ));
        store.assert_verifies();
        store.assert_intact();
    }
}

fn wrong_trial_updates_stop_the_rotation_before_the_sweep(scheme: Scheme) {
    let mut store = Store::proxied(scheme);
    store.put_samples();
    let before = store.at_host().blocks();
    store.proxy().behave(|call| match call.path() {
        host_api::TRIAL => call.forward().edit(|batch| {
            let spoil = |block: bytes::Bytes| {
                let mut block = block.to_vec();
                forge(&mut block);
                block.into()
            };
            let blocks = block::split_batch(batch.clone().into()).unwrap();
            *batch =
                block::batch_parts(&blocks.into_iter().map(spoil).collect::<Vec<_>>()).concat();
        }),
        _ => call.forward(),
    });
    store.run("rotate").fails_with("no block has changed");
    assert!(store.at_host().blocks() == before);
    assert_both_keys_kept(&store);
    store.assert_intact();

    store.proxy().be_honest();
    store.run("rotate").ok();
    store.assert_intact();
}

/// Makes the proxy deny a sweep to the host, and tell the owner that it is done.
fn pretend_to_sweep(call: &Call) -> Reply {
    let swept = |rotation: &mut Option<RotationInfo>| {
        rotation
            .iter_mut()
            .for_each(|now| now.phase = SweepPhase::Swept);
    };
    match call.path() {
        host_api::SWEEP => Reply::Whole(200, Vec::new()),
        host_api::ROTATION if call.method == Method::GET => call.forward().edit_message(swept),
        // An honest host would refuse, and hide the owner's mistake.
        host_api::FINISH => Reply::Whole(200, Vec::new()),
        _ => call.forward(),
    }
}

fn a_sweep_that_was_not_done_costs_no_key(scheme: Scheme) {
    let mut store = Store::proxied(scheme);
    store.put_samples();
    store.proxy().behave(pretend_to_sweep);
    store.run("rotate").fails_with("Both keys are kept");
    assert_both_keys_kept(&store);

    // A better liar also fakes its records, so that only the sample can tell.
    let names: Vec<_> = store
        .at_host()
        .list()
        .iter()
        .map(|block| block.name)
        .collect();
    store.proxy().behave(move |call| match call.path() {
        host_api::DIGESTS => {
            let digest = |range: host_api::NameRange| {
                let mut digest = host_api::RangeDigest::default();
                let within = names
                    .iter()
                    .filter(|name| (range.first..=range.last).contains(name));
                within.for_each(|name| digest.add(*name));
                digest.finish()
            };
            let digests: Vec<_> = call.message::<Vec<_>>().into_iter().map(digest).collect();
            Reply::Whole(200, codec::encode(&digests))
        }
        host_api::LOCATE => call
            .forward()
            .edit_message(|states: &mut Vec<Option<BlockState>>| {
                states
                    .iter_mut()
                    .flatten()
                    .for_each(|state| (state.epoch, state.age) = (1, 1));
            }),
        _ => pretend_to_sweep(call),
    });
    store.run("rotate").fails_with("Both keys are kept");
    assert_both_keys_kept(&store);

    store.proxy().be_honest();
    store.restart(Side::Owner);
    store.assert_intact();
    store.run("rotate").ok();
    store.assert_verifies();
    store.assert_intact();
}

fn a_sweep_that_spoiled_blocks_costs_no_key(scheme: Scheme) {
    let mut store = Store::proxied(scheme);
    store.put("large", 3 * FAILURE_BUDGET as usize * BLOCK);
    store.proxy().behave(|call| match call.fetches() {
        Some(_) => call.forward().edit(|block| forge(block)),
        None => call.forward(),
    });
    store.run("rotate").fails_with("tampering");
    assert_both_keys_kept(&store);
    // An admin's request grants one more budget, however many reads are in flight together.
    assert!(store.api().status().failures <= 2 * FAILURE_BUDGET);

    // The blocks were sound all along. It takes a fresh key to afford another look at them.
    store.proxy().be_honest();
    store.run("rotate").exits(3).says("large");
    assert!(store.api().status().retained_keys > 0);
    store.run("rotate").exits(3);
    store.run("verify --all").ok();
    store.assert_intact();
}

fn a_write_that_was_dropped_is_found_out(scheme: Scheme) {
    let mut store = Store::proxied(scheme);
    store.put_samples();
    store.proxy().behave(|call| match call.path() {
        host_api::BLOCKS => Reply::Whole(200, Vec::new()),
        // An honest host would say here that it lacks the block.
        host_api::SETTLE => {
            let decoded = keyroll_proto::codec::decode_prefix("request", &call.body);
            let (_, stored): (host_api::Settle, _) = decoded.unwrap();
            let mut unchecked = call.clone();
            unchecked.body.truncate(call.body.len() - stored.len());
            unchecked.forward()
        }
        _ => call.forward(),
    });
    store.put("dropped", 100);
    store.proxy().be_honest();
    store.run("verify").exits(3).says("dropped");
    store.run("rotate").exits(3).says("dropped");
    assert!(store.api().status().retained_keys > 0);
    store.api().get("dropped").refused(Code::Damaged, "dropped");
}

#[test]
fn malformed_or_endless_replies_stop_a_rotation_and_lose_nothing() {
    let mut store = Store::proxied(Scheme::Compact);
    store.put_samples();
    let lies: [fn() -> Reply; _] = [
        || Reply::Endless,
        // As the length of a list, this asks for all the memory there is.
        || Reply::Whole(200, vec![0x7f; 64]),
        // An empty list, where an entry for each question is due.
        || Reply::Whole(200, vec![0; 8]),
    ];
    let routes = [host_api::TRIAL, host_api::ROTATION, host_api::DIGESTS];
    for (route, lie) in routes
        .into_iter()
        .flat_map(|route| lies.map(|lie| (route, lie)))
    {
        let epoch = store.api().status().epoch;
        store.proxy().behave(move |call| {
            match call.path() == route && call.method != Method::PUT {
                true => lie(),
                false => call.forward(),
            }
        });
        store.run("rotate").fails_with("host");
        assert_eq!(store.api().status().epoch, epoch, "{route}");
        store.proxy().be_honest();
        store.assert_intact();
        store.api().rotate();
    }
    assert!(store.process(Side::Owner).peak_memory() < 256 * MIB);
    store.assert_intact();
}

#[test]
fn a_recovery_ends_though_the_listing_does_not() {
    let mut store = Store::proxied(Scheme::Compact);
    store.put_samples();
    store.lose_owner();
    let heads = codec::encode(&store.at_host().list()[..2].to_vec());
    store.proxy().behave(move |call| match call.path() {
        host_api::LIST => Reply::Whole(200, heads.clone()),
        _ => call.forward(),
    });
    store
        .recover_command()
        .run()
        .fails_with("broke the protocol");

    store
        .proxy()
        .behave(|call| match call.is(Method::GET, host_api::BUNDLE) {
            true => call.forward().edit(|bundle| forge(bundle)),
            false => call.forward(),
        });
    store.recover_command().run().fails_with("bundle");

    store.proxy().be_honest();
    store.recover();
    store.assert_intact();
}

#[test]
fn a_host_that_claims_to_be_ahead_gets_nothing_deleted() {
    let mut store = Store::proxied(Scheme::Compact);
    store.put_samples();
    let before: BTreeMap<BlockName, _> = store.at_host().blocks();
    let changes = Arc::new(Mutex::new(Vec::new()));
    let seen = changes.clone();
    store.kill(Side::Owner);
    store.proxy().behave(move |call| {
        if [host_api::BLOCKS, host_api::SETTLE].contains(&call.path()) || call.method == Method::PUT
        {
            seen.lock().unwrap().push(call.target.clone());
        }
        match call.path() {
            host_api::STORE => call
                .forward()
                .edit_message(|info: &mut StoreInfo| info.sequence += 1 << 40),
            _ => call.forward(),
        }
    });
    store.start(Side::Owner);
    store
        .api()
        .delete("small")
        .refused(Code::OutdatedOwner, "keyroll recover");
    assert!(changes.lock().unwrap().is_empty() && store.at_host().blocks() == before);

    store.proxy().be_honest();
    store.restart(Side::Owner);
    store.delete("small");
    store.assert_intact();
}

#[test]
fn lost_replies_in_mid_rotation_are_not_taken_for_a_refused_identity() {
    let mut store = Store::proxied(Scheme::Compact);
    store.put("name", 100);
    store.proxy().behave(
        |call| match call.path() == host_api::SWEEP || call.fetches().is_some() {
            true => Reply::HangUp,
            false => call.forward(),
        },
    );
    store.api().start_rotation().ok();
    wait_for("the rotation to wait", || {
        let rotation = store.api().status().rotation.unwrap();
        assert_eq!(rotation.failed, None);
        rotation.waiting
    });
    // The owner now offers two identities, and the host refuses one of them.
    for _ in 0..3 {
        store.api().get("name").refused(Code::HostUnavailable, "");
    }
    store.proxy().be_honest();
    store.wait_until_no_rotation();
    store.assert_intact();
}
