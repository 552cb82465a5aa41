//! The arguments of `s3-key`, and those of `owner serve` for the S3 API.

use std::time::Duration;

use clap::{Args, Subcommand};
use keyroll_proto::s3_keys::S3Role;
use rustls::pki_types::DnsName;

use super::Connection;
use crate::terminal::units::parse_duration;

#[derive(Args)]
pub struct S3Serve {
    /// Serve the S3 API here, with the API's certificate [default: nowhere]
    #[arg(long, value_name = "ADDR", env = "KEYROLL_S3_LISTEN")]
    pub s3_listen: Option<String>,
    /// Serve the S3 API without TLS, for loopback or behind a proxy
    #[arg(long, env = "KEYROLL_S3_PLAIN_HTTP", requires = "s3_listen")]
    pub s3_plain_http: bool,
    /// Take a request for the host BUCKET.DOMAIN to be about that bucket [default: only paths name buckets]
    #[arg(
        long,
        value_name = "DOMAIN",
        env = "KEYROLL_S3_DOMAIN",
        requires = "s3_listen"
    )]
    #[arg(value_parser = parse_domain)]
    pub s3_domain: Option<String>,
    /// Refuse presigned URLs and forms with signature version 2, which boto3 makes by default
    #[arg(long, env = "KEYROLL_S3_NO_SIGNATURE_V2", requires = "s3_listen")]
    pub s3_no_signature_v2: bool,
}

#[derive(Subcommand)]
pub enum S3KeyCommand {
    /// Make an access key and print it, this once, as commands for a shell
    #[command(after_help = "\
Examples:
  keyroll s3-key create --role read --json
  keyroll s3-key create --role write --prefix backups/ --expires-in 90d")]
    Create(S3KeyCreate),
    /// List the access keys
    #[command(after_help = "\
Example:
  keyroll s3-key list --json")]
    List(Connection),
    /// Revoke an access key, and every URL that was presigned with it
    #[command(after_help = "\
Example:
  keyroll s3-key revoke KR3F9C01D27AB45E6601")]
    Revoke(S3KeyRevoke),
}

#[derive(Args)]
pub struct S3KeyCreate {
    /// read, or write, which can also read and delete
    #[arg(long, value_parser = parse_role)]
    pub role: S3Role,
    /// Let the key lapse after a time such as 12h or 30d [default: never]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub expires_in: Option<Duration>,
    /// Hold the key to the names that start with this, such as BUCKET/ or BUCKET/FOLDER/
    #[arg(long, value_parser = super::prefix::parse_prefix)]
    pub prefix: Option<String>,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct S3KeyRevoke {
    /// The access key id, from `keyroll s3-key list`
    pub id: String,
    #[command(flatten)]
    pub connection: Connection,
}

fn parse_role(text: &str) -> Result<S3Role, &'static str> {
    match text {
        "read" => Ok(S3Role::Read),
        "write" => Ok(S3Role::Write),
        _ => Err("an S3 key's role is read or write"),
    }
}

fn parse_domain(text: &str) -> Result<String, &'static str> {
    let name = DnsName::try_from(text).or(Err("give a host name alone, such as s3.example.org"))?;
    Ok(name.as_ref().trim_end_matches('.').to_ascii_lowercase())
}
