//! Who gets in: tokens and their roles at the owner, identities and key exchange at the host.

use std::sync::Arc;

use keyroll_owner::Kit;
use keyroll_proto::{
    host_api,
    owner_api::{self, CredentialInfo, NewApiToken},
    tls::{HandshakeFailure, Identity, host_client},
};
use rustls::{ClientConfig, RootCertStore, crypto::aws_lc_rs};

use crate::harness::*;

#[test]
fn each_role_can_do_its_part_and_no_more() {
    let mut store = Store::running(Scheme::OneWay);
    store.put("name", 100);
    let [read, write, admin] = ["read", "write", "admin"].map(|role| store.token(role));
    let ask = |token: Option<&str>, method: &Method, path| {
        store.remote(token).request(method.clone(), path).ask()
    };
    let (object, mistyped) = (
        "/v1/objects/name",
        format!("{}A", &admin[..admin.len() - 2]),
    );
    let routes = [
        (Method::GET, object, None),
        (Method::GET, owner_api::OBJECTS, None),
        (Method::GET, owner_api::STATUS, None),
        (Method::PUT, object, Some(&read)),
        (Method::DELETE, object, Some(&read)),
        (Method::POST, owner_api::ROTATIONS, Some(&write)),
        (Method::POST, owner_api::VERIFICATIONS, Some(&write)),
        (Method::GET, owner_api::TOKENS, Some(&write)),
        (Method::POST, owner_api::TOKENS, Some(&write)),
        (Method::PUT, owner_api::PASSPHRASE, Some(&admin)),
        (Method::POST, owner_api::KIT_DRAFTS, Some(&admin)),
    ];
    for (method, path, too_low) in &routes {
        let answer = ask(None, method, path).refused(Code::Unauthorized, "token");
        assert_eq!(answer.header("www-authenticate"), "Bearer");
        match too_low {
            Some(token) => ask(Some(token), method, path).refused(Code::Forbidden, ""),
            None => ask(Some(&read), method, path).ok(),
        };
    }
    ask(Some(&mistyped), &Method::GET, object).refused(Code::Unauthorized, "token");
    let takeover = store
        .remote(Some(&admin))
        .request(Method::POST, owner_api::ROTATIONS);
    let takeover = takeover.json(&serde_json::json!({ "compromised": "chosen from afar" }));
    takeover.ask().refused(Code::Forbidden, "");
    ask(None, &Method::GET, owner_api::HEALTH).ok();

    store.assert_intact();
    let status = store.api().status();
    assert!(status.epoch == 0 && status.rotation.is_none());

    ask(Some(&write), &Method::DELETE, object).ok();
    assert_eq!(store.remote(Some(&admin)).rotate().epoch, 1);
}

#[test]
fn a_token_lasts_until_it_is_revoked_or_lapses() {
    let mut store = Store::running(Scheme::Compact);
    let create = |flags| -> NewApiToken {
        store
            .run(&format!("token create --role read --json {flags}"))
            .ok()
            .json()
    };
    let (kept, revoked, brief) = (create(""), create(""), create("--expires-in 1s"));
    let status = |store: &Store, new: &NewApiToken| {
        let api = store.remote(Some(new.token.expose()));
        api.request(Method::GET, owner_api::STATUS).ask().status
    };
    assert_eq!(status(&store, &revoked), 200);
    store.run(&format!("token revoke {}", revoked.info.id)).ok();
    assert_eq!(status(&store, &revoked), 401);
    wait_until("a token to lapse", || status(&store, &brief) == 401);

    let log = store.process(Side::Owner).stderr();
    store.restart(Side::Owner);
    assert_eq!(
        (status(&store, &kept), status(&store, &revoked)),
        (200, 401)
    );
    let listing = store.run("token list --json").ok();
    let listed = |new: &NewApiToken| {
        listing
            .json::<Vec<CredentialInfo>>()
            .iter()
            .any(|info| info.id == new.info.id)
    };
    assert!(listed(&kept) && !listed(&revoked));

    let secret = kept.token.expose();
    assert!(!log.contains(secret) && !listing.text().contains(secret));
    assert!(files::holding(&store.path("owner"), secret.as_bytes()).is_empty());
}

#[test]
fn a_token_with_a_prefix_sees_nothing_else() {
    let mut store = Store::running(Scheme::Compact);
    store.put("logs/a", 10);
    store.put("private", 10);
    let api = store.remote(Some(&store.token("write --prefix logs/")));
    api.get("logs/a").holds(&store.expected["logs/a"]);
    for answer in [
        api.get("private"),
        api.get("absent"),
        api.put("logs", b"x"),
        api.delete("private"),
    ] {
        answer.refused(Code::Forbidden, "");
    }
    let everything = api.request(Method::GET, owner_api::OBJECTS).ask();
    assert!(!String::from_utf8_lossy(&everything.body).contains("private"));
    store.assert_intact();
}

#[test]
fn the_cli_works_from_another_machine() {
    let store = Store::running(Scheme::OneWay);
    files::write(&store.path("file"), b"from afar");
    let remote = |token: &str, words: &str| {
        let url = store.owner.port.url();
        let command = store.command(&format!("{words} --url {url} --ca-cert owner/api-cert.pem"));
        command
            .env("KEYROLL_DIR", "")
            .env("KEYROLL_TOKEN", token)
            .run()
    };
    let (read, write) = (store.token("read"), store.token("write"));
    remote("", "ls").fails_with("KEYROLL_TOKEN");
    remote("nonsense", "ls").fails_with("token");
    remote(&read, "put file").fails_with("write");
    remote(&write, "rotate").fails_with("admin");
    store.assert_intact();
    remote(&write, "put file").ok();
    assert_eq!(remote(&read, "get file -").ok().text(), "from afar");
}

#[test]
fn the_host_refuses_unknown_clients_and_classical_key_exchange() {
    let mut store = Store::running(Scheme::OneWay);
    store.put_samples();
    let kit = Kit::read(&store.path("kit")).unwrap();
    let (identity, trust) = kit.connect_options();
    let victim = store.at_host().list()[0].name.path();
    let failure = |tls| {
        let client = HostClient::with_tls(store.host.port.url(), tls);
        failed_handshake(|| client.request(Method::DELETE, &victim))
    };

    let stranger = host_client(&Identity::random(), &trust, |_| {}).unwrap();
    assert_eq!(failure(stranger), HandshakeFailure::IdentityRefused);

    let mut provider = aws_lc_rs::default_provider();
    provider.kx_groups = vec![aws_lc_rs::kx_group::X25519, aws_lc_rs::kx_group::SECP256R1];
    let kits = host_client(identity, &trust, |_| {}).unwrap();
    let classical = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(RootCertStore::empty())
        .with_client_cert_resolver(kits.client_auth_cert_resolver);
    assert_eq!(failure(classical), HandshakeFailure::NoCommonKeyExchange);

    store
        .at_host()
        .request(Method::GET, host_api::STORE)
        .ask()
        .ok();
    store.assert_intact();
    store
        .stop(Side::Host)
        .says("neither the current owner's nor the kit's")
        .says("no key exchange");
}

#[test]
fn an_owner_refuses_the_host_of_another_store() {
    let mut other = Store::unique(Scheme::OneWay);
    other.start(Side::Host);
    let mut store = Store::running(Scheme::OneWay);
    store.put_samples();
    store.stop(Side::Owner);

    store.owner.flags = format!("--host-url {}", other.host_url());
    store.start(Side::Owner);
    store
        .api()
        .put("name", b"x")
        .refused(Code::HostFault, "not a host of this store");
    assert_eq!(other.at_host().list(), []);

    // The wrong URL is not remembered.
    store.owner.flags.clear();
    store.restart(Side::Owner);
    store.assert_intact();
}
