//! A store in a temporary folder, its two daemons, and a plain map of what it should hold.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    fs,
    net::TcpStream,
    path::{Path, PathBuf},
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use keyroll_proto::{
    ids::{BlockKind, BlockName},
    owner_api::{CERTIFICATE_FILE, VerifySummary},
};
use rustix::process::Signal;
use rustls::{ClientConnection, StreamOwned};
use tempfile::TempDir;

use super::{
    Api, HostClient, KIB, Keyroll, Method, Output, Port, Process, Scheme,
    api::begin_request,
    content, files,
    proxy::{Gate, Proxy},
    wait_until,
};

/// The block size of a test's owner, so that little data makes many blocks.
pub const BLOCK: usize = 4 * KIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Host,
    Owner,
}

/// One daemon, and how it is started next.
pub struct Daemon {
    process: Option<Process>,
    pub port: Port,
    /// Commands run in the store's folder, where this is `host` or `owner` at first.
    pub dir: String,
    pub flags: String,
    pub wrapper: Vec<OsString>,
}

type Template = Vec<(PathBuf, Vec<u8>)>;

pub struct Store {
    pub owner: Daemon,
    pub host: Daemon,
    proxy: Option<Proxy>,
    pub s3_port: Port,
    pub kit: &'static str,
    pub passphrase: &'static str,
    pub expected: BTreeMap<String, Vec<u8>>,
    root: TempDir,
}

impl Store {
    /// A store as `init` leaves it. Those of one scheme share their keys, which saves a stretching
    /// of the passphrase for each test.
    pub fn init(scheme: Scheme) -> Self {
        static TEMPLATES: [OnceLock<Template>; 2] = [const { OnceLock::new() }; 2];
        let template = TEMPLATES[usize::from(scheme == Scheme::Compact)].get_or_init(|| {
            let original = Self::unique(scheme);
            let files = files::read_all(original.root.path()).into_iter();
            let relative = |path: PathBuf| path.strip_prefix(&original.root).unwrap().to_owned();
            files.map(|(path, bytes)| (relative(path), bytes)).collect()
        });
        let store = Self::empty(scheme);
        for (path, bytes) in template {
            files::write(&store.root.path().join(path), bytes);
        }
        store.point_owner_at_host();
        store
    }

    /// Runs `init`, for a store that is unlike any other.
    pub fn unique(scheme: Scheme) -> Self {
        let store = Self::empty(scheme);
        fs::write(store.path("passphrase"), "the first passphrase\n").unwrap();
        fs::write(store.path("other-passphrase"), "quite another one\n").unwrap();
        let url = store.host_url();
        let words =
            format!("init --host-dir host --host-url {url} --recovery-kit kit --scheme {scheme}");
        store.run(&words).ok();
        store
    }

    pub fn running(scheme: Scheme) -> Self {
        Self::init(scheme).started()
    }

    /// See [`Self::with_blocks_in_files`].
    pub fn running_on_files(scheme: Scheme) -> Self {
        Self::init(scheme).with_blocks_in_files().started()
    }

    /// Like `init`, with an owner that reaches its host through a proxy.
    pub fn init_proxied(scheme: Scheme) -> Self {
        let mut store = Self::init(scheme);
        store.proxy = Some(Proxy::start(store.at_host(), &store.path("host")));
        store.point_owner_at_host();
        store
    }

    pub fn proxied(scheme: Scheme) -> Self {
        Self::init_proxied(scheme).started()
    }

    /// A folder and two ports, for the caller to put a store in.
    pub fn empty(scheme: Scheme) -> Self {
        let daemon = |dir: &str, flags| Daemon {
            process: None,
            port: Port::reserve(),
            dir: dir.into(),
            flags,
            wrapper: Vec::new(),
        };
        Self {
            owner: daemon("owner", format!("--block-size {BLOCK}")),
            // With either scheme, a full block is then a file and a short one is inline.
            host: daemon(
                "host",
                format!(
                    "--inline-limit {}",
                    scheme.latest().ciphertext_len(BLOCK / 2)
                ),
            ),
            proxy: None,
            s3_port: Port::reserve(),
            kit: "kit",
            passphrase: "passphrase",
            expected: BTreeMap::new(),
            root: TempDir::with_prefix("keyroll-test-").unwrap(),
        }
    }

    fn point_owner_at_host(&self) {
        let settings = serde_json::json!({ "version": 1, "host_url": self.host_url() });
        fs::write(self.path("owner/settings.json"), settings.to_string()).unwrap();
    }

    /// Makes the host keep each block in a file of its own, where a test can spoil it.
    pub fn with_blocks_in_files(mut self) -> Self {
        self.host.flags = "--inline-limit 0".into();
        self
    }

    pub fn started(mut self) -> Self {
        self.start_both();
        self
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.root.path().join(relative)
    }

    /// The files below a folder of the store, by their paths from there.
    pub fn files_in(&self, folder: &str) -> BTreeMap<String, Vec<u8>> {
        let folder = self.path(folder);
        let relative = |path: &Path| path.strip_prefix(&folder).unwrap().display().to_string();
        let files = files::read_all(&folder).into_iter();
        BTreeMap::from_iter(files.map(|(path, bytes)| (relative(&path), bytes)))
    }

    pub fn proxy(&self) -> &Proxy {
        self.proxy.as_ref().unwrap()
    }

    /// Where an owner finds the host.
    pub fn host_url(&self) -> String {
        let proxy = self.proxy.as_ref();
        proxy.map_or(&self.host.port, |proxy| &proxy.port).url()
    }

    pub fn command(&self, words: &str) -> Keyroll {
        self.wrapped(&[], words)
    }

    pub fn wrapped(&self, wrapper: &[OsString], words: &str) -> Keyroll {
        Keyroll::new(self.root.path(), wrapper, words)
            .env("KEYROLL_DIR", &self.owner.dir)
            .env("KEYROLL_PASSPHRASE_FILE", self.passphrase)
            // Blocks stay where a test has seen them, unless it passes --pack-after.
            .env("KEYROLL_PACK_AFTER", "1d")
    }

    #[track_caller]
    pub fn run(&self, words: &str) -> Output {
        self.command(words).run()
    }

    pub fn daemon(&mut self, side: Side) -> &mut Daemon {
        match side {
            Side::Host => &mut self.host,
            Side::Owner => &mut self.owner,
        }
    }

    pub fn process(&mut self, side: Side) -> &mut Process {
        self.daemon(side).process.as_mut().unwrap()
    }

    #[track_caller]
    pub fn try_start(&mut self, side: Side, variables: &[(&str, &str)]) -> Result<(), Output> {
        let (name, daemon) = match side {
            Side::Host => ("host", &self.host),
            Side::Owner => ("owner", &self.owner),
        };
        assert!(daemon.process.is_none(), "the {name} runs already");
        let (dir, address, flags) = (&daemon.dir, daemon.port.address(), &daemon.flags);
        let words = format!("{name} serve --dir {dir} --listen {address} {flags}");
        let mut command = self.wrapped(&daemon.wrapper, &words);
        for (name, value) in variables {
            command = command.env(name, value);
        }
        self.daemon(side).process = Some(command.serve()?);
        Ok(())
    }

    #[track_caller]
    pub fn start(&mut self, side: Side) {
        if let Err(output) = self.try_start(side, &[]) {
            panic!("{output}");
        }
    }

    /// Returns the output of a daemon that must not start.
    #[track_caller]
    pub fn start_refused(&mut self, side: Side) -> Output {
        self.try_start(side, &[]).unwrap_err()
    }

    #[track_caller]
    pub fn start_both(&mut self) {
        self.start(Side::Host);
        self.start(Side::Owner);
        self.wait_until_ready();
    }

    #[track_caller]
    pub fn stop_both(&mut self) {
        self.stop(Side::Owner);
        self.stop(Side::Host);
    }

    #[track_caller]
    pub fn signal(&mut self, side: Side, signal: Signal) -> Output {
        let mut process = self.daemon(side).process.take().unwrap();
        process.signal(signal);
        process.wait()
    }

    /// Stops a daemon by closing its input, which reaches it through any wrapper.
    #[track_caller]
    pub fn stop(&mut self, side: Side) -> Output {
        let mut process = self.daemon(side).process.take().unwrap();
        drop(process.stdin());
        process.wait().ok()
    }

    #[track_caller]
    pub fn kill(&mut self, side: Side) {
        let output = self.signal(side, Signal::KILL);
        assert!(output.was_killed(), "it had ended by itself: {output}");
    }

    #[track_caller]
    pub fn restart(&mut self, side: Side) {
        self.kill(side);
        self.start(side);
        self.wait_until_ready();
    }

    #[track_caller]
    pub fn wait_until_ready(&self) {
        let api = self.api();
        wait_until("the owner to reach its host", || api.is_ready());
    }

    /// The command that rebuilds the owner in its directory.
    pub fn recover_command(&self) -> Keyroll {
        let (url, kit) = (self.host_url(), self.kit);
        self.command(&format!("recover --host-url {url} --recovery-kit {kit}"))
    }

    /// Kills the owner and removes its directory.
    pub fn lose_owner(&mut self) {
        self.kill(Side::Owner);
        fs::remove_dir_all(self.path(&self.owner.dir)).unwrap();
    }

    #[track_caller]
    pub fn recover(&mut self) -> Output {
        let output = self.recover_command().run().ok();
        self.start(Side::Owner);
        self.wait_until_ready();
        output
    }

    /// Recovers a store that has lost something, which the command names in `words`.
    #[track_caller]
    pub fn recover_partly(&mut self, words: &str) {
        self.recover_command().run().exits(3).says(words);
        self.start(Side::Owner);
    }

    /// Recovers from a host that may hold what was never acknowledged, and removes what is set aside.
    #[track_caller]
    pub fn recover_and_tidy(&mut self) {
        let output = self.recover_command().run();
        self.start(Side::Owner);
        self.wait_until_ready();
        let api = self.api();
        let mut is_partial = api.status().damaged_objects > 0;
        for object in api
            .list()
            .iter()
            .filter(|object| object.name.starts_with("lost+found/"))
        {
            api.delete(&object.name).ok();
            // An older version is named `lost+found/ID/NAME`. Unclaimed blocks alone are no fault.
            is_partial |= object.name.matches('/').count() > 1;
        }
        output.exits(if is_partial { 3 } else { 0 });
    }

    /// An admin's client, on the Unix socket.
    pub fn api(&self) -> Api {
        Api::local(&self.path(&self.owner.dir))
    }

    pub fn certificate(&self) -> String {
        fs::read_to_string(self.path(&self.owner.dir).join(CERTIFICATE_FILE)).unwrap()
    }

    pub fn remote(&self, token: Option<&str>) -> Api {
        Api::remote(self.owner.port.url(), &self.certificate(), token)
    }

    /// Sends the start of a request to the owner's port, and leaves the rest to the caller.
    pub fn begin_request(&self, start: &str) -> StreamOwned<ClientConnection, TcpStream> {
        begin_request(self.owner.port.address(), &self.certificate(), start)
    }

    #[track_caller]
    pub fn token(&self, role: &str) -> String {
        let output = self.run(&format!("token create --role {role}")).ok();
        output.text().trim_end().to_owned()
    }

    pub fn at_host(&self) -> HostClient {
        HostClient::new(self.host.port.url(), &self.path(self.kit))
    }

    /// Stores bytes that no other put has.
    #[track_caller]
    pub fn put(&mut self, name: &str, len: usize) -> Vec<u8> {
        static PUTS: AtomicU64 = AtomicU64::new(0);
        let bytes = content(&PUTS.fetch_add(1, Relaxed).to_string(), len);
        self.api().put(name, &bytes).ok();
        self.expected.insert(name.into(), bytes.clone());
        bytes
    }

    /// Stores an object, and returns the files of its blocks: the head, then data from short to long.
    #[track_caller]
    pub fn put_in_files(&mut self, name: &str, len: usize) -> Vec<PathBuf> {
        let before = self.at_host().list();
        self.put(name, len);
        let mut blocks = self.at_host().list();
        blocks.retain(|block| !before.contains(block));
        blocks.sort_by_key(|block| (block.name.kind, block.stored_len));
        let files = blocks
            .iter()
            .map(|block| self.block_file(block.epoch, block.name));
        files.collect()
    }

    pub fn block_file(&self, epoch: u64, name: BlockName) -> PathBuf {
        let folder = match name.kind {
            BlockKind::Head => "heads",
            BlockKind::Data => "blocks",
        };
        self.path(&format!(
            "{}/epochs/{epoch}/{folder}/{}",
            self.host.dir, name.id
        ))
    }

    /// An empty object, one that lives in its head, and one of several blocks.
    #[track_caller]
    pub fn put_samples(&mut self) {
        self.put("empty", 0);
        self.put("small", 100);
        self.put("large", 2 * BLOCK + 100);
    }

    #[track_caller]
    pub fn delete(&mut self, name: &str) {
        self.api().delete(name).ok();
        self.expected.remove(name).unwrap();
    }

    /// The names that the native API lists.
    pub fn names(&self) -> Vec<String> {
        let objects = self.api().list().into_iter();
        objects.map(|object| object.name).collect()
    }

    /// Copies the host's store to the folder `backup`.
    #[track_caller]
    pub fn back_up(&self) {
        self.run("host backup --dir host backup").ok();
    }

    /// Starts a rotation, and holds it at its first call to that route of a proxied host.
    #[track_caller]
    pub fn rotate_until(&self, method: Method, path: &'static str) -> Gate {
        let gate = self.proxy().hold(method, path);
        self.api().start_rotation().ok();
        gate.wait_for_a_call();
        gate
    }

    /// Checks that the store lists and returns just what it should.
    #[track_caller]
    pub fn assert_intact(&self) {
        let api = self.api();
        let listed = api
            .list()
            .into_iter()
            .map(|object| (object.name, object.size));
        let expected = self
            .expected
            .iter()
            .map(|(name, bytes)| (name.clone(), bytes.len() as u64));
        assert_eq!(listed.collect::<Vec<_>>(), expected.collect::<Vec<_>>());
        for (name, bytes) in &self.expected {
            let answer = api.get(name);
            assert!(
                answer.is_ok() && answer.body == *bytes,
                "{name:?} differs: {answer:?}"
            );
        }
    }

    #[track_caller]
    pub fn assert_verifies(&self) {
        let summary: VerifySummary = self.run("verify --all --json").ok().json();
        assert_eq!(summary.objects, self.expected.len() as u64);
        assert_eq!(summary.blocks_opened, summary.blocks);
    }

    /// Waits until the host holds the catalog's blocks and no others.
    #[track_caller]
    pub fn wait_until_collected(&self) {
        let (api, host) = (self.api(), self.at_host());
        wait_until("unused blocks to be collected", || {
            host.list().len() as u64 == api.status().blocks
        });
    }

    #[track_caller]
    pub fn wait_until_no_rotation(&self) {
        let api = self.api();
        wait_until("the rotation to end by itself", || {
            let rotation = api.status().rotation;
            assert_eq!(rotation.as_ref().and_then(|now| now.failed.as_ref()), None);
            rotation.is_none()
        });
    }
}
