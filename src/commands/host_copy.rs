//! `host copy`: moves a store between a directory and a bucket, or backs a bucket up.

use anyhow::Result;
use keyroll_host::{CopyConsent, CopyReport, Place};

use crate::{
    args::HostCopy,
    outcome::Outcome,
    terminal::{
        output::{self, Format, shell_word},
        progress,
        units::{count, size},
    },
};

pub async fn run(args: HostCopy, format: Format) -> Result<Outcome> {
    let spinner = progress::spinner("Copying");
    let amount =
        |so_far: &CopyReport| format!("{} ({})", count(so_far.blocks, "block"), size(so_far.bytes));
    let show = move |so_far: &CopyReport| spinner.set_message(amount(so_far));
    let (target, how_to_serve) = match &args.to {
        Place::Bucket(bucket) => (
            bucket.url().to_string(),
            format!("start the hosts with --store {}", bucket.url()),
        ),
        Place::Directory(dir) => (
            shell_word(dir),
            "give it an identity with `keyroll host enroll`, and serve it without --store".into(),
        ),
    };
    let consent = CopyConsent {
        skip_unreadable: args.skip_unreadable,
        drop_missing: args.drop_missing,
    };
    let report = keyroll_host::copy(args.from, args.to, consent, show).await?;
    let faults = faults(&report);
    faults.iter().for_each(output::warn);
    format.report(&report, || {
        let copied = format!("{} at epoch {} to {target}", amount(&report), report.epoch);
        [
            match report.missing_blocks {
                0 => format!("Copied {copied}. The source is unchanged."),
                _ => format!("The copy is incomplete: it brought only {copied}. Keep the source."),
            },
            "As a backup, it needs nothing more. No rotation reaches it, so this epoch's key opens \
             it for as long as you keep it."
                .into(),
            format!("To move the store there, {how_to_serve}. Then run `keyroll verify --all`."),
        ]
    })?;
    Ok(Outcome::partial_if(!faults.is_empty()))
}

fn faults(report: &CopyReport) -> Vec<String> {
    let spoiled = report.damaged_blocks - report.missing_blocks;
    let kinds = [
        (spoiled, "damaged in the source, and copied as found"),
        (
            report.missing_blocks,
            "lost or unreadable in the source, and missing from the copy",
        ),
        (
            report.rescued_blocks,
            "lost or damaged in the source, and kept from an earlier run of this copy",
        ),
    ];
    let describe = |(blocks, what)| {
        format!(
            "{} {what}: `keyroll verify --all` names the objects",
            count(blocks, "block")
        )
    };
    kinds
        .into_iter()
        .filter(|&(blocks, _)| blocks > 0)
        .map(describe)
        .collect()
}
