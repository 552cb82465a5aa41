//! Random work, faults, kills, copies of the owner and restored backups against a plain map.
//!
//! The seed fixes the operations and the dice for the faults, but not how the processes interleave.

mod copies;
mod endings;
mod faults;
mod operations;
mod stalls;
mod uploads;

use std::{
    collections::BTreeMap,
    env, thread,
    time::{Duration, Instant},
};

use keyroll_proto::owner_api::VerifySummary;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use self::{
    copies::OwnerSnapshot,
    endings::Ending,
    faults::{HostDisk, unreliable},
    stalls::Stallers,
    uploads::Upload,
};
use crate::harness::{s3::S3, *};

crate::harness::for_both_schemes!(the_store_behaves_like_a_map);

const BUCKET: &str = "box";
const NAMES: usize = 8;
const STEPS_IN_A_ROUND: u64 = 40;
const TAG_KEY: &str = "step";

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().expect(name))
}

#[derive(Clone, PartialEq)]
struct Object {
    bytes: Vec<u8>,
    /// The value of its one tag.
    tag: Option<String>,
}

impl Object {
    fn untagged(bytes: Vec<u8>) -> Self {
        Self { bytes, tag: None }
    }
}

struct Model {
    store: Store,
    s3: S3,
    disk: HostDisk,
    stallers: Stallers,
    dice: StdRng,
    /// One request in this many meets a kill.
    kill_one_in: u32,
    objects: BTreeMap<String, Object>,
    upload: Option<Upload>,
    snapshot: OwnerSnapshot,
    /// Whether a request has gone without a definite answer since a copy was last started.
    has_doubted: bool,
    steps: u64,
    /// How often each kind of thing has happened.
    tally: BTreeMap<&'static str, u64>,
    /// The epoch that an acknowledged request has promised.
    promised_epoch: u64,
}

impl Model {
    fn new(scheme: Scheme, seed: u64) -> Self {
        let mut store = Store::init_proxied(scheme).with_s3();
        store.owner.flags += " --pack-after 1s";
        let disk = HostDisk::under(&mut store);
        let store = store.started();
        let s3 = store.s3("--role write");
        s3.create_bucket(BUCKET).ok();
        Self {
            stallers: Stallers::new(&store),
            store,
            s3,
            disk,
            dice: StdRng::seed_from_u64(seed),
            kill_one_in: setting("KEYROLL_MODEL_KILL_ONE_IN", 8) as u32,
            objects: BTreeMap::from([(format!("{BUCKET}/"), Object::untagged(Vec::new()))]),
            upload: None,
            snapshot: OwnerSnapshot::None,
            has_doubted: false,
            steps: 0,
            tally: BTreeMap::new(),
            promised_epoch: 0,
        }
    }

    fn count(&mut self, what: &'static str) {
        println!("{}: {what}", self.steps);
        *self.tally.entry(what).or_default() += 1;
    }

    fn kills(&self) -> u64 {
        self.tally.get("kills").copied().unwrap_or(0)
    }

    /// Makes a request, and now and then kills and restarts a daemon or both meanwhile.
    fn amid_kills(
        &mut self,
        what: &'static str,
        request: impl FnOnce() -> Answer + Send,
    ) -> Answer {
        self.count(what);
        let victims: &[Side] = match self.dice.random_range(0..5 * self.kill_one_in) {
            0..2 => &[Side::Host],
            2..4 => &[Side::Owner],
            4 => &[Side::Owner, Side::Host],
            _ => &[],
        };
        let fuse = Duration::from_micros(1 << self.dice.random_range(8..17));
        let answer = thread::scope(|scope| {
            let request = scope.spawn(request);
            if !victims.is_empty() || self.snapshot == OwnerSnapshot::Due {
                // Not a wait for anything: it picks the moment of the snapshot and the kill.
                thread::sleep(fuse);
                self.take_snapshot_if_due();
                victims.iter().for_each(|&side| self.store.kill(side));
                victims.iter().for_each(|&side| self.start(side));
            }
            request.join().unwrap()
        });
        victims.iter().for_each(|_| self.count("kills"));
        self.has_doubted |= self.has_excuse(&answer);
        println!("  {victims:?} killed: {answer:?}");
        answer
    }

    fn start(&mut self, side: Side) {
        if let Err(refusal) = self.store.try_start(side, &[]) {
            assert!(side == Side::Host && self.disk.is_ill(), "{refusal}");
            self.disk.heal();
            self.store.start(side);
        }
    }

    /// The host may be away, and a connection may break. Only a bad disk excuses more than that.
    fn has_excuse(&self, answer: &Answer) -> bool {
        answer.broken.is_some() || self.excuses(answer.status)
    }

    fn excuses(&self, status: u16) -> bool {
        status == 503 || (matches!(status, 500 | 502) && self.disk.is_ill_in_this_step())
    }

    fn set(&mut self, name: &str, object: Option<Object>) {
        self.objects.remove(name);
        self.objects.extend(object.map(|it| (name.to_owned(), it)));
    }

    fn tag_of(&self, name: &str) -> Option<String> {
        self.s3.tags(name).pop().map(|(_, value)| value)
    }

    /// A change without an answer has happened wholly or not at all, and a read tells which.
    fn settle(&mut self, name: &str, changed: Option<Object>) {
        self.count("changes in doubt");
        self.has_doubted = true;
        self.disk.heal();
        let bytes = wait_for("a read to succeed", || match self.store.api().get(name) {
            answer if answer.broken.is_some() || answer.status == 503 => None,
            answer if answer.status == 404 => Some(None),
            answer => Some(Some(answer.ok().body)),
        });
        let found = bytes.map(|bytes| Object {
            bytes,
            tag: self.tag_of(name),
        });
        assert!(
            found.as_ref() == self.objects.get(name) || found == changed,
            "{name} is neither as it was nor as it was to be"
        );
        self.set(name, found);
    }

    fn round(&mut self, ending: Ending) {
        let backed_up = self.prepare_for(ending);
        self.store.proxy().behave(unreliable(self.dice.random()));
        // A reconciliation needs a backup of the same epoch, and a bad disk may call for a rotation.
        let may_rotate = ending != Ending::RestoreAndReconcile;
        for _ in 0..STEPS_IN_A_ROUND {
            self.steps += 1;
            if let Some(illness) = self.disk.step(&mut self.dice, may_rotate) {
                self.count(illness);
            }
            self.stall_clients();
            self.operate(may_rotate);
            self.work_on_copies();
        }
        self.stallers.hang_up();
        self.snapshot = OwnerSnapshot::None;
        self.audit();
        self.end(ending, backed_up);
        self.audit();
    }

    /// Lets the daemons come to rest, and compares everything.
    fn audit(&mut self) {
        self.store.proxy().be_honest();
        self.disk.heal();
        self.store.wait_until_ready();
        self.store.wait_until_no_rotation();
        if self.disk.forget_illnesses() {
            // The first lifts the marks, and the second frees the keys of what a sweep left behind.
            self.store.run("verify").ok();
            assert_eq!(self.store.api().status().damaged_objects, 0);
            self.store.run("rotate").ok();
        }

        let bytes = |(name, object): (&String, &Object)| (name.clone(), object.bytes.clone());
        self.store.expected = self.objects.iter().map(bytes).collect();
        self.store.assert_intact();
        for (name, object) in self.objects.iter().skip(1) {
            assert_eq!(self.tag_of(name), object.tag, "{name}");
        }
        self.assert_upload_is_listed();
        let (api, host) = (self.store.api(), self.store.at_host());
        wait_until("unused blocks to be collected", || {
            host.list().len() as u64 == api.status().blocks + self.blocks_of_upload()
        });
        let summary: VerifySummary = self.store.run("verify --all --json").ok().json();
        assert_eq!(summary.unknown_heads, 0);
        let status = self.store.api().status();
        assert!(status.epoch >= self.promised_epoch, "{status:?}");
        assert!(!status.host_went_back);
        assert_eq!(
            (
                status.damaged_objects,
                status.retained_keys,
                status.failures
            ),
            (0, 0, 0)
        );
    }
}

fn the_store_behaves_like_a_map(scheme: Scheme) {
    let seed = setting("KEYROLL_MODEL_SEED", 1);
    let kills = setting("KEYROLL_MODEL_KILLS", 5);
    let end = Instant::now() + Duration::from_secs(setting("KEYROLL_MODEL_SECONDS", 0));
    // So that the two schemes' runs are not the same one twice.
    let mut model = Model::new(scheme, 2 * seed + u64::from(scheme == Scheme::Compact));
    for (rounds, &ending) in Ending::ALL.iter().cycle().enumerate() {
        if rounds >= Ending::ALL.len() && model.kills() >= kills && Instant::now() >= end {
            break;
        }
        model.round(ending);
    }
    let (steps, tally) = (model.steps, &model.tally);
    println!("{scheme}, seed {seed}: nothing lost in {steps} steps: {tally:?}");
}
