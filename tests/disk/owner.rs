//! Makes each file operation of the owner fail in turn, once and then for good, and each one of the
//! host in a recovery.
//!
//! Afterwards the disk is well and the daemon restarts. All that was acknowledged must hold. Each
//! store goes through all of its test's trials, and last through a rotation and a recovery.

use std::{
    fs, mem, thread,
    time::{Duration, Instant},
};

use keyroll_proto::owner_api::{self, RotationReport, RotationTicket, Status};
use rustix::process::Signal;

use crate::{
    every_operation::for_faults,
    harness::{
        faults::{FailingDisk, Fault},
        *,
    },
};

/// Each trial starts an owner, which stretches a passphrase.
const DEFAULT_SAMPLE: u64 = 1;
/// A daemon that has not touched its disk for this long is taken to have done its work.
const QUIET: Duration = Duration::from_millis(50);
/// Longer than the owner takes for all its attempts at one call.
const BAD_SPELL: Duration = Duration::from_millis(1500);

struct Scene {
    store: Store,
    disk: FailingDisk,
}

impl Scene {
    /// A running store, in which the daemon on `side` has the failing disk.
    fn new(side: Side, owner_flags: &str) -> Self {
        let (mut store, disk) = (Store::init(Scheme::Compact), FailingDisk::default());
        store.daemon(side).wrapper = disk.wrapper();
        store.owner.flags += owner_flags;
        let mut store = store.started();
        store.put_samples();
        Self { store, disk }
    }

    /// Puts `fault` in force on all of the test's folder, which also has the kit and the passphrase.
    fn fail(&self, fault: Fault) {
        self.disk.fail(&self.store.path(""), fault);
    }

    /// Returns how many operations the disk has seen.
    fn heal(&self, fault: Fault) -> u64 {
        let toll = self.disk.heal();
        println!("{fault:?}: {toll:?}");
        toll.seen
    }

    fn is_stuck(&self, fault: Fault) -> bool {
        fault.persists && self.disk.toll().failed > 0
    }

    fn is_collected(&self) -> bool {
        let answer = self
            .store
            .api()
            .request(Method::GET, owner_api::STATUS)
            .ask();
        answer.is_ok() && answer.json::<Status>().blocks == self.store.at_host().list().len() as u64
    }

    /// Lets the clean-up after a request meet the fault too. One failure must not stop it.
    fn let_it_tidy(&self, fault: Fault) {
        wait_until("the clean-up to end or to be stuck", || {
            // Looking at the disk costs far less than asking the daemons.
            self.wait_for_quiet(fault);
            self.is_stuck(fault) || self.is_collected()
        });
        self.wait_for_quiet(fault);
    }

    fn wait_for_quiet(&self, fault: Fault) {
        let mut seen = u64::MAX;
        while !self.is_stuck(fault) && mem::replace(&mut seen, self.disk.toll().seen) != seen {
            thread::sleep(QUIET);
        }
    }

    /// Runs `action` with `fault` in force, and then restarts the owner on a healthy disk.
    fn under<T>(&mut self, fault: Fault, action: impl FnOnce(&Self) -> T) -> (T, u64) {
        self.fail(fault);
        let outcome = action(self);
        self.let_it_tidy(fault);
        // Half of the owners see their disk get well, and can act on what they believe by then.
        if fault.persists && fault.nth.is_multiple_of(2) {
            self.disk.heal();
            wait_until("the clean-up to go on", || self.is_collected());
        }
        self.store.kill(Side::Owner);
        let seen = self.heal(fault);
        self.store.start(Side::Owner);
        self.store.wait_until_ready();
        (outcome, seen)
    }

    fn assert_sound(&self) {
        self.store.wait_until_no_rotation();
        self.store.assert_intact();
        self.store.wait_until_collected();
        let status = self.store.api().status();
        let marks = (status.damaged_objects, status.retained_keys);
        assert_eq!((marks, status.host_went_back), ((0, 0), false));
    }

    /// The keys must still change, and the kit and the host alone must still give every object.
    fn live_on(mut self) {
        self.store.api().rotate();
        self.store.lose_owner();
        self.store.recover();
        self.assert_sound();
    }

    /// The new epoch, if the rotation is said to have finished. The owner waits out a full disk for ever.
    fn rotate(&self, fault: Fault) -> Option<u64> {
        let api = self.store.api();
        let ticket: RotationTicket = Some(api.start_rotation()).filter(Answer::is_ok)?.json();
        let path = format!("{}/{}?wait_ms=50", owner_api::ROTATIONS, ticket.epoch);
        wait_for("the rotation to end or to be stuck", || {
            let answer = api.request(Method::GET, &path).ask();
            match answer.is_ok().then(|| answer.json()) {
                Some(RotationReport::Finished { record, .. }) => {
                    assert!(!record.old_key_retained, "{record:?}");
                    Some(Some(record.epoch))
                }
                Some(RotationReport::Running { progress }) => {
                    (progress.waiting.is_some() && self.is_stuck(fault)).then_some(None)
                }
                Some(RotationReport::Failed { .. }) | None => Some(None),
            }
        })
    }

    fn assert_only_epoch_is(&self, epoch: u64) {
        let folders = fs::read_dir(self.store.path("host/epochs")).unwrap();
        let names = Vec::from_iter(folders.map(|folder| folder.unwrap().file_name()));
        assert_eq!(names, [epoch.to_string().as_str()]);
        assert_eq!(self.store.api().status().epoch, epoch);
    }

    /// Does what the output of a recovery advises, and checks the owner that comes of it.
    fn follow_up(&mut self, recovery: Output) {
        let status = recovery.status.code();
        assert!(matches!(status, Some(0 | 1 | 3)), "{recovery}");
        if status == Some(1) {
            let again = self.store.recover_command().run();
            if !again.status.success() {
                // The first one had got to its end.
                again.fails_with("not empty");
            }
        }
        self.store.start(Side::Owner);
        self.store.wait_until_ready();
        if status == Some(3) {
            self.store.run("verify --all").ok();
            self.store.run("rotate").ok();
        }
        if status == Some(0) {
            let report: serde_json::Value = recovery.json();
            assert_eq!(report["objects"], self.store.expected.len());
            assert_eq!(report["epoch"], self.store.api().status().epoch);
        }
        self.assert_sound();
    }

    fn spawn_recovery(&self, wrapper: &[std::ffi::OsString]) -> Process {
        let url = self.store.host_url();
        let words = format!("recover --json --host-url {url} --recovery-kit kit");
        self.store.wrapped(wrapper, &words).spawn()
    }
}

/// An overwrite, so that it includes collecting the old version.
#[test]
fn put() {
    let mut scene = Scene::new(Side::Owner, "");
    // Like those that follow, the first trial needs an owner that has not written yet.
    scene.store.restart(Side::Owner);
    for_faults(DEFAULT_SAMPLE, |fault| {
        let new = content(&format!("{fault:?}"), BLOCK + 100);
        scene.assert_sound();
        let (answer, seen) = scene.under(fault, |scene| scene.store.api().put("large", &new));
        if answer.is_ok() || scene.store.api().get("large").body == new {
            scene.store.expected.insert("large".into(), new);
        }
        seen
    });
    scene.assert_sound();
    scene.live_on();
}

#[test]
fn delete() {
    let mut scene = Scene::new(Side::Owner, "");
    for_faults(DEFAULT_SAMPLE, |fault| {
        scene.store.put("doomed", BLOCK + 100);
        scene.assert_sound();
        let (answer, seen) = scene.under(fault, |scene| scene.store.api().delete("doomed"));
        if answer.is_ok() || scene.store.api().get("doomed").status == 404 {
            scene.store.expected.remove("doomed");
        }
        scene.assert_sound();
        seen
    });
    scene.live_on();
}

#[test]
fn packing() {
    let mut scene = Scene::new(Side::Owner, " --pack-after 1s");
    // The pack, and the head and the data of the large object.
    let is_packed = |scene: &Scene| scene.store.at_host().list().len() == 5;
    for_faults(DEFAULT_SAMPLE, |fault| {
        // On a slow machine the packing may come before the fault.
        wait_for("a packing to meet the fault", || {
            wait_until("the last packing", || is_packed(&scene));
            scene.store.delete("small");
            scene.store.put("small", 100);
            let ((), seen) = scene.under(fault, |scene| {
                wait_until("the packing to end or to be stuck", || {
                    scene.is_stuck(fault) || is_packed(scene)
                });
            });
            scene.assert_sound();
            (seen >= fault.nth.min(11)).then_some(seen)
        })
    });
    scene.live_on();
}

/// From the request to the end of the old key.
#[test]
fn rotation() {
    let mut scene = Scene::new(Side::Owner, "");
    scene.store.restart(Side::Owner);
    scene.assert_sound();
    for_faults(DEFAULT_SAMPLE, |fault| {
        let (finished, seen) = scene.under(fault, |scene| scene.rotate(fault));
        if let Some(epoch) = finished {
            assert_eq!(scene.store.api().status().rotation, None);
            scene.assert_only_epoch_is(epoch);
        }
        scene.assert_sound();
        scene.assert_only_epoch_is(scene.store.api().status().epoch);
        seen
    });
    scene.live_on();
}

/// After a kill, so that the catalog needs a repair and the journal has names to delete.
#[test]
fn start() {
    let mut scene = Scene::new(Side::Owner, "");
    for_faults(DEFAULT_SAMPLE, |fault| {
        scene.store.put("small", 100);
        scene.store.kill(Side::Owner);
        scene.fail(fault);
        match scene.store.try_start(Side::Owner, &[]) {
            Ok(()) => {
                scene.let_it_tidy(fault);
                scene.store.kill(Side::Owner);
            }
            Err(refusal) => drop(refusal.exits(1)),
        }
        let seen = scene.heal(fault);
        scene.store.start(Side::Owner);
        scene.store.wait_until_ready();
        scene.assert_sound();
        seen
    });
    scene.live_on();
}

#[test]
fn recovery() {
    let mut scene = Scene::new(Side::Owner, "");
    for_faults(DEFAULT_SAMPLE, |fault| {
        scene.store.lose_owner();
        scene.fail(fault);
        let mut recovery = scene.spawn_recovery(&scene.disk.wrapper());
        wait_until("the recovery to end or to wait for the disk", || {
            recovery.has_ended() || (scene.is_stuck(fault) && recovery.stderr().contains("waiting"))
        });
        let seen = scene.heal(fault);
        scene.follow_up(recovery.wait());
        seen
    });
}

#[test]
fn the_host_in_a_recovery() {
    let mut scene = Scene::new(Side::Host, "");
    for_faults(DEFAULT_SAMPLE, |fault| {
        scene.store.lose_owner();
        scene.fail(fault);
        let (mut recovery, mut bad_since) = (scene.spawn_recovery(&[]), None);
        wait_until("the recovery to end or to meet the fault", || {
            let is_bad = scene.disk.toll().failed > 0;
            recovery.has_ended()
                || (is_bad && bad_since.get_or_insert_with(Instant::now).elapsed() > BAD_SPELL)
        });
        // A host whose records have failed may have ended by itself.
        scene.store.signal(Side::Host, Signal::KILL);
        let seen = scene.heal(fault);
        scene.store.start(Side::Host);
        scene.follow_up(recovery.wait());
        seen
    });
}
