//! Keeps proven time: where it starts, saving it, reporting its waits, and an admin's word on it.

use std::{sync::Arc, time::Duration};

use keyroll_proto::{
    clock::{ClockChange, ClockState, ClockStatus},
    problem::Code,
};
use tokio::{sync::Mutex, time::Instant};

use crate::{
    audit::{AuditLog, Event, Origin},
    catalog::{Catalog, CatalogError},
    clock::{Clock, ProvenTime, Timestamp},
    failure::Failure,
    keys::Keyring,
};

const TICK: Duration = Duration::from_secs(1);
/// A crash loses this much, which the next start catches up at once.
const SAVE_EVERY: Duration = Duration::from_secs(60);

type Result<T, E = CatalogError> = std::result::Result<T, E>;

/// Why proven time was not set.
#[derive(Debug, thiserror::Error)]
pub enum SetTimeError {
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error(
        "the owner's clock says {} and proven time is {}, so {advice}",
        time.wall.rfc3339(),
        time.proven.rfc3339()
    )]
    WrongWay {
        time: ProvenTime,
        advice: &'static str,
    },
}

impl Failure for SetTimeError {
    fn code(&self) -> Code {
        match self {
            Self::Catalog(error) => error.code(),
            Self::WrongWay { .. } => Code::Conflict,
        }
    }
}

pub struct Timekeeper {
    clock: Arc<Clock>,
    catalog: Arc<Catalog>,
    /// Held from reading the time until it is saved, so that no save undoes an admin's change.
    saving: Mutex<()>,
}

impl Timekeeper {
    /// A store without proven time starts from its last sign of life, and not from the wall clock,
    /// which may be wrong just now. A store with no such sign has nothing to lose.
    pub fn open(catalog: Arc<Catalog>, keyring: &Keyring) -> Result<Self> {
        let time = catalog.read(|view| {
            if let Some(saved) = view.proven_time()? {
                return Ok(saved);
            }
            let rotated = keyring.history.last().map(|past| past.finished);
            let (last, now) = (view.last_write()?.max(rotated), Timestamp::now());
            Ok(ProvenTime::at(last.map_or(now, |last| last.min(now))))
        })?;
        Ok(Self {
            clock: Arc::new(Clock::resume(time)),
            catalog,
            saving: Mutex::default(),
        })
    }

    pub fn clock(&self) -> &Arc<Clock> {
        &self.clock
    }

    /// A failure only leaves an earlier time on the disk, which destroys nothing.
    pub async fn save(&self) {
        let _turn = self.saving.lock().await;
        if let Err(error) = self.write(self.clock.read()).await {
            tracing::debug!("proven time is saved later: {error}");
        }
    }

    /// Moves proven time forward to the wall clock.
    pub async fn confirm(&self) -> Result<ClockChange, SetTimeError> {
        self.set_to_wall_clock(|time| match time.state() {
            ClockState::Behind => Err(
                "there is no later date to confirm. If the clock is wrong, correct it. If it is \
                 right, run `keyroll clock set-back`",
            ),
            _ => Ok(time.proven.max(time.wall)),
        })
        .await
    }

    /// Moves proven time back to the wall clock.
    pub async fn set_back(&self) -> Result<ClockChange, SetTimeError> {
        self.set_to_wall_clock(|time| match time.state() {
            ClockState::Waiting | ClockState::Unconfirmed => Err(
                "there is no earlier date to go back to. If the clock is wrong, correct it. If it \
                 is right, run `keyroll clock confirm`",
            ),
            _ => Ok(time.proven.min(time.wall)),
        })
        .await
    }

    async fn set_to_wall_clock(
        &self,
        choose: impl FnOnce(ProvenTime) -> Result<Timestamp, &'static str>,
    ) -> Result<ClockChange, SetTimeError> {
        let _turn = self.saving.lock().await;
        let time = self.clock.read();
        let to = choose(time).map_err(|advice| SetTimeError::WrongWay { time, advice })?;
        self.write(ProvenTime::at(to)).await?;
        self.clock.set(ProvenTime::at(to));
        let (from, to) = (time.proven.rfc3339(), to.rfc3339());
        Ok(ClockChange { from, to })
    }

    async fn write(&self, time: ProvenTime) -> Result<()> {
        let saved = self.catalog.write(move |it| it.save_proven_time(time));
        saved.await
    }

    /// Saves proven time now and then, and reports each change of state. It never returns.
    pub async fn run(&self, audit: &Arc<AuditLog>, on_saved: impl Fn()) {
        let (mut reported, mut saved) = (ClockState::Trusted, Instant::now());
        loop {
            let status = self.clock.status();
            let has_changed = std::mem::replace(&mut reported, status.state) != status.state;
            if has_changed || saved.elapsed() >= SAVE_EVERY {
                self.save().await;
                saved = Instant::now();
                on_saved();
            }
            if has_changed {
                warn_of(&status);
                let event = Event::ClockStateChanged(status);
                audit.record(Origin::owner(), event).await;
            }
            tokio::time::sleep(TICK).await;
        }
    }
}

fn warn_of(
    ClockStatus {
        state,
        wall,
        proven,
        ..
    }: &ClockStatus,
) {
    let news = match state {
        ClockState::Trusted => return,
        ClockState::Waiting => "ahead of proven time, which catches up after an hour",
        ClockState::Unconfirmed => "far ahead: correct it, or run `keyroll clock confirm`",
        ClockState::Behind => "behind: correct it, or run `keyroll clock set-back`",
    };
    tracing::warn!(%wall, %proven, "the clock is {news}");
}
