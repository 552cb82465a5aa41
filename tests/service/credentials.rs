//! What a recovery keeps: credentials, the history, and the blocks of an open upload.

use std::fs;

use keyroll_proto::{host_api, owner_api};
use serde_json::{Value, json};

use crate::harness::*;

fn id_of(token: &str) -> &str {
    token.split('_').nth(1).unwrap()
}

fn revoke(store: &Store, token: &str) -> Output {
    store
        .run(&format!("token revoke {} --json", id_of(token)))
        .ok()
}

fn recover_with_credentials(store: &mut Store) -> Output {
    store.lose_owner();
    let output = store.recover_command().arg("--keep-credentials").run().ok();
    store.start(Side::Owner);
    store.wait_until_ready();
    output
}

fn is_accepted(store: &Store, token: &str) -> bool {
    let status = store
        .remote(Some(token))
        .request(Method::GET, owner_api::STATUS);
    status.ask().is_ok()
}

fn audited(store: &Store, event: &str) -> Vec<Value> {
    let log = fs::read_to_string(store.path("owner/audit.log")).unwrap();
    let lines = log
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line).ok());
    lines.filter(|line| line["event"] == event).collect()
}

#[test]
fn applications_go_on_unchanged_and_an_open_upload_is_no_damage() {
    let mut store = Store::init(Scheme::OneWay).with_s3().started();
    let bytes = store.put("data/name", 100);
    let (kept, revoked) = (store.token("read"), store.token("admin"));
    let (s3, certificate) = (store.s3("--role write --prefix data/"), store.certificate());
    let upload = s3.open_upload("data/open").element("UploadId");
    s3.put_part("data/open", &upload, 1, &content("part", 3 * BLOCK))
        .ok();
    store.api().rotate();
    let history = |store: &Store| store.run("history --json").ok().json::<Value>()[0].clone();
    let first_rotation = history(&store);
    assert_eq!(revoke(&store, &revoked).json::<Value>()["in_bundle"], true);

    let output = recover_with_credentials(&mut store);
    println!("{output}");
    assert!(!output.to_string().contains(id_of(&revoked)));
    output
        .says(id_of(&kept))
        .says(&s3.key_id)
        .says("lost+found/");
    assert_eq!(store.certificate(), certificate);
    assert!(is_accepted(&store, &kept) && !is_accepted(&store, &revoked));
    s3.get("data/name").holds(&bytes);
    s3.get("other/name").fails_as(403, "AccessDenied");
    assert_eq!(history(&store), first_rotation);
    let revived = &audited(&store, "recovered")[0]["kept_credentials"];
    assert_eq!(*revived, json!([id_of(&kept), s3.key_id]));

    let status = store.api().status();
    assert_eq!((status.damaged_objects, status.retained_keys), (0, 0));
    assert!(!status.credentials_pending);
    let rotated: Value = store.run("rotate --verify-all --json").ok().json();
    assert_eq!(rotated["record"]["blocks_opened"], 4);
}

#[test]
fn a_revocation_reaches_the_bundle_in_mid_rotation_or_says_that_it_has_not() {
    let mut store = Store::proxied(Scheme::Compact);
    store.put_samples();
    let tokens = ["read", "write", "admin"].map(|role| store.token(role));

    store.stop(Side::Host);
    let report = revoke(&store, &tokens[0]).says("has not reached the host's bundle");
    assert_eq!(report.json::<Value>()["in_bundle"], false);
    assert!(!is_accepted(&store, &tokens[0]));
    store.stop(Side::Owner);
    store.start(Side::Owner);
    assert!(store.api().status().credentials_pending);
    store.start(Side::Host);
    wait_until("the bundle to catch up", || {
        !store.api().status().credentials_pending
    });

    let gate = store.rotate_until(Method::POST, host_api::DIGESTS);
    assert_eq!(
        revoke(&store, &tokens[1]).json::<Value>()["in_bundle"],
        true
    );
    store.kill(Side::Owner);
    drop(gate);
    store.owner.dir = "recovered".into();
    store.recover_command().arg("--keep-credentials").run().ok();
    store.start(Side::Owner);
    assert_eq!(
        tokens.map(|it| is_accepted(&store, &it)),
        [false, false, true]
    );
}

#[test]
fn nothing_from_before_a_compromise_comes_back() {
    let mut store = Store::running(Scheme::Compact);
    let (stolen, old_certificate) = (store.token("admin"), store.certificate());
    store
        .run("rotate --compromised --new-passphrase-file other-passphrase")
        .ok();
    let certificate = store.certificate();
    recover_with_credentials(&mut store).says("0 API tokens");
    assert!(store.certificate() == certificate && certificate != old_certificate);
    assert!(!is_accepted(&store, &stolen));
}

#[test]
fn the_end_of_a_retained_key_is_in_the_history_and_the_audit_log() {
    let mut store = Store::running_on_files(Scheme::Compact);
    fs::remove_file(&store.put_in_files("name", 2 * BLOCK)[1]).unwrap();
    store.run("rotate").exits(3);
    assert!(!store.run("history").ok().text().contains("destroyed"));

    store.delete("name");
    let line = wait_for("the key to go", || {
        audited(&store, "retained_key_destroyed").pop()
    });
    assert_eq!(line["epoch"], 0);
    let history = store.run("history").ok().text();
    assert!(
        history.contains("kept for 1 damaged object, then destroyed 2"),
        "{history}"
    );
    store.lose_owner();
    store.recover();
    let row = |text: &str| text.lines().nth(1).unwrap().replace(' ', "");
    assert_eq!(row(&store.run("history").ok().text()), row(&history));
}
