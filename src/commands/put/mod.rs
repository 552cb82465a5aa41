//! `put`: stores files, standard input, a command's output, or trees.

pub mod tree;
mod words;

use std::{
    path::{Path, PathBuf},
    time::Instant,
};

use anyhow::{Context, Result, ensure};
use keyroll_runtime::durable::at;

use self::words::{Operands, Source};
pub use self::words::{default_name, file_name_in, may_be_two_matches, unlike_cp};
use crate::{
    args::{Put, Sending},
    client::{Client, source::Upload},
    files::{
        exclude::{Exclude, Filter},
        listing::Listing,
        names::tree_prefix,
        own,
        plan::{Goal, Plan},
        tally::Tally,
        walk::Entry,
    },
    outcome::{Outcome, usage},
    terminal::{
        output::{self, Format},
        progress,
    },
};

pub async fn run(args: Put, format: Format) -> Result<Outcome> {
    let Operands { source, name } = Operands::parse(&args)?;
    let client = Client::for_transfers(&args.transfer)?;
    let started = Instant::now();
    if let Source::Path(path) = &source
        && let Some(hint) = unlike_cp(path, &name)
    {
        output::warn(hint);
    }
    let name = name_to_write(&client, &name).await?;

    let Sending { exclude, md5 } = &args.sending;
    let plan = match &source {
        Source::Path(path) if path.is_dir() => {
            tree::plan(&client, path, &tree_prefix(&name), Goal::SendAll, exclude).await?
        }
        Source::Paths(paths) => plan_several(&client, paths, &tree_prefix(&name), exclude).await?,
        _ => {
            let (name, size) = store_one(&client, &source, name, *md5).await?;
            let place = format_args!("as \"{name}\"");
            return Tally::of_one(size).report(format, "Stored", place, started);
        }
    };
    let tally = tree::store(&client, plan, *md5).await?;
    let place = format_args!("under \"{}\"", tree_prefix(&name));
    tally.report(format, "Stored", place, started)
}

/// The name that a typed one means. A new name must be one that a tree's `get` can restore.
pub async fn name_to_write(client: &Client, typed: &str) -> Result<String> {
    let name = client.resolve(typed).await?;
    if name.split('/').any(|part| part == "..") && !client.has(&name).await? {
        return Err(usage(format!(
            "\"{typed}\" has a part `..`, but names in the store are not paths: spell out the name"
        )));
    }
    Ok(name)
}

/// Returns the name and the size of the object.
async fn store_one(
    client: &Client,
    source: &Source,
    mut name: String,
    md5: bool,
) -> Result<(String, u64)> {
    let mut size = None;
    if let Source::Path(path) = source {
        name = file_name_in(name, path)?;
        size = path
            .metadata()
            .ok()
            .filter(|m| m.is_file())
            .map(|m| m.len());
    }
    if name.is_empty() {
        return Err(usage("NAME is empty"));
    }
    let bar = progress::bytes("Storing", size);
    let store = async {
        let upload = match source {
            Source::Path(path) => Upload::of_path(path, &bar)?,
            Source::Command(words) => Upload::of_command(words, &bar)?,
            _ => Upload::of_stdin(&bar)?,
        }
        .with_md5(md5);
        anyhow::Ok(client.put(&name, upload.headers, upload.content).await?)
    };
    let stored = store.await;
    let stored = stored.with_context(|| format!("cannot store \"{name}\""))?;
    drop(bar);
    match source {
        Source::Stdin if stored.size == 0 => output::warn(
            "standard input was empty, and so is the object now. If a command feeds it, use \
             `put --from-command`, which keeps the old object when the command fails",
        ),
        Source::Path(path) => {
            if let Some(reason) = own::of_file(path) {
                let path = path.display();
                output::warn(format_args!(
                    "any token that can read \"{name}\" can now fetch {path}: {reason}"
                ));
            }
        }
        _ => {}
    }
    if name.ends_with('/') {
        output::warn("the name ends in a slash, and is kept so; no file name was added to it");
    } else if client.is_tree(&name).await {
        output::warn(format_args!(
            "there is also a tree \"{name}/\"; to store into it, end NAME with a slash"
        ));
    }
    Ok((name, stored.size))
}

/// Like `cp` into a directory: each path keeps its last part, and a link that is named is followed.
async fn plan_several(
    client: &Client,
    paths: &[PathBuf],
    prefix: &str,
    excludes: &[Exclude],
) -> Result<Plan> {
    let mut named: Vec<(String, &Path)> = Vec::new();
    let filter = Filter::new(excludes, Path::new("."));
    for path in paths {
        let last = default_name(path)?;
        let slash = if path.is_dir() { "/" } else { "" };
        if !filter.excludes(&format!("{last}{slash}")) {
            named.push((format!("{prefix}{last}"), path));
        }
    }
    named.sort();
    for pair in named.windows(2) {
        let ((name, first), (other, second)) = (&pair[0], &pair[1]);
        ensure!(
            name != other,
            "{} and {} would both be stored as \"{name}\"; nothing was stored",
            first.display(),
            second.display()
        );
    }

    let (mut trees, mut files) = (Vec::new(), Vec::new());
    for (name, path) in named {
        let metadata = path.metadata().map_err(at("read", path))?;
        if metadata.is_dir() {
            trees.push(
                tree::plan(client, path, &tree_prefix(&name), Goal::SendAll, excludes).await?,
            );
        } else if path.is_symlink() {
            let real = path.canonicalize().map_err(at("follow", path))?;
            files.push(Entry::new(&real, name, &metadata));
        } else {
            files.push(Entry::new(path, name, &metadata));
        }
    }
    let mut all = Plan::new(files, &Listing::new(Vec::new()), Goal::SendAll);
    for tree in trees {
        all.send.extend(tree.send);
        all.skipped.extend(tree.skipped);
    }
    Ok(all)
}
