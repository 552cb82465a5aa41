//! Kills each process at every durable step of each operation.
//!
//! The steps are not listed here: an operation runs once with `KEYROLL_CRASH_LOG` to show them.

mod s3;

use std::{collections::BTreeSet, fs};

use keyroll_proto::owner_api::RotationTicket;
use rustix::process::Signal;

use crate::harness::*;

crate::harness::for_both_schemes!(
    the_host_dies_in_a_put,
    the_owner_dies_in_a_put,
    the_host_dies_in_a_delete,
    the_owner_dies_in_a_delete,
    the_host_dies_in_a_rotation,
    the_owner_dies_in_a_rotation,
    the_host_dies_in_a_recovery,
    a_recovery_dies,
);

const LOG: &str = "crash-log";

/// A passing of a crash point: its name, and which one it is.
type Step = (String, usize);

fn points_logged(store: &Store) -> Vec<String> {
    let log = fs::read_to_string(store.path(LOG)).unwrap_or_default();
    log.lines().map(Into::into).collect()
}

/// The steps in the log, but for the first `skipped`, which belong to the start.
fn steps_logged(store: &Store, skipped: usize) -> Vec<Step> {
    let points = points_logged(store);
    let step = |index: usize| {
        let earlier = points[..=index]
            .iter()
            .filter(|name| **name == points[index]);
        (points[index].clone(), earlier.count())
    };
    assert!(
        points.len() > skipped,
        "no crash point was passed: is this a release build?"
    );
    (skipped..points.len()).map(step).collect()
}

/// The steps do not depend on the scheme, so the two schemes take turns at them.
fn share_of(scheme: Scheme, steps: Vec<Step>) -> Vec<Step> {
    let first = usize::from(scheme == Scheme::Compact);
    steps.into_iter().skip(first).step_by(2).collect()
}

/// Work that is batched may pass a point less often than it did before, but never not at all.
fn crash_at_each(steps: &[Step], mut dies_at: impl FnMut(&str) -> bool) {
    let mut missed: BTreeSet<_> = steps.iter().map(|(name, _)| name).collect();
    for (name, nth) in steps {
        println!("crash at {name}:{nth}");
        if dies_at(&format!("{name}:{nth}")) {
            missed.remove(name);
        }
    }
    assert!(missed.is_empty(), "never reached: {missed:?}");
}

/// An operation on a running store.
struct Operation<P, T> {
    /// Runs before the daemon is armed. The request and the check get what it returns.
    prepare: fn(&mut Store) -> P,
    /// Returns once the request has had its answer, or has failed.
    request: fn(&Store, &P) -> T,
    /// Whether nothing is left for the daemons to do. It must bear a dead one.
    is_over: fn(&Store, &P) -> bool,
    /// Runs with both daemons up again.
    check: fn(&mut Store, P, T),
}

/// What becomes of a daemon that has died.
#[derive(Clone, Copy)]
enum Fate {
    Restarts,
    /// The owner's directory is lost, and the recovery must find nothing to set aside.
    IsRecovered,
}

fn crash_daemon<P, T>(scheme: Scheme, side: Side, operation: &Operation<P, T>) {
    let (store, share) = (&mut sample_store(scheme), |steps| share_of(scheme, steps));
    crash_in(store, side, Fate::Restarts, operation, share);
}

/// `choose` picks the steps to die at.
fn crash_in<P, T>(
    store: &mut Store,
    side: Side,
    fate: Fate,
    operation: &Operation<P, T>,
    choose: impl FnOnce(Vec<Step>) -> Vec<Step>,
) {
    let mut attempt = |variable: (&str, &str), learned: &mut Option<Vec<Step>>| {
        let prepared = (operation.prepare)(store);
        wait_until("the daemons to rest", || {
            (operation.is_over)(store, &prepared)
        });
        store.stop(side);
        // A point that the start passes too can be met there.
        let mut died = store.try_start(side, &[variable]).is_err();
        if died {
            store.start(side);
        }
        store.wait_until_ready();
        let skipped = points_logged(store).len();

        let result = (operation.request)(store, &prepared);
        wait_until("the operation or the daemon to end", || {
            let over = (operation.is_over)(store, &prepared);
            over || store.process(side).has_ended()
        });
        if learned.is_none() {
            *learned = Some(steps_logged(store, skipped));
        }
        died |= store.signal(side, Signal::TERM).was_killed();
        if let Fate::IsRecovered = fate {
            fs::remove_dir_all(store.path("owner")).unwrap();
            store.recover_command().run().ok();
        }
        store.start(side);
        store.wait_until_ready();
        (operation.check)(store, prepared, result);
        store.assert_intact();
        store.wait_until_collected();
        died
    };
    let mut steps = None;
    assert!(!attempt(("KEYROLL_CRASH_LOG", LOG), &mut steps));
    crash_at_each(&choose(steps.clone().unwrap()), |step| {
        attempt(("KEYROLL_CRASH_AT", step), &mut steps)
    });
    store.assert_verifies();
}

fn status(store: &Store) -> Option<keyroll_proto::owner_api::Status> {
    let answer = store
        .api()
        .request(Method::GET, keyroll_proto::owner_api::STATUS)
        .ask();
    answer.is_ok().then(|| answer.json())
}

fn is_collected<P>(store: &Store, _: &P) -> bool {
    holds_objects_and(store, 0)
}

/// Whether the host holds the objects' blocks, and just so many others.
fn holds_objects_and(store: &Store, others: u64) -> bool {
    let stored = store.at_host().try_list().map(|blocks| blocks.len() as u64);
    status(store).is_some_and(|status| Some(status.blocks + others) == stored)
}

fn sample_store(scheme: Scheme) -> Store {
    let mut store = Store::init(scheme);
    // A dead host is started again only once the request has ended.
    store.owner.flags += " --host-patience 1s";
    let mut store = store.started();
    store.put_samples();
    store
}

/// An overwrite, so that its steps include those of collecting the old version.
const PUT: Operation<(), (Vec<u8>, bool)> = Operation {
    prepare: |_| {},
    request: |store, ()| {
        let old = blake3::hash(&store.expected["large"]);
        let new = content(&old.to_string(), 2 * BLOCK + 100);
        let acknowledged = store.api().put("large", &new).is_ok();
        (new, acknowledged)
    },
    is_over: is_collected,
    check: |store, (), (new, acknowledged)| {
        if acknowledged || store.api().get("large").body == new {
            store.expected.insert("large".into(), new);
        }
    },
};

const DELETE: Operation<(), bool> = Operation {
    prepare: |store| drop(store.put("doomed", BLOCK + 100)),
    request: |store, ()| store.api().delete("doomed").is_ok(),
    is_over: is_collected,
    check: |store, (), acknowledged| {
        if acknowledged || store.api().get("doomed").status == 404 {
            store.expected.remove("doomed");
        }
    },
};

const ROTATE: Operation<(), Option<RotationTicket>> = Operation {
    prepare: |_| {},
    request: |store, ()| {
        Some(store.api().start_rotation())
            .filter(Answer::is_ok)
            .map(Answer::json)
    },
    is_over: |store, ()| status(store).is_some_and(|status| status.rotation.is_none()),
    check: |store, (), ticket| {
        store.wait_until_no_rotation();
        let status = store.api().status();
        assert!(
            ticket.is_none_or(|ticket| ticket.epoch == status.epoch),
            "{ticket:?}: {status:?}"
        );
        assert_swept_once_for_each_epoch(store);
    },
};

/// For a store that was filled in epoch 0.
fn assert_swept_once_for_each_epoch(store: &Store) {
    let status = store.api().status();
    assert_eq!((status.retained_keys, status.failures), (0, 0));
    for block in store.at_host().list() {
        assert_eq!(
            (block.epoch, block.age.into()),
            (status.epoch, status.epoch)
        );
    }
    assert_eq!(fs::read_dir(store.path("host/epochs")).unwrap().count(), 1);
    assert!(!store.path("host/token").exists());
}

fn the_host_dies_in_a_put(scheme: Scheme) {
    crash_daemon(scheme, Side::Host, &PUT);
}

fn the_owner_dies_in_a_put(scheme: Scheme) {
    crash_daemon(scheme, Side::Owner, &PUT);
}

fn the_host_dies_in_a_delete(scheme: Scheme) {
    crash_daemon(scheme, Side::Host, &DELETE);
}

fn the_owner_dies_in_a_delete(scheme: Scheme) {
    crash_daemon(scheme, Side::Owner, &DELETE);
}

fn the_host_dies_in_a_rotation(scheme: Scheme) {
    crash_daemon(scheme, Side::Host, &ROTATE);
}

fn the_owner_dies_in_a_rotation(scheme: Scheme) {
    crash_daemon(scheme, Side::Owner, &ROTATE);
}

/// Does what the errors advise: the same command again, unless the first run got to its end.
fn finish_recovery(store: &mut Store) {
    let again = store.recover_command().run();
    if !again.status.success() {
        again.fails_with("not empty");
    }
    store.start(Side::Owner);
    store.wait_until_no_rotation();
    store.assert_intact();
    assert_swept_once_for_each_epoch(store);
    store.lose_owner();
}

fn a_recovery_dies(scheme: Scheme) {
    let mut store = sample_store(scheme);
    store.lose_owner();
    store
        .recover_command()
        .env("KEYROLL_CRASH_LOG", LOG)
        .run()
        .ok();
    fs::remove_dir_all(store.path("owner")).unwrap();
    crash_at_each(&share_of(scheme, steps_logged(&store, 0)), |step| {
        let died = store
            .recover_command()
            .env("KEYROLL_CRASH_AT", step)
            .run()
            .was_killed();
        finish_recovery(&mut store);
        died
    });
}

fn the_host_dies_in_a_recovery(scheme: Scheme) {
    let mut store = sample_store(scheme);
    store.lose_owner();
    store.stop(Side::Host);
    assert!(
        store
            .try_start(Side::Host, &[("KEYROLL_CRASH_LOG", LOG)])
            .is_ok()
    );
    let skipped = points_logged(&store).len();
    store.recover_command().run().ok();
    fs::remove_dir_all(store.path("owner")).unwrap();
    crash_at_each(&share_of(scheme, steps_logged(&store, skipped)), |step| {
        store.stop(Side::Host);
        assert!(
            store
                .try_start(Side::Host, &[("KEYROLL_CRASH_AT", step)])
                .is_ok()
        );
        let mut recovery = store.recover_command().spawn();
        wait_until("the recovery or the host to end", || {
            recovery.has_ended() || store.process(Side::Host).has_ended()
        });
        let died = store.signal(Side::Host, Signal::TERM).was_killed();
        store.start(Side::Host);
        // It either waits for its host or gives up.
        recovery.wait();
        finish_recovery(&mut store);
        died
    });
}

/// Checks that just one of the two passphrases starts the owner, and goes on with that one.
fn start_with_the_one_passphrase(store: &mut Store) {
    let opens = |passphrase: &&'static str| {
        store.passphrase = passphrase;
        match store.try_start(Side::Owner, &[]) {
            Ok(()) => store.assert_intact(),
            Err(refusal) => return refusal.fails_with("wrong passphrase").status.success(),
        }
        store.stop(Side::Owner).status.success()
    };
    let opening: Vec<_> = ["passphrase", "other-passphrase"]
        .into_iter()
        .filter(opens)
        .collect();
    assert_eq!(opening.len(), 1);
    store.passphrase = opening[0];
}

#[test]
fn one_passphrase_opens_the_store_after_a_crash_in_its_change() {
    let mut store = sample_store(Scheme::OneWay);
    store.stop(Side::Owner);
    for through_daemon in [true, false] {
        let attempt = |store: &mut Store, variable: (&str, &str)| {
            let new = match store.passphrase {
                "passphrase" => "other-passphrase",
                _ => "passphrase",
            };
            let change = store.command(&format!("passphrase change --new-passphrase-file {new}"));
            let (acknowledged, died) = if through_daemon {
                assert!(store.try_start(Side::Owner, &[variable]).is_ok());
                (
                    change.run().status.success(),
                    store.signal(Side::Owner, Signal::TERM).was_killed(),
                )
            } else {
                let output = change.env(variable.0, variable.1).run();
                (output.status.success(), output.was_killed())
            };
            start_with_the_one_passphrase(store);
            assert!(!acknowledged || store.passphrase == new);
            died
        };
        let _ = fs::remove_file(store.path(LOG));
        attempt(&mut store, ("KEYROLL_CRASH_LOG", LOG));
        let mut steps = steps_logged(&store, 0);
        steps.retain(|(name, _)| name.starts_with("keyring"));
        assert!(steps.len() >= 2);
        crash_at_each(&steps, |step| {
            attempt(&mut store, ("KEYROLL_CRASH_AT", step))
        });
    }
}
