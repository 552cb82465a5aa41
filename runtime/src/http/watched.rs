//! A stream that tells its slot when bytes arrive and when the peer stops taking them.
//!
//! It also holds back the empty response that hyper sends by itself to a request that it cannot
//! parse, so that the connection can send one that gives the reason.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::slots::Slot;

pub(super) struct Watched<'a, S> {
    pub stream: S,
    pub slot: &'a Slot,
    /// Set once hyper's own response has been held back.
    pub held_back: &'a mut bool,
}

impl<S: Unpin> Watched<'_, S> {
    fn write_with<T>(&mut self, write: impl FnOnce(Pin<&mut S>) -> Poll<T>) -> Poll<T> {
        let poll = write(Pin::new(&mut self.stream));
        self.slot.note_write(poll.is_pending(), 0);
        poll
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let poll = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if buffer.filled().len() > before {
            self.slot.note_read();
        }
        // A client may close its sending side without telling TLS, and is still owed its response.
        // No request can be cut short unnoticed, since each body has a length or a last chunk.
        poll.map(|result| match result {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            result => result,
        })
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<'_, S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if !self.slot.owes_response() {
            *self.held_back = true;
            return Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()));
        }
        let poll = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        let len = match poll {
            Poll::Ready(Ok(len)) => len,
            _ => 0,
        };
        self.slot.note_write(poll.is_pending(), len);
        poll
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = self.write_with(|stream| stream.poll_flush(cx));
        if poll.is_ready() {
            self.slot.note_flushed();
        }
        poll
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if *self.held_back {
            return Poll::Ready(Ok(()));
        }
        self.write_with(|stream| stream.poll_shutdown(cx))
    }
}
