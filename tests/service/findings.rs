//! What the owner does with the faults that it finds: it records them, counts each once, and goes on.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use keyroll_proto::{limits::LIFETIME_FAILURE_CEILING, owner_api::VerifySummary};

use crate::harness::*;

fn put_forged(store: &mut Store, name: &str) {
    let file = store.put_in_files(name, 100).swap_remove(0);
    forge_file(&file);
}

#[test]
fn damage_that_a_read_finds_is_on_record() {
    let mut store = Store::running_on_files(Scheme::Compact);
    store.put("sound", 200 * BLOCK);
    flip_bit(&store.put_in_files("flipped", BLOCK + 100)[1]);
    store.run("get flipped out").fails_with("keyroll repair");
    store.restart(Side::Owner);
    assert_eq!(store.api().status().damaged_objects, 1);
    store.run("verify").exits(3).says("flipped");
}

#[test]
fn a_fault_in_the_sample_widens_the_check() {
    let mut store = Store::running_on_files(Scheme::Compact);
    for n in 0..80 {
        store.put(&n.to_string(), 10);
    }
    for block in &store.at_host().list()[..60] {
        flip_bit(&store.block_file(0, block.name));
    }
    let summary: VerifySummary = store.run("verify --json").exits(3).json();
    assert_eq!((summary.damaged_objects, summary.blocks_opened), (60, 20));
}

#[test]
fn many_readers_of_one_spoiled_block_cost_one_failure() {
    let mut store = Store::running_on_files(Scheme::Compact);
    store.put("sound", 100);
    let file = store.put_in_files("spoiled", BLOCK).swap_remove(0);
    let data = store.put_in_files("large", BLOCK + 100).swap_remove(2);
    for file in [file, data] {
        forge_file(&file);
    }
    let api = store.api();
    thread::scope(|scope| {
        for name in ["spoiled", "large"].repeat(16) {
            scope.spawn(|| api.get(name).refused(Code::Damaged, name));
        }
    });
    let status = api.status();
    assert_eq!((status.failures, status.tampering), (2, false));
    api.get("sound").holds(&store.expected["sound"]);
}

#[test]
fn failures_add_up_over_keys_and_recoveries_until_an_admin_allows_more() {
    let mut store = Store::running_on_files(Scheme::Compact);
    store.put("sound", 100);
    let mut lifetime = 0;
    while lifetime < LIFETIME_FAILURE_CEILING {
        store.api().get("sound").holds(&store.expected["sound"]);
        match lifetime {
            0 => {}
            14 => {
                store.api().rotate();
                store.lose_owner();
                store.recover();
            }
            _ => drop(store.api().rotate()),
        }
        // One fewer than the budget, so that no key is ever spent.
        for _ in 0..7.min(LIFETIME_FAILURE_CEILING - lifetime) {
            put_forged(&mut store, "forged");
            store.api().get("forged").refused(Code::Damaged, "forged");
            lifetime += 1;
        }
        store.delete("forged");
        assert_eq!(store.api().status().lifetime_failures, lifetime);
    }
    store.restart(Side::Owner);
    store
        .api()
        .get("sound")
        .refused(Code::Tampering, "--allow-failures");
    store.run("rotate").fails_with("--allow-failures");
    store.run("rotate --allow-failures 150").ok();
    assert_eq!(store.api().status().lifetime_failure_ceiling, 150);
    store.assert_intact();
}

/// Makes the host go away for a while at its `nth` fetch, and counts the fetches that it answers.
fn go_away_at(store: &Store, nth: usize) -> Arc<AtomicUsize> {
    let (answered, refused) = (Arc::new(AtomicUsize::new(0)), AtomicUsize::new(0));
    let count = answered.clone();
    store.proxy().behave(move |call| {
        // Enough for every call in flight to use up its own attempts.
        if answered.load(SeqCst) >= nth && refused.fetch_add(1, SeqCst) < 70 {
            return Reply::HangUp;
        }
        answered.fetch_add(call.fetches().is_some().into(), SeqCst);
        call.forward()
    });
    count
}

#[test]
fn checks_go_on_where_they_were_after_an_outage() {
    let mut store = Store::proxied(Scheme::Compact);
    store.put("large", 400 * BLOCK);
    for command in ["rotate --verify-all", "verify --all"] {
        let fetches = go_away_at(&store, 300);
        store.run(command).ok();
        assert!(
            (401..401 + 150).contains(&fetches.load(SeqCst)),
            "{command}: {fetches:?}"
        );
    }

    store.proxy().be_honest();
    for n in 0..60 {
        store.put(&n.to_string(), 10);
    }
    store.lose_owner();
    let fetches = go_away_at(&store, 30);
    store.recover();
    // Each head once, but for those in flight, and the sample of the rotation that follows.
    assert!(
        (61 + 32..61 + 32 + 16).contains(&fetches.load(SeqCst)),
        "{fetches:?}"
    );
    store.assert_intact();
}
