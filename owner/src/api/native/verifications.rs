//! The routes that check the host, and answer with a line for each event.

use std::time::Duration;

use axum::{
    body::Body,
    http::{Uri, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, stream};
use keyroll_proto::owner_api::{Role, VerifyEvent};
use tokio::{sync::mpsc, time::timeout};

use super::{auth::Caller, error::Result, query};
use crate::{audit::Event, failure::Failure, jobs::verify::Task};

/// The last progress is repeated this often, so that a long step does not look like a dead owner.
const HEARTBEAT: Duration = Duration::from_secs(5);

pub async fn verify(caller: Caller, uri: Uri) -> Result<Response> {
    caller.api(Role::Admin)?;
    let all = query::value(&uri, "all", "true or false")?.unwrap_or(false);
    let task = if all { Task::All } else { Task::Sample };
    run(caller, task, Event::VerificationRequested { all }).await
}

pub async fn reconcile(caller: Caller) -> Result<Response> {
    run(caller, Task::Reconcile, Event::ReconciliationRequested).await
}

async fn run(caller: Caller, task: Task, event: Event) -> Result<Response> {
    let jobs = caller.jobs(Role::Admin)?.clone();
    caller.record(event).await;
    let (events, received) = mpsc::channel(16);
    tokio::spawn(async move {
        let end = match jobs.verify(task, &events).await {
            Ok(summary) => VerifyEvent::Done(summary),
            Err(error) => VerifyEvent::Failed {
                problem: error.problem(),
            },
        };
        events.send(end).await.ok();
    });
    let at_rest = VerifyEvent::Progress {
        blocks_done: 0,
        blocks_total: 0,
    };
    let events = stream::unfold((received, at_rest), async |(mut received, mut progress)| {
        let event = timeout(HEARTBEAT, received.recv())
            .await
            .unwrap_or_else(|_| Some(progress.clone()))?;
        if matches!(event, VerifyEvent::Progress { .. }) {
            progress = event.clone();
        }
        Some((event, (received, progress)))
    });
    let lines = events.map(|event| serde_json::to_string(&event).map(|line| line + "\n"));
    Ok((
        [(CONTENT_TYPE, "application/x-ndjson")],
        Body::from_stream(lines),
    )
        .into_response())
}
