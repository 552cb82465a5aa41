//! What the errors of all layers have in common: a stable code, and whether waiting can help.

use std::{fmt::Display, io};

use keyroll_proto::problem::{Code, Problem};
use tokio::task::JoinError;

/// The next step when only a recovery can help.
pub const RECOVER: &str = "run `keyroll recover` with the recovery kit and a new directory";

pub trait Failure: Display {
    fn code(&self) -> Code;

    /// Whether waiting can mend it.
    fn is_passing(&self) -> bool {
        matches!(
            self.code(),
            Code::HostUnavailable | Code::Unreadable | Code::DiskFull | Code::Busy
        )
    }

    /// Whether it is what a host that is restarting would cause.
    fn is_outage(&self) -> bool {
        matches!(self.code(), Code::HostUnavailable | Code::Unreadable)
    }

    fn problem(&self) -> Problem {
        Problem::new(self.code(), self)
    }
}

impl Failure for io::Error {
    fn code(&self) -> Code {
        match self.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Code::DiskFull,
            _ => Code::Internal,
        }
    }
}

/// The owner is shutting down, and has dropped a task that the request was waiting for.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the owner is stopping: try again once it is back")]
pub struct Stopping;

impl Failure for Stopping {
    fn code(&self) -> Code {
        Code::Busy
    }
}

/// The result of a task. A panic in the task goes on in its caller.
pub async fn joined<T>(task: impl Future<Output = Result<T, JoinError>>) -> Result<T, Stopping> {
    task.await.map_err(|error| match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(_) => Stopping,
    })
}
