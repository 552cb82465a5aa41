//! Keeps a client waiting for a copy or a completion that takes longer than its read timeout.
//!
//! As S3 does, it sends a 200 and spaces, and then the result. But some clients, such as minio-go,
//! take any whole document after a 200 for success, and go on to delete the source of a move. So a
//! late failure ends neither its document nor its response: the connection is cut.

use std::time::Duration;

use axum::{
    http::header::CONTENT_TYPE,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use keyroll_runtime::http::streamed;
use tokio::time::timeout;
use tracing::Instrument;

use super::routes::Operation;
use super::wire::{
    document::{DECLARATION, Document, MEDIA_TYPE},
    error::{ErrorCode::ServiceUnavailable, Result},
};
use crate::failure::joined;

/// Half of the shortest read timeout among common clients, which is 30 seconds.
const PAUSE: Duration = Duration::from_secs(15);

pub async fn respond(
    operation: Operation,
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
    let state = (outcome, request_id, tracing::Span::current());
    let rest = stream::unfold(Some(state), move |state| async move {
        let (mut outcome, id, span) = state?;
        Some(match timeout(PAUSE, &mut outcome).await {
            Err(_) => (vec![Ok(" ".to_owned())], Some((outcome, id, span))),
            Ok(Ok(Document(result))) => (vec![Ok(result)], None),
            Ok(Err(error)) => {
                span.in_scope(|| error.log(operation.label()));
                let Document(cause) = error.document(&id);
                let unclosed = cause.trim_end_matches("</Error>").to_owned();
                (vec![Ok(unclosed), Err(error)], None)
            }
        })
    });
    let body = stream::iter([Ok(DECLARATION.to_owned())])
        .chain(rest.flat_map(stream::iter))
        .map(|text| text.map(Bytes::from));
    Ok(([(CONTENT_TYPE, MEDIA_TYPE)], streamed(body)).into_response())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a client receives of work that ends after `pause`, and whether the body was whole.
    async fn received(pause: Duration, result: Result<Document>) -> Result<(String, bool)> {
        let work = async move {
            tokio::time::sleep(pause).await;
            result
        };
        let response = respond(Operation::CopyObject, "id".into(), work).await?;
        let chunks: Vec<_> = response.into_body().into_data_stream().collect().await;
        let bytes = chunks.iter().flatten().flatten().copied().collect();
        Ok((
            String::from_utf8(bytes).unwrap(),
            chunks.iter().all(Result::is_ok),
        ))
    }

    #[tokio::test(start_paused = true)]
    async fn an_early_failure_is_a_status_and_a_late_one_cuts_the_response() {
        let failure = || Err(ServiceUnavailable.because("the host is down"));
        assert!(received(PAUSE / 2, failure()).await.is_err());

        let (text, is_whole) = received(PAUSE * 7 / 2, failure()).await.unwrap();
        let start = format!("{DECLARATION}  <Error><Code>ServiceUnavailable</Code>");
        assert!(
            text.starts_with(&start) && !text.contains("</Error>"),
            "{text}"
        );
        assert!(!is_whole);

        let success = received(PAUSE * 5 / 2, Ok(Document("<Done/>".into()))).await;
        assert_eq!(success.unwrap(), (format!("{DECLARATION} <Done/>"), true));
    }
}
