//! Requests that stall while they hold a connection, or memory from a budget.

use axum::extract::{Path, State};

use super::*;
use crate::http::{Account, ApiError, Budget, FREE_LEN};

/// The budget holds two requests of this length.
const LEN: usize = LARGE_LEN;

/// Both routes reserve memory in the name of the user in their path.
pub(super) fn routes() -> Router {
    async fn reserve(
        State(budget): State<Budget>,
        Extension(gate): Extension<Arc<Gate>>,
        Extension(account): Extension<Account>,
        Path(user): Path<String>,
        body: Body,
    ) -> Result<String, ApiError> {
        gate.begun.add_permits(1);
        account.reserve(&budget, &user, LEN).await?;
        Ok(match read_body(body, LEN).await?.len() {
            0 => "x".repeat(LEN),
            len => len.to_string(),
        })
    }
    let small = async |State(budget), Extension(account): Extension<Account>| {
        account.reserve(&budget, "anyone", FREE_LEN).await
    };
    Router::new()
        .route("/reserve/{user}", post(reserve))
        .route("/small", get(small))
        .with_state(Budget::new(2 * LEN))
}

#[derive(Clone, Copy)]
enum Stall {
    /// It sends one byte of two.
    Sending,
    /// It asks for a long reply.
    Reading,
}

impl Fixture {
    async fn stalled_client(&self, user: &str, stall: Stall) -> Client {
        let mut client = self.connect().await;
        let rest = match stall {
            Stall::Sending => "content-length: 2\r\n\r\n1",
            Stall::Reading => "\r\n",
        };
        let request = format!("POST /reserve/{user} HTTP/1.1\r\n{rest}");
        client.send(request).await;
        let begun = eventually(self.gate.begun.acquire()).await;
        begun.unwrap().forget();
        client
    }

    async fn assert_serves(&self, user: &str) {
        let mut client = self.connect().await;
        let request = format!("POST /reserve/{user} HTTP/1.1\r\ncontent-length: 3\r\n\r\n123");
        client.send(request).await;
        assert_eq!(client.reply().await.body, "3");
    }
}

impl Client {
    async fn assert_can_finish(&mut self, stall: Stall) {
        match stall {
            Stall::Sending => {
                self.send("2").await;
                assert_eq!(self.reply().await.body, "2");
            }
            Stall::Reading => assert_eq!(self.reply().await.body.len(), LEN),
        }
    }

    async fn assert_was_cut(&mut self, stall: Stall) {
        match stall {
            Stall::Sending => assert_eq!(self.reply().await.code(), Code::Busy),
            Stall::Reading => assert!(self.rest().await.len() < LEN),
        }
    }
}

const ROOMY: Limits = Limits {
    connections: 64,
    ..PATIENT
};

#[tokio::test]
async fn the_younger_of_two_stalled_requests_gives_up_its_connection() {
    for stall in [Stall::Sending, Stall::Reading] {
        let server = Fixture::start(Limits {
            eviction_grace: SHORT,
            ..PATIENT
        })
        .await;
        let mut older = server.stalled_client("a", stall).await;
        let mut younger = server.stalled_client("a", stall).await;
        let reply = server.connect().await.ask("GET /peer").await;
        assert!(reply.body.contains("Remote"), "{}", reply.head);
        younger.assert_was_cut(stall).await;
        older.assert_can_finish(stall).await;
    }
}

#[tokio::test]
async fn the_younger_of_two_stalled_requests_gives_up_its_memory() {
    for stall in [Stall::Sending, Stall::Reading] {
        let server = Fixture::start(ROOMY).await;
        let mut older = server.stalled_client("a", stall).await;
        let mut younger = server.stalled_client("a", stall).await;
        server.assert_serves("b").await;
        younger.assert_was_cut(stall).await;
        older.assert_can_finish(stall).await;
    }
}

#[tokio::test]
async fn a_stalled_request_keeps_memory_that_nobody_waits_for() {
    let server = Fixture::start(ROOMY).await;
    let older = server.stalled_client("a", Stall::Sending).await;
    let younger = server.stalled_client("a", Stall::Sending).await;
    // Only makes them slow.
    tokio::time::sleep(keyroll_proto::limits::EVICTION_GRACE + SHORT).await;
    let reply = server.connect().await.ask("GET /small").await;
    assert!(reply.head.starts_with("HTTP/1.1 200"), "{}", reply.head);
    for mut client in [younger, older] {
        client.assert_can_finish(Stall::Sending).await;
    }
}

/// In the order of arrival, each would take a second, and the last would be refused after twenty.
#[tokio::test]
async fn a_request_passes_a_queue_of_stalled_ones_whoever_sent_them() {
    for user_of in [|_| "a".to_owned(), |n| format!("user-{n}")] {
        let (server, mut stalled) = (Fixture::start(ROOMY).await, Vec::new());
        for n in 0..40 {
            stalled.push(server.stalled_client(&user_of(n), Stall::Sending).await);
        }
        server.assert_serves("b").await;
    }
}
