//! Replacing what may be stolen: the passphrase, the API's secrets and the kit.

use std::{
    fs,
    io::{Read, Write},
};

use keyroll_proto::{
    host_api,
    owner_api::{self, CredentialInfo},
    tls::HandshakeFailure,
};

use crate::harness::*;

crate::harness::for_both_schemes!(
    a_compromised_rotation_replaces_every_secret,
    a_theft_in_mid_rotation_takes_a_fresh_one,
    a_replaced_kit_is_revoked,
);

const COMPROMISED: &str = "rotate --compromised --new-passphrase-file other-passphrase";

fn assert_only_the_other_passphrase_opens(store: &mut Store) {
    store.kill(Side::Owner);
    store
        .start_refused(Side::Owner)
        .fails_with("wrong passphrase");
    store.passphrase = "other-passphrase";
    store.start(Side::Owner);
    store.assert_intact();
}

fn a_compromised_rotation_replaces_every_secret(scheme: Scheme) {
    let mut store = Store::running(scheme);
    store.put_samples();
    let token = store.token("admin");
    let with_old_certificate = store.remote(Some(&token));
    with_old_certificate.get("small").ok();
    let request = format!(
        "GET /v1/objects/empty HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {token}\r\n"
    );
    let mut open_connection = store.begin_request(&request);

    store.run(COMPROMISED).ok();
    assert_eq!(store.api().status().epoch, 1);
    let failure = failed_handshake(|| with_old_certificate.object(Method::GET, "small"));
    assert_eq!(failure, HandshakeFailure::UntrustedServer);
    store
        .remote(Some(&token))
        .get("small")
        .refused(Code::Unauthorized, "");
    // It may also have been closed meanwhile.
    let mut status = [0; 12];
    let _ = open_connection.write_all(b"\r\n");
    let _ = open_connection.read_exact(&mut status);
    assert_ne!(&status, b"HTTP/1.1 200");
    let tokens: Vec<CredentialInfo> = store
        .api()
        .request(Method::GET, owner_api::TOKENS)
        .ask()
        .json();
    assert!(tokens.is_empty());
    store.remote(Some(&store.token("read"))).get("small").ok();
    assert_only_the_other_passphrase_opens(&mut store);
}

fn a_theft_in_mid_rotation_takes_a_fresh_one(scheme: Scheme) {
    let mut store = Store::proxied(scheme);
    store.put_samples();
    let gate = store.rotate_until(Method::POST, host_api::SWEEP);

    // The thief has the key of epoch 1 already. The request outlives the owner's crash.
    let rotate = store.command(COMPROMISED).spawn();
    wait_until("the request to be taken", || {
        rotate.stderr().contains("in force")
    });
    drop(rotate);
    assert_only_the_other_passphrase_opens(&mut store);
    drop(gate);
    wait_until("a second rotation", || store.api().status().epoch == 2);
    store.assert_intact();
}

fn a_replaced_kit_is_revoked(scheme: Scheme) {
    let mut store = Store::running(scheme);
    store.put_samples();
    let old_kit = store.at_host();
    store.run("kit replace kit").exits(1);
    old_kit.info();

    store.run("kit replace new-kit").ok();
    assert_eq!(store.api().status().epoch, 1);
    let failure = failed_handshake(|| old_kit.request(Method::GET, host_api::BUNDLE));
    assert_eq!(failure, HandshakeFailure::IdentityRefused);
    store.run("kit check kit").fails_with("replaced");
    store.run("kit check new-kit").ok();

    // A host that the old kit enrolls is a stranger, and the new kit can enroll one.
    let identity = fs::read(store.path("host/identity.pem")).unwrap();
    let enroll = |store: &mut Store, kit| {
        store
            .run(&format!("host enroll --dir host --recovery-kit {kit}"))
            .ok();
        store.kill(Side::Host);
        store.start(Side::Host);
    };
    enroll(&mut store, "kit");
    store
        .api()
        .get("small")
        .refused(Code::HostFault, "not a host of this store");
    enroll(&mut store, "new-kit");
    store.assert_intact();

    fs::write(store.path("host/identity.pem"), identity).unwrap();
    store.restart(Side::Host);
    store.lose_owner();
    store.recover_command().run().fails_with("replaced");
    store.kit = "new-kit";
    store.recover();
    store.assert_intact();
}

#[test]
fn the_passphrase_changes_whether_or_not_the_owner_runs() {
    let mut store = Store::running(Scheme::Compact);
    store.put_samples();
    let change = |store: &Store, current: &str, new: &str| {
        store.run(&format!(
            "passphrase change --passphrase-file {current} --new-passphrase-file {new}"
        ))
    };
    fs::write(store.path("empty"), "\n").unwrap();
    change(&store, "passphrase", "empty").fails_with("empty");
    change(&store, "other-passphrase", "other-passphrase").fails_with("wrong passphrase");
    change(&store, "passphrase", "other-passphrase").ok();
    // The running owner must go on sealing under the new one.
    store.api().rotate();
    assert_only_the_other_passphrase_opens(&mut store);

    store.kill(Side::Owner);
    change(&store, "passphrase", "passphrase").fails_with("wrong passphrase");
    change(&store, "other-passphrase", "passphrase").ok();
    store.passphrase = "passphrase";
    store.start(Side::Owner);
    store.assert_intact();
}

#[test]
fn a_revocation_reaches_requests_in_flight_and_needs_no_host() {
    let mut store = Store::init(Scheme::Compact);
    store.owner.flags.clear();
    let mut store = store.started();
    // More than the owner reads ahead and the sockets hold.
    let len = store.put("large", 24 * MIB).len();
    let token = store.token("write");
    let headers = format!(
        "HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\nauthorization: Bearer {token}\r\n"
    );
    let mut upload = store.begin_request(&format!(
        "PUT /v1/objects/large {headers}expect: 100-continue\r\ncontent-length: 4\r\n\r\n"
    ));
    let mut download = store.begin_request(&format!("GET /v1/objects/large {headers}\r\n"));
    assert_eq!(
        [status_line(&mut upload), status_line(&mut download)],
        ["HTTP/1.1 100", "HTTP/1.1 200"]
    );

    store.kill(Side::Host);
    let rotate = store.command(COMPROMISED).spawn();
    wait_until("the request to be taken", || {
        rotate.stderr().contains("in force")
    });
    upload.write_all(b"lost").unwrap();
    store
        .remote(Some(&token))
        .get("large")
        .refused(Code::Unauthorized, "");
    store.start(Side::Host);
    rotate.wait().ok();

    let [reply, downloaded] = [upload, download].map(|mut stream| {
        let mut rest = Vec::new();
        // A connection that is cut ends in an error.
        let _ = stream.read_to_end(&mut rest);
        rest
    });
    assert!(String::from_utf8_lossy(&reply).contains("HTTP/1.1 401"));
    assert!(downloaded.len() < len);
    store.assert_intact();
}
