//! An owner, a bucket, and hosts that can be started on it.

use std::{
    fs,
    ops::{Deref, DerefMut},
};

use keyroll_proto::{block::Block, host_api::SweepPhase};
use keyroll_test_bucket::TestBucket;

use crate::harness::*;

pub struct Member {
    pub dir: String,
    pub port: Port,
    pub process: Option<Process>,
}

/// The first host has the directory and the port of the store's own, and the others are enrolled.
pub struct Fleet {
    pub hosts: Vec<Member>,
    store: Store,
    pub bucket: TestBucket,
}

impl Deref for Fleet {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.store
    }
}

impl DerefMut for Fleet {
    fn deref_mut(&mut self) -> &mut Store {
        &mut self.store
    }
}

/// Gives a command the way to `bucket`, with credentials, so that it asks no other address.
pub fn reaching(bucket: &TestBucket, command: Keyroll) -> Keyroll {
    let variables = bucket.variables().into_iter();
    variables.fold(command, |command, (name, value)| command.env(&name, value))
}

impl Fleet {
    pub fn new(store: Store, size: usize) -> Self {
        let mut fleet = Self {
            hosts: Vec::new(),
            store,
            bucket: TestBucket::start(),
        };
        fleet.add("host");
        (1..size).for_each(|index| fleet.enroll(&format!("host-{index}")));
        fleet
    }

    pub fn running(size: usize, host_flags: &str) -> Self {
        let mut fleet = Self::new(Store::init(Scheme::OneWay), size);
        (0..size).for_each(|index| fleet.start_host(index, host_flags));
        fleet.start_owner();
        fleet
    }

    fn add(&mut self, dir: &str) {
        self.hosts.push(Member {
            dir: dir.into(),
            port: Port::reserve(),
            process: None,
        });
    }

    pub fn enroll(&mut self, dir: &str) {
        (self.run(&format!("host enroll --dir {dir} --recovery-kit kit"))).ok();
        self.add(dir);
    }

    pub fn urls(&self) -> String {
        Vec::from_iter(self.hosts.iter().map(|host| host.port.url())).join(",")
    }

    pub fn on_bucket(&self, words: &str) -> Keyroll {
        let words = words.replace("BUCKET", &self.bucket.url());
        reaching(&self.bucket, self.command(&words))
    }

    pub fn host_command(&self, index: usize, flags: &str) -> Keyroll {
        let (dir, address) = (&self.hosts[index].dir, self.hosts[index].port.address());
        self.on_bucket(&format!(
            "host serve --dir {dir} --listen {address} {flags}"
        ))
    }

    #[track_caller]
    pub fn start_host(&mut self, index: usize, flags: &str) {
        self.launch(
            index,
            self.host_command(index, &format!("--store BUCKET {flags}")),
        );
    }

    #[track_caller]
    pub fn launch(&mut self, index: usize, command: Keyroll) {
        self.hosts[index].process = None;
        self.hosts[index].process = Some(command.serve().unwrap_or_else(|out| panic!("{out}")));
    }

    pub fn host(&mut self, index: usize) -> &mut Process {
        self.hosts[index].process.as_mut().unwrap()
    }

    pub fn at(&self, index: usize) -> HostClient {
        HostClient::new(self.hosts[index].port.url(), &self.path("kit"))
    }

    pub fn start_owner_at(&mut self, urls: &str) {
        self.owner.flags = format!("--block-size {BLOCK} --host-url {urls}");
        self.start(Side::Owner);
    }

    pub fn start_owner(&mut self) {
        self.start_owner_at(&self.urls());
        self.wait_until_ready();
    }

    /// Rebuilds the owner from the kit and all hosts, and starts it.
    pub fn recover_owner(&mut self, flags: &str) -> Output {
        let urls = self.urls();
        let output = self.run(&format!(
            "recover --host-url {urls} --recovery-kit kit {flags}"
        ));
        self.start_owner();
        output
    }

    #[track_caller]
    pub fn wait_until_sweep_stalls(&self, words: &str) {
        wait_until("the sweep to stall", || {
            let phase = self.at(0).info().rotation.map(|rotation| rotation.phase);
            matches!(phase, Some(SweepPhase::Stalled { reason }) if reason.contains(words))
        });
    }

    pub fn files_of(&self, dir: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(dir)).unwrap();
        let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        names.collect()
    }

    /// Reads the bucket itself: every block is of this epoch, and no object holds a token.
    #[track_caller]
    pub fn assert_bucket_is_at(&self, epoch: u64) {
        let mut blocks = 0;
        for (key, bytes) in self.bucket.contents() {
            assert!(!bytes.windows(6).any(|it| it == b"KRTK\x01\0"), "{key}");
            if let Some(placeholder) = bytes.strip_prefix(b"KRPH\x01\0") {
                assert_eq!(placeholder[..8], epoch.to_le_bytes(), "{key}");
            } else if key.starts_with("quarantine/") {
                assert!(bytes.starts_with(b"KRQM") && bytes.len() < 40, "{key}");
            } else if key != "state" && key != "ledger" {
                let block = Block::decode(&bytes, Scheme::OneWay).expect(&key);
                assert_eq!(block.header.key.epoch, epoch, "{key}");
                blocks += 1;
            }
        }
        assert!(blocks > 0);
    }
}
