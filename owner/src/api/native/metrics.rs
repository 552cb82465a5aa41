//! The owner's metrics: counts and times, and never a name.

use std::sync::Arc;

use axum::extract::State;
use keyroll_proto::{
    clock::ClockState,
    owner_api::{RotationProgress, RotationStep, Status},
};
use keyroll_runtime::{durable, metrics::Scrape};

use super::{Api, error::Result};
use crate::jobs::status;

const STEPS: [(&str, RotationStep); 6] = [
    ("begin", RotationStep::Begin),
    ("try", RotationStep::Try),
    ("sweep", RotationStep::Sweep),
    ("verify", RotationStep::Verify),
    ("refresh", RotationStep::Refresh),
    ("finish", RotationStep::Finish),
];

const CLOCK_STATES: [(&str, ClockState); 4] = [
    ("trusted", ClockState::Trusted),
    ("waiting", ClockState::Waiting),
    ("unconfirmed", ClockState::Unconfirmed),
    ("behind", ClockState::Behind),
];

pub async fn scrape(State(api): State<Arc<Api>>) -> Result<Scrape> {
    let status = status::read(&api.jobs, &api.schedule).await?;
    let scrape = Scrape::new("keyroll_owner", &api.requests);
    store(&scrape, &status);
    rotation(&scrape, status.rotation.as_ref());
    schedule(&scrape, &api);
    clock(&scrape, &api);
    api.certificate.add_metrics(&scrape);
    if let Ok(free) = durable::free_bytes(&api.dir) {
        scrape.gauge("free_bytes", "Room on the owner's disk.", free);
    }
    let help = "Lines that could not be written to the audit log.";
    scrape.counter("audit_failures_total", help, api.audit.failed_writes());
    Ok(scrape)
}

fn store(scrape: &Scrape, status: &Status) {
    let help = "The last epoch whose rotation has ended.";
    scrape.gauge("epoch", help, status.epoch);
    scrape.gauge("objects", "Objects in the store.", status.objects);
    scrape.gauge("blocks", "Blocks in the store.", status.blocks);
    scrape.gauge(
        "stored_bytes",
        "The objects' sizes, added up.",
        status.bytes,
    );
    let help = "Objects that are known to be damaged.";
    scrape.gauge("damaged_objects", help, status.damaged_objects);
    let help = "Old keys that are kept for damaged blocks.";
    scrape.gauge("retained_keys", help, status.retained_keys);
    let help = "Blocks that passed their checksum and failed authentication, under the newest key.";
    scrape.gauge(
        "block_authentication_failures",
        help,
        status.failures.into(),
    );
    let help = "Whether a key in use has spent its failure budget.";
    scrape.gauge("tampering", help, status.tampering.into());
    let help = "Blocks that have failed authentication in the whole life of the store.";
    scrape.gauge("lifetime_failures", help, status.lifetime_failures.into());
    let help = "The count of those at which nothing more is opened.";
    scrape.gauge(
        "lifetime_failure_ceiling",
        help,
        status.lifetime_failure_ceiling.into(),
    );
    let help = "The parameter set of the newest key.";
    scrape.gauge("parameter_set", help, status.parameter_set.into());
    let help = "Blocks of the one-way scheme from the time of parameter set 1.";
    scrape.gauge("set_1_blocks", help, status.set_1_blocks);
    let help = "Whether the host lacks changes that it had acknowledged.";
    scrape.gauge("host_went_back", help, status.host_went_back.into());
    let help = "Whether the host can be used.";
    scrape.gauge("host_up", help, status.host.problem.is_none().into());
    if let Some(free) = status.host.free_bytes {
        let help = "Room that the host reports beyond its reserve.";
        scrape.gauge("host_free_bytes", help, free);
    }
}

fn rotation(scrape: &Scrape, progress: Option<&RotationProgress>) {
    let steps = STEPS.map(|(name, step)| (name, progress.is_some_and(|now| now.step == step)));
    let help = "The step of the rotation under way.";
    scrape.states("rotation_step", help, "step", steps);

    let gauge = |name, help, value: fn(&RotationProgress) -> u64| {
        scrape.gauge(name, help, progress.map_or(0, value));
    };
    gauge(
        "rotation_running",
        "Whether a rotation is under way.",
        |_| 1,
    );
    let help = "Whether the rotation waits for the host or for room.";
    gauge("rotation_waiting", help, |now| now.waiting.is_some().into());
    let help = "Whether the rotation has stopped until an admin asks again.";
    gauge("rotation_failed", help, |now| now.failed.is_some().into());
    let help = "Blocks that the rotation's step has done.";
    gauge("rotation_done_blocks", help, |now| now.blocks_done);
    let help = "Blocks in the rotation's step.";
    gauge("rotation_blocks", help, |now| now.blocks_total);
}

fn schedule(scrape: &Scrape, api: &Api) {
    let (schedule, keyring) = (&api.schedule, api.jobs.keyring().get());
    let help = "When the last rotation ended, or else when the store was first served.";
    let since = schedule.key_since(&keyring);
    scrape.gauge("key_timestamp_seconds", help, since.0 / 1000);
    if let Some(due) = schedule.due(&keyring) {
        let help = "When the next scheduled rotation is due.";
        scrape.gauge("next_rotation_timestamp_seconds", help, due.0 / 1000);
    }
}

fn clock(scrape: &Scrape, api: &Api) {
    let time = api.jobs.timekeeper().clock().read();
    let states = CLOCK_STATES.map(|(name, state)| (name, time.state() == state));
    let help = "How the wall clock stands to proven time.";
    scrape.states("clock_state", help, "state", states);
    let help = "Proven time. Things expire by the earlier of this and the wall clock.";
    scrape.gauge("proven_timestamp_seconds", help, time.proven.0 / 1000);
}
