//! How a rotation waits: for as long as it takes, at the place that it has reached.

use std::time::Duration;

use keyroll_proto::problem::Code;

use crate::{
    failure::Failure,
    jobs::{
        control::Control,
        error::{JobError, Result},
    },
};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// The time until the next attempt, which doubles with each.
pub struct Pause(Duration);

impl Default for Pause {
    fn default() -> Self {
        Self(FIRST_PAUSE)
    }
}

impl Pause {
    /// Shows why the rotation waits. An admin who asks again cuts the wait short.
    pub async fn wait_out(&mut self, control: &Control, reason: JobError) {
        control.wait_for(reason.problem());
        tokio::time::timeout(self.0, control.asked()).await.ok();
        self.0 = LONGEST_PAUSE.min(self.0 * 2);
    }
}

/// Repeats one piece of a step while the host is away, so that the step need not start again.
pub async fn through_outages<T, F: Future<Output = Result<T>>>(
    control: &Control,
    mut piece: impl FnMut() -> F,
) -> Result<T> {
    let mut pause = Pause::default();
    loop {
        match piece().await {
            Err(error) if error.code() == Code::HostUnavailable => {
                pause.wait_out(control, error).await
            }
            result => {
                control.update(|progress| progress.waiting = None);
                return result;
            }
        }
    }
}

/// Whether a rewrite was done. What it was for stays readable as it is, so only a host that is away
/// is worth waiting for.
pub fn leave_for_next_time<E: Into<JobError>>(rewritten: Result<(), E>) -> Result<bool> {
    match rewritten.map_err(Into::into) {
        Err(error) if error.code() == Code::HostUnavailable => Err(error),
        Err(error) => {
            tracing::warn!("a rewrite is left for the next rotation: {error}");
            Ok(false)
        }
        Ok(()) => Ok(true),
    }
}
