//! `sync`: sends what has changed in a tree, and with `--delete` removes what is provably gone.

use std::{fs::Metadata, mem, path::Path, time::Instant};

use anyhow::{Context, Result, bail, ensure};
use keyroll_proto::limits::MAX_BATCHED_OBJECT_LEN;
use keyroll_runtime::durable::at;
use serde::Serialize;

use super::{
    put::{default_name, file_name_in, may_be_two_matches, name_to_write, tree, unlike_cp},
    rm::remove_all,
};
use crate::{
    args::SyncTree,
    client::{Client, source::read_small},
    files::{
        bookmark::{UNFINISHED, unfinished_restore_around},
        listing::{Listed, Listing},
        names::tree_prefix,
        own,
        plan::{Goal, Plan, is_gone},
        tally::{Cause, Skipped, Tally},
        walk::{Entry, LOST_AND_FOUND, Root},
    },
    outcome::{Outcome, usage},
    terminal::{
        output::{self, Format},
        units::{count, duration, number, size},
    },
};

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    tally: Tally,
    deleted: u64,
    dry_run: bool,
    /// The names behind the counts, in a dry run only.
    #[serde(skip_serializing_if = "Option::is_none")]
    to_store: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    to_delete: Option<Vec<String>>,
}

pub async fn run(args: SyncTree, format: Format) -> Result<Outcome> {
    let root = &args.path;
    let before = root.metadata().map_err(at("read", root))?;
    let typed = args.name.clone().map_or_else(|| default_name(root), Ok)?;
    if !before.is_dir()
        && Path::new(&typed).is_file()
        && let Some(hint) = both_are_local(root, &typed)
    {
        return Err(usage(format!("nothing was stored: {hint}")));
    }
    let client = Client::for_transfers(&args.transfer)?;
    let started = Instant::now();
    let name = name_to_write(&client, &typed).await?;
    let prefix = tree_prefix(&name);

    let place = match before.is_dir() {
        true => format!("under \"{prefix}\""),
        false => format!("as \"{}\"", file_name_in(name.clone(), root)?),
    };
    let goal = Goal::SendChanges {
        // A single file has nothing below it to delete.
        delete: args.delete && before.is_dir(),
        trust_mtime: args.trust_mtime,
        md5: args.sending.md5,
    };
    let mut plan = if before.is_dir() {
        if args.delete && prefix.is_empty() {
            return Err(usage(
                "with --delete, NAME must name a tree: this would remove all else in the store",
            ));
        }
        root.read_dir().map_err(at("read", root))?;
        if args.delete {
            require_fit_to_mirror(root, &before)?;
        }
        tree::plan(&client, root, &prefix, goal, &args.sending.exclude).await?
    } else {
        plan_file(&client, root, &before, name, goal).await?
    };
    let (not_found, needless) = (
        mem::take(&mut plan.not_found),
        mem::take(&mut plan.needless),
    );
    if !not_found.is_empty() && is_empty(root)? {
        bail!(
            "{} is empty, as a disk that is not mounted would be, so nothing was changed. \
             If the {} under \"{prefix}\" are to go, use `keyroll rm --recursive`",
            root.display(),
            count(not_found.len() as u64, "object"),
        );
    }
    if let Some(hint) = unlike_cp(root, &typed).or_else(|| both_are_local(root, &typed)) {
        // The objects that are not found then most likely belong to another tree.
        if !not_found.is_empty() && !plan.shares_a_file {
            return Err(usage(format!(
                "nothing was changed, since --delete would remove all {} under \"{prefix}\": {hint}",
                count(not_found.len() as u64, "object"),
            )));
        }
        output::warn(hint);
    }

    let (mut tally, to_store) = match args.dry_run {
        true => rehearse(plan),
        false => (
            tree::store(&client, plan, args.sending.md5).await?,
            Vec::new(),
        ),
    };
    let mut doomed = Vec::new();
    if !not_found.is_empty() || !needless.is_empty() {
        doomed = proven_gone(root, &before, &prefix, not_found, &mut tally)?;
        doomed.extend(needless);
        doomed.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        // A file that was not stored may be the new name of one that is gone.
        if tally
            .skipped
            .iter()
            .any(|skipped| skipped.cause == Cause::Failure)
        {
            output::warn(
                "nothing is deleted, since not all of the tree could be read and stored; \
                 --exclude leaves out what is not needed",
            );
            doomed.clear();
        }
    }
    let deleted = match args.dry_run {
        true => doomed.len() as u64,
        false => {
            let removed = remove_all(&client, &doomed).await;
            let removed =
                removed.with_context(|| format!("stored {}", count(tally.objects, "object")))?;
            tally.skipped.extend(removed.skipped);
            removed.objects
        }
    };

    let report = Report {
        tally,
        deleted,
        dry_run: args.dry_run,
        to_store: args.dry_run.then_some(to_store),
        to_delete: (args.dry_run).then(|| doomed.into_iter().map(|object| object.name).collect()),
    };
    format.report(&report, || report.lines(&place, started))?;
    Ok(Outcome::partial_if(!report.tally.skipped.is_empty()))
}

/// Refuses a directory whose lack of a file says nothing about the file's object.
fn require_fit_to_mirror(root: &Path, status: &Metadata) -> Result<()> {
    let own = own::by_place(root, status).map(|reason| (root.to_owned(), reason));
    let unfinished = || Some((unfinished_restore_around(root)?, UNFINISHED));
    match own.or_else(unfinished) {
        Some((path, reason)) => bail!("nothing was changed: {}: {reason}", path.display()),
        None => Ok(()),
    }
}

/// A file system that has just been made counts as empty too.
fn is_empty(root: &Path) -> Result<bool> {
    let mut entries = root.read_dir().map_err(at("read", root))?;
    Ok(entries.all(|entry| entry.is_ok_and(|entry| entry.file_name() == LOST_AND_FOUND)))
}

/// The words for `sync *` with two matches, and for someone who expects a local copy.
fn both_are_local(path: &Path, name: &str) -> Option<String> {
    may_be_two_matches(path, name.as_ref()).then(|| {
        format!(
            "{name} exists here too, but sync takes one path and then a name in the store. \
             If that is meant, give {} by a longer path, such as with ./ before it",
            path.display()
        )
    })
}

async fn plan_file(
    client: &Client,
    path: &Path,
    status: &Metadata,
    name: String,
    goal: Goal,
) -> Result<Plan> {
    let name = file_name_in(name, path)?;
    let stored = client.first_objects(&name, 1).await?;
    let listing = Listing::new(stored.into_iter().map(Into::into).collect());
    let real = path.canonicalize().map_err(at("follow", path))?;
    let found = vec![Entry::new(&real, name, status)];
    Ok(Plan::new(found, &listing, goal))
}

/// What a real run would count, and the names that it would store. Small files are read, since
/// their content can rule them out.
fn rehearse(plan: Plan) -> (Tally, Vec<String>) {
    let (mut tally, mut names) = (
        Tally::starting_with(plan.unchanged, plan.skipped),
        Vec::new(),
    );
    for entry in plan.send {
        let readable = match entry.size <= MAX_BATCHED_OBJECT_LEN as u64 {
            true => read_small(&entry).map(drop),
            false => (entry.open().map(drop)).map_err(|error| entry.skipped(error)),
        };
        names.extend(readable.is_ok().then_some(entry.name));
        tally.add(readable.map(|()| entry.size));
    }
    (tally, names)
}

/// Looks once more for each object that the walk did not find, since the uploads took time, and
/// since the walk leaves out some things that are there.
fn proven_gone(
    root: &Path,
    before: &Metadata,
    prefix: &str,
    mut objects: Vec<Listed>,
    tally: &mut Tally,
) -> Result<Vec<Listed>> {
    objects.retain(|object| {
        let rest = object.name.strip_prefix(prefix).unwrap_or_default();
        is_gone(root, rest).unwrap_or_else(|error| {
            let reason = format_args!("cannot tell whether it is gone: {error}");
            tally.add(Err(Skipped::new(&object.name, reason)));
            false
        })
    });
    ensure!(
        Root::new(root, before).is_in_place(),
        "{} was moved or unmounted while it was read, so nothing was deleted",
        root.display()
    );
    Ok(objects)
}

impl Report {
    fn lines(&self, place: &str, started: Instant) -> Vec<String> {
        let listed = |verb: &str, names: &Option<Vec<String>>| -> Vec<_> {
            let names = names.iter().flatten();
            names.map(|name| format!("would {verb} {name}")).collect()
        };
        let tally = &self.tally;
        let stored = format!("{} ({})", count(tally.objects, "object"), size(tally.bytes));
        let (deleted, rest) = (number(self.deleted), tally.left_out());
        let summary = match self.dry_run {
            true => {
                format!(
                    "Would store {stored} and delete {deleted} {place}{rest}. Nothing was changed."
                )
            }
            false => format!(
                "Stored {stored} and deleted {deleted} {place} in {}{rest}.",
                duration(started.elapsed().as_secs_f64())
            ),
        };
        let (to_store, to_delete) = (
            listed("store", &self.to_store),
            listed("delete", &self.to_delete),
        );
        [to_store, to_delete, vec![summary]].concat()
    }
}
