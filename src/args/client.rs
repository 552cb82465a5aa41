//! The arguments of the commands that speak to a running owner.

use std::{ffi::OsString, path::PathBuf, time::Duration};

use clap::{Args, ValueHint};
use keyroll_proto::{
    limits::{LIFETIME_FAILURE_CEILING, MAX_LIFETIME_FAILURES},
    owner_api::Role,
};

use super::{FromBackup, OwnerDir};
use crate::{files::exclude::Exclude, terminal::units::parse_duration};

// The variables are read by the client, since either flag beats both of them.
#[derive(Args)]
#[command(next_help_heading = "Finding the owner")]
pub struct Connection {
    /// The directory of an owner on this machine [env: KEYROLL_DIR]
    #[arg(long, value_name = "OWNER")]
    pub dir: Option<PathBuf>,
    /// An owner's API; needs KEYROLL_TOKEN or KEYROLL_TOKEN_FILE [env: KEYROLL_URL]
    #[arg(long)]
    pub url: Option<String>,
    /// With --url, the owner's api-cert.pem or its CA, if the system does not trust it [env: KEYROLL_CA_CERT]
    #[arg(long, value_name = "FILE")]
    pub ca_cert: Option<PathBuf>,
}

#[derive(Args)]
pub struct Transfer {
    /// How long to wait for a host that is away
    #[arg(long, value_name = "DURATION", env = "KEYROLL_HOST_PATIENCE")]
    #[arg(default_value = "1m", value_parser = parse_duration)]
    pub host_patience: Duration,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct Sending {
    /// Leave out what matches, such as '*.tmp', cache/ or /logs/old. It is neither sent nor deleted. May be repeated
    #[arg(long, value_name = "PATTERN", value_parser = Exclude::parse)]
    pub exclude: Vec<Exclude>,
    /// Give files over 256 KiB an MD5 too, for S3 tools such as `rclone check`. This is slower
    #[arg(long)]
    pub md5: bool,
}

#[derive(Args)]
#[command(override_usage = "keyroll put [OPTIONS] <PATH> [NAME]
       keyroll put [OPTIONS] <PATH>... <NAME/>
       keyroll put [OPTIONS] --from-command <NAME> -- <COMMAND> [ARG]...")]
pub struct Put {
    /// A file, a directory, or - for standard input, and then its name [default: PATH's last part].
    /// A directory is stored as NAME/relative/path
    #[arg(value_name = "PATH", required = true, value_hint = ValueHint::AnyPath)]
    pub words: Vec<OsString>,
    /// Give NAME here, so that it cannot be taken for a path
    #[arg(long = "as", value_name = "NAME", conflicts_with = "from_command")]
    pub name: Option<String>,
    /// Run COMMAND, and store its output as NAME only if it succeeds
    #[arg(long)]
    pub from_command: bool,
    #[command(flatten)]
    pub sending: Sending,
    #[command(flatten)]
    pub transfer: Transfer,
}

#[derive(Args)]
pub struct SyncTree {
    /// A directory, or one file
    pub path: PathBuf,
    /// The tree's name in the store [default: PATH's last part]
    pub name: Option<String>,
    /// Also remove the objects below NAME/ whose files are gone
    #[arg(long)]
    pub delete: bool,
    /// List what would be stored and removed, and change nothing
    #[arg(short = 'n', long)]
    pub dry_run: bool,
    /// Take a file for unchanged by its size, time and mode alone, even if it is a copy
    #[arg(long)]
    pub trust_mtime: bool,
    #[command(flatten)]
    pub sending: Sending,
    #[command(flatten)]
    pub transfer: Transfer,
}

#[derive(Args)]
pub struct Get {
    /// An object's name, or NAME/ for the tree below it
    pub name: String,
    /// A file, a directory, or - for standard output [default: NAME's last part]
    pub path: Option<PathBuf>,
    #[command(flatten)]
    pub restoring: super::Restoring,
    #[command(flatten)]
    pub transfer: Transfer,
}

#[derive(Args)]
pub struct Ls {
    /// List only the names that start with this
    pub prefix: Option<String>,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct Rm {
    /// An object's name, or a tree's with --recursive
    pub name: String,
    /// Remove every object below NAME/, after asking
    #[arg(short, long)]
    pub recursive: bool,
    /// Do not ask
    #[arg(short, long)]
    pub yes: bool,
    #[command(flatten)]
    pub transfer: Transfer,
}

#[derive(Args)]
pub struct Rotate {
    /// Open every block before the old key is destroyed, not just a sample
    #[arg(long)]
    pub verify_all: bool,
    /// Remove damaged objects for good, so that no old key is kept for them
    #[arg(long)]
    pub discard_damaged: bool,
    /// Stop waiting for blocks that the host cannot read; they are kept, with the old key
    #[arg(long)]
    pub set_aside_unreadable: bool,
    /// Write again, through the owner, every block from the time of parameter set 1
    #[arg(long)]
    pub rewrite_set_1: bool,
    /// Raise the ceiling on blocks that may fail to open in the life of the store [default: 64]
    #[arg(long, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u64).range(u64::from(LIFETIME_FAILURE_CEILING)..=u64::from(MAX_LIFETIME_FAILURES)))]
    pub allow_failures: Option<u64>,
    /// Also take a new passphrase, revoke every API token and S3 key, and replace the API's TLS key
    #[arg(long)]
    pub compromised: bool,
    /// With --compromised, a file that holds the new passphrase [default: ask]
    #[arg(long, value_name = "FILE", requires = "compromised")]
    pub new_passphrase_file: Option<PathBuf>,
    /// With --compromised, a shell command that prints the new passphrase
    #[arg(
        long,
        value_name = "COMMAND",
        requires = "compromised",
        conflicts_with = "new_passphrase_file"
    )]
    pub new_passphrase_command: Option<OsString>,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct ShowStatus {
    /// Put the verdict in the exit code: 0 all is well, 3 needs attention, 1 cannot serve
    #[arg(long)]
    pub check: bool,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct Verify {
    /// Download and open every block
    #[arg(long)]
    pub all: bool,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct Reconcile {
    /// On a terminal, do not ask
    #[arg(long, short)]
    pub yes: bool,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct Repair {
    #[command(flatten)]
    pub backup: FromBackup,
    /// Mend what is known to be damaged, and do not first open every block of the store
    #[arg(long)]
    pub quick: bool,
    #[command(flatten)]
    pub transfer: Transfer,
}

#[derive(Args)]
pub struct Restore {
    #[command(flatten)]
    pub backup: FromBackup,
    /// Take only the objects whose names start with this
    #[arg(long, value_parser = super::prefix::parse_prefix)]
    pub prefix: Option<String>,
    /// Also replace the objects that the store has under the same names
    #[arg(long)]
    pub overwrite: bool,
    /// List what would be stored, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub transfer: Transfer,
}

#[derive(Args)]
pub struct TokenCreate {
    /// read, write or admin; each can do all that the ones before it can
    #[arg(long)]
    pub role: Role,
    /// Let the token lapse after a time such as 12h or 30d [default: never]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub expires_in: Option<Duration>,
    /// Hold a read or write token to the names that start with this
    #[arg(long, value_parser = super::prefix::parse_prefix)]
    pub prefix: Option<String>,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct TokenRevoke {
    /// The token's id, from `keyroll token list`
    pub id: String,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct KitReplace {
    /// Where to write the new kit; it must not exist
    pub new_file: PathBuf,
    #[command(flatten)]
    pub owner: OwnerDir,
}
