//! The routes that say how the store stands.

use std::sync::Arc;

use axum::{Json, extract::State};
use keyroll_proto::{
    owner_api::{Role, Status},
    problem::Code,
};

use super::{
    Api,
    auth::Caller,
    error::{Refusal, Result},
};
use crate::jobs::status;

pub async fn status(caller: Caller) -> Result<Json<Status>> {
    let api = caller.api(Role::Read)?;
    Ok(Json(status::read(&api.jobs, &api.schedule).await?))
}

pub async fn ready(State(api): State<Arc<Api>>) -> Result<&'static str> {
    let certificate = api.certificate.ensure_valid();
    certificate.map_err(|error| Refusal::new(Code::Busy, error))?;
    match status::probe_host(&api.jobs).await {
        Ok(()) => Ok("ok\n"),
        Err(error) => Err(Refusal::new(Code::HostUnavailable, error)),
    }
}
