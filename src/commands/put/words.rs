//! Reads the words of a `put` as what to store and under which name, and catches slips in them.

use std::{
    ffi::OsString,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
};

use anyhow::Result;
use keyroll_runtime::durable::at;

use crate::{
    args::Put,
    files::names::escape,
    outcome::usage,
    terminal::output::{self, shell_word},
};

pub enum Source {
    Stdin,
    /// A program and its arguments.
    Command(Vec<OsString>),
    Path(PathBuf),
    /// Two or more, which go into the tree that the name stands for.
    Paths(Vec<PathBuf>),
}

pub struct Operands {
    pub source: Source,
    pub name: String,
}

impl Operands {
    pub fn parse(args: &Put) -> Result<Self> {
        if args.from_command {
            return match &args.words[..] {
                [name, command @ ..] if !command.is_empty() => Ok(Self {
                    source: Source::Command(command.to_vec()),
                    name: escape(name),
                }),
                _ => Err(usage(
                    "a name and a command are needed: keyroll put --from-command NAME -- COMMAND",
                )),
            };
        }
        let (paths, name) = match (&args.words[..], &args.name) {
            (paths, Some(name)) => (paths, Some(name.clone())),
            ([path, name], None) => {
                check_for_two_matches(path.as_ref(), name.as_ref())?;
                (&args.words[..1], Some(escape(name)))
            }
            ([paths @ .., name], None) if !paths.is_empty() => (paths, Some(escape(name))),
            (paths, None) => (paths, None),
        };
        let (source, name) = match (paths, name) {
            ([path], Some(name)) if path == "-" => (Source::Stdin, name),
            ([path], None) if path == "-" => {
                return Err(usage("standard input needs a name: keyroll put - NAME"));
            }
            ([path], name) => {
                let path = Path::new(path);
                path.metadata().map_err(at("read", path))?;
                let name = name.map_or_else(|| default_name(path), Ok)?;
                (Source::Path(path.into()), name)
            }
            (paths, Some(name)) if name.ends_with('/') || name.ends_with("/.") || name == "." => {
                (Source::Paths(paths.iter().map(Into::into).collect()), name)
            }
            _ => {
                return Err(usage(
                    "several paths need a tree to go into, which ends in a slash: \
                     keyroll put PATH... NAME/",
                ));
            }
        };
        Ok(Self { source, name })
    }
}

/// Whether a path and a name may well be two paths that a shell's pattern has matched.
pub fn may_be_two_matches(path: &Path, name: &Path) -> bool {
    let (Ok(first), Ok(second)) = (path.metadata(), name.metadata()) else {
        return false;
    };
    let depth = |path: &Path| path.components().count();
    let into_tree =
        second.is_dir() && name.as_os_str().as_bytes().ends_with(b"/") && !first.is_dir();
    (first.dev(), first.ino()) != (second.dev(), second.ino())
        && depth(path) == depth(name)
        && path.file_name().is_some()
        && name.file_name().is_some()
        && !into_tree
}

/// A shell turns `put *.txt` into `put a.txt b.txt`, which would store one file as the other.
fn check_for_two_matches(path: &Path, name: &Path) -> Result<()> {
    if !may_be_two_matches(path, name) {
        return Ok(());
    }
    let is_certain = !path.is_dir()
        && !name.is_dir()
        && path
            .extension()
            .is_some_and(|one| name.extension() == Some(one));
    let (path, name) = (shell_word(path), shell_word(name));
    let both = format!("To store both, add a tree to go into: keyroll put {path} {name} NAME/");
    if is_certain {
        return Err(usage(format!(
            "{path} and {name} are both files here, so nothing was stored. {both}. \
             To store the first under the second's name: keyroll put {path} --as {name}"
        )));
    }
    output::warn(format_args!(
        "{name} exists here too, but is taken as the name for {path}. {both}"
    ));
    Ok(())
}

/// The last part of a path, which may be `.`.
pub fn default_name(path: &Path) -> Result<String> {
    let real = || Some(path.canonicalize().ok()?.file_name()?.to_owned());
    let name = path.file_name().map(Into::into).or_else(real);
    name.map(|name| escape(&name)).ok_or_else(|| {
        let path = path.display();
        usage(format!(
            "{path} has no last part to name it by: give a NAME"
        ))
    })
}

/// The name for the file at `path`. As with `cp`, a name that stands for a tree gets the file's.
pub fn file_name_in(name: String, path: &Path) -> Result<String> {
    match name.is_empty() || name.ends_with('/') {
        true => Ok(name + &default_name(path)?),
        false => Ok(name),
    }
}

/// `cp -r photos backup/` and rsync make `backup/photos`, but here a directory's contents go right
/// below the name. Returns the words that say so, if the path and the name are typed in that way.
pub fn unlike_cp(path: &Path, name: &str) -> Option<String> {
    let last = path.file_name()?.to_str()?;
    let ends_in_last = path.as_os_str().as_bytes().ends_with(last.as_bytes());
    let tree = name.strip_suffix("/.").or(name.strip_suffix('/'))?;
    let is_named_again = tree.rsplit('/').next() == Some(last);
    (path.is_dir() && ends_in_last && !is_named_again).then(|| {
        let path = shell_word(path);
        format!(
            "the contents of {path} go right below \"{tree}/\", unlike with cp or rsync. \
             To keep the directory's name, give the name \"{tree}/{last}\"; \
             if the contents are meant, give the path {path}/"
        )
    })
}
