//! Keeps a client waiting for a copy or a completion that takes longer than its read timeout.
//!
//! As S3 does, it sends a 200 and spaces, and then the result or an error. Clients look for an
//! error in the body of just these operations.

use std::{convert::Infallible, time::Duration};

use axum::{
    body::Body,
    http::header::CONTENT_TYPE,
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, stream};
use tokio::time::timeout;
use tracing::Instrument;

use super::wire::{
    document::{DECLARATION, Document, MEDIA_TYPE},
    error::{ErrorCode::ServiceUnavailable, Result},
};
use crate::failure::joined;

/// Half of the shortest read timeout among common clients, which is 30 seconds.
const PAUSE: Duration = Duration::from_secs(15);

pub async fn respond(
    request_id: String,
    work: impl Future<Output = Result<Document>> + Send + 'static,
) -> Result<Response> {
    // In a task, so that a client that leaves cannot stop it halfway.
    let task = tokio::spawn(work.in_current_span());
    let mut outcome = Box::pin(async {
        joined(task)
            .await
            .map_err(|error| ServiceUnavailable.because(error))?
    });
    if let Ok(result) = timeout(PAUSE, &mut outcome).await {
        return result.map(IntoResponse::into_response);
    }
    let rest = stream::unfold(Some((outcome, request_id)), |state| async {
        let (mut outcome, id) = state?;
        Some(match timeout(PAUSE, &mut outcome).await {
            Ok(result) => (result.unwrap_or_else(|error| error.document(&id)).0, None),
            Err(_) => (" ".to_owned(), Some((outcome, id))),
        })
    });
    let body = stream::iter([DECLARATION.to_owned()])
        .chain(rest)
        .map(Ok::<_, Infallible>);
    Ok(([(CONTENT_TYPE, MEDIA_TYPE)], Body::from_stream(body)).into_response())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_late_failure_comes_in_the_body_and_an_early_one_as_a_status() {
        let fail_after = |pause| async move {
            tokio::time::sleep(pause).await;
            Err(ServiceUnavailable.because("the host is down"))
        };
        assert!(respond("id".into(), fail_after(PAUSE / 2)).await.is_err());
        let late = respond("id".into(), fail_after(PAUSE * 7 / 2))
            .await
            .unwrap();
        let body = axum::body::to_bytes(late.into_body(), usize::MAX)
            .await
            .unwrap();
        let start = format!("{DECLARATION}  <Error><Code>ServiceUnavailable</Code>");
        assert!(body.starts_with(start.as_bytes()), "{body:?}");
    }
}
