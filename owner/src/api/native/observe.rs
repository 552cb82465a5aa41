//! Stands around each route: counts its requests, and records its refusals in the audit log.

use std::{sync::Arc, time::Instant};

use axum::{
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use keyroll_proto::problem::{Code, Problem};

use super::{Api, auth};
use crate::audit::Event;

#[derive(Clone)]
pub struct Observer {
    pub api: Arc<Api>,
    pub operation: &'static str,
    /// Whether every failure is a refusal to record, and not only one of access.
    pub is_admin_act: bool,
}

pub async fn observe(State(observer): State<Observer>, request: Request, next: Next) -> Response {
    let Observer { api, operation, .. } = &observer;
    let (parts, body) = request.into_parts();
    let (origin, started) = (auth::origin(&parts, api), Instant::now());
    let response = next.run(Request::from_parts(parts, body)).await;
    api.requests
        .observe(operation, response.status(), started.elapsed());

    // Neither the path nor the detail is recorded: they can hold a name, or a misplaced secret.
    if let Some(&Problem { status, code, .. }) = response.extensions().get() {
        use Code::{Forbidden, TooManyRequests, Unauthorized};
        if observer.is_admin_act || matches!(code, Unauthorized | Forbidden | TooManyRequests) {
            let event = Event::Refused {
                operation,
                status,
                code,
            };
            api.audit.record(origin, event).await;
        }
    }
    response
}
