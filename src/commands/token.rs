//! `token create`, `token list` and `token revoke`.

use anyhow::Result;
use keyroll_proto::owner_api::{CredentialInfo, CredentialRequest, TOKENS};
use serde_json::json;

use crate::{
    args::{Connection, TokenCreate, TokenRevoke},
    client::Client,
    outcome::Outcome,
    secrets,
    terminal::{
        output::{self, Format},
        units::time,
    },
};

pub async fn create(args: TokenCreate, format: Format) -> Result<Outcome> {
    secrets::forbid_core_dumps()?;
    let request = CredentialRequest {
        role: args.role,
        expires_in_seconds: args.expires_in.map(|duration| duration.as_secs()),
        prefix: args.prefix,
    };
    let client = Client::connect(&args.connection)?;
    let new = client.create_token(&request).await?;
    format.report(&new, || [new.token.expose()])?;
    Ok(Outcome::Done)
}

pub async fn list(connection: Connection, format: Format) -> Result<Outcome> {
    let tokens = Client::connect(&connection)?.tokens().await?;
    format.report(&tokens, || {
        if tokens.is_empty() {
            return vec!["There is no API token.".into()];
        }
        table(&tokens)
    })?;
    Ok(Outcome::Done)
}

pub async fn revoke(args: TokenRevoke, format: Format) -> Result<Outcome> {
    let client = Client::connect(&args.connection)?;
    let in_bundle = client.revoke(TOKENS, &args.id).await?;
    report_revoked("token", &args.id, in_bundle, format)
}

pub fn report_revoked(kind: &str, id: &str, in_bundle: bool, format: Format) -> Result<Outcome> {
    if !in_bundle {
        output::warn(
            "the revocation is in force, but has not reached the host's bundle yet, so \
             `keyroll recover --keep-credentials` would undo it. The owner keeps trying, and \
             `keyroll status` says so until it has",
        );
    }
    format.report(&json!({ "revoked": id, "in_bundle": in_bundle }), || {
        [format!("Revoked {kind} {id}.")]
    })?;
    Ok(Outcome::Done)
}

pub fn table<'a>(tokens: impl IntoIterator<Item = &'a CredentialInfo>) -> Vec<String> {
    let header = ["ID", "ROLE", "CREATED", "EXPIRES", "PREFIX"].map(String::from);
    output::table([header].into_iter().chain(tokens.into_iter().map(row)))
}

fn row(token: &CredentialInfo) -> [String; 5] {
    [
        token.id.clone(),
        token.role.to_string(),
        time(&token.created),
        token.expires.as_deref().map_or("never".into(), time),
        token.prefix.clone().unwrap_or_default(),
    ]
}
