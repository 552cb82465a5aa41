//! `extract`: restores objects from a backup with the kit alone.

use std::{
    fs::File,
    io::{self, Write},
    os::fd::AsFd,
    path::{Path, PathBuf},
    pin::pin,
    time::Instant,
};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use keyroll_host::Place;
use keyroll_owner::{Backup, BackupError};
use keyroll_proto::limits::FAILURE_CEILING;
use serde::Serialize;

use crate::{
    args::{Extract, Restoring},
    backup::{self, Unlocked},
    files::{
        listing::{Listed, Listing, digest},
        places::resolve,
        restore::Restore,
        staged::Staged,
        tally::{Skipped, Tally},
    },
    outcome::{Outcome, usage},
    terminal::{
        output::{self, Format, shell_word, write_error},
        progress,
        units::{count, duration, size},
    },
};

const OBJECTS_AT_ONCE: usize = 8;

#[derive(Serialize)]
struct Report {
    epoch: u64,
    #[serde(flatten)]
    tally: Tally,
    /// Older versions that lay beside newer ones, by the names that they are extracted under.
    set_aside: Vec<String>,
    /// Heads that did not open, so that their objects are not even named.
    damaged_heads: u64,
    /// Data blocks of no object that was found.
    unclaimed_blocks: u64,
    /// Whether the backup may have objects that were not found.
    incomplete: bool,
}

pub async fn run(args: Extract, format: Format) -> Result<Outcome> {
    let (prefix, target) = (args.prefix.unwrap_or_default(), &args.target);
    let to_stdout = target.as_os_str() == "-";
    if to_stdout && prefix.is_empty() {
        return Err(usage("name the object to write to - with --prefix"));
    }
    // A bucket sees which blocks are read after which, and so which have failed to open.
    let (source_in_target, usual_failures) = match &args.backup.from {
        Place::Directory(_) if to_stdout => (None, u32::MAX),
        Place::Directory(source) => (source_within(source, target)?, u32::MAX),
        Place::Bucket(_) => (None, FAILURE_CEILING),
    };
    let allowed_failures = args.backup.allow_failures.unwrap_or(usual_failures);
    let started = Instant::now();
    let Unlocked {
        backup,
        is_in_doubt,
    } = backup::unlock(args.backup).await?;
    let epoch = backup.epoch();
    let backup = backup::read(backup, allowed_failures).await?;
    let unclaimed = backup.unclaimed();
    let incomplete = warn_of_gaps(&backup).await? || is_in_doubt;

    let (mut objects, mut in_the_way) = (Vec::new(), Vec::new());
    backup.each_object(&prefix, |object| match &source_in_target {
        Some(source) if Path::new(&object.name).starts_with(source) => {
            in_the_way.push(Skipped::new(object.name, "its path is inside the backup"));
        }
        _ => objects.push(Listed::from(object)),
    })?;
    ensure!(
        prefix.is_empty() || objects.len() + in_the_way.len() > 0,
        "no object that was found in the backup has a name that starts with \"{prefix}\""
    );
    let listing = Listing::new(objects);
    if to_stdout {
        pour(&backup, &listing, &prefix).await?;
        // A lost head may have had a newer version.
        return Ok(Outcome::partial_if(incomplete));
    }

    let is_wanted = |name: &&String| listing.find(name).is_some();
    let set_aside: Vec<_> = backup
        .set_aside()
        .iter()
        .filter(is_wanted)
        .cloned()
        .collect();
    for name in &set_aside {
        output::warn(format_args!("an older version is extracted as {name}"));
    }
    let restored = restore(&backup, listing, target, &args.restoring).await;
    backup::warn_of_failures(&backup);
    let mut tally = restored?;
    in_the_way.into_iter().for_each(|it| tally.add(Err(it)));
    let report = Report {
        epoch,
        tally,
        set_aside,
        damaged_heads: unclaimed.heads,
        unclaimed_blocks: unclaimed.data_blocks,
        incomplete,
    };
    format.report(&report, || {
        let doubt = if report.incomplete {
            "; more may be missing"
        } else {
            ""
        };
        [format!(
            "Extracted {} ({}) to {} in {}{}{doubt}.",
            count(report.tally.objects, "object"),
            size(report.tally.bytes),
            shell_word(target),
            duration(started.elapsed().as_secs_f64()),
            report.tally.left_out(),
        )]
    })?;
    let has_all = report.tally.skipped.is_empty() && !report.incomplete;
    Ok(Outcome::partial_if(
        !has_all || !report.set_aside.is_empty(),
    ))
}

/// Refuses a target inside the source. If it is the other way round, returns the path between them.
fn source_within(source: &Path, target: &Path) -> Result<Option<PathBuf>> {
    // Whoever opens a source that is not there says so.
    let Ok(source) = source.canonicalize() else {
        return Ok(None);
    };
    let resolved = resolve(target).context("cannot use the target")?;
    // Each directory on the way is made too.
    let is_inside = |dir: &Path| resolve(dir).is_ok_and(|dir| dir.starts_with(&source));
    let mut made = target.ancestors().skip(1).take_while(|dir| !dir.is_dir());
    ensure!(
        !resolved.starts_with(&source) && !made.any(is_inside),
        "{} lies inside the backup, which is never written to: name another target",
        shell_word(target)
    );
    Ok(source.strip_prefix(resolved).ok().map(Path::to_owned))
}

/// Returns whether the backup may have objects that were not found, and says why.
pub async fn warn_of_gaps(backup: &Backup) -> Result<bool> {
    let (unclaimed, has_changed) = (backup.unclaimed(), backup.has_changed().await?);
    if unclaimed.heads > 0 {
        output::warn(format_args!(
            "{} in the backup did not open. Heads hold the names, so some objects are missing and \
             cannot be named: try another backup too",
            count(unclaimed.heads, "head")
        ));
    }
    if unclaimed.data_blocks > 0 {
        output::warn(format_args!(
            "no object claims {} of the backup. An upload had not finished when it was made, or \
             a head is lost and its object is missing",
            count(unclaimed.data_blocks, "block")
        ));
    }
    if has_changed {
        output::warn(
            "the store has changed while it was read, so objects may be missing: stop its owner, \
             and run this again",
        );
    }
    Ok(has_changed || unclaimed.heads + unclaimed.data_blocks > 0)
}

async fn pour(backup: &Backup, listing: &Listing, name: &str) -> Result<()> {
    ensure!(
        listing.find(name).is_some(),
        "- takes one object, and none in the backup is named just \"{name}\""
    );
    let mut stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let about = || format!("cannot extract \"{name}\"");
    let mut chunks = pin!(backup.read(name).await.with_context(about)?);
    while let Some(chunk) = chunks.try_next().await.with_context(about)? {
        let written = stdout.write_all(&chunk);
        written.map_err(|error| write_error(error, "standard output"))?;
    }
    Ok(())
}

async fn restore(
    backup: &Backup,
    listing: Listing,
    target: &Path,
    how: &Restoring,
) -> Result<Tally> {
    // An older backup may have other bytes under a name, with the same size and time.
    let label = format!("backup {}", digest(listing.objects()));
    let restore = Restore::open(target, "", &label, &listing)?;
    restore.configure(how.same_permissions, how.no_same_owner);
    let mut needed = restore.plan(listing)?;
    needed.sort_by_cached_key(|object| backup.place_of(&object.name));
    let total = (needed.iter()).fold(0u64, |sum, object| sum.saturating_add(object.size));
    let bar = progress::bytes("Extracting", Some(total));
    let objects = stream::iter(&needed).map(Ok);
    let work = objects.try_for_each_concurrent(OBJECTS_AT_ONCE, async |object| {
        let written = write(backup, &restore, object, &bar).await;
        // Objects from one pack never wait, and files are published only while this does.
        tokio::task::yield_now().await;
        let concerns_all = |error: &BackupError| !matches!(error, BackupError::Damaged(_));
        match written {
            Err(error) if error.downcast_ref().is_some_and(concerns_all) => Err(error),
            written => restore.add(object, written),
        }
    });
    restore.run(work).await
}

async fn write(
    backup: &Backup,
    restore: &Restore,
    object: &Listed,
    bar: &ProgressBar,
) -> Result<Staged> {
    let mut chunks = pin!(backup.read(&object.name).await?);
    let mut file = restore.create(object, object.attributes)?;
    while let Some(chunk) = chunks.try_next().await? {
        bar.inc(chunk.len() as u64);
        file.write(chunk)?;
    }
    Ok(file.finish()?)
}
