//! A `keyroll host serve` on a disk that can fail, with the test in the owner's place.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use keyroll_host::{Archive, Place};
use keyroll_proto::{
    block::{self, HEADER_LEN},
    codec,
    host_api::{self, Settle, SweepPhase},
    ids::{BlockKind, BlockName},
    tls::{self, HostTrust},
    token::TokenDigest,
};
use serde::Serialize;
use tempfile::TempDir;

use crate::{
    harness::{faults::FailingDisk, *},
    keys::{Keys, Sample, names},
};

const PAGE: usize = 4096;

pub struct LoneHost {
    process: Option<Process>,
    pub keys: Keys,
    pub disk: FailingDisk,
    pub flags: String,
    pub client: HostClient,
    port: Port,
    root: TempDir,
}

impl LoneHost {
    /// An empty store in the folder `host`, which is not served yet.
    pub fn new(scheme: Scheme) -> Self {
        let (mut keys, root, port) = (Keys::new(scheme), TempDir::new().unwrap(), Port::reserve());
        let identity = keys.authority.enroll().unwrap();
        keyroll_host::create(&root.path().join("host"), &identity, &keys.genesis()).unwrap();
        let trust = HostTrust {
            authority: keys.authority.pin(),
            hosts: Vec::new(),
        };
        // No rotation replaces the kit's identity.
        let tls = tls::host_client(&keys.kit, &trust, |_| {}).unwrap();
        Self {
            process: None,
            keys,
            disk: FailingDisk::default(),
            flags: String::new(),
            client: HostClient::with_tls(port.url(), tls),
            port,
            root,
        }
    }

    /// A running host with small and large heads and data blocks, `of_each` kind.
    pub fn filled(of_each: usize) -> (Self, Vec<Sample>) {
        let mut host = Self::new(Scheme::Compact);
        host.start();
        let samples = host.keys.mix(of_each);
        host.put(&samples).ok();
        (host, samples)
    }

    pub fn root(&self) -> &Path {
        self.root.path()
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.root().join(relative)
    }

    pub fn file_of(&self, epoch: u64, name: BlockName) -> PathBuf {
        let folder = match name.kind {
            BlockKind::Head => "heads",
            BlockKind::Data => "blocks",
        };
        self.path(&format!("host/epochs/{epoch}/{folder}/{}", name.id))
    }

    /// A command that sees the failing disk, and keeps its temporary files on it.
    pub fn command(&self, words: &str) -> Keyroll {
        Keyroll::new(self.root(), &self.disk.wrapper(), words).env("TMPDIR", self.root())
    }

    #[track_caller]
    pub fn run(&self, words: &str) -> Output {
        self.command(words).run()
    }

    pub fn try_start(&mut self) -> Result<(), Output> {
        self.try_start_with(&[])
    }

    pub fn try_start_with(&mut self, variables: &[(&str, &str)]) -> Result<(), Output> {
        self.kill();
        let (address, flags) = (self.port.address(), &self.flags);
        let serve = self.command(&format!("host serve --dir host --listen {address} {flags}"));
        let serve = (variables.iter()).fold(serve, |serve, (name, value)| serve.env(name, value));
        self.process = Some(serve.serve()?);
        Ok(())
    }

    /// Kills the host first, if it runs.
    #[track_caller]
    pub fn start(&mut self) {
        if let Err(output) = self.try_start() {
            panic!("{output}");
        }
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().unwrap()
    }

    pub fn has_died(&mut self) -> bool {
        self.process.as_mut().is_none_or(Process::has_ended)
    }

    pub fn send(&self, method: Method, path: &str, message: &impl Serialize) -> Answer {
        let request = self.client.request(method, path);
        request.body(codec::encode(message)).ask()
    }

    pub fn put(&self, samples: &[Sample]) -> Answer {
        self.put_with(samples, "stamp=0")
    }

    pub fn put_with(&self, samples: &[Sample], query: &str) -> Answer {
        let blocks = Vec::from_iter(samples.iter().map(|sample| sample.bytes.clone()));
        let path = format!("{}?{query}", host_api::BLOCKS);
        let request = self.client.request(Method::POST, &path);
        request.body(block::batch_parts(&blocks).concat()).ask()
    }

    pub fn get(&self, name: BlockName) -> Answer {
        self.client.request(Method::GET, &name.path()).ask()
    }

    pub fn delete(&self, samples: &[Sample]) -> Answer {
        let settle = Settle {
            sequence: 1,
            fence: false,
            delete: names(samples),
        };
        self.send(Method::POST, host_api::SETTLE, &settle)
    }

    #[track_caller]
    pub fn begin(&mut self) -> TokenDigest {
        let begin = self.keys.begin();
        self.send(Method::PUT, host_api::ROTATION, &begin).ok();
        begin.token.digest()
    }

    pub fn sweep(&self, token: TokenDigest) -> Answer {
        self.send(Method::POST, host_api::SWEEP, &token)
    }

    pub fn phase(&self) -> SweepPhase {
        self.client.info().rotation.unwrap().phase
    }

    #[track_caller]
    pub fn wait_for_stall(&self) -> String {
        wait_for("the sweep to stall", || match self.phase() {
            SweepPhase::Stalled { reason } => Some(reason),
            SweepPhase::Swept => panic!("the sweep has ended"),
            _ => None,
        })
    }

    /// Waits for the end of the sweep first.
    #[track_caller]
    pub fn finish(&mut self) {
        wait_until("the sweep to end", || self.phase() == SweepPhase::Swept);
        let finish = self.keys.finish();
        self.send(Method::POST, host_api::FINISH, &finish).ok();
    }

    #[track_caller]
    pub fn rotate(&mut self) {
        let token = self.begin();
        self.sweep(token).ok();
        self.finish();
    }

    /// Asserts that the host serves these blocks under the newest key, and no others.
    #[track_caller]
    pub fn assert_holds(&self, samples: &[Sample]) {
        let blocks = self.client.blocks();
        assert_eq!(blocks.len(), samples.len());
        for sample in samples {
            self.keys.assert_current(sample, &blocks[&sample.name]);
        }
    }

    /// Asserts that nothing is left of the token, of epoch 0, or of these blocks as first written.
    #[track_caller]
    pub fn assert_no_trace_of(&self, samples: &[Sample]) {
        for path in ["host/token", "host/epochs/0"] {
            assert!(!self.path(path).exists(), "{path} is left");
        }
        for (path, mut bytes) in files::read_all(&self.path("host")) {
            // Most of a log is the unused end of its last segment, and the search is slow.
            while let Some(last) = bytes.len().checked_sub(2 * PAGE).map(|at| &bytes[at..])
                && last[..PAGE] == last[PAGE..]
            {
                bytes.truncate(bytes.len() - PAGE);
            }
            for sample in samples {
                let piece = &sample.bytes[HEADER_LEN..][..32];
                let found = memchr::memmem::find(&bytes, piece);
                assert!(found.is_none(), "{} is in {path:?}", sample.name);
            }
        }
    }
}

/// The blocks that have bytes in a directory which no host serves.
pub fn archived(dir: &Path) -> BTreeMap<BlockName, Vec<u8>> {
    let archive = Archive::open(&Place::Directory(dir.into())).unwrap();
    let listed = archive.list(None, usize::MAX).unwrap().into_iter();
    let read = |name| Some((name, archive.get(name).unwrap()?));
    listed.filter_map(|block| read(block.name)).collect()
}

pub fn as_written(samples: &[Sample]) -> BTreeMap<BlockName, Vec<u8>> {
    let entry = |sample: &Sample| (sample.name, sample.bytes.to_vec());
    samples.iter().map(entry).collect()
}

/// Copies `from` over `to`, and leaves what only `to` has, as `cp -r` does.
pub fn copy_over(from: &Path, to: &Path) {
    for (path, bytes) in files::read_all(from) {
        files::write(&to.join(path.strip_prefix(from).unwrap()), &bytes);
    }
}

pub fn remove_if_there(dir: &Path) {
    if dir.exists() {
        fs::remove_dir_all(dir).unwrap();
    }
}
