//! The ways in which a command ends, and their exit codes.

use anyhow::{Context, Result};
use keyroll_runtime::process::stop_signal;
use tokio::signal::unix::{SignalKind, signal};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    /// The command has already said why.
    Failed,
    /// Files were skipped or objects are damaged, and the command has named them.
    Partial,
}

impl Outcome {
    pub fn partial_if(partial: bool) -> Self {
        if partial { Self::Partial } else { Self::Done }
    }
}

/// Errors with an exit code of their own.
#[derive(Debug, thiserror::Error)]
pub enum Exit {
    #[error("{0}")]
    Usage(String),
    #[error("interrupted")]
    Interrupted,
    #[error("the reader of the output has left")]
    ClosedPipe,
}

pub fn usage(message: impl Into<String>) -> anyhow::Error {
    Exit::Usage(message.into()).into()
}

/// Drops `work` on Ctrl-C, SIGTERM or a lost terminal, so that it cleans up after itself.
pub async fn until_interrupted<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let stop = stop_signal().context("cannot watch for signals")?;
    let hangup = hangup_is_fatal().then(|| signal(SignalKind::hangup()));
    let hangup = hangup.transpose().context("cannot watch for signals")?;
    tokio::select! {
        biased;
        () = stop.cancelled() => Err(Exit::Interrupted.into()),
        Some(()) = async { hangup?.recv().await } => Err(Exit::Interrupted.into()),
        result = work => result,
    }
}

/// `nohup` has a process ignore SIGHUP, and a handler would undo that. Where the system does not
/// say, the signal is left alone.
fn hangup_is_fatal() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = ignored.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok());
    // SIGHUP is signal 1, and has the lowest bit.
    ignored.is_some_and(|mask| mask & 1 == 0)
}

/// An error with its causes, leaving out those that it already quotes.
pub fn describe(error: &anyhow::Error) -> String {
    let mut text = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cause_is_told_once() {
        let error = anyhow::anyhow!("disk full")
            .context("cannot write x: disk full")
            .context("cannot restore");
        assert_eq!(
            describe(&error),
            "cannot restore: cannot write x: disk full"
        );
    }
}
