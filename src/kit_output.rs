//! Where a new recovery kit goes: a new file, a pipe, or standard output.

use std::{
    fs::{self, File},
    io::{self, IsTerminal, Write},
    os::{fd::AsFd, unix::fs::FileTypeExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use keyroll_proto::secret::SecretText;
use keyroll_runtime::durable::{self, at};

use crate::{
    files::places::{check_new_kit, resolve},
    outcome::usage,
    terminal::output::Format,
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
            return Ok(Self::Stdout(stdout));
        }
        if fs::metadata(path).is_ok_and(|it| it.file_type().is_fifo()) {
            let pipe = File::options().write(true).open(path);
            return Ok(Self::Pipe(pipe.map_err(at("open", path))?));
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
