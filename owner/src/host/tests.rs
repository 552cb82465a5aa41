//! The client against a made-up host on real TLS: slow, silent, busy, gone or distrusted.

use std::{
    collections::HashSet,
    convert::Infallible,
    future::pending,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{Extension, Router, body::Body};
use bytes::Bytes;
use futures_util::{StreamExt, future::join_all, stream};
use keyroll_proto::{
    limits::{HOST_CALL_ATTEMPTS, HOST_CONNECT_TIMEOUT, MAX_HOST_CONNECTIONS},
    problem::Code,
    tls::{self, Authority, HostTrust, Identity},
};
use keyroll_runtime::http::{self, ApiError, Peer};
use parking_lot::Mutex;
use tokio::{sync::watch, time::sleep};
use tokio_util::sync::CancellationToken;

use super::{Host, HostError, HttpHost, link::Caller};

const STALL_TIMEOUT: Duration = Duration::from_secs(1);

fn trusting(authority: &Authority) -> HostTrust {
    HostTrust {
        authority: authority.pin(),
        hosts: Vec::new(),
    }
}

struct Fixture {
    client: HttpHost,
    identity: Identity,
    trust: HostTrust,
}

async fn serve(router: Router, stall_timeout: Duration) -> Fixture {
    let (authority, identity) = (Authority::random(), Identity::random());
    let (pinned, trust) = (identity.pin(), trusting(&authority));
    let config = tls::host_server(&authority.enroll().unwrap(), move |pin| *pin == pinned);
    let listener = http::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let (config, stop) = (watch::channel(config.unwrap()).1, CancellationToken::new());
    tokio::spawn(http::serve_tls(listener, config, router, stop));
    let client = HttpHost::new(&url, Caller::Owner, &[(&identity, &trust)], stall_timeout);
    Fixture {
        client: client.unwrap(),
        identity,
        trust,
    }
}

async fn serve_without_timeout(router: Router) -> Fixture {
    serve(router, Duration::from_secs(3600)).await
}

/// Returns the error of a put, and the number of its attempts that were left in doubt.
async fn failed_put(client: &HttpHost) -> (HostError, u32) {
    let (doubts, blocks) = (AtomicU32::new(0), [Bytes::from("block")]);
    let on_doubt = || _ = doubts.fetch_add(1, Relaxed);
    let error = client
        .put(Default::default(), &blocks, 1, false, &on_doubt)
        .await
        .unwrap_err();
    (error, doubts.load(Relaxed))
}

#[tokio::test]
async fn a_reply_may_outlast_the_time_out_while_it_progresses() {
    let slow = async || {
        Body::from_stream(stream::iter(0..30).then(async |_| {
            sleep(STALL_TIMEOUT / 10).await;
            Ok::<_, Infallible>(vec![0; 20_000])
        }))
    };
    let host = serve(Router::new().fallback(slow), STALL_TIMEOUT).await;
    assert_eq!(host.client.bundle().await.unwrap().0.len(), 600_000);
}

#[tokio::test]
async fn a_silent_host_is_an_outage_after_one_time_out() {
    let host = serve(Router::new().fallback(pending::<()>), STALL_TIMEOUT).await;
    let (error, doubts) = failed_put(&host.client).await;
    assert_eq!((error.code(), doubts), (Code::HostUnavailable, 1));
    assert!(error.to_string().contains("did not answer in time"));
}

#[tokio::test]
async fn an_outage_is_tried_again_and_a_refusal_is_not() {
    let again = (Code::HostUnavailable, HOST_CALL_ATTEMPTS);
    for (answer, expected) in [
        (Code::Busy, again),
        (Code::DiskFull, (Code::DiskFull, 1)),
        (Code::Forbidden, (Code::HostFault, 1)),
        (Code::BadRequest, (Code::HostFault, 1)),
    ] {
        let refuse = async move |_: Bytes| ApiError::new(answer, "no");
        let host = serve_without_timeout(Router::new().fallback(refuse)).await;
        let (error, doubts) = failed_put(&host.client).await;
        assert_eq!((error.code(), doubts), expected, "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn slow_failures_are_not_retried_past_the_deadline() {
    // It takes connections, and never answers a handshake.
    let listener = http::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let (identity, trust) = (Identity::random(), trusting(&Authority::random()));
    let client = HttpHost::for_owner(&url, &[(&identity, &trust)]).unwrap();
    let started = tokio::time::Instant::now();
    let (error, attempts) = failed_put(&client).await;
    assert_eq!((error.code(), attempts), (Code::HostUnavailable, 2));
    assert!(started.elapsed() < 3 * HOST_CONNECT_TIMEOUT);
}

#[tokio::test]
async fn a_thousand_calls_share_a_few_connections() {
    let peers = Arc::new(Mutex::new(HashSet::new()));
    let seen = peers.clone();
    let note = async move |Extension(peer): Extension<Peer>| {
        seen.lock().insert(format!("{peer:?}"));
    };
    let host = serve_without_timeout(Router::new().fallback(note)).await;
    for reply in join_all((0..1000).map(|_| host.client.bundle())).await {
        reply.unwrap();
    }
    assert!(peers.lock().len() <= MAX_HOST_CONNECTIONS / 4);
}

#[tokio::test]
async fn a_kept_connection_outlives_neither_its_identity_nor_the_trust_in_its_host() {
    let Fixture {
        client,
        identity,
        trust,
    } = serve_without_timeout(Router::new().fallback(async || ())).await;
    let ask_as = async |identity: &Identity, trust: &HostTrust| {
        client.use_identities(&[(identity, trust)]).unwrap();
        client.bundle().await.map(drop)
    };
    ask_as(&identity, &trust).await.unwrap();
    let distrusted = ask_as(&identity, &trusting(&Authority::random())).await;
    assert!(matches!(distrusted, Err(HostError::Untrusted { .. })));
    ask_as(&identity, &trust).await.unwrap();
    let stranger = ask_as(&Identity::random(), &trust).await;
    assert!(matches!(stranger, Err(HostError::IdentityRefused { .. })));
}
