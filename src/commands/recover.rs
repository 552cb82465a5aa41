//! `recover`: rebuilds an owner from the kit and the host, and tells the user what was found.

use std::sync::Mutex;

use anyhow::{Result, bail, ensure};
use indicatif::ProgressBar;
use keyroll_owner::{CredentialList, RecoveryEvent, RecoveryOptions, RecoveryReport, StoreFound};

use super::{
    rotate::RotationDisplay,
    token,
    verify::{REPAIR_ADVICE, warn_of_damage},
};
use crate::{
    args::Recover,
    outcome::Outcome,
    secrets,
    terminal::{
        output::{self, Format, shell_word},
        progress,
        units::{count, size, time},
    },
};

pub async fn run(args: Recover, format: Format) -> Result<Outcome> {
    let (dir, url) = (&args.owner.dir, &args.host_url);
    let kit = secrets::read_kit(&args.recovery_kit)?;
    keyroll_owner::require_vacant(dir)?;
    let found = keyroll_owner::find_store(&kit, url).await?;
    announce(&found, url);
    let options = RecoveryOptions {
        api_names: args.names.api_names,
        allowed_failures: args.allow_failures,
        keep_credentials: offer_credentials(found, args.keep_credentials)?,
    };
    let question =
        "Its present owner, if there is one, is locked out for good. Recover this store?";
    if !args.yes && output::confirm(question)? == Some(false) {
        bail!("nothing was changed");
    }
    let passphrase = secrets::normalized(&secrets::first_passphrase(&args.passphrase)?)?;

    let display = Mutex::new(RecoveryDisplay::default());
    let on_event = |event| {
        if let Ok(mut display) = display.lock() {
            display.show(event);
        }
    };
    let report = keyroll_owner::recover(dir, url, &kit, &passphrase, &options, on_event).await?;
    drop(display);

    report.damaged.iter().for_each(warn_of_damage);
    for name in &report.set_aside {
        output::note(format_args!("an older version is kept as {name}"));
    }
    if let Some(name) = &report.unclaimed {
        output::note(format_args!(
            "sound blocks that belong to no object are kept as {name}. They are left from an upload \
             that had not finished, unless the host has lost an object's head. If no object is \
             missing, free their room with `keyroll rm {name}`"
        ));
    }
    if !report.damaged.is_empty() {
        output::note(REPAIR_ADVICE);
    }
    format.report(&report, || {
        [
            format!(
                "Recovered {} ({}) and rotated to epoch {}. The old owner is locked out.",
                count(report.objects, "object"),
                size(report.bytes),
                report.epoch
            ),
            format!("{} Take the kit offline again.", for_clients(&report)),
            "Start the owner with the old one's flags, such as --s3-listen and --rotate-every:"
                .into(),
            format!(
                "  keyroll owner serve --dir {} --listen ADDR ...",
                shell_word(dir)
            ),
        ]
    })?;
    Ok(Outcome::partial_if(
        !(report.damaged.is_empty() && report.set_aside.is_empty()),
    ))
}

fn announce(found: &StoreFound, url: &str) {
    let pending = match found.rotation_pending {
        true => ", with a rotation to finish",
        false => "",
    };
    output::note(format_args!(
        "Found the keys of epoch {}, sealed {}{pending}: store {} at {url}.",
        found.epoch,
        time(&found.sealed_at),
        found.store
    ));
}

/// Lists the credentials that will be revived, or says that some could be.
fn offer_credentials(found: StoreFound, keep: bool) -> Result<Option<CredentialList>> {
    let Some(list) = found.credentials else {
        ensure!(
            !keep,
            "the host's bundle holds no credentials, as one that an earlier release has written does \
             not. Nothing was changed: run this without --keep-credentials, and issue new ones"
        );
        return Ok(None);
    };
    let all = Vec::from_iter(list.api_tokens.iter().chain(&list.s3_keys));
    if !keep {
        if !all.is_empty() {
            output::note(format_args!(
                "Its {} end with this recovery, unless you pass --keep-credentials.",
                counted(&list)
            ));
        }
        return Ok(None);
    }
    output::note(format_args!(
        "This revives the API's certificate, {}, as they were at {}.",
        counted(&list),
        time(&found.sealed_at)
    ));
    if !all.is_empty() {
        token::table(all).iter().for_each(output::note);
    }
    output::note(
        "A host can offer an older bundle, so revoke again any that you have revoked since. If the \
         old owner's keys or the kit may have been stolen, keep none: a thief knows these, and may \
         have added some.",
    );
    Ok(Some(list))
}

fn counted(list: &CredentialList) -> String {
    let tokens = count(list.api_tokens.len() as u64, "API token");
    format!(
        "{tokens} and {}",
        count(list.s3_keys.len() as u64, "S3 key")
    )
}

fn for_clients(report: &RecoveryReport) -> &'static str {
    match (&report.kept_credentials, report.kept_certificate) {
        (None, _) => "Clients need new API tokens or S3 keys, and the new api-cert.pem.",
        (Some(_), true) => "Clients keep their API tokens, S3 keys and api-cert.pem.",
        (Some(_), false) => {
            "Clients keep their API tokens and S3 keys, but --api-name has other names, so they need the new api-cert.pem."
        }
    }
}

#[derive(Default)]
struct RecoveryDisplay {
    heads: Option<ProgressBar>,
    rotation: RotationDisplay,
}

impl RecoveryDisplay {
    fn show(&mut self, event: RecoveryEvent) {
        match event {
            RecoveryEvent::Heads { opened } => self
                .heads
                .get_or_insert_with(|| progress::spinner("Rebuilding the catalog"))
                .set_message(count(opened, "head")),
            RecoveryEvent::Rotating(progress) => {
                self.heads = None;
                self.rotation.show(&progress);
            }
        }
    }
}
