//! A request's body, which tells its slot how the client keeps up, and fails if that is cut off.

use std::{
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll},
};

use axum::{BoxError, body::HttpBody};
use bytes::Bytes;
use hyper::body::{Frame, Incoming, SizeHint};
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::slots::Slot;

#[derive(Debug, thiserror::Error)]
#[error("the upload was too slow while other clients waited: send it again")]
pub(super) struct CutOff;

pub(super) struct Paced {
    body: Incoming,
    slot: Weak<Slot>,
    cut: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Paced {
    pub fn new(body: Incoming, slot: &Arc<Slot>) -> Self {
        Self {
            body,
            slot: Arc::downgrade(slot),
            cut: Box::pin(slot.cut.clone().cancelled_owned()),
        }
    }

    fn note(&self, is_awaited: bool, len: usize) {
        if let Some(slot) = self.slot.upgrade() {
            slot.note_body(is_awaited, len);
        }
    }
}

impl HttpBody for Paced {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let poll = match self.cut.as_mut().poll(cx) {
            Poll::Ready(()) => Poll::Ready(Some(Err(CutOff.into()))),
            Poll::Pending => Pin::new(&mut self.body).poll_frame(cx).map_err(Into::into),
        };
        let len = match &poll {
            Poll::Ready(Some(Ok(frame))) => frame.data_ref().map_or(0, Bytes::len),
            _ => 0,
        };
        self.note(poll.is_pending(), len);
        poll
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Paced {
    fn drop(&mut self) {
        self.note(false, 0);
    }
}
