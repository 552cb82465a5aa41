//! What real servers and links do that the protocol leaves open.

use std::fs;

use keyroll_crypto::MAX_PAYLOAD_LEN;
use keyroll_proto::{block, ids::BlockKind};
use keyroll_test_bucket::{Act, Call, TestBucket};

use super::{
    keys::names,
    rig::{ANYONE, Rig, put},
    s3::{S3, assert_says, look},
};
use crate::store::Store;

#[test]
fn a_server_that_checks_and_then_writes_is_refused() {
    for header in ["if-none-match", "if-match"] {
        let bucket = TestBucket::start();
        bucket.intercept(move |call| {
            match call.request.headers().contains_key(header) && call.is_put() {
                true => Act::CheckThenWrite,
                false => Act::Pass,
            }
        });
        let probed = look(&bucket, &[]).unwrap().require_features();
        assert_says(probed, "lacks atomic conditional writes");
        assert_eq!(bucket.keys(), [""; 0]);
    }
}

#[test]
fn version_ids_count_unless_the_bucket_says_that_it_never_had_versions() {
    let with_setting = |setting: &'static str| {
        move |call: &mut Call| match call.asks_for_versioning() {
            true => Act::Answer(
                format!("<VersioningConfiguration>{setting}</VersioningConfiguration>").into(),
            ),
            false => Act::AddVersion,
        }
    };
    let mut rig = Rig::<S3>::new();
    rig.engine.0.intercept(with_setting(""));
    rig.reopen();
    let samples = rig.fill(1);
    let token = rig.begin();
    rig.engine.0.take_log();
    rig.sweep_all(&token);
    let log = rig.engine.0.take_log();
    assert!(!log.iter().any(|served| served.key.starts_with("probes")));

    rig.engine
        .0
        .intercept(with_setting("<Status>Enabled</Status>"));
    assert_says(rig.try_finish(), "keeps old versions");
    (rig.engine.0).intercept(|call| match call.asks_for_versioning() {
        true => Act::Refuse(403, "AccessDenied"),
        false => Act::AddVersion,
    });
    assert_says(rig.try_finish(), "keeps old versions");
    rig.engine.0.intercept(with_setting(""));
    rig.try_finish().unwrap();
    rig.assert_holds(&samples);
}

/// The link needs twice the time-out for all blocks together.
#[test]
fn blocks_cross_a_slow_link_a_few_at_a_time() {
    let mut rig = Rig::<S3>::new();
    let block = |_| rig.keys.block(BlockKind::Data, MAX_PAYLOAD_LEN);
    let samples = Vec::from_iter((0..24).map(block));
    let endpoint = rig.engine.0.behind_link(5_000_000);
    let host = (rig.engine).host_with(&[("AWS_ENDPOINT_URL", &endpoint), ("AWS_TIMEOUT", "3s")]);
    put(&host, &samples, ANYONE).unwrap();
    let token = rig.begin();
    host.refresh().unwrap();
    let update = |name, bytes: &mut Vec<u8>| block::update(bytes, name, &token);
    host.sweep(&names(&samples), &update, ANYONE).unwrap();
    rig.assert_holds(&samples);
}

#[test]
fn a_read_may_outlast_the_time_out_while_it_makes_progress() {
    let rig = Rig::<S3>::new();
    let samples = [rig.keys.block(BlockKind::Data, MAX_PAYLOAD_LEN)];
    rig.try_put(&samples, ANYONE).unwrap();
    let endpoint = rig.engine.0.behind_link(400_000);
    let host = (rig.engine).host_with(&[("AWS_ENDPOINT_URL", &endpoint), ("AWS_TIMEOUT", "2s")]);
    assert!(host.get(samples[0].name).unwrap().unwrap() == samples[0].bytes);
}

#[test]
fn a_server_with_tls_is_trusted_only_through_its_own_certificate() {
    let mut rig = Rig::<S3>::new();
    let ((endpoint, own), (_, another)) = (rig.engine.0.behind_tls(), rig.engine.0.behind_tls());
    let file = tempfile::NamedTempFile::new().unwrap();
    let variables = [
        ("AWS_ENDPOINT_URL", endpoint.as_str()),
        ("AWS_CA_BUNDLE", file.path().to_str().unwrap()),
    ];
    rig.engine.0.take_log();
    fs::write(&file, another).unwrap();
    assert_says(look(&rig.engine.0, &variables), "TLS failed");
    assert_says(look(&rig.engine.0, &variables[..1]), "AWS_CA_BUNDLE");
    assert_eq!(rig.engine.0.take_log().len(), 0);

    fs::write(&file, own).unwrap();
    let samples = rig.keys.mix(1);
    put(&rig.engine.host_with(&variables), &samples, ANYONE).unwrap();
    rig.rotate();
    rig.assert_holds(&samples);
}

/// MinIO did this until late in 2025.
#[test]
fn a_server_that_lets_if_match_create_an_object_is_refused() {
    let (bucket, mut is_deleted) = (TestBucket::start(), false);
    bucket.intercept(move |call| {
        is_deleted |= call.is_delete();
        if is_deleted {
            call.request.headers_mut().remove("if-match");
        }
        Act::SignAgain
    });
    let probed = look(&bucket, &[]).unwrap().require_features();
    assert_says(probed, "If-Match brings back a deleted object");
    assert_eq!(bucket.keys(), [""; 0]);
}
