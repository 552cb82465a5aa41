//! Fetches the objects of a tree for a restore: small ones in batches, large ones alone.

use std::path::Path;

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;

use super::write_all;
use crate::{
    args::Restoring,
    client::{self, Client, Fetched, JOBS_AT_ONCE, Job, jobs},
    files::{
        listing::{Listed, Listing},
        restore::Restore,
        staged::Staged,
        tally::Tally,
    },
    terminal::progress,
};

/// Files that are written before the connections get a turn, so that the owner is kept busy.
const FILES_IN_A_TURN: usize = 32;

pub async fn restore(
    client: &Client,
    prefix: &str,
    listing: Listing,
    path: &Path,
    how: &Restoring,
) -> Result<Tally> {
    let restore = Restore::open(path, prefix, prefix, &listing)?;
    restore.configure(how.same_permissions, how.no_same_owner);
    let needed = restore.plan(listing)?;
    let total = (needed.iter()).fold(0u64, |sum, object| sum.saturating_add(object.size));
    let fetching = Fetching {
        client,
        restore: &restore,
        bar: progress::bytes("Restoring", Some(total)),
    };
    let jobs = stream::iter(jobs(needed, |object| object.size)).map(Ok);
    let work = jobs.try_for_each_concurrent(JOBS_AT_ONCE, async |job| match job {
        Job::Batch(objects) => fetching.batch(&objects).await,
        Job::Alone(object) => fetching.alone(&object).await,
    });
    restore.run(work).await
}

struct Fetching<'a> {
    client: &'a Client,
    restore: &'a Restore,
    bar: ProgressBar,
}

impl Fetching<'_> {
    async fn batch(&self, objects: &[Listed]) -> Result<()> {
        let names: Vec<_> = objects.iter().map(|object| object.name.as_str()).collect();
        let answers = self.client.each(&names).await;
        let (mut grown, mut outcome) = (Vec::new(), Ok(()));
        for (index, (object, answer)) in objects.iter().zip(answers).enumerate() {
            match answer {
                Ok(Fetched::Whole(attributes, content)) => {
                    self.bar.inc(content.len() as u64);
                    let written = self
                        .restore
                        .create(object, attributes)
                        .and_then(|mut file| {
                            file.write(content)?;
                            Ok(file.finish()?)
                        });
                    self.add(object, written)?;
                }
                Ok(Fetched::TooLarge) => grown.push(object),
                // The objects that have arrived are written first.
                Err(error) => outcome = outcome.and(self.add(object, Err(error.into()))),
            }
            if index % FILES_IN_A_TURN == 0 {
                tokio::task::yield_now().await;
            }
        }
        outcome?;
        for object in grown {
            self.alone(object).await?;
        }
        Ok(())
    }

    async fn alone(&self, object: &Listed) -> Result<()> {
        let write = async {
            let download = self.client.get(&object.name).await?;
            let file = self.restore.create(object, download.attributes())?;
            write_all(download, file, &self.bar).await
        };
        self.add(object, write.await)
    }

    /// Passes on only an error that the other objects would meet too.
    fn add(&self, object: &Listed, written: Result<Staged>) -> Result<()> {
        let concerns_all = |error: &client::Error| !error.concerns_one_object();
        match written {
            Err(error) if error.downcast_ref().is_some_and(concerns_all) => {
                Err(error).context(format!("cannot restore \"{}\"", object.name))
            }
            written => self.restore.add(object, written),
        }
    }
}
