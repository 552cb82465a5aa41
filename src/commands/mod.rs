//! One module for each command, or for each family of them.

mod clock;
mod demo;
mod extract;
mod get;
mod health;
mod host;
mod host_copy;
mod init;
mod kit;
mod ls;
mod manual;
mod passphrase;
mod put;
mod recover;
mod repair;
mod restore;
mod rm;
mod rotate;
mod s3_key;
mod serve;
mod status;
mod sync;
mod token;
mod verify;

use anyhow::Result;

use crate::{
    args::{
        Cli, Command, HostCommand, KitCommand, OwnerCommand, PassphraseCommand, S3KeyCommand,
        TokenCommand,
    },
    outcome::Outcome,
    terminal::output::Format,
};

pub async fn run(cli: Cli) -> Result<Outcome> {
    let format = if cli.json { Format::Json } else { Format::Text };
    match cli.command {
        Command::Demo(args) => demo::run(args, format).await,
        Command::Init(args) => init::run(args, format),
        Command::Host(HostCommand::Serve(args)) => serve::host(args).await,
        Command::Host(HostCommand::Enroll(args)) => host::enroll(args, format),
        Command::Host(HostCommand::Backup(args)) => host::backup(args, format).await,
        Command::Host(HostCommand::Copy(args)) => host_copy::run(args, format).await,
        Command::Owner(OwnerCommand::Serve(args)) => serve::owner(args).await,
        Command::Put(args) => put::run(args, format).await,
        Command::Sync(args) => sync::run(args, format).await,
        Command::Get(args) => get::run(args, format).await,
        Command::Ls(args) => ls::run(args, format).await,
        Command::Rm(args) => rm::run(args, format).await,
        Command::Status(args) => status::run(args, format).await,
        Command::Rotate(args) => rotate::run(args, format).await,
        Command::History(args) => status::history(args, format).await,
        Command::Verify(args) => verify::run(args, format).await,
        Command::Reconcile(args) => verify::reconcile(args, format).await,
        Command::Token(TokenCommand::Create(args)) => token::create(args, format).await,
        Command::Token(TokenCommand::List(args)) => token::list(args, format).await,
        Command::Token(TokenCommand::Revoke(args)) => token::revoke(args, format).await,
        Command::S3Key(S3KeyCommand::Create(args)) => s3_key::create(args, format).await,
        Command::S3Key(S3KeyCommand::List(args)) => s3_key::list(args, format).await,
        Command::S3Key(S3KeyCommand::Revoke(args)) => s3_key::revoke(args, format).await,
        Command::Passphrase(PassphraseCommand::Change(args)) => {
            passphrase::change(args, format).await
        }
        Command::Kit(KitCommand::Check(args)) => kit::check(args, format).await,
        Command::Kit(KitCommand::Replace(args)) => kit::replace(args, format).await,
        Command::Clock(command) => clock::run(command, format).await,
        Command::Recover(args) => recover::run(args, format).await,
        Command::Extract(args) => extract::run(args, format).await,
        Command::Repair(args) => repair::run(args, format).await,
        Command::Restore(args) => restore::run(args, format).await,
        Command::Inspect(args) => host::inspect(args, format).await,
        Command::Health(args) => health::run(args, format).await,
        Command::Completions(args) => manual::completions(args),
        Command::Man(args) => manual::man(args),
    }
}
