//! The routes by which an admin sets proven time.

use axum::{Json, http::Method};
use keyroll_proto::{
    clock::{CONFIRM, ClockChange, SET_BACK},
    owner_api::Role,
};

use super::{
    auth::Caller,
    error::Result,
    openapi::{Access, Operation, Schemas},
};
use crate::audit::Event;

pub fn operations(schemas: &mut Schemas) -> [Operation; 2] {
    const ADMIN: Access = Access::ApiToken(Role::Admin);
    [
        Operation::new("confirm_clock", Method::POST, CONFIRM, ADMIN, confirm)
            .summary("Confirm the owner's date, so that what is due by it may expire"),
        Operation::new("set_clock_back", Method::POST, SET_BACK, ADMIN, set_back)
            .summary("Set proven time back to the owner's clock"),
    ]
    .map(|operation| {
        let change = schemas.sent::<ClockChange>();
        let operation = operation.json(200, "Proven time, before and after.", change);
        operation.problems(&[409, 507])
    })
}

async fn confirm(caller: Caller) -> Result<Json<ClockChange>> {
    let jobs = caller.jobs(Role::Admin)?;
    let change = jobs.timekeeper().confirm().await?;
    caller.record(Event::ClockConfirmed(change.clone())).await;
    Ok(Json(change))
}

async fn set_back(caller: Caller) -> Result<Json<ClockChange>> {
    let jobs = caller.jobs(Role::Admin)?;
    let change = jobs.timekeeper().set_back().await?;
    caller.record(Event::ClockSetBack(change.clone())).await;
    Ok(Json(change))
}
