//! The routes and JSON messages about the owner's clock and its proven time.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// `POST`: moves proven time forward to the owner's wall clock, and answers with a [`ClockChange`].
pub const CONFIRM: &str = "/v1/clock/confirm";
/// `POST`: moves proven time back to the owner's wall clock, and answers with a [`ClockChange`].
pub const SET_BACK: &str = "/v1/clock/set-back";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ClockStatus {
    pub state: ClockState,
    /// What the owner's wall clock says.
    pub wall: String,
    /// The time that has surely been reached. Things expire by the earlier of the two.
    pub proven: String,
    /// While the state is `waiting`, how much longer the owner must run.
    pub catches_up_in_seconds: Option<u64>,
}

/// How the wall clock stands to proven time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ClockState {
    /// They are within five minutes of each other.
    Trusted,
    /// The clock is up to a week ahead. Proven time catches up after an hour of running.
    Waiting,
    /// The clock is further ahead. Proven time catches up when an admin confirms the date.
    Unconfirmed,
    /// The clock is behind. Either it is wrong, or an admin must set proven time back.
    Behind,
}

/// Proven time, before and after an admin has set it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ClockChange {
    pub from: String,
    pub to: String,
}
