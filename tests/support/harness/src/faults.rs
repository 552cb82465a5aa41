//! A disk that fails on demand, or a wrong clock, for any keyroll process that is run under a wrapper.

use std::{
    ffi::OsString,
    fs,
    os::unix::{ffi::OsStrExt, fs::FileExt},
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use rustix::io::Errno;
use tempfile::NamedTempFile;

/// Offsets in `struct plan` of `faults.c`.
const KINDS: u64 = 0;
const SEEN: u64 = 8;
const FAILED: u64 = 16;
const QUIRKS: u64 = 48;
const UNDER: u64 = 56;
const PATH_MAX: usize = 4096;
const FIRST_FAILED: u64 = UNDER + PATH_MAX as u64;

static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| build_library("faults"));

fn build_library(name: &str) -> PathBuf {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("src/{name}.c"));
    let folder = &crate::build_folder();
    let digest = blake3::hash(&fs::read(&source).unwrap()).to_hex();
    let library = folder.join(format!("{name}-{}.so", &digest[..16]));
    if !library.exists() {
        let built = NamedTempFile::new_in(folder).unwrap().into_temp_path();
        let mut cc = Command::new("cc");
        cc.args("-shared -fPIC -U_FORTIFY_SOURCE -Wall -Wno-nonnull-compare -o".split(' '));
        let status = cc.arg(&built).arg(source).arg("-ldl").status();
        assert!(status.expect("these tests need `cc`").success());
        built.persist(&library).unwrap();
    }
    library
}

/// The words that run a program with its wall clock ahead by `days`.
pub fn wrong_clock(days: i64) -> Vec<OsString> {
    let library = format!("LD_PRELOAD={}", build_library("clock").display());
    let error = format!("KEYROLL_CLOCK_ERROR={}", days * 86_400);
    vec!["env".into(), library.into(), error.into()]
}

/// How an operation fails. A call that cannot fail in that way gets `EIO` if it is the first to
/// fail, and otherwise works.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Error(Errno),
    /// A read or a write moves half of its bytes, and says so.
    Short,
    /// A read or a write moves half of its bytes, and reports `EIO`.
    Torn,
    /// The call takes effect and reports `EIO`, as when a file server's reply is lost.
    LostReply,
}

impl Failure {
    pub const IO: Self = Self::Error(Errno::IO);
    /// What real disks and network file systems give.
    pub const ALL: [Self; 8] = [
        Self::IO,
        Self::Error(Errno::NOSPC),
        Self::Error(Errno::NOENT),
        Self::Torn,
        Self::Error(Errno::STALE),
        Self::LostReply,
        Self::Error(Errno::ACCESS),
        Self::Short,
    ];
}

/// Which operations a fault counts and fails.
#[derive(Clone, Copy, Debug)]
pub enum Operations {
    All = 31,
    /// Of a file's content.
    Reads = 1,
    Syncs = 4,
    /// Whatever changes the disk: writes, syncs, creations, renames and removals.
    Changes = 2 | 4 | 8,
}

/// What some file systems always do.
#[derive(Clone, Copy)]
pub enum Quirk {
    /// It can neither punch a hole nor set room aside, like NFS before 4.2.
    NoFallocate = 1,
    /// An exclusive lock needs a file that is open for writing.
    NfsLocks = 2,
    /// A request to set room aside succeeds and does nothing, as on ZFS.
    HollowFallocate = 4,
}

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub operations: Operations,
    pub failure: Failure,
    /// The first operation to fail, counted from 1.
    pub nth: u64,
    /// Whether all later ones fail too.
    pub persists: bool,
}

impl Fault {
    /// Fails nothing, and counts everything.
    pub const COUNT: Self = Self {
        nth: u64::MAX,
        ..Self::always(Operations::All, Failure::IO)
    };

    pub const fn always(operations: Operations, failure: Failure) -> Self {
        Self {
            operations,
            failure,
            nth: 1,
            persists: true,
        }
    }
}

/// What happened while a fault was in force.
#[derive(Debug)]
pub struct Toll {
    pub seen: u64,
    pub failed: u64,
    /// The first call that failed, and its path.
    pub first_failed: String,
}

/// It is healthy at first. One disk may serve several processes, which then share the count.
pub struct FailingDisk(NamedTempFile);

impl Default for FailingDisk {
    fn default() -> Self {
        let plan = NamedTempFile::new().unwrap();
        (plan.as_file().set_len(FIRST_FAILED + PATH_MAX as u64)).unwrap();
        Self(plan)
    }
}

impl FailingDisk {
    /// For `Daemon::wrapper` and `Store::wrapped`.
    pub fn wrapper(&self) -> Vec<OsString> {
        let set = |name: &str, path: &Path| format!("{name}={}", path.display()).into();
        let plan = set("KEYROLL_FAULTS", self.0.path());
        vec!["env".into(), set("LD_PRELOAD", &LIBRARY), plan]
    }

    fn set(&self, offset: u64, numbers: &[u64]) {
        let bytes = Vec::from_iter(numbers.iter().flat_map(|number| number.to_ne_bytes()));
        self.0.as_file().write_all_at(&bytes, offset).unwrap();
    }

    pub fn with_quirks(self, quirks: &[Quirk]) -> Self {
        self.set(QUIRKS, &[quirks.iter().map(|&quirk| quirk as u64).sum()]);
        self
    }

    /// Puts `fault` in force at once, for every path that starts with the bytes of `under`. So
    /// `epochs/0/inline` covers `epochs/0/inline.1` too. Its folder must exist.
    pub fn fail(&self, under: &Path, fault: Fault) {
        self.heal();
        let folder = under.parent().unwrap().canonicalize().unwrap();
        let under = folder.join(under.file_name().unwrap());
        let mut paths = under.as_os_str().as_bytes().to_vec();
        paths.resize(2 * PATH_MAX, 0);
        self.0.as_file().write_all_at(&paths, UNDER).unwrap();
        let failure = match fault.failure {
            Failure::Error(errno) => errno.raw_os_error() as u64,
            Failure::Short => 1001,
            Failure::Torn => 1002,
            Failure::LostReply => 1003,
        };
        let last = if fault.persists { u64::MAX } else { fault.nth };
        self.set(SEEN, &[0, 0, fault.nth, last, failure]);
        self.set(KINDS, &[fault.operations as u64]);
    }

    pub fn toll(&self) -> Toll {
        let plan = fs::read(self.0.path()).unwrap();
        let number = |at: u64| u64::from_ne_bytes(*plan[at as usize..].first_chunk().unwrap());
        let text = plan[FIRST_FAILED as usize..]
            .split(|&byte| byte == 0)
            .next();
        Toll {
            seen: number(SEEN),
            failed: number(FAILED),
            first_failed: String::from_utf8_lossy(text.unwrap()).into(),
        }
    }

    pub fn heal(&self) -> Toll {
        self.set(KINDS, &[0]);
        self.toll()
    }
}
