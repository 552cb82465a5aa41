//! `s3-key create`, `s3-key list` and `s3-key revoke`.

use anyhow::{Result, ensure};
use keyroll_proto::s3_keys::{S3_KEYS, S3KeyRequest};
use zeroize::Zeroizing;

use super::token;
use crate::{
    args::{Connection, S3KeyCreate, S3KeyRevoke},
    client::Client,
    outcome::Outcome,
    secrets,
    terminal::output::Format,
};

pub async fn create(args: S3KeyCreate, format: Format) -> Result<Outcome> {
    secrets::forbid_core_dumps()?;
    let request = S3KeyRequest {
        role: args.role,
        expires_in_seconds: args.expires_in.map(|duration| duration.as_secs()),
        prefix: args.prefix,
    };
    let new = Client::connect(&args.connection)?
        .create_s3_key(&request)
        .await?;
    let (id, secret) = (&new.info.access_key_id, new.secret_access_key.expose());
    // A shell will run these lines, and the owner may be another machine.
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    ensure!(
        id.bytes().chain(secret.bytes()).all(is_plain),
        "the owner's answer is no access key: check its version"
    );
    let lines = Zeroizing::new([
        ["export AWS_ACCESS_KEY_ID=", id].concat(),
        ["export AWS_SECRET_ACCESS_KEY=", secret].concat(),
    ]);
    format.report(&new, || lines.iter())?;
    Ok(Outcome::Done)
}

pub async fn list(connection: Connection, format: Format) -> Result<Outcome> {
    let keys = Client::connect(&connection)?.s3_keys().await?;
    format.report(&keys, || match keys.is_empty() {
        true => vec!["There is no S3 key.".into()],
        false => token::table(keys.iter().map(|key| &key.grant)),
    })?;
    Ok(Outcome::Done)
}

pub async fn revoke(args: S3KeyRevoke, format: Format) -> Result<Outcome> {
    let client = Client::connect(&args.connection)?;
    let in_bundle = client.revoke(S3_KEYS, &args.id).await?;
    token::report_revoked("S3 key", &args.id, in_bundle, format)
}
