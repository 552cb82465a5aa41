//! Where a new recovery kit goes: a new file, a pipe, or standard output.

use std::{
    env,
    fs::{self, File, Permissions},
    io::{self, IsTerminal, Write},
    os::{
        fd::AsFd,
        unix::fs::{FileTypeExt, MetadataExt, PermissionsExt},
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use keyroll_proto::secret::SecretText;
use keyroll_runtime::durable::{self, at};

use crate::{
    files::places::{check_new_kit, resolve},
    outcome::usage,
    terminal::output::{self, Format},
};

pub enum KitOutput {
    File(PathBuf),
    Pipe(File),
    Stdout(File),
}

impl KitOutput {
    /// Refuses a place where the kit would be lost, or lie with the store. It waits for the reader
    /// of a named pipe.
    pub fn open(path: &Path, store_dirs: &[&Path], format: Format) -> Result<Self> {
        if path == Path::new("-") || path == Path::new("/dev/stdout") {
            if format == Format::Json {
                return Err(usage(
                    "the kit and --json cannot share standard output: leave one out",
                ));
            }
            let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
            ensure!(
                stdout.is_terminal() || !stdout.metadata()?.file_type().is_char_device(),
                "standard output goes to a device such as /dev/null, where the recovery kit would \
                 be lost: send it to a file or a program"
            );
            if stdout.metadata()?.is_file() {
                guard_redirected(&stdout, store_dirs)?;
            }
            return Ok(Self::Stdout(stdout));
        }
        if fs::metadata(path).is_ok_and(|it| it.file_type().is_fifo()) {
            let pipe = File::options().write(true).open(path);
            let pipe = pipe.map_err(at("open", path))?;
            ensure!(
                is_ours(pipe.metadata()?.uid()),
                "{} is another user's pipe, who would get the recovery kit: name a new file",
                path.display()
            );
            return Ok(Self::Pipe(pipe));
        }
        check_new_kit(path, store_dirs)?;
        Ok(Self::File(resolve(path)?))
    }

    pub fn file(&self) -> Option<&Path> {
        match self {
            Self::File(path) => Some(path),
            Self::Pipe(_) | Self::Stdout(_) => None,
        }
    }

    pub fn is_stdout(&self) -> bool {
        matches!(self, Self::Stdout(_))
    }

    /// A kit in a file is durable when this returns. Only `kit check` shows what became of another.
    pub fn write(self, kit: &SecretText) -> Result<()> {
        let bytes = kit.expose().as_bytes();
        match self {
            Self::File(path) => Ok(durable::create_new(&path, bytes)?),
            Self::Pipe(mut stream) | Self::Stdout(mut stream) => {
                let mut write = || {
                    stream.write_all(bytes)?;
                    match stream.metadata()?.is_file() {
                        true => stream.sync_all(),
                        false => Ok(()),
                    }
                };
                write().context("cannot write the recovery kit, so nothing was changed")
            }
        }
    }
}

/// Gives a file that the shell has opened the safeguards of one that is named.
fn guard_redirected(file: &File, store_dirs: &[&Path]) -> Result<()> {
    if let Ok(path) = fs::canonicalize("/dev/stdout") {
        for dir in store_dirs {
            ensure!(
                !path.starts_with(resolve(dir)?),
                "standard output goes into {}, where the recovery kit would be lost or stolen with \
                 the store: send it elsewhere",
                dir.display()
            );
        }
    }
    if file.set_permissions(Permissions::from_mode(0o600)).is_err() {
        output::warn("other users may be able to read the file that the recovery kit goes to");
    }
    Ok(())
}

/// Under `sudo`, a pipe belongs to the user whose shell has made it.
fn is_ours(user: u32) -> bool {
    let under_sudo = env::var("SUDO_UID").ok().and_then(|id| id.parse().ok());
    [
        Some(0),
        Some(rustix::process::geteuid().as_raw()),
        under_sudo,
    ]
    .contains(&Some(user))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_pipe_or_roots_gets_the_kit() {
        assert!(is_ours(0) && is_ours(rustix::process::geteuid().as_raw()));
        assert!(!is_ours(u32::MAX - 7));
    }
}
