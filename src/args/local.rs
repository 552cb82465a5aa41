//! The arguments of the daemons, and of the commands that work on their directories.

use std::{
    ffi::OsString,
    num::{NonZeroU64, NonZeroUsize},
    path::PathBuf,
    time::Duration,
};

use clap::{
    Args, ValueEnum,
    builder::{OsStringValueParser, TypedValueParser},
};
use keyroll_crypto::SchemeKind;
use keyroll_host::{BucketAccess, BucketUrl, InvalidBucketUrl, Place};
use keyroll_proto::limits::{FAILURE_BUDGET, MAX_RECOVERY_FAILURES};
use keyroll_runtime::url::parse_bases;
use tracing::Level;

use crate::terminal::units::{parse_duration, parse_size};

#[derive(Args)]
pub struct OwnerDir {
    /// The owner's directory
    #[arg(long, value_name = "OWNER", env = "KEYROLL_DIR")]
    pub dir: PathBuf,
}

#[derive(Args)]
pub struct HostDir {
    /// The host's directory
    #[arg(long, value_name = "HOST", env = "KEYROLL_HOST_DIR")]
    pub dir: PathBuf,
}

#[derive(Args)]
pub struct PassphraseFile {
    /// A file that holds the passphrase [default: ask]
    #[arg(long, value_name = "FILE", env = "KEYROLL_PASSPHRASE_FILE")]
    pub passphrase_file: Option<PathBuf>,
    /// A shell command that prints the passphrase, such as a password manager's
    #[arg(long, value_name = "COMMAND", env = "KEYROLL_PASSPHRASE_COMMAND")]
    #[arg(hide_env_values = true)]
    pub passphrase_command: Option<OsString>,
}

#[derive(Args)]
pub struct ApiNames {
    /// A host name or address for the API's certificate, besides localhost; can be repeated
    #[arg(long = "api-name", value_name = "NAME", env = "KEYROLL_API_NAMES")]
    #[arg(value_delimiter = ',')]
    pub api_names: Vec<String>,
}

#[derive(Args)]
pub struct Demo {
    /// A file or directory to store [default: this program and some of /usr/bin]
    pub path: Option<PathBuf>,
}

#[derive(Args)]
pub struct Init {
    #[command(flatten)]
    pub owner: OwnerDir,
    /// The host's directory, which can then be moved to the host's machine
    #[arg(long, value_name = "HOST", env = "KEYROLL_HOST_DIR")]
    pub host_dir: PathBuf,
    /// Where the owner will find the host, such as host.example:7701, or several with commas
    #[arg(long, value_name = "URL", env = "KEYROLL_HOST_URL", value_parser = parse_bases)]
    pub host_url: String,
    /// Where to write the recovery kit, a master key to keep offline: a new file, a pipe, or - for standard output
    #[arg(long, value_name = "FILE")]
    pub recovery_kit: PathBuf,
    /// one-way, or compact: smaller blocks, but a stolen token undoes a rotation, and a later key opens old backups
    #[arg(long, default_value = "one-way")]
    pub scheme: SchemeKind,
    #[command(flatten)]
    pub names: ApiNames,
    #[command(flatten)]
    pub passphrase: PassphraseFile,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Args)]
pub struct Daemon {
    /// The form of the log on standard error
    #[arg(long, value_name = "FORMAT", env = "KEYROLL_LOG_FORMAT")]
    #[arg(default_value = "text")]
    pub log_format: LogFormat,
    /// error, warn, info or debug
    #[arg(long, value_name = "LEVEL", env = "KEYROLL_LOG_LEVEL")]
    #[arg(default_value = "info")]
    pub log_level: Level,
    /// Lets `demo` leave no daemon behind, even if it is killed
    #[arg(long, hide = true)]
    pub stop_with_stdin: bool,
}

#[derive(Args)]
pub struct HostServe {
    #[command(flatten)]
    pub host: HostDir,
    /// The address and port to serve on
    #[arg(long, value_name = "ADDR", env = "KEYROLL_HOST_LISTEN")]
    pub listen: String,
    /// Share the store in s3://BUCKET/PREFIX, reached with the AWS_* variables [default: keep it in --dir]
    #[arg(long, value_name = "URL", env = "KEYROLL_STORE")]
    pub store: Option<BucketUrl>,
    /// Serve /metrics, /healthz and /readyz here, without TLS [default: nowhere]
    #[arg(long, value_name = "ADDR", env = "KEYROLL_HOST_METRICS_LISTEN")]
    pub metrics_listen: Option<String>,
    /// Threads for a rotation's sweep [default: one for each core]
    #[arg(long, value_name = "N", env = "KEYROLL_THREADS")]
    pub threads: Option<NonZeroUsize>,
    /// Bytes a second that a sweep may re-key, such as 200MB [default: no limit]
    #[arg(long, value_name = "SIZE", env = "KEYROLL_SWEEP_RATE", value_parser = parse_rate)]
    pub sweep_rate: Option<NonZeroU64>,
    /// Where new blocks go, and all others at the next rotation [default: files]
    #[arg(
        long,
        value_name = "WAY",
        env = "KEYROLL_BLOCKS_IN",
        conflicts_with = "store"
    )]
    pub blocks_in: Option<BlocksIn>,
    /// Keep blocks up to this size together in one file, and larger ones in their own [default: 64KiB]
    #[arg(long, value_name = "SIZE", env = "KEYROLL_INLINE_LIMIT", value_parser = parse_len)]
    pub inline_limit: Option<usize>,
    /// Refuse new data when the disk has less than this free [default: 64MiB]
    #[arg(long, value_name = "SIZE", env = "KEYROLL_RESERVE", value_parser = parse_size)]
    pub reserve: Option<u64>,
    #[command(flatten)]
    pub daemon: Daemon,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum BlocksIn {
    /// Plain files, which are faster and take less room
    Files,
    /// A sled database
    Sled,
}

#[derive(Args)]
pub struct HostEnroll {
    #[command(flatten)]
    pub host: HostDir,
    /// The store's recovery kit, or - for standard input
    #[arg(long, value_name = "FILE")]
    pub recovery_kit: PathBuf,
}

#[derive(Args)]
pub struct HostBackup {
    #[command(flatten)]
    pub host: HostDir,
    /// A new or empty directory for the copy
    pub target: PathBuf,
}

#[derive(Args)]
pub struct HostCopy {
    /// A stopped host's directory, or s3://BUCKET/PREFIX
    #[arg(value_parser = OsStringValueParser::new().try_map(parse_place))]
    pub from: Place,
    /// An empty directory or prefix, or one that holds an unfinished copy
    #[arg(value_parser = OsStringValueParser::new().try_map(parse_place))]
    pub to: Place,
    /// Finish the copy without the blocks that the source cannot read
    #[arg(long)]
    pub skip_unreadable: bool,
    /// When resuming, remove the blocks that the source no longer has, even with no record of their delete
    #[arg(long)]
    pub drop_missing: bool,
}

#[derive(Args)]
pub struct Inspect {
    /// The host's directory
    #[arg(long, value_name = "HOST", env = "KEYROLL_HOST_DIR")]
    #[arg(required_unless_present = "store")]
    pub dir: Option<PathBuf>,
    /// Look at the store in s3://BUCKET/PREFIX instead
    #[arg(long, value_name = "URL", env = "KEYROLL_STORE")]
    pub store: Option<BucketUrl>,
}

#[derive(Args)]
pub struct OwnerServe {
    #[command(flatten)]
    pub owner: OwnerDir,
    /// The address and port of the API
    #[arg(long, value_name = "ADDR", env = "KEYROLL_LISTEN")]
    pub listen: String,
    /// Follow a host that has moved, or use several, with commas; remembered once one answers
    #[arg(long, value_name = "URL", env = "KEYROLL_HOST_URL", value_parser = parse_bases)]
    pub host_url: Option<String>,
    /// Plaintext in each new block, from 1KiB to 1MiB [default: 1MiB]
    #[arg(long, value_name = "SIZE", env = "KEYROLL_BLOCK_SIZE", value_parser = parse_len)]
    pub block_size: Option<usize>,
    /// How long a transfer or a check waits for a host that has gone away [default: 60s]
    #[arg(long, value_name = "DURATION", env = "KEYROLL_HOST_PATIENCE")]
    #[arg(value_parser = parse_duration)]
    pub host_patience: Option<Duration>,
    /// How often small objects that were stored alone are packed together [default: 45s]
    #[arg(long, value_name = "DURATION", env = "KEYROLL_PACK_AFTER")]
    #[arg(value_parser = parse_duration)]
    pub pack_after: Option<Duration>,
    /// Rotate whenever the key has reached an age such as 30d [default: only when asked]
    #[arg(long, value_name = "DURATION", env = "KEYROLL_ROTATE_EVERY")]
    #[arg(value_parser = parse_duration)]
    pub rotate_every: Option<Duration>,
    /// Serve /metrics, /healthz and /readyz here too, without TLS [default: only in the API]
    #[arg(long, value_name = "ADDR", env = "KEYROLL_METRICS_LISTEN")]
    pub metrics_listen: Option<String>,
    /// A certificate chain in PEM, in place of the generated certificate; SIGHUP reads it again
    #[arg(
        long,
        value_name = "FILE",
        env = "KEYROLL_TLS_CERT",
        requires = "tls_key"
    )]
    pub tls_cert: Option<PathBuf>,
    /// The private key of --tls-cert, in PEM
    #[arg(
        long,
        value_name = "FILE",
        env = "KEYROLL_TLS_KEY",
        requires = "tls_cert"
    )]
    pub tls_key: Option<PathBuf>,
    #[command(flatten)]
    pub s3: super::S3Serve,
    #[command(flatten)]
    pub names: ApiNames,
    #[command(flatten)]
    pub passphrase: PassphraseFile,
    #[command(flatten)]
    pub daemon: Daemon,
}

#[derive(Args)]
pub struct PassphraseChange {
    #[command(flatten)]
    pub owner: OwnerDir,
    #[command(flatten)]
    pub passphrase: PassphraseFile,
    /// A file that holds the new passphrase [default: ask]
    #[arg(long, value_name = "FILE")]
    pub new_passphrase_file: Option<PathBuf>,
    /// A shell command that prints the new passphrase
    #[arg(long, value_name = "COMMAND", conflicts_with = "new_passphrase_file")]
    pub new_passphrase_command: Option<OsString>,
}

#[derive(Args)]
pub struct KitCheck {
    /// The recovery kit
    pub file: PathBuf,
    /// The host [default: the one that the owner's directory names]
    #[arg(long, value_name = "URL", env = "KEYROLL_HOST_URL", value_parser = parse_bases)]
    pub host_url: Option<String>,
    /// The owner's directory
    #[arg(long, value_name = "OWNER", env = "KEYROLL_DIR")]
    pub dir: Option<PathBuf>,
}

#[derive(Args)]
pub struct Recover {
    #[command(flatten)]
    pub owner: OwnerDir,
    /// The running host, or several with commas
    #[arg(long, value_name = "URL", env = "KEYROLL_HOST_URL", value_parser = parse_bases)]
    pub host_url: String,
    /// The store's recovery kit, or - for standard input
    #[arg(long, value_name = "FILE")]
    pub recovery_kit: PathBuf,
    /// Go on until this many heads have passed their checksums and failed to open [default: 8]
    #[arg(long, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(i64::from(FAILURE_BUDGET)..=i64::from(MAX_RECOVERY_FAILURES)))]
    pub allow_failures: Option<u32>,
    /// Bring back the API tokens, the S3 keys and the API's certificate; never after a theft
    #[arg(long)]
    pub keep_credentials: bool,
    /// On a terminal, do not ask before the old owner is locked out
    #[arg(long, short)]
    pub yes: bool,
    #[command(flatten)]
    pub names: ApiNames,
    #[command(flatten)]
    pub passphrase: PassphraseFile,
}

#[derive(Args)]
pub struct FromBackup {
    /// A backup, a stopped host's directory, or s3://BUCKET/PREFIX
    #[arg(long, value_name = "BACKUP")]
    #[arg(value_parser = OsStringValueParser::new().try_map(parse_place))]
    pub from: Place,
    /// The recovery kit that was current when the backup was made
    #[arg(long, value_name = "FILE")]
    pub recovery_kit: PathBuf,
    /// Stop once this many of its blocks have passed their checksums and failed to open
    /// [default: 64, or no limit when extracting from a directory]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub allow_failures: Option<u32>,
}

#[derive(Args)]
pub struct Restoring {
    /// Restore the stored permissions in full, whatever the umask. As root, also a single file's owner
    #[arg(short = 'p', long)]
    pub same_permissions: bool,
    /// As root, keep what is restored, and do not give it to the stored owners
    #[arg(long)]
    pub no_same_owner: bool,
}

#[derive(Args)]
pub struct Extract {
    #[command(flatten)]
    pub backup: FromBackup,
    /// Take only the objects whose names start with this
    #[arg(long)]
    pub prefix: Option<String>,
    #[command(flatten)]
    pub restoring: Restoring,
    /// A directory, or - to write the object that --prefix names to standard output
    pub target: PathBuf,
}

#[derive(Args)]
pub struct Health {
    /// The daemon's --metrics-listen
    #[arg(value_name = "ADDR")]
    pub address: String,
    /// Ask only whether it runs, not whether it can serve
    #[arg(long)]
    pub alive: bool,
}

#[derive(Args)]
pub struct Completions {
    /// The shell that will read the script
    pub shell: clap_complete::Shell,
}

#[derive(Args)]
pub struct Man {
    /// Write a page for each command here [default: print the main page]
    pub dir: Option<PathBuf>,
}

/// Whatever looks like a URL is taken for one, so that a mistyped one does not become a folder.
fn parse_place(word: OsString) -> Result<Place, InvalidBucketUrl> {
    let text = word.to_string_lossy().to_ascii_lowercase();
    match text.contains("://") || text.starts_with("s3:") {
        true => Ok(Place::Bucket(BucketAccess::from_env(
            word.to_string_lossy().parse()?,
        ))),
        false => Ok(Place::Directory(word.into())),
    }
}

fn parse_len(text: &str) -> Result<usize, &'static str> {
    usize::try_from(parse_size(text)?).or(Err("the size is too large"))
}

fn parse_rate(text: &str) -> Result<NonZeroU64, &'static str> {
    NonZeroU64::new(parse_size(text.strip_suffix("/s").unwrap_or(text))?)
        .ok_or("a sweep at 0 would never end; leave the flag out for no limit")
}
