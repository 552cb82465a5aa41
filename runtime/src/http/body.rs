//! Reads request bodies within limits of size and time, and streams those of replies.

use std::{error::Error, iter::successors};

use axum::{
    BoxError,
    body::{Body, HttpBody},
};
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http_body_util::BodyExt;
use keyroll_proto::{
    limits::{IDLE_TIMEOUT, MIN_PROGRESS_LEN},
    problem::Code,
};
use tokio::time::{Instant, timeout_at};

use super::{ApiError, paced::CutOff};

/// When to give up on a body that is read whole. It may take any time, but a mere trickle does not
/// count as progress, since it holds memory.
pub struct ProgressDeadline {
    at: Instant,
    len_at_progress: usize,
}

impl ProgressDeadline {
    pub fn start() -> Self {
        Self {
            at: Instant::now() + IDLE_TIMEOUT,
            len_at_progress: 0,
        }
    }

    /// The time by which more must arrive, now that `len` bytes have.
    pub fn after(&mut self, len: usize) -> Instant {
        if len - self.len_at_progress >= MIN_PROGRESS_LEN {
            (self.at, self.len_at_progress) = (Instant::now() + IDLE_TIMEOUT, len);
        }
        self.at
    }
}

/// The whole body. One that announces more than `max_len` bytes is refused unread.
pub async fn read_body(mut body: Body, max_len: usize) -> Result<Bytes, ApiError> {
    let too_large = || {
        let detail = format!("this request's body may have at most {max_len} bytes");
        ApiError::new(Code::TooLarge, detail)
    };
    let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    if announced > max_len {
        return Err(too_large());
    }
    let mut bytes = Vec::with_capacity(announced);
    let mut deadline = ProgressDeadline::start();
    while let Some(chunk) = chunk_before(deadline.after(bytes.len()), &mut body).await? {
        if chunk.len() > max_len - bytes.len() {
            return Err(too_large());
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes.into())
}

/// The next bytes of a body, or `None` at its true end. An upload that was cut is an error.
pub async fn next_chunk(body: &mut Body) -> Result<Option<Bytes>, ApiError> {
    chunk_before(Instant::now() + IDLE_TIMEOUT, body).await
}

async fn chunk_before(deadline: Instant, body: &mut Body) -> Result<Option<Bytes>, ApiError> {
    loop {
        let Ok(frame) = timeout_at(deadline, body.frame()).await else {
            let seconds = IDLE_TIMEOUT.as_secs();
            let detail = format!("the upload made no progress for {seconds} s: send it again");
            return Err(ApiError::new(Code::Timeout, detail));
        };
        let Some(frame) = frame.transpose().map_err(broken)? else {
            return Ok(None);
        };
        if let Some(chunk) = frame.into_data().ok().filter(|chunk| !chunk.is_empty()) {
            return Ok(Some(chunk));
        }
    }
}

fn broken(error: axum::Error) -> ApiError {
    let mut causes = successors(error.source(), |&cause| cause.source());
    if causes.any(|cause| cause.is::<CutOff>()) {
        return ApiError::new(Code::Busy, CutOff);
    }
    let detail = "the upload broke off before its end: send it again";
    ApiError::new(Code::BadRequest, detail)
}

/// A body that an error cuts short, but only after the headers and the chunks before it.
pub fn streamed<E: Into<BoxError> + Send + 'static>(
    chunks: impl Stream<Item = Result<Bytes, E>> + Send + 'static,
) -> Body {
    Body::from_stream(chunks.then(|chunk| async {
        // At an error hyper drops what it has buffered. At a pause it sends that.
        if chunk.is_err() {
            tokio::task::yield_now().await;
        }
        chunk
    }))
}
