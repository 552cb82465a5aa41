//! The audit log: a line of JSON for each administrative act and each refused request.
//!
//! The file is only ever appended to. A failed write stops nothing, since a full disk must not
//! keep an admin from revoking a token; it is logged and counted instead.

use std::{
    fs::File,
    io::{self, Write},
    net::IpAddr,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use keyroll_proto::{
    clock::{ClockChange, ClockStatus},
    owner_api::{CredentialInfo, RotationRecord},
    problem::Code,
};
use keyroll_runtime::durable;
use parking_lot::Mutex;
use serde::Serialize;

use crate::clock::Timestamp;

const AUDIT_FILE: &str = "audit.log";
/// Lines for refusals in each [`REFUSAL_WINDOW`], so that strangers cannot fill the disk.
const MAX_REFUSALS: u64 = 60;
const REFUSAL_WINDOW: Duration = Duration::from_secs(60);

/// No variant holds a secret or an object's name.
#[derive(Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event {
    StoreCreated,
    Recovered {
        epoch: u64,
        /// The ids of the API tokens and S3 keys that it has revived.
        #[serde(skip_serializing_if = "Option::is_none")]
        kept_credentials: Option<Vec<String>>,
    },
    Started {
        version: &'static str,
        epoch: u64,
    },
    Stopped,
    RotationRequested {
        epoch: u64,
        #[serde(flatten)]
        options: RotationOptions,
    },
    RotationFinished(RotationRecord),
    RotationFailed {
        epoch: u64,
        code: Code,
    },
    /// The key of this epoch, which a rotation had kept for damaged blocks.
    RetainedKeyDestroyed {
        epoch: u64,
    },
    VerificationRequested {
        all: bool,
    },
    ReconciliationRequested,
    Restored {
        objects: u64,
        bytes: u64,
    },
    Repaired {
        objects: u64,
        bytes: u64,
    },
    TokenCreated(CredentialInfo),
    TokenRevoked {
        id: String,
    },
    S3KeyCreated(CredentialInfo),
    S3KeyRevoked {
        id: String,
    },
    PassphraseChanged,
    KitDrafted,
    CertificateChanged,
    ClockStateChanged(ClockStatus),
    ClockConfirmed(ClockChange),
    ClockSetBack(ClockChange),
    Refused {
        operation: &'static str,
        status: u16,
        code: Code,
    },
    RefusalsOmitted {
        count: u64,
    },
}

#[derive(Default, Serialize)]
pub struct RotationOptions {
    pub verify_all: bool,
    pub discard_damaged: bool,
    pub compromised: bool,
    pub new_kit: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub set_aside_unreadable: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub rewrite_set_1: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allow_failures: Option<u64>,
}

/// Who caused an event.
#[derive(Clone, Serialize)]
pub struct Origin {
    /// `local`, `token ID`, `s3-key ID`, `schedule`, `owner`, or null for a caller with no known token.
    pub actor: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<String>,
}

impl Origin {
    pub fn named(actor: &str) -> Self {
        Self {
            actor: Some(actor.into()),
            address: None,
            request: None,
        }
    }

    /// The daemon itself.
    pub fn owner() -> Self {
        Self::named("owner")
    }
}

#[derive(Serialize)]
struct Line<'a> {
    time: String,
    #[serde(flatten)]
    event: &'a Event,
    #[serde(flatten)]
    origin: &'a Origin,
}

pub struct AuditLog {
    path: PathBuf,
    appending: Mutex<()>,
    /// Refusals in this window, of strangers and of token holders: a flood of one hides no other.
    refusals: [AtomicU64; 2],
    failed_writes: AtomicU64,
    is_failing: AtomicBool,
}

impl AuditLog {
    pub fn new(dir: &Path) -> Arc<Self> {
        Arc::new(Self {
            path: dir.join(AUDIT_FILE),
            appending: Mutex::default(),
            refusals: Default::default(),
            failed_writes: 0.into(),
            is_failing: false.into(),
        })
    }

    /// For a command that works on the directory while no daemon does.
    pub fn record_offline(dir: &Path, event: Event) {
        Self::new(dir).write(&Origin::named("local"), &event);
    }

    /// The line is durable when this returns, unless it is a refusal's.
    pub async fn record(self: &Arc<Self>, origin: Origin, event: Event) {
        if matches!(event, Event::Refused { .. }) {
            let earlier = self.refusals[usize::from(origin.actor.is_some())].fetch_add(1, Relaxed);
            if earlier >= MAX_REFUSALS {
                return;
            }
        }
        let (log, span) = (self.clone(), tracing::Span::current());
        let write = move || span.in_scope(|| log.write(&origin, &event));
        tokio::task::spawn_blocking(write).await.ok();
    }

    pub fn failed_writes(&self) -> u64 {
        self.failed_writes.load(Relaxed)
    }

    /// Whether the last line was lost.
    pub fn is_failing(&self) -> bool {
        self.is_failing.load(Relaxed)
    }

    /// Closes each window of refusals. It never returns.
    pub async fn run(self: &Arc<Self>) {
        loop {
            tokio::time::sleep(REFUSAL_WINDOW).await;
            self.close_window().await;
        }
    }

    pub async fn close_window(self: &Arc<Self>) {
        let omitted = |seen: &AtomicU64| seen.swap(0, Relaxed).saturating_sub(MAX_REFUSALS);
        let count = self.refusals.iter().map(omitted).sum();
        if count > 0 {
            let event = Event::RefusalsOmitted { count };
            self.record(Origin::owner(), event).await;
        }
    }

    fn write(&self, origin: &Origin, event: &Event) {
        let time = Timestamp::now().rfc3339();
        let line = Line {
            time,
            event,
            origin,
        };
        let line = serde_json::to_string(&line).expect("an event has only string keys");
        let sync = !matches!(event, Event::Refused { .. });
        let appended = self.append(&line, sync);
        self.is_failing.store(appended.is_err(), Relaxed);
        if let Err(error) = appended {
            self.failed_writes.fetch_add(1, Relaxed);
            let error = durable::at("append to", &self.path)(error);
            tracing::error!(entry = line, "{error}");
        } else {
            tracing::info!(entry = %keyroll_runtime::text::printable(&line), "audit");
        }
    }

    /// Opens the file each time, so that it can be archived by a rename.
    fn append(&self, line: &str, sync: bool) -> io::Result<()> {
        let _turn = self.appending.lock();
        let mut options = File::options();
        options.read(true).append(true).create(true).mode(0o600);
        let mut file = options.open(&self.path)?;
        let (len, mut last) = (file.metadata()?.len(), [b'\n']);
        if len > 0 {
            file.read_exact_at(&mut last, len - 1)?;
        }
        // A line that a crash or a full disk cut short must not swallow this one.
        let start = if last == [b'\n'] { "" } else { "\n" };
        file.write_all(format!("{start}{line}\n").as_bytes())?;
        if sync {
            file.sync_data()?;
        }
        match self.path.parent() {
            Some(dir) if len == 0 => durable::sync_dir(dir),
            _ => Ok(()),
        }
    }
}
