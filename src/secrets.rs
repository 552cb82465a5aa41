//! Where passphrases, kits and API tokens come from: never from a command line.

use std::{
    env,
    ffi::OsStr,
    io::{self, IsTerminal},
    path::Path,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, bail, ensure};
use keyroll_owner::{Kit, Passphrase};
use keyroll_proto::secret::SecretText;
use keyroll_runtime::{
    process,
    text::{read_typed, read_typed_file},
};

use crate::{
    args::{PassphraseFile, variable},
    outcome::usage,
    terminal::output,
};

const MAX_SECRET_FILE_LEN: usize = 16 << 10;
const PASSPHRASE_HINT: &str = "set KEYROLL_PASSPHRASE_FILE to a file that holds it, \
                               or KEYROLL_PASSPHRASE_COMMAND to a command that prints it";

/// Comes before a secret enters the process.
pub fn forbid_core_dumps() -> Result<()> {
    process::forbid_core_dumps().context("cannot turn off core dumps")
}

/// Where a passphrase is to be had without asking.
enum Source<'a> {
    File(&'a Path),
    Command(&'a OsStr),
}

impl<'a> Source<'a> {
    /// A flag beats a variable, and then a command beats a file.
    fn of(args: &'a PassphraseFile) -> Result<Option<Self>> {
        let file = args.passphrase_file.as_deref();
        let command = args.passphrase_command.as_deref().filter(|c| !c.is_empty());
        let is_flag = |value: &OsStr, name| variable(name).as_deref() != Some(value);
        match (file, command) {
            (Some(file), Some(command)) if is_flag(file.as_ref(), "KEYROLL_PASSPHRASE_FILE") => {
                match is_flag(command, "KEYROLL_PASSPHRASE_COMMAND") {
                    true => Err(usage(
                        "give --passphrase-file or --passphrase-command, not both",
                    )),
                    false => Ok(Some(Self::File(file))),
                }
            }
            _ => Ok(command.map(Self::Command).or(file.map(Self::File))),
        }
    }

    fn read(self) -> Result<SecretText> {
        forbid_core_dumps()?;
        // A command is never quoted, since it may hold a credential.
        let (text, place) = match self {
            Self::File(path) => (read(path).map_err(Into::into), format!("{path:?}")),
            Self::Command(command) => (output_of(command), "the command's output".into()),
        };
        let text = text.context("no passphrase")?;
        normalized(&text).with_context(|| format!("cannot use {place}"))?;
        if text.expose().contains('\n') {
            warn(format_args!(
                "{place} has a second line, and every line counts as part of the passphrase; \
                 if only the first is meant, remove the others"
            ));
        } else if text.expose().trim().len() != text.expose().len() {
            warn(format_args!(
                "the passphrase in {place} starts or ends with a space, which counts"
            ));
        }
        Ok(text)
    }
}

/// The passphrase of an existing owner.
pub fn current_passphrase(args: &PassphraseFile) -> Result<SecretText> {
    match Source::of(args)? {
        Some(source) => source.read(),
        None => prompt("Passphrase: ", PASSPHRASE_HINT),
    }
}

/// The passphrase of an owner that is being made.
pub fn first_passphrase(args: &PassphraseFile) -> Result<SecretText> {
    chosen(Source::of(args)?, PASSPHRASE_HINT)
}

/// The passphrase that replaces the current one.
pub fn next_passphrase(file: Option<&Path>, command: Option<&OsStr>) -> Result<SecretText> {
    let source = command.map(Source::Command).or(file.map(Source::File));
    chosen(
        source,
        "pass --new-passphrase-file or --new-passphrase-command",
    )
}

pub fn normalized(text: &SecretText) -> Result<Passphrase> {
    Ok(Passphrase::new(text.expose())?)
}

pub fn read_kit(path: &Path) -> Result<Kit> {
    forbid_core_dumps()?;
    let is_stdin = path == Path::new("-");
    Ok(Kit::read(if is_stdin {
        Path::new("/dev/stdin")
    } else {
        path
    })?)
}

pub fn api_token() -> Result<SecretText> {
    forbid_core_dumps()?;
    let text = match (env::var("KEYROLL_TOKEN"), variable("KEYROLL_TOKEN_FILE")) {
        (Ok(token), _) if !token.is_empty() => SecretText::new(token),
        (_, Some(path)) => read(Path::new(&path)).context("cannot read the API token")?,
        _ => bail!(
            "an owner at a URL needs an API token: set KEYROLL_TOKEN or KEYROLL_TOKEN_FILE \
             (`keyroll token create` on the owner's machine makes one)"
        ),
    };
    let token = text.expose().trim_start_matches('\u{feff}').trim();
    ensure!(!token.is_empty(), "the API token is empty");
    ensure!(
        token.bytes().all(|byte| byte.is_ascii_graphic()),
        "the API token is not one word of ASCII: give just what `keyroll token create` printed"
    );
    Ok(SecretText::new(token.to_owned()))
}

fn chosen(source: Option<Source>, hint: &str) -> Result<SecretText> {
    if let Some(source) = source {
        return source.read();
    }
    let first = prompt("New passphrase: ", hint)?;
    let second = prompt("The same again: ", hint)?;
    ensure!(
        first.expose() == second.expose(),
        "the two passphrases differ; nothing was changed"
    );
    Ok(first)
}

/// Runs a shell command, which can ask its own questions on the terminal.
fn output_of(command: &OsStr) -> Result<SecretText> {
    let stdin = match io::stdin().is_terminal() {
        true => Stdio::inherit(),
        false => Stdio::null(),
    };
    let mut shell = Command::new("/bin/sh");
    shell.arg("-c").arg(command).stdin(stdin);
    let started = shell.stdout(Stdio::piped()).spawn();
    let mut child = started.context("cannot run the passphrase command with /bin/sh")?;
    let output = child.stdout.take().context("the command has no output")?;
    let text = read_typed(output, MAX_SECRET_FILE_LEN);
    if text.is_err() {
        // It may still be printing. If it has ended, there is nothing to stop.
        let _ = child.kill();
    }
    let status = child.wait()?;
    let mut text = text.context("cannot read the passphrase command's output")?;
    ensure!(status.success(), "the passphrase command failed ({status})");
    Ok(SecretText::new(std::mem::take(&mut *text)))
}

/// A daemon's standard error is its log, which may be JSON.
fn warn(warning: impl std::fmt::Display) {
    match tracing::enabled!(tracing::Level::ERROR) {
        true => tracing::warn!("{warning}"),
        false => output::warn(warning),
    }
}

fn read(path: &Path) -> io::Result<SecretText> {
    let mut text = read_typed_file(path, MAX_SECRET_FILE_LEN)?;
    Ok(SecretText::new(std::mem::take(&mut *text)))
}

fn prompt(label: &str, hint: &str) -> Result<SecretText> {
    forbid_core_dumps()?;
    ensure!(
        io::stdin().is_terminal(),
        "there is no terminal to ask for the passphrase: {hint}"
    );
    let text = rpassword::prompt_password(label)
        .map(SecretText::new)
        .with_context(|| format!("cannot ask for the passphrase ({hint})"))?;
    normalized(&text)?;
    Ok(text)
}
