//! Stores the files of a tree, for `put` and `sync`: small ones in batches, large ones alone.

use std::{cell::RefCell, collections::HashSet, path::Path};

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use tokio::task::spawn_blocking;

use crate::{
    client::{
        self, Client, JOBS_AT_ONCE, Job, jobs,
        source::{Upload, read_small},
    },
    files::{
        exclude::{Exclude, Filter},
        listing::Listing,
        names::relative_path,
        plan::{Goal, Plan},
        tally::{Cause, Skipped, Tally},
        walk::{Entry, walk},
    },
    outcome::until_interrupted,
    terminal::progress,
};

/// Walks the directory and lists the store at the same time, and compares the two.
pub async fn plan(
    client: &Client,
    root: &Path,
    prefix: &str,
    goal: Goal,
    excludes: &[Exclude],
) -> Result<Plan> {
    let _spinner = progress::spinner("Scanning");
    let filter = Filter::new(excludes, root);
    let walking = {
        let (root, prefix, filter) = (root.to_owned(), prefix.to_owned(), filter.clone());
        spawn_blocking(move || walk(&root, &prefix, &filter))
    };
    let listing = client.listing(prefix).await;
    let listing = listing.with_context(|| format!("cannot store {}", root.display()))?;
    let mut plan = Plan::new(walking.await?, &listing, goal);
    // What has vanished in mid-walk may have been renamed, so only the next run deletes it.
    let passed_over = plan
        .skipped
        .iter()
        .filter(|it| it.cause == Cause::NoContent);
    let passed_over: HashSet<_> = passed_over.map(|it| it.name.as_str()).collect();
    let was_passed_over = |path: &Path| passed_over.contains(&*path.to_string_lossy());
    plan.not_found.retain(|object| {
        let rest = object.name.strip_prefix(prefix).unwrap_or_default();
        !filter.excludes(rest)
            && !relative_path(rest)
                .is_ok_and(|path| root.join(path).ancestors().any(was_passed_over))
    });
    Ok(plan)
}

/// Stores what a walk has found, whatever the store holds.
pub async fn store_all(client: &Client, found: Vec<Result<Entry, Skipped>>) -> Result<Tally> {
    let plan = Plan::new(found, &Listing::new(Vec::new()), Goal::SendAll);
    send(client, plan, false, std::future::pending()).await
}

/// Sends what a plan has to send, until the user interrupts it.
pub async fn store(client: &Client, plan: Plan, md5: bool) -> Result<Tally> {
    send(client, plan, md5, until_interrupted(std::future::pending())).await
}

/// Goes past what concerns one file, and stops at the first error that all would meet.
async fn send(
    client: &Client,
    plan: Plan,
    md5: bool,
    stop: impl Future<Output = Result<()>>,
) -> Result<Tally> {
    let total = plan.send.iter().map(|entry| entry.size).sum();
    let sending = Sending {
        client,
        md5,
        bar: progress::bytes("Storing", Some(total)),
        tally: RefCell::new(Tally::starting_with(plan.unchanged, plan.skipped)),
    };
    let jobs = stream::iter(jobs(plan.send, |entry| entry.size)).map(Ok);
    let work = jobs.try_for_each_concurrent(JOBS_AT_ONCE, async |job| match job {
        Job::Batch(entries) => sending.batch(entries).await,
        Job::Alone(entry) => sending.alone(&entry).await,
    });
    let result = tokio::select! {
        biased;
        stopped = stop => stopped,
        result = work => result,
    };
    let tally = sending.tally.take();
    result.with_context(|| tally.stopped("stored"))?;
    Ok(tally)
}

struct Sending<'a> {
    client: &'a Client,
    md5: bool,
    bar: ProgressBar,
    tally: RefCell<Tally>,
}

impl Sending<'_> {
    async fn batch(&self, entries: Vec<Entry>) -> Result<()> {
        let read_all = move || -> Vec<_> {
            let entries = entries.into_iter();
            entries.map(|entry| (read_small(&entry), entry)).collect()
        };
        let (mut objects, mut small, mut grown) = (Vec::new(), Vec::new(), Vec::new());
        for (read, entry) in spawn_blocking(read_all).await? {
            match read {
                Ok(Some(object)) => {
                    objects.push(object);
                    small.push(entry);
                }
                Ok(None) => grown.push(entry),
                Err(skipped) => self.tally.borrow_mut().add(Err(skipped)),
            }
        }

        let results = self.client.each(&objects).await;
        let mut outcome = Ok(());
        for ((entry, object), result) in small.iter().zip(&objects).zip(results) {
            let size = object.content.len() as u64;
            self.bar.inc(size);
            outcome = outcome.and(self.count(entry, result.map(|()| size)));
        }
        outcome?;
        for entry in &grown {
            self.alone(entry).await?;
        }
        Ok(())
    }

    async fn alone(&self, entry: &Entry) -> Result<()> {
        let upload = match Upload::of_entry(entry, &self.bar) {
            Ok(upload) => upload.with_md5(self.md5),
            Err(error) => {
                self.tally.borrow_mut().add(Err(entry.skipped(error)));
                return Ok(());
            }
        };
        let stored = self.client.put(&entry.name, upload.headers, upload.content);
        self.count(entry, stored.await.map(|stored| stored.size))
    }

    fn count(&self, entry: &Entry, result: Result<u64, client::Error>) -> Result<()> {
        let path = entry.path.display();
        match result {
            Err(error) if !error.concerns_one_object() => {
                return Err(error).context(format!("cannot store {path}"));
            }
            result => (self.tally.borrow_mut()).add(result.map_err(|e| Skipped::new(path, e))),
        }
        Ok(())
    }
}
