//! One request: its handler's task, and the response that keeps its connection in flight.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use axum::{
    body::{Body, HttpBody},
    http::{HeaderValue, Request, header::CONNECTION},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use hyper::{
    body::{Frame, Incoming, SizeHint},
    service::Service,
};
use hyper_util::service::TowerToHyperService;
use keyroll_proto::problem::Code;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use super::{
    Account, ApiError, App, RequestId, budget::Reservation, paced::Paced, slots::InFlight,
};

/// Starts the handler in a task of its own, so that a client that leaves cannot stop it halfway.
pub(super) fn handle<'a>(
    app: &'a App,
    tasks: &TaskTracker,
    request: Request<Incoming>,
    in_flight: InFlight,
) -> impl Future<Output = Response> + use<'a> {
    let id = RequestId::new();
    let account = Account::new(Arc::downgrade(in_flight.slot()));
    let mut request = request.map(|body| Paced::new(body, in_flight.slot()));
    request.extensions_mut().insert(id.clone());
    request.extensions_mut().insert(account.clone());
    // The path is left out, since it may hold an object's name. At this level, no filter drops the id.
    let span = tracing::error_span!("request", id = %id.0, method = %request.method());
    let handler = TowerToHyperService::new(app.router.clone()).call(request);
    // The slot is at work until both the handler and the response have ended.
    let in_flight = Arc::new(in_flight);
    let handler_in_flight = in_flight.clone();
    let respond = async move {
        let _in_flight = handler_in_flight;
        let Ok(response) = handler.await;
        tracing::debug!(status = response.status().as_u16(), "answered");
        (response, account.take())
    };
    let task = tasks.spawn(respond.instrument(span));
    async move {
        let (response, reservation) = task.await.unwrap_or_else(|error| {
            let id = &id.0;
            tracing::error!(%id, %error, "a request's handler failed");
            let detail = format!("the request failed: look for {id} in the daemon's log");
            (ApiError::new(Code::Internal, detail).into_response(), None)
        });
        let mut response = app.finish(response, &id).await;
        if in_flight.is_slot_wanted() {
            let close = HeaderValue::from_static("close");
            response.headers_mut().insert(CONNECTION, close);
        }
        if let Some((reservation, len)) = reservation.as_ref().zip(response.size_hint().exact()) {
            reservation.resize(len as usize);
        }
        in_flight.begin_response();
        response.map(|body| {
            Body::new(InFlightBody {
                body,
                reservation: reservation.map(Arc::new),
                _in_flight: in_flight,
            })
        })
    }
}

struct InFlightBody {
    body: Body,
    reservation: Option<Arc<Reservation>>,
    _in_flight: Arc<InFlight>,
}

/// hyper drops a body as soon as it has all of its bytes, so those keep the reservation too.
struct Reserved {
    bytes: Bytes,
    _reservation: Arc<Reservation>,
}

impl AsRef<[u8]> for Reserved {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl HttpBody for InFlightBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let poll = Pin::new(&mut self.body).poll_frame(cx);
        let reserved = |bytes| match self.reservation.clone() {
            Some(_reservation) => Bytes::from_owner(Reserved {
                bytes,
                _reservation,
            }),
            None => bytes,
        };
        poll.map_ok(|frame| frame.map_data(reserved))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
