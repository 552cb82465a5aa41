//! Two copies of one owner at one host: at most one changes the store, and nothing acknowledged is lost.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use crate::harness::*;

/// Has each change wait for the other owner's of the same kind, until `ended` is set. Both owners
/// have then checked the host before either changes it.
fn in_lockstep(ended: Arc<AtomicBool>) -> impl Fn(&Call) -> Reply + Send + Sync {
    let arrivals = Mutex::new(HashMap::<String, u32>::new());
    move |call| {
        if call.method != Method::GET {
            let count = |add| {
                let mut arrivals = arrivals.lock().unwrap();
                let count = arrivals.entry(call.path().into()).or_default();
                *count += add;
                *count
            };
            count(1);
            wait_until("the other owner", || count(0) >= 2 || ended.load(SeqCst));
        }
        call.forward()
    }
}

#[test]
fn of_two_copies_that_write_at_once_only_one_is_acknowledged() {
    let mut store = Store::proxied(Scheme::Compact);
    for n in 0..20 {
        let (name, bytes) = (format!("packed/{n}"), content(&n.to_string(), 100));
        files::write(&store.path(&name), &bytes);
        store.expected.insert(name, bytes);
    }
    store.run("put packed packed").ok();
    assert!(store.at_host().list().len() < 10);
    store.stop(Side::Owner);
    files::copy_dir(&store.path("owner"), &store.path("copy"));
    store.start(Side::Owner);
    let (original, copy) = (store.api(), store.start_owner_copy("copy"));
    assert!(original.is_ready() && copy.api.is_ready());

    let ended = Arc::new(AtomicBool::new(false));
    store.proxy().behave(in_lockstep(ended.clone()));
    let put = |api: &Api, name| {
        let answer = api.put(name, b"changed");
        ended.store(true, SeqCst);
        answer
    };
    let [first, second] = at_once(|| put(&original, "packed/0"), || put(&copy.api, "new"));
    let copy_has_won = second.is_ok();
    let (name, refusal, loser) = match copy_has_won {
        true => ("new", first, &original),
        false => ("packed/0", second, &copy.api),
    };
    refusal.refused(Code::OutdatedOwner, "outdated copy");
    assert!(!loser.is_ready());

    if copy_has_won {
        store.promote(copy, "copy");
    }
    store.expected.insert(name.into(), b"changed".into());
    store.assert_intact();
    store.assert_verifies();
    store.wait_until_collected();
}

#[test]
fn a_snapshot_from_before_an_uploaded_part_deletes_nothing_and_locks_nobody_out() {
    let mut store = Store::init(Scheme::Compact).with_s3().started();
    let s3 = store.s3("--role write");
    s3.create_bucket("box").ok();
    // The snapshot's journal then has the names that the parts will get.
    store.put("earlier", 2 * BLOCK);
    let id = s3.open_upload("box/large").ok().element("UploadId");
    store.snapshot_owner("snapshot");
    let bytes = content("part", 2 * BLOCK);
    let etags = [1, 2, 3].map(|number| {
        let answer = s3.put_part("box/large", &id, number, &bytes).ok();
        answer.header("etag").to_owned()
    });
    let blocks = store.at_host().list();

    let snapshot = store.start_owner_copy("snapshot");
    (snapshot.api.put("name", b"x")).refused(Code::OutdatedOwner, "outdated copy");
    wait_until("the snapshot's clean-up to be refused", || {
        (snapshot.process.stderr()).contains("the clean-up has to wait")
    });
    assert_eq!(store.at_host().list(), blocks);
    s3.complete("box/large", &id, &[(3, &etags[2])]).ok();
    s3.get("box/large").holds(&bytes);
}

#[test]
fn an_owner_that_a_snapshot_has_superseded_says_so_and_still_serves_reads() {
    let mut store = Store::running(Scheme::Compact);
    store.put_samples();
    store.snapshot_owner("snapshot");
    let snapshot = store.start_owner_copy("snapshot");
    snapshot.api.put("newer", b"x").ok();

    let original = store.api();
    for answer in [original.put("name", b"x"), original.delete("small")] {
        answer.refused(
            Code::OutdatedOwner,
            "another copy of this owner has taken over",
        );
    }
    assert!(!original.is_ready());
    let problem = original.status().host.problem.unwrap();
    assert!(problem.detail.contains("Stop it and use the other one"));
    store.assert_intact();

    store.promote(snapshot, "snapshot");
    store.expected.insert("newer".into(), b"x".into());
    store.assert_intact();
}
