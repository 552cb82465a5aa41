//! The routes of a rotation: begin, try, sweep, follow and finish.

use std::{sync::Arc, time::Duration};

use axum::{body::Body, extract::Query};
use bytes::Bytes;
use keyroll_proto::{
    block, codec,
    host_api::{Begin, Finish, SweepPhase, Trial},
    limits::{MAX_BLOCK_LEN, MAX_HOST_MESSAGE_LEN, MAX_LONG_POLL, MAX_TRIAL_BLOCKS},
    problem::{Code, Problem},
    token::TokenDigest,
};
use serde::Deserialize;
use tokio::time::{Instant, sleep, timeout_at};

use super::{Call, Result, blocks::MAX_NAMES_LEN, require_at_most};
use crate::state::State;

/// How often a change that waits for a backup looks again.
const BUSY_PAUSE: Duration = Duration::from_millis(20);

pub async fn begin(call: Call, body: Body) -> Result<()> {
    let (begin, _lease): (Begin, _) = call.message(body, MAX_HOST_MESSAGE_LEN).await?;
    let (begin, token) = call
        .read(|call| {
            let token = *call.api.sweeper.decode(&begin.token)?.header();
            Ok((begin, token))
        })
        .await?;
    advance(&call, move |state| state.begun(&begin, &token)).await?;
    tracing::info!(epoch = token.to.epoch, "a rotation has begun");
    Ok(())
}

pub async fn trial(call: Call, body: Body) -> Result<Bytes> {
    let (trial, _): (Trial, _) = call.message(body, MAX_NAMES_LEN).await?;
    require_at_most("blocks", trial.blocks.len(), MAX_TRIAL_BLOCKS)?;
    call.reply(trial.blocks.len() * MAX_BLOCK_LEN, move |call| {
        let state = call.fresh_state()?;
        let token = (call.api.sweeper).decode(&state.rotation_with(trial.token)?.token)?;
        let mut blocks = Vec::new();
        for name in trial.blocks {
            let mut bytes = call.api.store.get(name)?.unwrap_or_default();
            if block::update(&mut bytes, name, &token).is_err() {
                bytes.clear();
            }
            blocks.push(bytes.into());
        }
        Ok(block::batch_parts(&blocks).concat())
    })
    .await
}

pub async fn sweep(call: Call, body: Body) -> Result<()> {
    let (token, _) = call.message(body, size_of::<TokenDigest>()).await?;
    // A stored token that is damaged must not be approved, even under its own digest.
    call.read(move |call| {
        let state = call.fresh_state()?;
        (call.api.sweeper).decode(&state.rotation_with(token)?.token)?;
        Ok(())
    })
    .await?;
    advance(&call, move |state| state.approved(token)).await
}

pub async fn set_aside(call: Call, body: Body) -> Result<()> {
    let (token, _) = call.message(body, size_of::<TokenDigest>()).await?;
    call.read(move |call| {
        call.admit_now()?;
        Ok(call.state()?.rotation_with(token).map(drop)?)
    })
    .await?;
    tracing::warn!("on an admin's order, the sweep sets aside the blocks that it cannot read");
    call.api.sweeper.stop_waiting(token);
    Ok(())
}

#[derive(Deserialize)]
pub struct Wait {
    #[serde(default)]
    wait_ms: u64,
}

/// Answers when the sweep is not running, when it stalls or resumes, or when the wait is over.
pub async fn follow(call: Call, Query(wait): Query<Wait>) -> Result<Vec<u8>> {
    let deadline = Instant::now() + MAX_LONG_POLL.min(Duration::from_millis(wait.wait_ms));
    let mut changes = call.api.sweeper.subscribe();
    let mut was_stalled = None;
    loop {
        let usage = call.read(|call| call.api.store.usage()).await?;
        let progress = call.api.sweeper.progress(&usage);
        // The state holds the token, which must not outlive its rotation.
        drop(usage);
        let stalled = match progress.as_ref().map(|progress| &progress.phase) {
            Some(SweepPhase::Sweeping) => Some(false),
            Some(SweepPhase::Stalled { .. }) => Some(true),
            _ => None,
        };
        let waiting = Instant::now() < deadline && !call.api.stop.is_cancelled();
        if !waiting || stalled.is_none() || stalled != *was_stalled.get_or_insert(stalled) {
            return Ok(codec::encode(&progress));
        }
        let changed = timeout_at(deadline, changes.changed());
        call.api.stop.run_until_cancelled(changed).await;
    }
}

pub async fn finish(call: Call, body: Body) -> Result<()> {
    let (finish, _lease): (Finish, _) = call.message(body, MAX_HOST_MESSAGE_LEN).await?;
    let epoch = finish.key.epoch;
    advance(&call, move |state| state.finished(&finish)).await?;
    tracing::info!(
        epoch,
        "the rotation is finished, and the token is destroyed"
    );
    Ok(())
}

/// Takes a step of a rotation, and gives a short backup the time to end first.
async fn advance(
    call: &Call,
    step: impl Fn(State) -> Result<State, Problem> + Send + Sync + 'static,
) -> Result<()> {
    let step = Arc::new(step);
    let deadline = Instant::now() + MAX_LONG_POLL;
    loop {
        let step = step.clone();
        let result = call.change(move |state| step(state)).await;
        let waiting = Instant::now() < deadline && !call.api.stop.is_cancelled();
        match result {
            Err(error) if error.0.code == Code::Busy && waiting => sleep(BUSY_PAUSE).await,
            result => return result.inspect(|()| call.api.sweeper.wake()),
        }
    }
}
