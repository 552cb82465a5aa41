//! Scheduled rotation: a key is replaced once it has reached a given age.
//!
//! The age counts from the end of the last rotation, which the keyring's history holds. So the
//! schedule survives a restart, and however many rotations were missed, one makes up for them.
//!
//! It goes by the wall clock and not by proven time: an early rotation loses nothing, and a late one
//! leaves a key in use for longer than was promised.

use std::{
    io,
    path::Path,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use keyroll_runtime::durable;
use serde::{Deserialize, Serialize};

use super::{
    error::Result,
    rotation::{self, Rotator},
};
use crate::{
    audit::{AuditLog, Event, Origin, RotationOptions},
    clock::Timestamp,
    failure::Failure,
    keys::Keyring,
};

/// Dates the first key, which no rotation has made.
const SCHEDULE_FILE: &str = "schedule.json";
const MAX_FILE_LEN: usize = 4 << 10;
const ACTOR: &str = "schedule";
/// The wall clock is looked at this often, since a timer misses a suspend or a step of the clock.
const TICK: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A key that is dated further ahead than this was dated by a wrong clock.
const CLOCK_TOLERANCE_SECONDS: u64 = 3600;

#[derive(Serialize, Deserialize)]
struct ScheduleFile {
    version: u16,
    first_served: String,
}

#[derive(Clone, Copy)]
pub struct Schedule {
    pub every: Option<Duration>,
    first_served: Timestamp,
}

impl Schedule {
    pub fn open(dir: &Path, keyring: &Keyring, every: Option<Duration>) -> Self {
        let first_served = match keyring.history.first() {
            Some(first) => first.started,
            None => first_served(&dir.join(SCHEDULE_FILE)),
        };
        Self {
            every,
            first_served,
        }
    }

    /// Since when the current key has been the only one.
    pub fn key_since(&self, keyring: &Keyring) -> Timestamp {
        let last = keyring.history.last();
        last.map_or(self.first_served, |past| past.finished)
    }

    /// It lies in the past until the rotation that it calls for has ended.
    pub fn due(&self, keyring: &Keyring) -> Option<Timestamp> {
        Some(due(self.key_since(keyring), self.every?, Timestamp::now()))
    }

    pub async fn run(&self, rotator: &Rotator, audit: &Arc<AuditLog>) {
        let (mut pause, mut reported) = (TICK, None);
        while self.every.is_some() {
            let due_epoch = {
                let keyring = rotator.keyring.get();
                let is_due = self.due(&keyring) <= Some(Timestamp::now());
                (is_due && !keyring.is_rotation_due()).then(|| keyring.epoch() + 1)
            };
            let result = match due_epoch {
                Some(epoch) => ask(rotator, audit, epoch).await,
                None => Ok(()),
            };
            match result {
                Ok(()) => (pause, reported) = (TICK, None),
                Err(error) => {
                    if reported.replace(error.code()) != Some(error.code()) {
                        tracing::warn!("the scheduled rotation cannot start yet: {error}");
                    }
                    pause = LONGEST_PAUSE.min(pause * 2);
                }
            }
            tokio::time::sleep(pause).await;
        }
    }
}

async fn ask(rotator: &Rotator, audit: &Arc<AuditLog>, epoch: u64) -> Result<()> {
    if rotation::request_unattended(rotator, epoch, ACTOR).await? {
        let options = RotationOptions::default();
        let event = Event::RotationRequested { epoch, options };
        audit.record(Origin::named(ACTOR), event).await;
    }
    Ok(())
}

fn due(since: Timestamp, every: Duration, now: Timestamp) -> Timestamp {
    // A key of unknown age is replaced, rather than kept until the clock catches up.
    match since > now.plus_seconds(CLOCK_TOLERANCE_SECONDS) {
        true => now,
        false => since.plus_seconds(every.as_secs()),
    }
}

/// Trouble with the file is no reason not to serve: the key is then dated now.
fn first_served(path: &Path) -> Timestamp {
    match read(path) {
        Ok(time) => return time,
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        Err(error) => tracing::warn!(%error, "{SCHEDULE_FILE} is unusable, and is written anew"),
    }
    // The file keeps whole seconds, and a restart must find the same time.
    let now = Timestamp(Timestamp::now().0 / 1000 * 1000);
    let file = ScheduleFile {
        version: 1,
        first_served: now.rfc3339(),
    };
    let text = serde_json::to_string_pretty(&file).map_err(io::Error::other);
    if let Err(error) = text.and_then(|text| durable::replace(path, (text + "\n").as_bytes())) {
        tracing::warn!("a restart will put off the first scheduled rotation: {error}");
    }
    now
}

fn read(path: &Path) -> io::Result<Timestamp> {
    let file: ScheduleFile = serde_json::from_slice(&durable::read(path, MAX_FILE_LEN)?)?;
    let time = humantime::parse_rfc3339(&file.first_served).map_err(io::Error::other)?;
    let since = time.duration_since(UNIX_EPOCH).map_err(io::Error::other)?;
    Ok(Timestamp(0).plus_seconds(since.as_secs()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_from_the_future_is_due_at_once() {
        let (day, now) = (Duration::from_secs(86_400), Timestamp(1 << 40));
        let slightly_ahead = now.plus_seconds(60);
        assert_eq!(due(slightly_ahead, day, now), now.plus_seconds(86_460));
        assert_eq!(due(now.plus_seconds(365 * 86_400), day, now), now);
        assert!(due(now, Duration::MAX, now) > now);
    }
}
