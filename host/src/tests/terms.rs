//! Terms and the other conditions of a change, over the host's API.

use bytes::Bytes;
use keyroll_proto::{
    block, codec,
    host_api::{self, Claim, Guard, Settle},
    ids::{BlockKind, BlockName, Term},
    problem::Code,
};
use reqwest::Method;

use super::{
    api::refused,
    keys::{SMALL, names},
    link::{Answer, Client, Served},
    rig::deletion,
};
use crate::Options;

async fn claim(owner: &Client, read: Guard, claim: &Claim) -> Answer {
    let path = format!("{}?{read}", host_api::TERM);
    owner.send(Method::PUT, &path, claim).await
}

async fn fresh_claim(owner: &Client, sequence: u64) -> Claim {
    Claim {
        term: Term::random(),
        sequence,
        bundle_revision: owner.info().await.bundle_revision,
        stored: Vec::new(),
    }
}

fn guard_after(claim: &Claim) -> Guard {
    Guard {
        term: Some(claim.term),
        seen: claim.sequence,
    }
}

#[tokio::test]
async fn a_claim_needs_the_store_as_it_was_read() {
    let host = Served::new(Options::default()).await;
    let owner = host.owner();
    let first = fresh_claim(&owner, 10).await;
    for _ in 0..2 {
        claim(&owner, Guard::default(), &first).await.unwrap();
    }

    let (read, second) = (guard_after(&first), fresh_claim(&owner, 20).await);
    let other_revision = Claim {
        bundle_revision: second.bundle_revision + 1,
        ..second.clone()
    };
    for (read, attempt) in [
        (Guard { term: None, ..read }, &second),
        (Guard { seen: 9, ..read }, &second),
        (Guard { seen: 11, ..read }, &second),
        (read, &other_revision),
    ] {
        let answer = claim(&owner, read, attempt).await;
        refused(answer, Code::OutdatedOwner, "has changed");
    }
    let answer = claim(&owner, read, &fresh_claim(&owner, 10).await).await;
    refused(answer, Code::BadRequest, "must raise");
    assert_eq!(owner.info().await.sequence, 10);

    claim(&owner, read, &second).await.unwrap();
    let late_repeat = claim(&owner, Guard::default(), &first).await;
    refused(late_repeat, Code::OutdatedOwner, "has changed");
    assert_eq!(owner.info().await.sequence, 20);
}

#[tokio::test]
async fn after_a_claim_every_change_needs_its_term_and_its_number() {
    let mut host = Served::new(Options::default()).await;
    let (owner, samples) = (host.owner(), host.fill(1).await);
    let ours = fresh_claim(&owner, 10).await;
    claim(&owner, Guard::default(), &ours).await.unwrap();
    let (guard, new) = (guard_after(&ours), host.keys.block(BlockKind::Data, SMALL));
    let batch = block::batch_parts(std::slice::from_ref(&new.bytes)).concat();
    let (one_old, one_new) = (samples[0].name.path(), new.name.path());
    let (bundle, begin) = (host.keys.bundle().0.to_vec(), host.keys.begin());
    let token = codec::encode(&begin.token.digest());
    let delete = codec::encode(&deletion(&names(&samples)));
    let changes = [
        (Method::POST, host_api::BLOCKS, batch),
        (Method::PUT, &one_new, new.bytes.to_vec()),
        (Method::DELETE, &one_old, Vec::new()),
        (Method::POST, host_api::SETTLE, delete),
        (Method::PUT, host_api::BUNDLE, bundle),
        (Method::PUT, host_api::ROTATION, codec::encode(&begin)),
        (Method::POST, host_api::SET_ASIDE, token.clone()),
        (Method::POST, host_api::SWEEP, token),
        (
            Method::POST,
            host_api::FINISH,
            codec::encode(&host.keys.finish()),
        ),
    ];

    let term = Some(Term::random());
    let wrong_guards = [
        (Guard::default(), Code::OutdatedOwner, "newer release"),
        (Guard { term, ..guard }, Code::OutdatedOwner, "another term"),
        (Guard { seen: 11, ..guard }, Code::Fenced, "gone back"),
    ];
    let kit = host.client(&host.keys.kit);
    for (method, route, body) in changes {
        let send = async |client: &Client, guard: Guard| {
            let path = format!("{route}?stamp=10&{guard}");
            client.call(method.clone(), &path, body.clone()).await
        };
        // The rotation replaces the owner's identity, and the kit's stays.
        let is_rotating = kit.info().await.rotation.is_some();
        let caller = if is_rotating { &kit } else { &owner };
        for (guard, code, words) in wrong_guards.into_iter().skip(is_rotating.into()) {
            refused(send(caller, guard).await, code, words);
        }
        if route != host_api::FINISH {
            send(caller, guard).await.unwrap();
        }
    }
    kit.delete(new.name).await;
    assert_eq!(kit.list().await, []);
}

#[tokio::test]
async fn a_host_that_lacks_a_block_it_has_stored_changes_nothing() {
    let host = Served::new(Options::default()).await;
    let (owner, samples) = (host.owner(), host.fill(1).await);
    let (kept, lost) = (names(&samples[1..]), BlockName::random(BlockKind::Head));
    let settle = Settle {
        sequence: 5,
        ..deletion(&[samples[0].name])
    };
    let mut attempt = fresh_claim(&owner, 5).await;
    attempt.stored = [&kept[..], &[lost]].concat();
    for answer in [
        (owner.post(host_api::SETTLE, &(&settle, &attempt.stored))).await,
        claim(&owner, Guard::default(), &attempt).await,
    ] {
        refused(answer, Code::HostWentBack, &lost.to_string());
    }
    assert_eq!(owner.info().await.sequence, 0);
    host.assert_holds(&samples).await;

    let answer = owner.post(host_api::SETTLE, &(&settle, &kept)).await;
    assert_eq!(answer, Ok(Bytes::new()));
    host.assert_holds(&samples[1..]).await;
}
