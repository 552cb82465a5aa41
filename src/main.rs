//! The `keyroll` binary: runs one command and turns its outcome into an exit code.

mod args;
mod backup;
mod client;
mod commands;
mod files;
mod kit_output;
mod outcome;
mod secrets;
mod terminal;

use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use keyroll_proto::limits::SHUTDOWN_GRACE;
use tokio::runtime::Builder;

use crate::{
    args::{Cli, Command, HostCommand, OwnerCommand},
    outcome::{Exit, Outcome, describe},
    terminal::output,
};

/// glibc's allocator fragments under blocks of a megabyte, and is slow on the databases' small ones.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    exit_code(run(Cli::parse()))
}

fn exit_code(result: Result<Outcome>) -> ExitCode {
    ExitCode::from(match result {
        Ok(Outcome::Done) => 0,
        Ok(Outcome::Failed) => 1,
        Ok(Outcome::Partial) => 3,
        Err(error) => {
            // 130 and 141 are what a shell reports for SIGINT and SIGPIPE.
            let code = match error.downcast_ref() {
                None => 1,
                Some(Exit::Usage(_)) => 2,
                Some(Exit::Interrupted) => 130,
                Some(Exit::ClosedPipe) => return ExitCode::from(141),
            };
            output::note(format_args!("error: {}", describe(&error)));
            code
        }
    })
}

fn run(cli: Cli) -> Result<Outcome> {
    match cli.command {
        // The daemons set up a log of their own.
        Command::Host(HostCommand::Serve(_)) | Command::Owner(OwnerCommand::Serve(_)) => {}
        _ => terminal::warnings::show(),
    }
    let mut builder = match cli.command {
        // A transfer only passes bytes on, and would spend more on waking threads than they save.
        Command::Put(_) | Command::Sync(_) | Command::Get(_) => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    let runtime = builder.enable_all().build();
    let runtime = runtime.context("cannot start threads")?;
    let result = runtime.block_on(commands::run(cli));
    runtime.shutdown_timeout(SHUTDOWN_GRACE);
    result
}
