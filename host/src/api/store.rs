//! The routes for the store as a whole: its description, its bundle and its owner.

use axum::{body::Body, extract::Query};
use bytes::Bytes;
use keyroll_proto::{
    bundle::SealedBundle, codec, host_api::StoreInfo, ids::Pin, limits::MAX_BUNDLE_LEN,
};

use super::{Call, Result, rollback::Seen};

pub async fn info(call: Call) -> Result<Vec<u8>> {
    let usage = call.read(|call| call.api.store.usage()).await?;
    let sweeper = &call.api.sweeper;
    Ok(codec::encode(&StoreInfo {
        spec: usage.state.spec,
        key: usage.state.key,
        sequence: usage.watermarks.sequence,
        bundle_revision: usage.state.bundle_revision,
        rotation: sweeper.progress(&usage),
        free_bytes: usage.free_bytes,
        sweep_needs_bytes: sweeper.room(&usage),
        vector_path: keyroll_crypto::vector_path().to_owned(),
        backup_running: usage.backup_running,
    }))
}

pub async fn bundle(call: Call) -> Result<Bytes> {
    call.read(|call| Ok(call.fresh_state()?.bundle.0.clone()))
        .await
}

pub async fn set_bundle(call: Call, Query(seen): Query<Seen>, body: Body) -> Result<()> {
    let bundle = SealedBundle(call.bytes(body, MAX_BUNDLE_LEN).await?);
    seen.check(&call).await?;
    call.change(move |state| state.with_bundle(&bundle)).await
}

pub async fn set_owner(call: Call, body: Body) -> Result<()> {
    let (owner, _) = call.message(body, size_of::<Pin>()).await?;
    let caller = call.caller;
    call.change(move |state| state.with_owner(caller, owner))
        .await?;
    tracing::info!("the recovery kit has named a new owner");
    Ok(())
}
