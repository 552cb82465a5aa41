//! `kit check` and `kit replace`.

use anyhow::{Context, Result};
use keyroll_proto::owner_api::RotationRequest;

use super::rotate;
use crate::{
    args::{KitCheck, KitReplace},
    client::Client,
    kit_output::KitOutput,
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
    let place = KitOutput::open(&args.new_file, &[&args.owner.dir], format)?;
    let (is_file, is_stdout) = (place.file().is_some(), place.is_stdout());
    let file = shell_word(&args.new_file);

    // The kit is on the disk before anything depends on it.
    let kit = client.draft_kit().await?.kit;
    place.write(&kit)?;
    let file = if is_file { file } else { "NEW-KIT".into() };
    output::note("Wrote the new kit. Keep the old kit too until the rotation has ended.");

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
    output::note(match is_file {
        true => format!("The old kit is revoked. Move {file} offline."),
        false => "The old kit is revoked. Test the one that you kept with `keyroll kit check` now, and replace it again if that fails.".into(),
    });
    output::note("Backups of the host from before now still need the old kit.");
    output::note(
        "With any such backup it also opens the S3 keys and the API's TLS key, which have not \
         changed. If it was stolen, run `keyroll rotate --compromised` too.",
    );
    match is_stdout {
        true => Ok(Outcome::partial_if(
            client.status().await?.damaged_objects > 0,
        )),
        false => rotate::report(&report, format),
    }
}
