//! Keyrings and bundles across formats, and what a bundle holds at its limits.

use keyroll_crypto::SchemeKind;
use keyroll_proto::{
    codec,
    ids::{BlockKind, BlockName},
    limits::{MAX_API_TOKENS, MAX_HISTORY_LEN, MAX_NAME_LEN, MAX_RETAINED_KEYS, MAX_S3_KEYS},
    owner_api::{CredentialRequest, Role},
    tls::ApiCertificate,
};

use super::{
    ApiToken, Keyring, Kit, OldKey, PastRotation, RotationPlan, S3Key,
    bundle::{self, Bundle, Findings},
    decode, stored,
};
use crate::{
    NewStore,
    clock::Timestamp,
    records::{Damage, Fault, Needed},
};

fn new_store() -> NewStore {
    NewStore::generate(SchemeKind::OneWay, &[]).unwrap()
}

fn needing(keys: impl IntoIterator<Item = u64>) -> Needed {
    Needed {
        keys: keys.into_iter().collect(),
        roots: None,
    }
}

/// Rotates, and keeps the keys of the epochs `kept`. It finishes at the time of the new epoch's number.
fn rotate(keyring: &mut Keyring, kept: impl IntoIterator<Item = u64>) {
    keyring.prepare(RotationPlan::by("token 0123456789ab"));
    let (epoch, needed) = (keyring.newest_epoch(), needing(kept));
    let past = PastRotation {
        epoch,
        requested_by: "token 0123456789ab".into(),
        started: Timestamp(0),
        finished: Timestamp(epoch),
        token_bytes: 1,
        blocks: 2,
        bytes: 3,
        blocks_opened: 4,
        verified_all: true,
        refreshed_objects: 5,
        damaged_objects: 6,
        old_key: match needed.keys.contains(&keyring.epoch()) {
            true => OldKey::Retained,
            false => OldKey::Destroyed,
        },
    };
    keyring.conclude(past, &needed);
}

fn old_keys(history: &[PastRotation]) -> Vec<OldKey> {
    history.iter().map(|past| past.old_key).collect()
}

fn sealed_and_opened(store: &NewStore, findings: Findings) -> Bundle {
    let sealed = bundle::seal(&store.keyring, findings, 1).unwrap();
    bundle::open(&sealed, &store.kit).unwrap()
}

#[test]
fn the_history_says_when_each_retained_key_went() {
    let mut keyring = new_store().keyring;
    rotate(&mut keyring, [0]);
    rotate(&mut keyring, [0, 1]);
    rotate(&mut keyring, [0, 1, 2]);
    assert!(keyring.release_keys(&needing([0, 2]), Timestamp(77)));
    rotate(&mut keyring, [2]);
    let later = |at| OldKey::DestroyedLater(Some(Timestamp(at)));
    let expected = [later(4), later(77), OldKey::Retained, OldKey::Destroyed];
    let stored = decode::keyring(stored::VERSION, &stored::encode_keyring(&keyring));
    assert_eq!(old_keys(&stored.unwrap().history), expected);
}

#[test]
fn a_history_of_format_2_learns_which_retained_keys_have_gone() {
    let mut keyring = new_store().keyring;
    rotate(&mut keyring, [0]);
    rotate(&mut keyring, [1]);
    rotate(&mut keyring, [1]);
    let past = |epoch: u64, retained| (epoch, "local", [7u64; 6], true, [8u64; 2], retained);
    let history = vec![past(1, true), past(2, true), past(3, false)];
    let content = codec::encode(&(Timestamp(9), &keyring.keys, history, [0u64; 2], [5u32, 6]));

    let bundle = decode::bundle(2, &content).unwrap();
    let expected = [
        OldKey::DestroyedLater(None),
        OldKey::Retained,
        OldKey::Destroyed,
    ];
    assert_eq!(old_keys(&bundle.history), expected);
    let findings = bundle.findings;
    assert_eq!(
        (findings.lifetime_failures, findings.allowed_failures),
        (5, 6)
    );
    assert!(bundle.credentials.is_none());
}

#[test]
fn a_store_at_every_limit_keeps_its_credentials_in_the_bundle() {
    let mut store = new_store();
    let keyring = &mut store.keyring;
    for epoch in 1..=MAX_RETAINED_KEYS as u64 {
        rotate(keyring, 0..epoch);
    }
    let mut past = keyring.history[0].clone();
    past.old_key = OldKey::DestroyedLater(Some(Timestamp(1)));
    keyring.history = vec![past; MAX_HISTORY_LEN];
    let request = CredentialRequest {
        role: Role::Write,
        expires_in_seconds: Some(60),
        prefix: Some("p".repeat(MAX_NAME_LEN)),
    };
    keyring.api_tokens = vec![ApiToken::issue(request.clone()).0; MAX_API_TOKENS];
    keyring.s3_keys = vec![S3Key::issue(request); MAX_S3_KEYS];
    let damage = Damage {
        fault: Fault::Missing,
        last_sound: 0,
        left_in: 0,
        given_up: false,
    };
    let findings = Findings {
        damage: vec![(BlockName::random(BlockKind::Data), damage); 16 << 10],
        ..Findings::default()
    };
    let credentials = sealed_and_opened(&store, findings.clone())
        .credentials
        .unwrap();
    assert_eq!(credentials.s3_keys.len(), MAX_S3_KEYS);

    let label = "n".repeat(60);
    let names: Vec<_> = (0..2000)
        .map(|it| format!("{label}.{label}.{label}.n{it}"))
        .collect();
    store.keyring.api_certificate = ApiCertificate::generate(&names).unwrap();
    let bundle = sealed_and_opened(&store, findings);
    assert!(bundle.credentials.is_none());
    assert_eq!(bundle.keys.retained_count(), MAX_RETAINED_KEYS);
}

#[test]
fn a_kit_that_is_being_replaced_gets_no_more_credentials() {
    let mut store = new_store();
    let new_kit = Kit::generate(store.kit.store(), Vec::new());
    let order = RotationPlan {
        new_kit: Some(new_kit.public()),
        ..RotationPlan::by("local")
    };
    store.keyring.queued = Some(order.clone());
    assert!(
        sealed_and_opened(&store, Findings::default())
            .credentials
            .is_none()
    );

    (store.keyring.queued, store.kit) = (None, new_kit);
    store.keyring.prepare(order);
    assert!(
        sealed_and_opened(&store, Findings::default())
            .credentials
            .is_some()
    );
}
