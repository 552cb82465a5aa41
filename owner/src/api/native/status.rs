//! The routes that say how the store stands.

use std::{sync::Arc, time::SystemTime};

use axum::{Json, extract::State};
use keyroll_proto::{
    owner_api::{OwnerStatus, Role, Status},
    problem::Code,
};
use keyroll_runtime::durable;

use super::{
    Api,
    auth::Caller,
    error::{Refusal, Result},
};
use crate::{api::verdict::verdict, jobs::status};

pub async fn status(caller: Caller) -> Result<Json<Status>> {
    let api = caller.api(Role::Read)?;
    let mut status = status::read(&api.jobs, &api.schedule).await?;
    let validity = api.certificate.validity();
    let date = |time| Some(humantime::format_rfc3339_seconds(time).to_string());
    status.owner = OwnerStatus {
        free_bytes: durable::free_bytes(&api.dir).ok(),
        certificate_not_before: date(validity.not_before),
        certificate_not_after: date(validity.not_after),
        audit_log_failing: api.audit.is_failing(),
    };
    status.verdict = Some(verdict(&status, SystemTime::now()));
    Ok(Json(status))
}

pub async fn ready(State(api): State<Arc<Api>>) -> Result<&'static str> {
    let certificate = api.certificate.ensure_valid();
    certificate.map_err(|error| Refusal::new(Code::Busy, error))?;
    match status::probe_host(&api.jobs).await {
        Ok(()) => Ok("ok\n"),
        Err(error) => Err(Refusal::new(Code::HostUnavailable, error)),
    }
}
