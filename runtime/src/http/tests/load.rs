//! More clients than a listener has slots.

use futures_util::future::join_all;

use super::*;

#[tokio::test]
async fn a_crowd_waits_its_turn_and_every_request_is_served() {
    let server = Fixture::start(PATIENT).await;
    let visit = async || server.connect().await.ask("GET /peer").await;
    for reply in join_all((0..100).map(|_| visit())).await {
        assert!(reply.body.contains("Remote"), "{}", reply.head);
    }
}

#[tokio::test]
async fn while_a_newcomer_waits_a_response_closes_its_connection() {
    let server = Fixture::start(PATIENT).await;
    let _busy = server.held_client().await;
    let mut regular = server.connect().await;
    let gives_way = async move {
        let closes = |reply: Reply| reply.head.contains("connection: close");
        while !closes(regular.ask("GET /peer").await) {}
    };
    let newcomer = async { server.connect().await.ask("GET /peer").await };
    let ((), reply) = tokio::join!(eventually(gives_way), newcomer);
    assert!(reply.body.contains("Remote") && !reply.head.contains("connection: close"));
}

#[tokio::test]
async fn connections_that_jam_the_listener_give_way_and_are_told_so_if_they_can_be() {
    let server = Fixture::start(Limits {
        eviction_grace: SHORT,
        ..PATIENT
    })
    .await;
    let mut silent = TcpStream::connect(server.address).await.unwrap();
    let mut trickling = server.connect().await;
    trickling.send("GET /peer HTTP/1.1\r\nx-slow: ").await;

    let _first = server.held_client().await;
    assert_eq!(eventually(silent.read(&mut [0])).await.unwrap(), 0);
    let _second = server.held_client().await;
    assert_eq!(trickling.reply().await.code(), Code::Busy);
}

#[tokio::test]
async fn requests_at_work_are_never_evicted_and_a_newcomer_gets_a_503() {
    let server = Fixture::start(Limits {
        eviction_grace: SHORT,
        queue_timeout: 3 * SHORT,
        ..PATIENT
    })
    .await;
    let busy = [server.held_client().await, server.held_client().await];
    let refused = server.connect().await.ask("GET /peer").await;
    assert_eq!(refused.code(), Code::Busy);
    assert!(refused.head.contains("retry-after: 1"));
    server.gate.open.cancel();
    for mut client in busy {
        assert_eq!(client.reply().await.body, "released");
    }
    let served =
        async { while !(server.connect().await.ask("GET /peer").await.body).contains("Remote") {} };
    eventually(served).await;
}

#[tokio::test]
async fn a_handler_outlives_its_client_and_keeps_its_slot() {
    let server = Fixture::start(Limits {
        queue_timeout: SHORT,
        ..PATIENT
    })
    .await;
    for _ in 0..2 {
        drop(server.held_client().await);
    }
    let refused = server.connect().await.ask("GET /peer").await;
    assert_eq!(refused.code(), Code::Busy);
    server.gate.open.cancel();
    let _both_ended = eventually(server.gate.ended.acquire_many(2)).await;
}
