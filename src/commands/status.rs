//! `status` and `history`: the store as it is, and the rotations that led there.

use std::time::SystemTime;

use anyhow::Result;
use keyroll_proto::{
    clock::ClockStatus,
    owner_api::{HostStatus, RotationProgress, RotationRecord, Status},
    verdict::{Health, Verdict},
};

use super::rotate::step_label;
use crate::{
    args::{Connection, ShowStatus},
    client::Client,
    outcome::Outcome,
    terminal::{
        output::{self, Format},
        units::{count, duration, number, size, time},
    },
};

pub async fn run(args: ShowStatus, format: Format) -> Result<Outcome> {
    let mut status = Client::connect(&args.connection)?.status().await?;
    // An owner of an earlier release gives the facts alone.
    let verdict = status.verdict.take();
    let verdict = verdict.unwrap_or_else(|| keyroll_owner::verdict(&status, SystemTime::now()));
    status.verdict = Some(verdict.clone());
    format.report(&status, || [advise(&verdict), describe(&status)].concat())?;
    Ok(match verdict.health {
        Health::NeedsAttention if args.check => Outcome::Partial,
        Health::CannotServe if args.check => Outcome::Failed,
        _ => Outcome::Done,
    })
}

pub async fn history(connection: Connection, format: Format) -> Result<Outcome> {
    let records = Client::connect(&connection)?.history().await?;
    format.report(&records, || {
        if records.is_empty() {
            return vec!["No rotation has ended yet.".into()];
        }
        let header = [
            "EPOCH", "STARTED", "TOOK", "ASKED BY", "BLOCKS", "SIZE", "OPENED", "OLD KEY",
        ];
        let rows = records.iter().map(history_row);
        output::table([header.map(String::from)].into_iter().chain(rows))
    })?;
    Ok(Outcome::Done)
}

fn advise(verdict: &Verdict) -> Vec<String> {
    let headline = match verdict.health {
        Health::Ok => "All is well.",
        Health::NeedsAttention => "The store needs attention.",
        Health::CannotServe => "The store cannot serve.",
    };
    let mut lines = vec![headline.into()];
    for concern in &verdict.concerns {
        lines.push(format!("- {}", concern.problem));
        lines.push(format!("  {}", concern.action));
    }
    lines.push(String::new());
    lines
}

fn describe(status: &Status) -> Vec<String> {
    let objects = format!("{} ({})", number(status.objects), size(status.bytes));
    let last = match (&status.last_rotation, status.epoch) {
        (_, 0) => "none yet".into(),
        (Some(finished), epoch) => format!("{}, to epoch {epoch}", time(finished)),
        (None, epoch) => format!("to epoch {epoch}"),
    };
    let next = match (&status.rotation, &status.next_rotation) {
        (Some(progress), _) => ("Rotating", rotation(progress)),
        (None, Some(due)) => ("Next rotation", time(due)),
        (None, None) => ("Next rotation", "not scheduled".into()),
    };
    let always = [
        ("Objects", objects),
        ("Last rotation", last),
        next,
        ("Host", host(&status.host)),
    ];
    let waiting = status.clock.as_ref().and_then(clock_wait);
    output::fields(always.into_iter().chain(waiting.map(|it| ("Clock", it))))
}

fn clock_wait(clock: &ClockStatus) -> Option<String> {
    let minutes = count(clock.catches_up_in_seconds?.div_ceil(60), "minute");
    let (wall, proven) = (time(&clock.wall), time(&clock.proven));
    Some(format!(
        "{wall}; proven time is {proven}, and catches up in {minutes}"
    ))
}

fn rotation(progress: &RotationProgress) -> String {
    let step = step_label(progress.step).to_lowercase();
    let mut text = format!("to epoch {}, {step}", progress.epoch);
    if progress.blocks_total > 0 {
        let (done, total) = (progress.blocks_done, progress.blocks_total);
        text += &format!(", {} of {}", number(done), count(total, "block"));
    }
    text
}

fn host(host: &HostStatus) -> String {
    match (&host.problem, host.free_bytes) {
        (Some(_), _) => format!("{}, cannot be used", host.url),
        (None, _) if !host.down.is_empty() => {
            format!("{}, ready without {}", host.url, host.down.join(" and "))
        }
        (None, Some(free)) => format!("{}, ready, {} free", host.url, size(free)),
        (None, None) => format!("{}, ready", host.url),
    }
}

fn history_row(record: &RotationRecord) -> [String; 8] {
    [
        record.epoch.to_string(),
        time(&record.started),
        duration(record.seconds),
        record.requested_by.clone(),
        number(record.blocks),
        size(record.bytes),
        match record.verified_all {
            true => "all".into(),
            false => number(record.blocks_opened),
        },
        old_key(record),
    ]
}

fn old_key(record: &RotationRecord) -> String {
    if !record.old_key_retained {
        return format!("destroyed {}", time(&record.finished));
    }
    let kept = format!(
        "kept for {}",
        count(record.damaged_objects, "damaged object")
    );
    match (&record.old_key_destroyed_at, record.old_key_destroyed) {
        (Some(at), _) => format!("{kept}, then destroyed {}", time(at)),
        (None, true) => format!("{kept}, then destroyed"),
        (None, false) => kept,
    }
}
