//! Makes each file operation of the host fail in turn, once and then for good.
//!
//! Afterwards the disk is well and the host restarts. All that it acknowledged must hold, and the
//! store must get through the rest of its life with nothing of the old epoch left.

use std::{env, fs};

use keyroll_proto::{
    codec,
    host_api::{self, Begin, Finish, StoreInfo, SweepPhase},
    ids::BlockKind,
};

use crate::{
    harness::{
        faults::{FailingDisk, Failure, Fault, Operations, Quirk},
        *,
    },
    keys::Sample,
    lone_host::*,
};

const DEFAULT_SAMPLE: u64 = 2;

/// The life of the store under test.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Put,
    /// With the compaction that follows it.
    Delete,
    Begin,
    Sweep,
    Finish,
}

const LIFE: [Step; 5] = [
    Step::Put,
    Step::Delete,
    Step::Begin,
    Step::Sweep,
    Step::Finish,
];

impl Step {
    fn next(self) -> Option<Self> {
        LIFE.into_iter().find(|&next| next > self)
    }
}

struct Scene {
    host: LoneHost,
    kept: Vec<Sample>,
    added: Vec<Sample>,
    doomed: Vec<Sample>,
    begin: Begin,
    finish: Finish,
}

impl Scene {
    /// Lives up to `step`, and saves the directory as a kill leaves it.
    fn before(step: Step, flags: &str) -> Self {
        let mut host = LoneHost::new(Scheme::Compact);
        host.flags = format!("--threads 1 --reserve 16MiB {flags}");
        if step == Step::Delete {
            // Without holes, only a compaction frees room.
            host.disk = FailingDisk::default().with_quirks(&[Quirk::NoFallocate]);
        }
        let (kept, added, mut doomed) = (host.keys.mix(1), host.keys.mix(1), host.keys.mix(1));
        if step == Step::Delete {
            doomed.extend((0..6).map(|_| host.keys.block(BlockKind::Data, 40 * KIB)));
        }
        host.start();
        host.put(&[&kept[..], &doomed].concat()).ok();
        let (begin, finish) = (host.keys.begin(), host.keys.finish());
        let mut scene = Self {
            host,
            kept,
            added,
            doomed,
            begin,
            finish,
        };
        for earlier in LIFE.into_iter().filter(|&earlier| earlier < step) {
            assert!(scene.take(earlier));
        }
        scene.host.kill();
        files::copy_dir(&scene.host.path("host"), &scene.host.path("saved"));
        scene
    }

    fn rewind(&mut self) {
        self.host.kill();
        files::copy_dir(&self.host.path("saved"), &self.host.path("host"));
    }

    /// Whether the host has acknowledged the step.
    fn take(&self, step: Step) -> bool {
        let host = &self.host;
        match step {
            Step::Put => host.put(&self.added).is_ok(),
            Step::Delete => host.delete(&self.doomed).is_ok(),
            Step::Begin => (host.send(Method::PUT, host_api::ROTATION, &self.begin)).is_ok(),
            Step::Sweep => {
                host.sweep(self.begin.token.digest()).is_ok() && self.is_swept_in_the_end()
            }
            Step::Finish => (host.send(Method::POST, host_api::FINISH, &self.finish)).is_ok(),
        }
    }

    fn is_swept_in_the_end(&self) -> bool {
        wait_for("the sweep to end or to stall", || {
            let answer = self.host.client.request(Method::GET, host_api::STORE).ask();
            let Ok(info) = codec::decode::<StoreInfo>("reply", &answer.body) else {
                return Some(false);
            };
            match info.rotation.unwrap().phase {
                SweepPhase::Sweeping => None,
                phase => Some(phase == SweepPhase::Swept),
            }
        })
    }

    fn is_compacted(&self) -> bool {
        let first = self.host.path("host/epochs/0/inline");
        first.metadata().unwrap().len() == 0
    }

    /// Restarts the host, checks that the steps before `due` hold, and takes the others.
    fn check_and_live_on(&mut self, due: Option<Step>) {
        self.host.start();
        let is_done = |step| due.is_none_or(|due| step < due);
        let blocks = self.host.client.blocks();
        let reads_back = |sample: &Sample| match &blocks[&sample.name] {
            bytes if *bytes == sample.bytes => assert!(!is_done(Step::Sweep)),
            bytes => self.host.keys.assert_current(sample, bytes),
        };
        self.kept.iter().for_each(reads_back);
        if is_done(Step::Put) {
            self.added.iter().for_each(reads_back);
        }
        if is_done(Step::Delete) {
            assert!(self.doomed.iter().all(|it| !blocks.contains_key(&it.name)));
            assert_eq!(self.host.client.info().sequence, 1);
        }
        if is_done(Step::Begin) {
            assert_eq!(self.host.client.info().key.epoch, 1);
        }
        for step in LIFE.into_iter().filter(|&step| !is_done(step)) {
            assert!(self.take(step), "{step:?} fails on a healthy disk");
        }
        self.host.assert_holds(&self.survivors());
        self.assert_old_epoch_is_gone();
    }

    fn survivors(&self) -> Vec<Sample> {
        [&self.kept[..], &self.added].concat()
    }

    fn assert_old_epoch_is_gone(&self) {
        let all = [self.survivors(), self.doomed.clone()].concat();
        self.host.assert_no_trace_of(&all);
    }

    /// Runs `action` with `fault` in force on all of the test's folder.
    fn under<T>(&mut self, fault: Fault, action: impl FnOnce(&mut Self) -> T) -> (T, u64) {
        self.host.disk.fail(self.host.root(), fault);
        let outcome = action(self);
        let toll = self.host.disk.heal();
        println!("{fault:?}: {toll:?}");
        (outcome, toll.seen)
    }
}

/// `trial` returns how many operations it saw. It runs once with no failure, to count them.
pub fn for_each_fault(trial: impl FnMut(Fault) -> u64) {
    for_faults(DEFAULT_SAMPLE, trial);
}

/// The same, for trials so costly that they need a default sample of their own.
pub fn for_faults(default_sample: u64, mut trial: impl FnMut(Fault) -> u64) {
    let operations = trial(Fault::COUNT);
    assert!(operations > 10, "the failing disk sees too little");
    let number = |text: String| text.parse::<u64>().unwrap();
    let sample = match env::var("KEYROLL_FAULTS_SAMPLE") {
        Ok(text) if text == "all" => operations,
        text => text.map_or(default_sample, number).min(operations),
    };
    let seed = env::var("KEYROLL_FAULTS_SEED").map_or(0, number);
    for index in 0..sample {
        let spread = (2 * index + 1) * operations / (2 * sample);
        for persists in [false, true] {
            let turn = seed + operations + index + 3 * u64::from(persists);
            trial(Fault {
                operations: Operations::All,
                failure: Failure::ALL[turn as usize % Failure::ALL.len()],
                nth: (spread + seed) % operations + 1,
                persists,
            });
        }
    }
    println!("{sample} of {operations} operations have failed in turn");
}

fn in_step(step: Step, flags: &str) {
    let mut scene = Scene::before(step, flags);
    for_each_fault(|fault| {
        scene.rewind();
        scene.host.start();
        let (is_done, seen) = scene.under(fault, |scene| {
            let is_done = scene.take(step);
            if step == Step::Delete && is_done {
                wait_until("the compaction to end or to meet the fault", || {
                    scene.is_compacted() || scene.host.disk.toll().failed > 0
                });
            }
            is_done
        });
        if step == Step::Finish && is_done {
            scene.assert_old_epoch_is_gone();
        }
        scene.check_and_live_on(if is_done { step.next() } else { Some(step) });
        seen
    });
}

/// Kills the host at each crash point of `step`, instead.
fn dying_in(step: Step, flags: &str) {
    let mut scene = Scene::before(step, flags);
    let log = scene.host.path("points");
    let run = |scene: &mut Scene, variable| {
        scene.rewind();
        scene.host.try_start_with(&[variable]).ok()?;
        let is_done = scene.take(step);
        if step == Step::Delete {
            wait_until("the compaction or the host to end", || {
                scene.is_compacted() || scene.host.has_died()
            });
        }
        Some(is_done)
    };
    assert_eq!(run(&mut scene, ("KEYROLL_CRASH_LOG", "points")), Some(true));
    let points = fs::read_to_string(log).unwrap();
    let points = std::collections::BTreeSet::from_iter(points.lines());
    assert!(points.len() >= 2, "is this a release build?");
    for point in points {
        println!("crash at {point}");
        let is_done = run(&mut scene, ("KEYROLL_CRASH_AT", point)) == Some(true);
        wait_until("the host to die", || scene.host.has_died());
        scene.check_and_live_on(if is_done { step.next() } else { Some(step) });
    }
}

#[test]
fn a_crash_in_a_compaction_loses_nothing() {
    dying_in(Step::Delete, "");
}

#[test]
fn no_crash_loses_a_block_in_sled() {
    LIFE.into_iter()
        .for_each(|step| dying_in(step, "--blocks-in sled"));
}

fn in_start(before: Step, flags: &str) {
    let mut scene = Scene::before(before, flags);
    for_each_fault(|fault| {
        scene.rewind();
        let (started, seen) = scene.under(fault, |scene| scene.host.try_start());
        if let Err(refusal) = started {
            refusal.exits(1);
        }
        scene.check_and_live_on(Some(before));
        seen
    });
}

/// `words` make a copy of `host` in `target`.
fn in_copying(words: &str, is_running: bool, flags: &str) {
    let mut scene = Scene::before(Step::Begin, flags);
    let (source, target) = (scene.host.path("host"), scene.host.path("target"));
    let whole = as_written(&scene.survivors());
    let before = files::fingerprint(&source);
    if is_running {
        scene.host.start();
    }
    for_each_fault(|fault| {
        remove_if_there(&target);
        let (output, seen) = scene.under(fault, |scene| scene.host.run(words));
        match output.status.code() {
            Some(0) => assert!(archived(&target) == whole, "{output}"),
            Some(1) if words.contains("host copy") => {
                let again = scene.host.run(words);
                if !again.status.success() {
                    again.fails_with("holds a whole store already");
                }
                assert!(archived(&target) == whole, "{output}");
            }
            Some(1 | 3) => assert!(!output.stderr.is_empty()),
            _ => panic!("{output}"),
        }
        match is_running {
            true => assert!(scene.host.client.blocks() == whole),
            false => assert_eq!(files::fingerprint(&source), before),
        }
        seen
    });
}

macro_rules! suite {
    ($name:ident, $flags:expr) => {
        mod $name {
            use super::*;

            #[test]
            fn put() {
                in_step(Step::Put, $flags);
            }

            #[test]
            fn delete() {
                in_step(Step::Delete, $flags);
            }

            #[test]
            fn begin() {
                in_step(Step::Begin, $flags);
            }

            #[test]
            fn sweep() {
                in_step(Step::Sweep, $flags);
            }

            #[test]
            fn finish() {
                in_step(Step::Finish, $flags);
            }

            #[test]
            fn start_at_rest() {
                in_start(Step::Begin, $flags);
            }

            #[test]
            fn start_in_a_rotation() {
                in_start(Step::Finish, $flags);
            }

            #[test]
            fn backup_of_a_running_host() {
                in_copying("host backup --dir host target", true, $flags);
            }

            #[test]
            fn backup_of_a_stopped_host() {
                in_copying("host backup --dir host target", false, $flags);
            }

            #[test]
            fn copy() {
                in_copying("host copy host target", false, $flags);
            }
        }
    };
}

suite!(blocks_in_files, "");
suite!(blocks_in_sled, "--blocks-in sled");
