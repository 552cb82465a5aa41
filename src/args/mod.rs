//! The commands, with the text of their help.

mod client;
mod local;
mod prefix;
#[cfg(test)]
mod reference;
mod s3;

use std::{env, ffi::OsString};

use clap::{Parser, Subcommand};

pub use self::{client::*, local::*, s3::*};

/// Keeps data encrypted on a host that you do not trust, and re-keys all of it in place.
#[derive(Parser)]
#[command(
    name = "keyroll",
    version,
    after_help = "\
Examples:
  keyroll demo                       see a rotation, with nothing to set up
  export KEYROLL_DIR=/srv/owner      find the running owner from now on
  keyroll put ~/photos               store a tree
  keyroll rotate                     change the key of everything
  keyroll get photos/ restored       restore the tree

Exit codes:
  0    done
  1    failed
  2    wrong usage
  3    done in part: files were skipped, or objects are damaged
  101  a daemon has met a bug
  130  interrupted
  141  the reader of the output has left"
)]
pub struct Cli {
    /// Print the result as JSON
    #[arg(long, global = true, display_order = 100)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Store, rotate and read back real files in a temporary store
    #[command(after_help = "\
Examples:
  keyroll demo
  keyroll demo ~/photos")]
    Demo(Demo),
    /// Make a new store: the owner's directory, the host's, and a recovery kit
    #[command(after_help = "\
Example:
  keyroll init --dir owner --host-dir host --host-url localhost:7701 --recovery-kit kit.txt")]
    Init(Init),
    /// Run and look after the untrusted server, which holds the ciphertext
    #[command(subcommand)]
    Host(HostCommand),
    /// Run the trusted daemon, which holds the keys
    #[command(subcommand)]
    Owner(OwnerCommand),
    /// Store files, directories, standard input or a command's output
    #[command(after_help = "\
Examples:
  keyroll put report.pdf
  keyroll put ~/photos backup/photos
  keyroll put *.txt notes/
  keyroll put --from-command dumps/shop.sql -- pg_dump shop")]
    Put(Put),
    /// Make the store match a directory, and send only what has changed
    #[command(after_help = "\
Examples:
  keyroll sync ~/photos backup/photos
  keyroll sync ~/photos backup/photos --delete --dry-run
  keyroll sync ~/src --exclude target/ --exclude .git/")]
    Sync(SyncTree),
    /// Read an object, or restore a tree
    #[command(after_help = "\
Examples:
  keyroll get report.pdf
  keyroll get backup/photos/ restored
  keyroll get dumps/shop.sql - | psql shop")]
    Get(Get),
    /// List objects
    #[command(after_help = "\
Examples:
  keyroll ls backup/
  keyroll ls --json | jq -r '.[].name'")]
    Ls(Ls),
    /// Remove an object, or a tree
    #[command(after_help = "\
Examples:
  keyroll rm report.pdf
  keyroll rm --recursive backup/photos/")]
    Rm(Rm),
    /// Say whether all is well and what to do if not, with the store's size and its rotations
    #[command(after_help = "\
Examples:
  keyroll status --check             exit 0 if all is well, 3 if something needs attention, 1 if the store cannot serve
  keyroll status --json | jq .verdict")]
    Status(ShowStatus),
    /// Change the key of all data: start or join a rotation, and wait for its end
    #[command(after_help = "\
The owner does the work: the rotation goes on if this command is interrupted.

Examples:
  keyroll rotate
  keyroll rotate --compromised       after a theft of the owner's directory or passphrase")]
    Rotate(Rotate),
    /// List past rotations
    #[command(after_help = "\
Examples:
  keyroll history
  keyroll history --json | jq '.[-1]'")]
    History(Connection),
    /// Check that the host holds every object, and name the damaged ones
    #[command(after_help = "\
Example:
  keyroll verify --all")]
    Verify(Verify),
    /// Go on with a host that has gone back, and remove from it what the owner has deleted
    #[command(after_help = "\
After a backup of the host has been put in its place, no key changes until you choose. This keeps
the store as the owner has it. `keyroll recover` gets it as the host has it, deleted objects included.

Example:
  keyroll reconcile")]
    Reconcile(Reconcile),
    /// Manage the API tokens of applications and of other machines
    #[command(subcommand)]
    Token(TokenCommand),
    /// Manage the access keys of S3 clients
    #[command(subcommand, name = "s3-key")]
    S3Key(S3KeyCommand),
    /// Change the passphrase that seals the owner's keys
    #[command(subcommand)]
    Passphrase(PassphraseCommand),
    /// Test or replace the recovery kit
    #[command(subcommand)]
    Kit(KitCommand),
    /// Vouch for the owner's date, after a long stop or a wrong clock
    #[command(subcommand)]
    Clock(ClockCommand),
    /// Rebuild a lost owner from the recovery kit and the host, and lock the old one out
    #[command(after_help = "\
If it is interrupted, run it again.

With --keep-credentials applications need no change. It lists what it revives, as of the date of the
host's bundle: check that list. A thief of the old owner's keys would keep their access too.

Examples:
  keyroll recover --dir owner --host-url host.example:7701 --recovery-kit kit.txt
  keyroll recover --dir owner --host-url host.example:7701 --recovery-kit kit.txt --keep-credentials")]
    Recover(Recover),
    /// Restore objects from a backup or a bucket with the recovery kit alone
    #[command(after_help = "\
No daemon is needed, and nothing is written to the backup. Each object becomes TARGET/NAME.

Examples:
  keyroll extract --from /mnt/backup/host-monday --recovery-kit kit.txt restored
  keyroll extract --from s3://bucket/prefix --recovery-kit kit.txt --prefix photos/ restored
  keyroll extract --from backup --recovery-kit kit.txt --prefix dumps/shop.sql - | psql shop")]
    Extract(Extract),
    /// Mend the running store's damaged objects from a backup of any epoch
    #[command(after_help = "\
It takes only the very versions that are damaged, and touches no sound or newer object.

Example:
  keyroll repair --from /mnt/backup/host-monday --recovery-kit kit.txt")]
    Repair(Repair),
    /// Bring objects from a backup into the running store, with their type, encoding, metadata and tags
    #[command(after_help = "\
It stores what the store lacks, and replaces nothing without --overwrite. Each object keeps its S3
ETag, checksum and parts, and is dated now. The backup may be of any epoch, or of another store.

Examples:
  keyroll restore --from /mnt/backup/host-monday --recovery-kit kit.txt --dry-run
  keyroll restore --from /mnt/backup/host-monday --recovery-kit kit.txt --prefix photos/ --overwrite")]
    Restore(Restore),
    /// Show what the host can see
    #[command(after_help = "\
Example:
  keyroll inspect --dir host
  keyroll inspect --store s3://bucket/prefix")]
    Inspect(Inspect),
    /// Ask a daemon whether it is ready, and fail if it is not
    #[command(after_help = "\
Example:
  keyroll health 127.0.0.1:9700")]
    Health(Health),
    /// Print a script that completes commands and flags in a shell
    #[command(after_help = "\
Examples:
  keyroll completions bash > ~/.local/share/bash-completion/completions/keyroll
  keyroll completions fish | source")]
    Completions(Completions),
    /// Print or install the manual
    #[command(after_help = "\
Examples:
  keyroll man | man -l -
  keyroll man /usr/local/share/man/man1")]
    Man(Man),
}

#[derive(Subcommand)]
pub enum HostCommand {
    /// Serve the store in a host's directory, or in a bucket
    #[command(after_help = "\
Example:
  keyroll host serve --dir host --listen 0.0.0.0:7701 --sweep-rate 200MB
  keyroll host serve --dir host --listen 0.0.0.0:7701 --store s3://bucket/prefix")]
    Serve(HostServe),
    /// Give a new host an identity that the owner trusts
    #[command(after_help = "\
Example:
  keyroll host enroll --dir host --recovery-kit kit.txt")]
    Enroll(HostEnroll),
    /// Make a consistent copy of a running or stopped host, which can itself be served
    #[command(after_help = "\
Example:
  keyroll host backup --dir host /mnt/backup/host-monday")]
    Backup(HostBackup),
    /// Copy a store between a directory and a bucket, with no key; run it again to resume
    #[command(after_help = "\
Example:
  keyroll host copy host s3://bucket/prefix")]
    Copy(HostCopy),
}

#[derive(Subcommand)]
pub enum OwnerCommand {
    /// Serve an owner's directory
    #[command(after_help = "\
Examples:
  keyroll owner serve --dir owner --listen 127.0.0.1:7700
  keyroll owner serve --dir owner --listen 0.0.0.0:7700 --rotate-every 30d --log-format json")]
    Serve(OwnerServe),
}

#[derive(Subcommand)]
pub enum TokenCommand {
    /// Make a token and print it, this once
    #[command(after_help = "\
Examples:
  keyroll token create --role read
  keyroll token create --role write --prefix logs/ --expires-in 30d")]
    Create(TokenCreate),
    /// List the tokens
    #[command(after_help = "\
Example:
  keyroll token list --json")]
    List(Connection),
    /// Revoke a token
    #[command(after_help = "\
Example:
  keyroll token revoke 3f9c01d27ab4")]
    Revoke(TokenRevoke),
}

#[derive(Subcommand)]
pub enum PassphraseCommand {
    /// Seal the keys under a new passphrase, whether or not the owner is running
    #[command(after_help = "\
Example:
  keyroll passphrase change --dir owner --new-passphrase-file new.txt")]
    Change(PassphraseChange),
}

#[derive(Subcommand)]
pub enum KitCommand {
    /// Try a recovery without changing anything
    #[command(after_help = "\
Example:
  keyroll kit check kit.txt --host-url host.example:7701")]
    Check(KitCheck),
    /// Write a new kit, revoke the old one and rotate
    #[command(after_help = "\
Example:
  keyroll kit replace --dir owner new-kit.txt")]
    Replace(KitReplace),
}

#[derive(Subcommand)]
pub enum ClockCommand {
    /// Confirm that the owner's clock is right, so that what is due by it may expire
    #[command(after_help = "\
Nothing expires by a clock that has leapt ahead by more than a week, until you confirm it. First
check the date that `keyroll status` shows: what expires cannot be brought back.

Example:
  keyroll clock confirm")]
    Confirm(Connection),
    /// Set proven time back to the owner's clock, after a wrong date was believed
    #[command(after_help = "\
Correct the owner's clock first.

Example:
  keyroll clock set-back")]
    SetBack(Connection),
}

/// An environment variable, unless it is unset or empty.
pub fn variable(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    fn examples(command: &clap::Command) -> Vec<String> {
        let help = command.get_after_help().map(ToString::to_string);
        assert!(help.is_some() || command.has_subcommands(), "{command}");
        let own = help
            .iter()
            .flat_map(|help| help.lines())
            .filter_map(|line| {
                let (_, example) = line.strip_prefix("  ")?.split_once("keyroll ")?;
                let command = example.split("  ").next()?.split(['|', '>']).next()?;
                Some(command.trim_end().to_owned())
            });
        own.chain(command.get_subcommands().flat_map(examples))
            .collect()
    }

    #[test]
    fn every_command_has_examples_that_parse() {
        let examples = examples(&Cli::command());
        assert!(examples.len() > 20);
        for example in examples {
            let words = ["keyroll"].into_iter().chain(example.split(' '));
            if let Err(error) = Cli::try_parse_from(words) {
                panic!("{example}: {error}");
            }
        }
    }

    #[test]
    fn every_daemon_flag_has_a_variable() {
        let cli = Cli::command();
        cli.clone().debug_assert();
        for daemon in ["host", "owner"] {
            let serve = cli.find_subcommand(daemon).unwrap();
            for flag in serve.find_subcommand("serve").unwrap().get_arguments() {
                assert!(flag.is_hide_set() || flag.get_env().is_some(), "{flag:?}");
            }
        }
    }
}
