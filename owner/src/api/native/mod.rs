//! The owner's native HTTP API. The same routes serve TLS clients and the Unix socket.

mod admin;
mod auth;
mod batches;
mod clock;
mod conditions;
mod description;
mod error;
mod integrity;
mod metrics;
mod objects;
mod observe;
mod openapi;
mod query;
pub mod range;
mod repairs;
mod restores;
mod routes;
mod s3_keys;
mod status;
mod tokens;
mod verifications;

use std::{path::PathBuf, sync::Arc};

use axum::{Router, body::Body, http::Method, middleware::from_fn_with_state};
use keyroll_proto::{limits::MAX_JSON_REQUEST_LEN, owner_api::Role};
use keyroll_runtime::{http::read_body, metrics::Requests};
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;
use zeroize::Zeroizing;

use self::{
    error::{Result, bad_request},
    observe::{Observer, observe},
    openapi::{Access, Operation, Schemas},
};
use super::{Budgets, FailedLogins, Presented};
use crate::{
    audit::AuditLog,
    jobs::{Jobs, schedule::Schedule},
};

/// What the daemon gives this API to work with.
pub struct Api {
    pub dir: PathBuf,
    pub jobs: Arc<Jobs>,
    pub audit: Arc<AuditLog>,
    pub certificate: Arc<Presented>,
    pub schedule: Schedule,
    pub requests: Requests,
    pub budgets: Budgets,
    pub failed_logins: FailedLogins,
    pub stop: CancellationToken,
}

/// Returns the whole API, and the part of it that the metrics port serves.
pub fn routers(api: Api) -> (Router, Router) {
    let api = Arc::new(api);
    (
        router(&api, routes::all(&mut Schemas::default())),
        router(&api, routes::monitoring().into()),
    )
}

fn router(api: &Arc<Api>, operations: Vec<Operation>) -> Router {
    let mut router = Router::new();
    for operation in operations {
        let is_admins = matches!(
            operation.access,
            Access::Local | Access::ApiToken(Role::Admin)
        );
        let observer = Observer {
            api: api.clone(),
            operation: operation.id,
            is_admin_act: is_admins && operation.method != Method::GET,
        };
        let observed = from_fn_with_state(observer, observe);
        router = router.route(&operation.path, operation.route.route_layer(observed));
    }
    router.with_state(api.clone())
}

/// Takes JSON whatever the content type says, and an empty body for `{}`.
async fn json<T: DeserializeOwned>(body: Body) -> Result<T> {
    let bytes = Zeroizing::new(Vec::from(read_body(body, MAX_JSON_REQUEST_LEN).await?));
    let text: &[u8] = if bytes.trim_ascii().is_empty() {
        b"{}"
    } else {
        &bytes
    };
    // serde would also fill a struct from an array.
    if !text.trim_ascii_start().starts_with(b"{") {
        return Err(bad_request("the request's body must be a JSON object"));
    }
    serde_json::from_slice(text).map_err(|error| {
        // serde quotes a value of the wrong type, and the value may be a secret.
        let reason = error.to_string();
        let reason = if reason.starts_with("invalid") {
            format!(
                "a value at column {} is of the wrong type or range",
                error.column()
            )
        } else {
            reason
        };
        bad_request(format!("the request's JSON is not usable: {reason}"))
    })
}
