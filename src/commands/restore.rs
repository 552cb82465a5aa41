//! `restore`: brings objects from a backup into the running store, with all that describes them.

use std::{cell::RefCell, io};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::TryStreamExt;
use indicatif::ProgressBar;
use keyroll_owner::Backup;
use keyroll_proto::{
    limits::FAILURE_CEILING, owner_api::DamagedObject, problem::Code, restore::RestoreHead,
};
use serde::Serialize;

use super::extract::warn_of_gaps;
use crate::{
    args::Restore,
    backup,
    client::{self, Client, SmallRestore},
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
        let restorer = Restorer {
            client: &client,
            backup: &backup,
            overwrite: args.overwrite,
            bar: progress::items("Restoring", wanted.len() as u64),
            report: RefCell::new(report),
        };
        let sent = restorer.send(wanted).await;
        report = sent.inspect_err(|_| backup::warn_of_failures(&backup))?;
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

struct Restorer<'a> {
    client: &'a Client,
    backup: &'a Backup,
    overwrite: bool,
    bar: ProgressBar,
    report: RefCell<Report>,
}

impl Restorer<'_> {
    async fn send(self, mut wanted: Vec<Wanted>) -> Result<Report> {
        wanted.sort_by_cached_key(|(name, _)| self.backup.place_of(name));
        let work = backup::send(&self, self.backup, self.client, wanted);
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
}

impl backup::Sender for Restorer<'_> {
    type Object = Wanted;
    type Small = SmallRestore;

    fn source((name, size): &Wanted) -> (&str, u64) {
        (name, *size)
    }

    async fn small(&self, (name, _): &Wanted, content: Bytes) -> Result<SmallRestore> {
        let head = self.head(name).await?;
        Ok(SmallRestore { head, content })
    }

    async fn send_alone(&self, (name, _): &Wanted) -> Result<()> {
        let content = self.backup.read(name).await?.map_err(io::Error::other);
        let head = self.head(name).await?;
        Ok(self.client.restore(&head, content).await?)
    }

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
        } else if backup::concerns_one_object(&error) {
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
