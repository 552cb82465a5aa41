//! `kit check` and `kit replace`.

use anyhow::{Context, Result};
use keyroll_proto::owner_api::RotationRequest;
use keyroll_runtime::durable;

use super::rotate;
use crate::{
    args::{KitCheck, KitReplace},
    client::Client,
    files::places::check_new_kit,
    outcome::{Outcome, usage},
    secrets,
    terminal::{
        output::{self, Format, shell_word},
        progress,
        units::{count, time},
    },
};

pub async fn check(args: KitCheck, format: Format) -> Result<Outcome> {
    let host_url = match (args.host_url, args.dir) {
        (Some(url), _) => url,
        (None, Some(dir)) => keyroll_owner::host_url(&dir)?,
        (None, None) => return Err(usage("which host? Pass --host-url, or set KEYROLL_DIR")),
    };
    let kit = secrets::read_kit(&args.file)?;
    let spinner = progress::spinner("Checking");
    let report = keyroll_owner::check_kit(&kit, &host_url).await?;
    drop(spinner);
    format.report(&report, || {
        let mut lines = vec![
            format!("The kit works with the host at {host_url}."),
            format!(
                "It opened the keys of epoch {}, sealed {}, and with them {}.",
                report.epoch,
                time(&report.sealed_at),
                count(report.heads_opened, "object head")
            ),
        ];
        if report.rotation_pending {
            lines.push("A rotation is under way; a recovery would finish it.".into());
        }
        lines
    })?;
    Ok(Outcome::Done)
}

pub async fn replace(args: KitReplace, format: Format) -> Result<Outcome> {
    secrets::forbid_core_dumps()?;
    let client = Client::local(&args.owner.dir)?;
    check_new_kit(&args.new_file, &[&args.owner.dir])?;
    let file = shell_word(&args.new_file);

    // The kit is on the disk before anything depends on it.
    let kit = client.draft_kit().await?.kit;
    durable::create_new(&args.new_file, kit.expose().as_bytes())?;
    output::note(format_args!(
        "Wrote {file}. Keep the old kit too until the rotation has ended."
    ));

    let request = RotationRequest {
        new_kit: Some(kit),
        ..RotationRequest::default()
    };
    let rotation = async {
        let ticket = client.start_rotation(&request).await?;
        rotate::follow(&client, ticket.epoch).await
    };
    let report = rotation.await.with_context(|| {
        format!("keep both kits until `keyroll kit check {file}` passes with no rotation under way")
    })?;
    output::note(format_args!("The old kit is revoked. Move {file} offline."));
    output::note("Backups of the host from before now still need the old kit.");
    output::note(
        "With any such backup it also opens the S3 keys and the API's TLS key, which have not \
         changed. If it was stolen, run `keyroll rotate --compromised` too.",
    );
    rotate::report(&report, format)
}
