//! What a serving host does by itself between requests: it frees the room of deleted blocks, and
//! looks again at whatever it had to leave in doubt.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::store::disk::{
    shared::DiskStore,
    survey::{self, DeletedBefore},
};
use crate::{
    store::Result,
    sync::{blocking, lock},
};

const PAUSE: Duration = Duration::from_millis(100);
/// After a failure, and between looks at what is in doubt.
const LONG_PAUSE: Duration = Duration::from_secs(5);
/// A look at what is in doubt reads all records, so it rests this many times as long as it took.
const REST_FACTOR: u32 = 100;

impl DiskStore {
    /// Runs until `stop`. `on_change` is called when a sweep may have more to do.
    pub async fn keep_up(self: &Arc<Self>, stop: &CancellationToken, on_change: impl Fn()) {
        let compact = async {
            let (mut pause, mut due_since) = (PAUSE, None);
            while stop.run_until_cancelled(sleep(pause)).await.is_some() {
                pause = PAUSE;
                // A long run of deletes is best followed by one compaction.
                let is_busy = self.has_waste.swap(false, SeqCst);
                if is_busy {
                    due_since.get_or_insert_with(Instant::now);
                }
                if (due_since.take_if(|since| !is_busy || since.elapsed() > LONG_PAUSE)).is_some() {
                    let (store, stop) = (self.clone(), stop.clone());
                    if let Err(error) = blocking(move || store.compact(&stop)).await {
                        tracing::warn!("cannot free the room of deleted blocks yet: {error}");
                        self.has_waste.store(true, SeqCst);
                        pause = LONG_PAUSE;
                    }
                }
            }
        };
        let resolve = async {
            let mut pause = LONG_PAUSE;
            while stop.run_until_cancelled(sleep(pause)).await.is_some() {
                let (store, began) = (self.clone(), Instant::now());
                match blocking(move || store.look_again()).await {
                    Ok(true) => on_change(),
                    Ok(false) => {}
                    Err(error) => tracing::warn!("{error}"),
                }
                pause = LONG_PAUSE.max(began.elapsed() * REST_FACTOR);
            }
        };
        tokio::join!(compact, resolve);
    }

    /// Returns whether the open epochs were surveyed.
    fn look_again(&self) -> Result<bool> {
        let _changing = lock(&self.changing);
        if self.require_no_backup().is_err() {
            return Ok(false);
        }
        let is_in_doubt = !lock(&self.unread).is_empty();
        if is_in_doubt {
            let _gate = self.close_gate();
            survey::open_epochs(
                self,
                &self.admitted(&|_, _| Ok(()))?,
                DeletedBefore::default(),
            )?;
        }
        if self.has_leftovers.swap(false, SeqCst) {
            survey::clear_up(self, None)?;
        }
        Ok(is_in_doubt)
    }
}
