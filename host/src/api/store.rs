//! The routes for the store as a whole: its description, its bundle, its term and its owner.

use axum::{
    body::Body,
    response::{AppendHeaders, IntoResponse},
};
use bytes::Bytes;
use keyroll_proto::{
    bundle::SealedBundle,
    codec,
    host_api::{Claim, Features, StoreInfo},
    ids::Pin,
    limits::MAX_BUNDLE_LEN,
};

use super::{Call, Result, blocks::MAX_NAMES_LEN};
use crate::store::Admit;

pub async fn info(call: Call) -> Result<impl IntoResponse> {
    let usage = call.read(|call| call.api.store.usage()).await?;
    let sweeper = &call.api.sweeper;
    let info = StoreInfo {
        spec: usage.state.spec,
        key: usage.state.key,
        sequence: usage.watermarks.sequence,
        bundle_revision: usage.state.bundle_revision,
        rotation: sweeper.progress(&usage),
        free_bytes: usage.free_bytes,
        sweep_needs_bytes: sweeper.room(&usage),
        vector_path: keyroll_crypto::vector_path().to_owned(),
        backup_running: usage.backup_running,
        features: Features::current(usage.state.term),
    };
    let headers = AppendHeaders(info.features.to_headers());
    Ok((headers, codec::encode(&info)))
}

pub async fn bundle(call: Call) -> Result<Bytes> {
    call.read(|call| Ok(call.fresh_state()?.bundle.0.clone()))
        .await
}

pub async fn set_bundle(call: Call, body: Body) -> Result<()> {
    let bundle = SealedBundle(call.bytes(body, MAX_BUNDLE_LEN).await?);
    call.change(move |state| state.with_bundle(&bundle)).await
}

pub async fn claim(call: Call, body: Body) -> Result<()> {
    let (claim, _): (Claim, _) = call.message(body, MAX_NAMES_LEN).await?;
    call.write(move |call| {
        call.require_stored(&claim.stored)?;
        let admit: Admit = &|state, watermarks| {
            state.admit(call.caller)?;
            state.admit_claim(&claim, call.guard, watermarks.sequence)
        };
        call.api.store.claim(claim.term, claim.sequence, admit)
    })
    .await?;
    tracing::info!("an owner has claimed the store");
    Ok(())
}

pub async fn set_owner(call: Call, body: Body) -> Result<()> {
    let (owner, _) = call.message(body, size_of::<Pin>()).await?;
    let caller = call.caller;
    call.change(move |state| state.with_owner(caller, owner))
        .await?;
    tracing::info!("the recovery kit has named a new owner");
    Ok(())
}
