//! `repair`: mends a running store's damaged objects with the same versions from a backup.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashMap, HashSet},
    io,
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::TryStreamExt;
use indicatif::ProgressBar;
use keyroll_owner::Backup;
use keyroll_proto::{
    limits::FAILURE_CEILING,
    owner_api::{DamagedObject, VERIFICATIONS},
    problem::Code,
    repair::{Damaged, RepairHead},
};
use serde::Serialize;

use crate::{
    args::Repair,
    backup,
    client::{Client, SmallRepair},
    outcome::Outcome,
    terminal::{
        output::{self, Format},
        progress,
        units::{count, number, size},
    },
};

/// More names than this are left to `--json`.
const NAMES_SHOWN: usize = 20;
const NOT_IN_BACKUP: &str = "the backup does not have this version";
const NO_VERSION: &str = "it stands for blocks whose head is lost, so its name is unknown";

#[derive(Default, Serialize)]
struct Report {
    repaired: Vec<String>,
    bytes: u64,
    /// What is still damaged, and why it was not mended.
    damaged: Vec<DamagedObject>,
    /// If the store has lost a head: the names that it lacks, and that the backup has.
    only_in_backup: Vec<String>,
    /// Whether the check of the store ran to its end.
    verified: bool,
}

/// An object of the backup that is the same version as a damaged one.
struct Spare {
    of: RepairHead,
    name: String,
    size: u64,
}

pub async fn run(args: Repair, format: Format) -> Result<Outcome> {
    let client = Client::for_transfers(&args.transfer)?;
    // The host sees what is mended, and so which blocks of a backup that it made have opened.
    let allowed_failures = args.backup.allow_failures.unwrap_or(FAILURE_CEILING);
    let backup = backup::unlock(args.backup).await?.backup;
    let (store, _) = client.damaged().await?;
    ensure!(
        store == backup.store().to_string(),
        "the backup is of store {}, and the owner keeps store {store}: use a backup of that one",
        backup.store()
    );
    let mut report = Report {
        verified: verify(&client, !args.quick).await?,
        ..Report::default()
    };
    let (_, damaged) = client.damaged().await?;
    if !damaged.is_empty() {
        let backup = backup::read(backup, allowed_failures).await?;
        let mended = mend(&client, &backup, &damaged, &mut report).await;
        backup::warn_of_failures(&backup);
        mended?;
    }

    for object in &report.damaged {
        output::note(format_args!(
            "not repaired: {}: {}",
            object.name, object.reason
        ));
    }
    for name in report.only_in_backup.iter().take(NAMES_SHOWN) {
        output::note(format_args!("only in the backup: {name}"));
    }
    format.report(&report, || summary(&report, damaged.is_empty()))?;
    Ok(Outcome::partial_if(
        !report.verified || !report.damaged.is_empty(),
    ))
}

/// Has the owner look for damage. Returns false if a spent key has cut that short.
async fn verify(client: &Client, all: bool) -> Result<bool> {
    let bar = progress::items("Verifying", 0);
    let on_progress = |done, total| {
        bar.set_length(total);
        bar.set_position(done);
    };
    let route = format!("{VERIFICATIONS}?all={all}");
    match client.verify(&route, on_progress, drop).await {
        Ok(_) => Ok(true),
        Err(error) if error.code() == Some(Code::Tampering) => {
            output::warn(format_args!(
                "only known damage can be mended, since {error}"
            ));
            Ok(false)
        }
        Err(error) => Err(error.into()),
    }
}

async fn mend(
    client: &Client,
    backup: &Backup,
    damaged: &[Damaged],
    report: &mut Report,
) -> Result<()> {
    let repairer = Repairer {
        client,
        backup,
        bar: progress::items("Repairing", 0),
        results: RefCell::default(),
    };
    let mut spares = find_spares(backup, damaged)?;
    while !spares.is_empty() {
        spares = repairer.try_one_of_each(spares).await.with_context(|| {
            let results = repairer.results.borrow();
            let repaired = results.values().flatten().count() as u64;
            format!("stopped with {} repaired", count(repaired, "object"))
        })?;
    }
    let results = repairer.results.into_inner();
    for (name, result) in &results {
        if let Ok(size) = result {
            report.repaired.push(name.clone());
            report.bytes += size;
        }
    }

    // The owner has the last word: an object may have been replaced meanwhile, or damaged again.
    let (_, left) = client.damaged().await?;
    if left.iter().any(|object| object.etag.is_none()) {
        let stored = client.listing("").await?;
        backup.each_object("", |object| {
            if stored.find(&object.name).is_none() {
                report.only_in_backup.push(object.name);
            }
        })?;
    }
    for Damaged { name, etag, reason } in left {
        let reason = match results.get(&name) {
            Some(Err(reason)) => reason.clone(),
            Some(Ok(_)) => format!("it is damaged again: {reason}"),
            None if etag.is_none() => NO_VERSION.into(),
            None => NOT_IN_BACKUP.into(),
        };
        report.damaged.push(DamagedObject { name, reason });
    }
    report.damaged.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(())
}

/// Goes by ETags alone, since either side may keep a version under a name in `lost+found/`.
fn find_spares(backup: &Backup, damaged: &[Damaged]) -> Result<Vec<Spare>> {
    let mut names_by_etag = HashMap::<_, Vec<_>>::new();
    for object in damaged {
        let names = names_by_etag.entry(object.etag.as_deref());
        names.or_default().push(&object.name);
    }
    let mut spares = Vec::new();
    backup.each_object("", |object| {
        let names = names_by_etag.get(&Some(object.etag.as_str())).cloned();
        spares.extend(names.into_iter().flatten().map(|name| Spare {
            of: RepairHead {
                name: name.clone(),
                etag: object.etag.clone(),
            },
            name: object.name.clone(),
            size: object.size,
        }));
    })?;
    spares.sort_by_cached_key(|spare| backup.place_of(&spare.name));
    Ok(spares)
}

struct Repairer<'a> {
    client: &'a Client,
    backup: &'a Backup,
    bar: ProgressBar,
    /// For each name that was tried, the bytes that have mended it or why none have.
    results: RefCell<BTreeMap<String, Result<u64, String>>>,
}

impl Repairer<'_> {
    /// Returns the further spares of the objects that are not mended yet.
    async fn try_one_of_each(&self, spares: Vec<Spare>) -> Result<Vec<Spare>> {
        let mut seen = HashSet::new();
        let is_first = |spare: &Spare| seen.insert(spare.of.name.clone());
        let (first, mut further): (Vec<_>, Vec<_>) = spares.into_iter().partition(is_first);
        self.bar.inc_length(first.len() as u64);
        backup::send(self, self.backup, self.client, first).await?;
        let results = self.results.borrow();
        further.retain(|spare| !matches!(results.get(&spare.of.name), Some(Ok(_))));
        Ok(further)
    }
}

impl backup::Sender for Repairer<'_> {
    type Object = Spare;
    type Small = SmallRepair;

    fn source(spare: &Spare) -> (&str, u64) {
        (&spare.name, spare.size)
    }

    async fn small(&self, spare: &Spare, content: Bytes) -> Result<SmallRepair> {
        let head = spare.of.clone();
        Ok(SmallRepair { head, content })
    }

    async fn send_alone(&self, spare: &Spare) -> Result<()> {
        let parts = self.backup.parts(&spare.name).await?;
        let content = self.backup.read(&spare.name).await?;
        let content = content.map_err(io::Error::other);
        Ok(self.client.repair(&spare.of, &parts, content).await?)
    }

    fn note(&self, spare: &Spare, result: Result<()>) -> Result<()> {
        let result = match result {
            Ok(()) => Ok(spare.size),
            Err(error) if backup::concerns_one_object(&error) => Err(error.to_string()),
            Err(error) => return Err(error),
        };
        self.bar.inc(1);
        let mut results = self.results.borrow_mut();
        results.insert(spare.of.name.clone(), result);
        Ok(())
    }
}

fn summary(report: &Report, had_no_damage: bool) -> Vec<String> {
    if had_no_damage {
        return vec!["No object is known to be damaged, so nothing was changed.".into()];
    }
    let repaired = count(report.repaired.len() as u64, "object");
    let repaired = format!("Repaired {repaired} ({})", size(report.bytes));
    if report.damaged.is_empty() {
        return vec![format!("{repaired}. No known damage is left.")];
    }
    let mut lines = vec![
        format!(
            "{repaired}; {} still damaged.",
            number(report.damaged.len() as u64)
        ),
        "Try another backup, store them again, or give them up with `keyroll rotate \
         --discard-damaged`."
            .into(),
    ];
    if !report.only_in_backup.is_empty() {
        lines.push(format!(
            "The store lacks {} of the backup, deleted since or lost with a head. `--json` lists \
             all. Bring back those that you want with `keyroll restore`.",
            count(report.only_in_backup.len() as u64, "object")
        ));
    }
    lines
}
