//! `get`: reads one object into a file or a stream, or hands a tree to [`tree`].

mod tree;

use std::{
    fs::File,
    io::{self, IsTerminal, Write},
    os::{fd::AsFd, unix::fs::MetadataExt},
    path::{Path, PathBuf},
    time::Instant,
};

use anyhow::{Context, Result, bail};
use indicatif::ProgressBar;
use keyroll_proto::problem::Code;
use keyroll_runtime::durable::at;

use crate::{
    args::{Get, Restoring},
    client::{Client, Download},
    files::{
        leftovers::Scope,
        listing::Listing,
        names::last_part,
        staged::{PartialFile, Staged},
        tally::Tally,
        target::{Syncing, Target},
    },
    outcome::{Outcome, until_interrupted, usage},
    terminal::{
        output::{self, Format, shell_word, write_error},
        progress,
    },
};

pub async fn run(args: Get, format: Format) -> Result<Outcome> {
    let client = Client::for_transfers(&args.transfer)?;
    let (name, path) = (&client.resolve(&args.name).await?, args.path.as_deref());
    let started = Instant::now();
    if path.is_some_and(|path| path.as_os_str() == "-" || path == Path::new("/dev/stdout")) {
        let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        pour(open(&client, name).await?, stdout, "standard output").await?;
        return Ok(Outcome::Done);
    }

    let (tally, path) = if let Some(listing) = tree_listing(&client, name).await? {
        let path = path.map_or_else(|| default_path(name), |path| Ok(path.into()))?;
        let tally = tree::restore(&client, name, listing, &path, &args.restoring).await?;
        (tally, path)
    } else {
        let download = open(&client, name).await?;
        let tally = Tally::of_one(download.size());
        (
            tally,
            restore_one(download, name, path, &args.restoring).await?,
        )
    };
    let place = format_args!("to {}", shell_word(&path));
    tally.report(format, "Restored", place, started)
}

/// `NAME/` is a tree, unless all that it matches is an object of just that name with content.
async fn tree_listing(client: &Client, name: &str) -> Result<Option<Listing>> {
    if !name.is_empty() && !name.ends_with('/') {
        return Ok(None);
    }
    let listing = client.listing(name).await?;
    match listing.objects() {
        [] => bail!("no object's name starts with \"{name}\"; `keyroll ls` lists the names"),
        [only] if only.name == name && only.size > 0 => Ok(None),
        _ => Ok(Some(listing)),
    }
}

async fn open<'a>(client: &'a Client, name: &'a str) -> Result<Download<'a>> {
    match client.get(name).await {
        Err(error) if error.code() == Some(Code::NotFound) && client.is_tree(name).await => {
            bail!("no object is named \"{name}\", but a tree is: restore it as \"{name}/\"")
        }
        result => Ok(result?),
    }
}

fn default_path(name: &str) -> Result<PathBuf> {
    last_part(name).map_err(|_| {
        usage(format!(
            "\"{name}\" does not end in a file name: give a PATH"
        ))
    })
}

/// Returns the path that it wrote.
async fn restore_one(
    download: Download<'_>,
    name: &str,
    path: Option<&Path>,
    how: &Restoring,
) -> Result<PathBuf> {
    let mut attributes = download.attributes();
    // Root often fetches one file for its own use, and its writer must not choose who owns that.
    attributes
        .owner
        .take_if(|_| !how.same_permissions || how.no_same_owner);
    let path = match path {
        None => default_path(name)?,
        Some(dir) if dir.is_dir() => dir.join(default_path(name)?),
        Some(dir) if dir.to_string_lossy().ends_with('/') => {
            bail!("there is no directory {}", dir.display())
        }
        Some(path) if is_stream(path) => {
            let stream = File::options().append(true).open(path);
            pour(download, stream.map_err(at("open", path))?, path.display()).await?;
            return Ok(path.to_owned());
        }
        // As with cp, a link that the user names stays, and the file behind it is replaced.
        Some(link) if link.is_symlink() && link.exists() && !attributes.is_link => {
            link.canonicalize().map_err(at("follow", link))?
        }
        Some(path) => path.to_owned(),
    };

    let file_name = path.file_name().context("PATH must end in a file name")?;
    let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty());
    let dir = dir.unwrap_or(Path::new("."));
    if let Ok(replaced) = path.symlink_metadata()
        && replaced.is_file()
    {
        attributes.mode.get_or_insert(replaced.mode() & 0o777);
    }

    let bar = progress::bytes("Restoring", Some(download.size()));
    until_interrupted(async {
        let target = Target::open(dir, Scope::File, Syncing::EachFile);
        let target = target.map_err(at("open the directory", dir))?;
        target.ignores_umask.set(how.same_permissions);
        let restore = async {
            let file = PartialFile::create(&target, file_name.as_ref(), attributes)?;
            anyhow::Ok(write_all(download, file, &bar).await?.publish()?)
        };
        let published = restore.await;
        published.with_context(|| format!("cannot restore {}", path.display()))
    })
    .await?;
    if attributes.is_link {
        output::warn(format_args!(
            "{} is now a symbolic link, and a later `get` to this path writes to where it leads",
            shell_word(&path)
        ));
    }
    Ok(path)
}

/// Whether a path is to be written into, since a rename would destroy what it is.
fn is_stream(path: &Path) -> bool {
    let descriptors = ["/dev/stderr", "/dev/fd", "/proc/self/fd"];
    descriptors.iter().any(|dir| path.starts_with(dir))
        || path.metadata().is_ok_and(|metadata| !metadata.is_file())
}

async fn pour(
    mut download: Download<'_>,
    mut stream: File,
    label: impl std::fmt::Display,
) -> Result<()> {
    let bar = match stream.is_terminal() {
        true => ProgressBar::hidden(),
        false => progress::bytes("Reading", Some(download.size())),
    };
    while let Some(chunk) = download.chunk().await? {
        let written = stream.write_all(&chunk);
        written.map_err(|error| write_error(error, &label))?;
        bar.inc(chunk.len() as u64);
    }
    Ok(())
}

async fn write_all(
    mut download: Download<'_>,
    mut file: PartialFile,
    bar: &ProgressBar,
) -> Result<Staged> {
    while let Some(chunk) = download.chunk().await? {
        bar.inc(chunk.len() as u64);
        file.write(chunk)?;
    }
    Ok(file.finish()?)
}
