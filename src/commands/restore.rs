//! `restore`: brings objects from a backup into the running store, with all that describes them.

use std::{cell::RefCell, io};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use keyroll_owner::{Backup, BackupError};
use keyroll_proto::{
    limits::FAILURE_CEILING, owner_api::DamagedObject, problem::Code, restore::RestoreHead,
};
use serde::Serialize;

use super::extract::warn_of_gaps;
use crate::{
    args::Restore,
    backup,
    client::{self, Client, JOBS_AT_ONCE, Job, SmallRestore, jobs},
    outcome::Outcome,
    terminal::{
        output::{self, Format},
        progress,
        units::{count, number, size},
    },
};

#[derive(Default, Serialize)]
struct Report {
    restored: Vec<String>,
    bytes: u64,
    /// Objects that were left alone, because the store has their names.
    existing: u64,
    failed: Vec<DamagedObject>,
    /// Whether the backup may have objects that were not found.
    incomplete: bool,
    dry_run: bool,
}

/// An object's name and size.
type Wanted = (String, u64);

pub async fn run(args: Restore, format: Format) -> Result<Outcome> {
    let client = Client::for_transfers(&args.transfer)?;
    let prefix = args.prefix.unwrap_or_default();
    // The host sees what is stored, and so which blocks of a backup that it made have opened.
    let allowed_failures = args.backup.allow_failures.unwrap_or(FAILURE_CEILING);
    let unlocked = backup::unlock(args.backup).await?;
    let backup = backup::read(unlocked.backup, allowed_failures).await?;
    let mut report = Report {
        incomplete: warn_of_gaps(&backup).await? || unlocked.is_in_doubt,
        dry_run: args.dry_run,
        ..Report::default()
    };

    let (stored, mut wanted) = (client.listing(&prefix).await?, Vec::new());
    backup.each_object(&prefix, |object| {
        // An older version that lay beside a newer one is left to `extract`.
        if !object.name.starts_with(&prefix) || backup.set_aside().contains(&object.name) {
            return;
        }
        match args.overwrite || stored.find(&object.name).is_none() {
            true => wanted.push((object.name, object.size)),
            false => report.existing += 1,
        }
    })?;
    ensure!(
        prefix.is_empty() || !wanted.is_empty() || report.existing > 0,
        "no object that was found in the backup has a name that starts with \"{prefix}\""
    );
    if args.dry_run {
        report.bytes = wanted.iter().map(|(_, size)| size).sum();
        report.restored = wanted.into_iter().map(|(name, _)| name).collect();
    } else {
        let sender = Sender {
            client: &client,
            backup: &backup,
            overwrite: args.overwrite,
            bar: progress::items("Restoring", wanted.len() as u64),
            report: RefCell::new(report),
        };
        report = sender.send(wanted).await?;
        report.restored.sort();
    }
    backup::warn_of_failures(&backup);
    for object in &report.failed {
        output::note(format_args!(
            "not restored: {}: {}",
            object.name, object.reason
        ));
    }
    format.report(&report, || summary(&report))?;
    Ok(Outcome::partial_if(
        report.incomplete || !report.failed.is_empty(),
    ))
}

struct Sender<'a> {
    client: &'a Client,
    backup: &'a Backup,
    overwrite: bool,
    bar: ProgressBar,
    report: RefCell<Report>,
}

impl Sender<'_> {
    async fn send(self, mut wanted: Vec<Wanted>) -> Result<Report> {
        wanted.sort_by_cached_key(|(name, _)| self.backup.place_of(name));
        let size_of = |(name, size): &Wanted| match self.backup.has_parts(name) {
            true => u64::MAX,
            false => *size,
        };
        let jobs = stream::iter(jobs(wanted, size_of)).map(Ok);
        let work = jobs.try_for_each_concurrent(JOBS_AT_ONCE, async |job| match job {
            Job::Batch(objects) => self.batch(&objects).await,
            Job::Alone(object) => self.note(&object, self.alone(&object.0).await),
        });
        work.await.with_context(|| {
            let restored = count(self.report.borrow().restored.len() as u64, "object");
            format!("stopped with {restored} restored, and goes on from there if it is run again")
        })?;
        Ok(self.report.into_inner())
    }

    async fn head(&self, name: &str) -> Result<RestoreHead> {
        let mut head = self.backup.describe(name).await?;
        head.overwrite = self.overwrite;
        Ok(head)
    }

    async fn alone(&self, name: &str) -> Result<()> {
        let content = self.backup.read(name).await?.map_err(io::Error::other);
        Ok(self
            .client
            .restore(&self.head(name).await?, content)
            .await?)
    }

    async fn read_small(&self, name: &str) -> Result<SmallRestore> {
        let chunks: Vec<_> = self.backup.read(name).await?.try_collect().await?;
        let (head, content) = (self.head(name).await?, chunks.concat().into());
        Ok(SmallRestore { head, content })
    }

    async fn batch(&self, objects: &[Wanted]) -> Result<()> {
        let (mut read, mut items) = (Vec::new(), Vec::new());
        for object in objects {
            match self.read_small(&object.0).await {
                Ok(item) => {
                    read.push(object);
                    items.push(item);
                }
                Err(error) => self.note(object, Err(error))?,
            }
        }
        let answers = read.into_iter().zip(self.client.each(&items).await);
        let noted =
            Vec::from_iter(answers.map(|(object, it)| self.note(object, it.map_err(Into::into))));
        noted.into_iter().collect()
    }

    /// Passes on only an error that the other objects would meet too.
    fn note(&self, (name, size): &Wanted, result: Result<()>) -> Result<()> {
        self.bar.inc(1);
        let mut report = self.report.borrow_mut();
        let Err(error) = result else {
            report.restored.push(name.clone());
            report.bytes += size;
            return Ok(());
        };
        let refusal = error.downcast_ref::<client::Error>();
        if refusal.and_then(client::Error::code) == Some(Code::PreconditionFailed) {
            report.existing += 1;
        } else if refusal.is_some_and(client::Error::concerns_one_object)
            || matches!(error.downcast_ref(), Some(BackupError::Damaged(_)))
        {
            let (name, reason) = (name.clone(), error.to_string());
            report.failed.push(DamagedObject { name, reason });
        } else {
            return Err(error);
        }
        Ok(())
    }
}

fn summary(report: &Report) -> Vec<String> {
    let objects = count(report.restored.len() as u64, "object");
    let (verb, mut lines) = match report.dry_run {
        true => ("Would restore", report.restored.clone()),
        false => ("Restored", Vec::new()),
    };
    lines.push(format!("{verb} {objects} ({}).", size(report.bytes)));
    if report.existing > 0 {
        lines.push(format!(
            "The store has {} of the names already. --overwrite replaces those too.",
            number(report.existing)
        ));
    }
    lines
}
