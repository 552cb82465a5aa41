//! Reads a daemon's system calls from `strace`, to tell what a power cut at any moment could lose.

use std::{
    collections::{BTreeSet, HashMap},
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, SystemTime},
};

const CALLS: &str = "trace=openat,?mkdir,mkdirat,?rename,?renameat,renameat2,?unlink,unlinkat,\
    write,writev,pwrite64,pwritev,sendto,sendmsg,fsync,fdatasync";

/// The words that run a program under `strace`, or `None` if this machine cannot.
pub fn wrapper(log: &Path) -> Vec<OsString> {
    // The daemons make themselves undumpable, so only the root of their namespace can read their calls.
    let namespace: &[&str] = match rustix::process::geteuid().is_root() {
        true => &[],
        false => &["unshare", "--map-root-user"],
    };
    let strace = [
        "strace", "-f", "-qq", "-y", "-ttt", "-s", "16", "-e", CALLS, "-o",
    ];
    let mut words: Vec<_> = namespace
        .iter()
        .chain(&strace)
        .map(OsString::from)
        .collect();
    words.push(log.into());
    let trial = Command::new(&words[0])
        .args(&words[1..])
        .arg("true")
        .output();
    let works = trial.is_ok_and(|trial| trial.status.success());
    assert!(
        works,
        "this test needs `strace`, and root or user namespaces"
    );
    words
}

/// What must reach the disk.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    Content(PathBuf),
    /// The entry of a new or renamed file in its folder.
    Entry(PathBuf),
}

impl Change {
    pub fn path(&self) -> &Path {
        let (Self::Content(path) | Self::Entry(path)) = self;
        path
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Act {
    Changed(Change),
    Renamed {
        from: PathBuf,
        to: PathBuf,
    },
    Removed(PathBuf),
    /// A sync has returned. It covers the events before the one at `began`.
    Synced {
        path: PathBuf,
        began: usize,
    },
    /// Bytes leave through a socket. These are the call's arguments.
    Sent(String),
}

#[derive(Debug)]
pub struct Event {
    pub time: SystemTime,
    pub act: Act,
}

pub struct Trace {
    pub events: Vec<Event>,
}

impl Trace {
    /// Keeps what concerns the files below `dir`, for a program that ran in `working_dir`.
    /// `files` are those that were there at its start.
    pub fn read(log: &Path, working_dir: &Path, dir: &Path, files: &[PathBuf]) -> Self {
        let working_dir = working_dir.canonicalize().unwrap();
        let dir = working_dir.join(dir);
        let mut existing: BTreeSet<_> = files.iter().map(|file| dir.join(file)).collect();
        let (mut events, mut unfinished) = (Vec::new(), HashMap::new());
        for line in fs::read_to_string(log).unwrap().lines() {
            let (thread, rest) = line.split_once(' ').unwrap();
            let (seconds, text) = rest.trim_start().split_once(' ').unwrap();
            let time = SystemTime::UNIX_EPOCH + Duration::from_secs_f64(seconds.parse().unwrap());

            // A send counts from its start, and all else from its return.
            let sends = text.starts_with("write") || text.starts_with("send");
            if sends && between(text, '<', '>').is_some_and(|file| file.starts_with("socket:")) {
                let act = Act::Sent(text.to_owned());
                events.push(Event { time, act });
            }
            let (call, began) = if let Some(start) = text.strip_suffix("<unfinished ...>") {
                unfinished.insert(thread.to_owned(), (start.to_owned(), events.len()));
                continue;
            } else if let Some((_, end)) = text.split_once(" resumed>") {
                let (start, began) = unfinished.remove(thread).unwrap();
                (start + end, began)
            } else {
                (text.to_owned(), events.len())
            };
            let act = parse(&call, began, &working_dir).filter(|act| match act {
                // `O_CREAT` makes no entry for a file that has one.
                Act::Changed(Change::Entry(path)) => {
                    path.starts_with(&dir) && existing.insert(path.clone())
                }
                Act::Changed(Change::Content(path)) => path.starts_with(&dir),
                Act::Renamed { from: path, .. } | Act::Removed(path) => {
                    existing.remove(path);
                    path.starts_with(&dir)
                }
                _ => true,
            });
            events.extend(act.map(|act| Event { time, act }));
        }
        Self { events }
    }

    /// The number of events before `time`.
    pub fn position(&self, time: SystemTime) -> usize {
        self.events.partition_point(|event| event.time < time)
    }

    /// What a power cut just before the event at `position` could lose.
    pub fn unsynced(&self, position: usize) -> BTreeSet<Change> {
        let mut pending: Vec<(usize, Change)> = Vec::new();
        for (index, event) in self.events[..position].iter().enumerate() {
            match &event.act {
                Act::Changed(change) => pending.push((index, change.clone())),
                Act::Renamed { from, to } => {
                    pending.retain(|(_, change)| *change != Change::Entry(from.clone()));
                    for (_, change) in pending
                        .iter_mut()
                        .filter(|(_, change)| change.path() == from)
                    {
                        *change = Change::Content(to.clone());
                    }
                    pending.push((index, Change::Entry(to.clone())));
                }
                Act::Removed(path) => {
                    pending.retain(|(_, change)| !change.path().starts_with(path))
                }
                Act::Synced { path, began } => pending.retain(|(index, change)| {
                    let covered = match change {
                        Change::Content(file) => file == path,
                        Change::Entry(file) => file.parent() == Some(path),
                    };
                    !(covered && index < began)
                }),
                Act::Sent(_) => {}
            }
        }
        pending.into_iter().map(|(_, change)| change).collect()
    }
}

fn between(text: &str, open: char, close: char) -> Option<&str> {
    Some(text.split_once(open)?.1.split_once(close)?.0)
}

/// `None` for a call that failed, or that has no bearing on the disk.
fn parse(call: &str, began: usize, working_dir: &Path) -> Option<Act> {
    let (name, rest) = call.split_once('(')?;
    let (arguments, result) = rest.rsplit_once(" = ")?;
    if result.starts_with(['-', '?']) {
        return None;
    }
    let descriptor = || between(arguments, '<', '>').map(PathBuf::from);
    let named = |nth: usize| {
        let base = descriptor().unwrap_or_else(|| working_dir.to_owned());
        Some(base.join(arguments.split('"').nth(2 * nth + 1)?))
    };
    Some(match name {
        // A file that is unlinked already holds nothing that anyone will read.
        _ if arguments.contains("(deleted)") => return None,
        "openat" if arguments.contains("O_CREAT") => Act::Changed(Change::Entry(named(0)?)),
        "mkdir" | "mkdirat" => Act::Changed(Change::Entry(named(0)?)),
        "write" | "writev" | "pwrite64" | "pwritev" => Act::Changed(Change::Content(descriptor()?)),
        "rename" | "renameat" | "renameat2" => Act::Renamed {
            from: named(0)?,
            to: named(1)?,
        },
        "unlink" | "unlinkat" => Act::Removed(named(0)?),
        "fsync" | "fdatasync" => Act::Synced {
            path: descriptor()?,
            began,
        },
        _ => return None,
    })
}
