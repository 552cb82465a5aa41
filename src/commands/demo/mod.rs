//! `demo`: stores real files, rotates, reads them back, and plays a thief of the old key.

mod data;
mod report;
mod stage;

use std::{pin::pin, time::Instant};

use anyhow::{Context, Result, bail, ensure};
use futures_util::{StreamExt, stream};
use keyroll_owner::SimulatedTheft;
use keyroll_proto::owner_api::{RotationReport, RotationRequest};
use tokio::signal::unix::{SignalKind, signal};

use self::{
    data::{Comparison, Data},
    report::{Findings, ReadBack, Stored},
    stage::Stage,
};
use super::{put, rotate};
use crate::{
    args::Demo,
    client::{Client, JOBS_AT_ONCE},
    outcome::{Exit, Outcome, until_interrupted},
    secrets,
    terminal::{
        output::{self, Format},
        progress,
    },
};

pub async fn run(args: Demo, format: Format) -> Result<Outcome> {
    secrets::forbid_core_dumps()?;
    let data = Data::find(args.path.as_deref())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let findings = tokio::select! {
        findings = until_interrupted(perform(&data, format)) => findings?,
        _ = hangup.recv() => bail!(Exit::Interrupted),
    };
    format.report(&findings, || findings.conclusion())?;
    ensure!(findings.passed, "a check of the demo failed");
    Ok(Outcome::partial_if(
        !findings.stored.tally.skipped.is_empty(),
    ))
}

async fn perform(data: &Data, format: Format) -> Result<Findings> {
    let tell = |lines: Vec<String>| match format {
        Format::Text => output::lines(lines),
        Format::Json => Ok(()),
    };

    let spinner = progress::spinner("Starting a host and an owner");
    let stage = Stage::start().await?;
    let client = Client::local(&stage.owner_dir)?;
    let status = client.status().await?;
    drop(spinner);
    tell(report::opening(&stage, &status))?;

    let started = Instant::now();
    let tally = put::tree::store_all(&client, data.entries.clone()).await?;
    ensure!(tally.objects > 0, "nothing could be stored");
    let stored = Stored {
        tally,
        seconds: started.elapsed().as_secs_f64(),
    };
    tell(stored.lines(&data.description))?;

    let spinner = progress::spinner("Stealing the key");
    let drill = SimulatedTheft::before_rotation(&stage.owner_dir, &stage.passphrase).await?;
    drop(spinner);
    let ticket = client.start_rotation(&RotationRequest::default()).await?;
    let RotationReport::Finished { record, .. } = rotate::follow(&client, ticket.epoch).await?
    else {
        bail!("the rotation has not finished");
    };
    tell(report::rotation(&record))?;

    let read_back = read_back(&client, data, &stored).await?;
    tell(read_back.lines())?;

    let _spinner = progress::spinner("Trying the stolen key");
    let theft = drill.after_rotation(&stage.owner_dir, &stage.passphrase);
    let theft = theft.await?;
    Ok(Findings::new(status, stored, record, read_back, theft))
}

async fn read_back(client: &Client, data: &Data, stored: &Stored) -> Result<ReadBack> {
    let started = Instant::now();
    let bar = progress::bytes("Reading back", Some(stored.tally.bytes));
    let entries = data.stored_entries(&stored.tally);
    let comparisons = stream::iter(entries).map(async |entry| {
        let comparison = data::compare(client, entry, &bar).await;
        comparison.with_context(|| format!("cannot read back {}", entry.path.display()))
    });

    let mut comparisons = pin!(comparisons.buffer_unordered(JOBS_AT_ONCE));
    let mut read_back = ReadBack::default();
    while let Some(comparison) = comparisons.next().await {
        match comparison? {
            Comparison::Identical { bytes } => {
                read_back.identical += 1;
                read_back.bytes += bytes;
            }
            Comparison::Different => read_back.different += 1,
            Comparison::FileChanged => read_back.changed_on_disk += 1,
        }
    }
    read_back.seconds = started.elapsed().as_secs_f64();
    Ok(read_back)
}
