//! The host's API, over mutual TLS.

use std::fs;

use bytes::Bytes;
use keyroll_proto::{
    block, codec,
    host_api::{self, List, NameRange, RangeDigest, Settle, SweepPhase, Trial},
    ids::{BlockId, BlockKind, BlockName},
    limits::{MAX_BLOCKS_PER_CALL, MAX_TRIAL_BLOCKS},
    problem::Code,
    tls::Identity,
    token::{EncodedToken, TokenDigest},
};
use reqwest::Method;

use super::{
    keys::{LARGE, SMALL, names},
    link::{Answer, Served, decoded},
    rig::{deletion, files_below},
};
use crate::{Error, Host, Options};

#[track_caller]
pub fn refused(answer: Answer, code: Code, words: &str) {
    let problem = answer.unwrap_err();
    assert_eq!(problem.code, code, "{problem}");
    assert!(problem.detail.contains(words), "{problem}");
}

async fn served() -> Served {
    Served::new(Options::default()).await
}

#[tokio::test]
async fn one_block_is_put_fetched_and_deleted() {
    let host = served().await;
    let owner = host.owner();
    for sample in host.keys.mix(1) {
        let path = format!("{}?stamp=0", sample.name.path());
        let put = owner.call(Method::PUT, &path, sample.bytes.clone());
        put.await.unwrap();
        assert!(owner.get(sample.name).await.unwrap() == sample.bytes);
        owner.delete(sample.name).await;
        owner.delete(sample.name).await;
        refused(
            owner.get(sample.name).await,
            Code::NotFound,
            "does not have",
        );
    }
}

#[tokio::test]
async fn bad_requests_are_refused_and_store_nothing() {
    let host = served().await;
    let owner = host.owner();
    let [sound, other] = [(); 2].map(|()| host.keys.block(BlockKind::Data, SMALL));
    let changed = |at: usize, reseal| {
        let mut bytes = other.bytes.to_vec();
        bytes[at] += 1;
        if reseal {
            codec::reseal(&mut bytes);
        }
        let mut sample = other.clone();
        sample.bytes = bytes.into();
        [sound.clone(), sample]
    };
    let bad = Code::BadRequest;
    refused(
        owner.put(&changed(block::HEADER_LEN - 1, false), 0).await,
        bad,
        "checksum",
    );
    refused(owner.put(&changed(4, true), 0).await, bad, "version 2");

    let misfiled = format!("{}?stamp=0", other.name.path());
    let batch = format!("{}?stamp=0", host_api::BLOCKS);
    for (method, path, body, words) in [
        (Method::PUT, &*misfiled, sound.bytes.clone(), "is not block"),
        (
            Method::POST,
            &batch,
            Bytes::from("\x09\0\0\0a"),
            "ends early",
        ),
        (Method::POST, host_api::BLOCKS, Bytes::new(), "stamp"),
        (
            Method::GET,
            "/v1/blocks/..%2Fstate",
            Bytes::new(),
            "hexadecimal",
        ),
        (
            Method::POST,
            host_api::SETTLE,
            Bytes::from("x"),
            "malformed",
        ),
    ] {
        refused(owner.call(method, path, body).await, bad, words);
    }
    let nothing = List {
        after: None,
        limit: 0,
    };
    refused(
        owner.post(host_api::LIST, &nothing).await,
        bad,
        "at least 1",
    );
    let too_many = deletion(&vec![sound.name; MAX_BLOCKS_PER_CALL + 1]);
    refused(
        owner.post(host_api::SETTLE, &too_many).await,
        Code::TooLarge,
        "at most",
    );
    host.assert_holds(&[]).await;
}

#[tokio::test]
async fn a_write_below_the_fence_does_not_land() {
    let host = served().await;
    let (owner, samples) = (host.owner(), host.keys.mix(1));
    let fence = Settle {
        sequence: 7,
        fence: true,
        delete: Vec::new(),
    };
    owner.post(host_api::SETTLE, &fence).await.unwrap();
    assert_eq!(owner.info().await.sequence, 7);
    refused(owner.put(&samples[..2], 6).await, Code::Fenced, "fence 7");
    owner.put(&samples[2..], 7).await.unwrap();
    host.assert_holds(&samples[2..]).await;
}

#[tokio::test]
async fn only_the_owner_and_the_kit_are_served() {
    let host = served().await;
    let heir = Identity::random();
    let (owner, kit) = (host.owner(), host.client(&host.keys.kit));
    let stranger = host.client(&heir);
    let handshake = stranger.try_call(Method::GET, host_api::STORE, Bytes::new());
    assert!(handshake.await.is_err());

    let pin = heir.pin();
    refused(
        owner.send(Method::PUT, host_api::OWNER, &pin).await,
        Code::Forbidden,
        "only the recovery kit",
    );
    kit.send(Method::PUT, host_api::OWNER, &pin).await.unwrap();
    assert_eq!(stranger.info().await.spec, host.keys.spec);
    // Its connection is still open, so the check at each request refuses it.
    refused(
        owner.call(Method::GET, host_api::BUNDLE, "").await,
        Code::Forbidden,
        "replaced",
    );
}

#[tokio::test]
async fn an_older_bundle_cannot_come_back() {
    let mut host = served().await;
    let owner = host.owner();
    let [older, newer] = [(); 2].map(|()| host.keys.bundle().0);
    for _ in 0..2 {
        owner
            .call(Method::PUT, host_api::BUNDLE, newer.clone())
            .await
            .unwrap();
    }
    refused(
        owner.call(Method::PUT, host_api::BUNDLE, older).await,
        Code::Conflict,
        "revision",
    );
    assert_eq!(
        owner.call(Method::GET, host_api::BUNDLE, "").await.unwrap(),
        newer
    );
}

#[tokio::test]
async fn a_rotation_takes_its_steps_in_order() {
    let mut host = served().await;
    let mut samples = host.fill(2).await;
    let (old_owner, late) = (host.owner(), host.keys.mix(1));
    old_owner.info().await;
    let token = host.begin().await;
    let owner = host.owner();
    refused(
        old_owner.get(samples[0].name).await,
        Code::Forbidden,
        "replaced",
    );
    refused(owner.put(&late, 0).await, Code::WrongKey, "epoch 1");
    refused(
        owner.post(host_api::FINISH, &host.keys.finish()).await,
        Code::Conflict,
        "trial",
    );
    refused(
        owner.post(host_api::SWEEP, &TokenDigest([0; 32])).await,
        Code::Conflict,
        "another token",
    );

    let mut blocks = names(&samples[..MAX_TRIAL_BLOCKS - 1]);
    blocks.push(late[0].name);
    let tried = owner.post(host_api::TRIAL, &Trial { token, blocks }).await;
    let mut tried = block::split_batch(tried.unwrap()).unwrap();
    assert_eq!((tried.pop().unwrap().len(), tried.len()), (0, 3));
    for (sample, bytes) in samples.iter().zip(tried) {
        host.keys.assert_current(sample, &bytes);
        assert!(owner.get(sample.name).await.unwrap() == sample.bytes);
    }
    let waiting = owner.info().await.rotation.unwrap();
    assert_eq!(
        (waiting.phase, waiting.blocks_done),
        (SweepPhase::AwaitingTrial, 0)
    );

    let swept = names(&samples);
    owner.post(host_api::SWEEP, &token).await.unwrap();
    samples.extend(host.fill(1).await);
    let done = owner.wait_for(|it| it.phase == SweepPhase::Swept).await;
    assert_eq!((done.blocks_done, done.blocks_total), (8, 8));

    let edge = |kind, byte| BlockName {
        kind,
        id: BlockId([byte; 16]),
    };
    let ranges = [
        (
            edge(BlockKind::Head, 0),
            edge(BlockKind::Data, 255),
            &swept[..],
        ),
        (
            edge(BlockKind::Data, 0),
            edge(BlockKind::Data, 255),
            &swept[4..],
        ),
        (swept[2], swept[5], &swept[2..6]),
    ];
    for (first, last, within) in ranges {
        let mut expected = RangeDigest::default();
        within.iter().for_each(|&name| expected.add(name));
        let digests = owner
            .post(host_api::DIGESTS, &vec![NameRange { first, last }])
            .await;
        assert_eq!(decoded::<Vec<[u8; 32]>>(digests), [expected.finish()]);
    }

    let finish = host.keys.finish();
    for _ in 0..2 {
        owner.post(host_api::FINISH, &finish).await.unwrap();
    }
    assert_eq!(owner.info().await.rotation, None);
    assert_eq!(
        owner.call(Method::GET, host_api::BUNDLE, "").await.unwrap(),
        finish.bundle.0
    );
    host.assert_holds(&samples).await;
}

#[tokio::test]
async fn a_damaged_or_misplaced_token_begins_nothing() {
    let mut host = served().await;
    let owner = host.owner();
    let mut damaged = host.keys.begin();
    let mut bytes = damaged.token.expose().to_vec();
    bytes[999] ^= 1;
    damaged.token = EncodedToken::from_bytes(bytes);
    let skipping = host.keys.begin();
    refused(
        owner.send(Method::PUT, host_api::ROTATION, &damaged).await,
        Code::BadRequest,
        "checksum",
    );
    refused(
        owner.send(Method::PUT, host_api::ROTATION, &skipping).await,
        Code::WrongKey,
        "epoch 0",
    );
    let info = owner.info().await;
    assert_eq!((info.key.epoch, info.rotation), (0, None));
}

#[tokio::test]
async fn a_sweep_resumes_by_itself_after_a_restart() {
    let crawling = Options {
        sweep_bytes_per_second: Some(1),
        ..Options::default()
    };
    let mut host = Served::new(crawling).await;
    let samples = host.fill(2).await;
    let token = host.begin().await;
    host.owner().post(host_api::SWEEP, &token).await.unwrap();
    let held = host.owner().info().await.rotation.unwrap();
    assert_eq!((held.phase, held.blocks_done), (SweepPhase::Sweeping, 0));

    host.start(&host.dir.clone(), Options::default()).await;
    host.finish().await;
    host.assert_holds(&samples).await;
}

#[tokio::test]
#[cfg(debug_assertions)]
async fn a_full_disk_stalls_a_sweep_until_one_block_fits() {
    let mut host = served().await;
    let samples = [(); 8].map(|()| host.keys.block(BlockKind::Data, LARGE));
    host.owner().put(&samples, 0).await.unwrap();
    let token = host.begin().await;
    let owner = host.owner();
    let set_room = |room: u64| {
        let free = Options::default().reserve_bytes + room;
        fs::write(host.dir.join("simulated-free-bytes"), free.to_string()).unwrap();
    };
    set_room(0);
    refused(
        owner.put(&host.keys.mix(1), 0).await,
        Code::DiskFull,
        "make room",
    );
    let info = owner.info().await;
    assert_eq!(info.free_bytes, Some(0));
    assert!(info.sweep_needs_bytes > 0);

    owner.post(host_api::SWEEP, &token).await.unwrap();
    let is_full =
        |phase: &_| matches!(phase, SweepPhase::Stalled { reason } if reason.contains("full"));
    assert_eq!(owner.wait_for(|it| is_full(&it.phase)).await.blocks_done, 0);
    assert!(owner.get(samples[0].name).await.unwrap() == samples[0].bytes);
    owner.delete(samples[0].name).await;

    set_room(samples[0].bytes.len() as u64 * 3 / 2);
    host.finish().await;
    host.assert_holds(&samples[1..]).await;
}

#[tokio::test]
async fn a_second_host_on_one_directory_is_refused() {
    let host = served().await;
    let second = Host::start(&host.dir, "127.0.0.1:0", Options::default()).await;
    assert!(matches!(second, Err(Error::InUse { .. })));
    host.owner().info().await;
}

#[tokio::test]
async fn a_newer_format_is_refused_by_name_and_left_untouched() {
    let mut host = served().await;
    host.fill(1).await;
    host.stop().await;
    let mut state = fs::read(host.dir.join("state")).unwrap();
    state[4] = 4;
    codec::reseal(&mut state);
    fs::write(host.dir.join("state"), state).unwrap();

    let before = files_below(host.scratch.path());
    let identity = host.keys.authority.enroll().unwrap();
    for error in [
        Host::start(&host.dir, "127.0.0.1:0", Options::default())
            .await
            .err(),
        crate::inspect(&host.dir).await.err(),
        crate::backup(&host.dir, &host.scratch.path().join("copy"))
            .await
            .err(),
        crate::enroll(&host.dir, &identity, host.keys.spec.id).err(),
    ] {
        let error = error.unwrap().to_string();
        assert!(
            error.contains("host state is in format version 4"),
            "{error}"
        );
    }
    assert!(files_below(host.scratch.path()) == before);
}
