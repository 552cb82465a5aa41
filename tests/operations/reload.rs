//! SIGHUP, and a certificate that is near or past its date.

use std::{
    fs,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use keyroll_owner::Kit;
use keyroll_proto::{
    host_api,
    tls::{HostIdentity, host_client},
};
use rustix::process::Signal;

use crate::{
    certificates::{FLAGS, Issued},
    harness::{Ask, HostClient, Method, Port, Scheme, Side, Store, wait_until},
    support::scrape,
};

const DAY: Duration = Duration::from_hours(24);

#[track_caller]
fn wait_for_log(store: &mut Store, side: Side, words: &str) {
    wait_until(words, || store.process(side).stderr().contains(words));
}

#[track_caller]
fn reload(store: &mut Store, side: Side, words: &str) {
    let daemon = store.process(side);
    let before = daemon.stderr().len();
    daemon.signal(Signal::HUP);
    wait_until(words, || daemon.stderr()[before..].contains(words));
}

#[test]
fn both_daemons_outlive_a_sighup_and_their_units_send_one() {
    let mut store = Store::running(Scheme::Compact);
    store.put_samples();
    reload(&mut store, Side::Owner, "nothing to reload");
    reload(&mut store, Side::Host, "reloaded the host's identity");
    store.assert_intact();
    for (side, name) in [(Side::Owner, "owner"), (Side::Host, "host")] {
        store.stop(side);
        let unit =
            crate::harness::docs::repository(&format!("deploy/systemd/keyroll-{name}.service"));
        let unit = fs::read_to_string(unit).unwrap();
        assert!(unit.contains("\nExecReload=/bin/kill -HUP $MAINPID\n"));
    }
}

#[test]
fn a_host_takes_up_a_new_identity_and_keeps_its_own_rather_than_a_bad_one() {
    let mut store = Store::running(Scheme::Compact);
    let file = store.path("host/identity.pem");
    let assert_presents = |store: &Store, pem: &str| {
        let expected = HostIdentity::from_pem(pem).unwrap().pin();
        let kit = Kit::read(&store.path("kit")).unwrap();
        let (identity, trust) = kit.connect_options();
        let tls = host_client(identity, &trust, move |pin| assert_eq!(pin, expected));
        let client = HostClient::with_tls(store.host.port.url(), tls.unwrap());
        client.request(Method::GET, host_api::STORE).ask().ok();
    };
    let first = fs::read_to_string(&file).unwrap();
    store.run("host enroll --dir host --recovery-kit kit").ok();
    let second = fs::read_to_string(&file).unwrap();
    assert_presents(&store, &first);
    reload(&mut store, Side::Host, "reloaded");
    assert_presents(&store, &second);

    let strangers = Store::init(Scheme::OneWay);
    let strangers = fs::read_to_string(strangers.path("host/identity.pem")).unwrap();
    for (text, cause) in [("garbage", "is unusable"), (&strangers, "belongs to store")] {
        fs::write(&file, text).unwrap();
        reload(&mut store, Side::Host, cause);
        assert_presents(&store, &second);
    }
}

#[test]
fn a_certificates_date_is_watched_and_a_reload_keeps_the_good_one() {
    let (mut store, metrics, now) = (
        Store::init(Scheme::Compact),
        Port::reserve(),
        SystemTime::now(),
    );
    let expired = Issued::valid(now - 9 * DAY, now - DAY);
    let expiring = Issued::valid(now - DAY, now + 3 * DAY);
    let premature = Issued::valid(now + DAY, now + 99 * DAY);
    let health = |store: &Store| store.run(&format!("health {}", metrics.address()));
    let assert_expires = |store: &Store, at: SystemTime| {
        let metric = scrape(&store.api())["keyroll_owner_certificate_expiry_timestamp_seconds"];
        assert_eq!(
            metric as u64,
            at.duration_since(UNIX_EPOCH).unwrap().as_secs()
        );
    };

    // The socket and rotations need no certificate, so the owner starts.
    expired.install(&store);
    store.owner.flags += &format!("{FLAGS} --metrics-listen {}", metrics.address());
    store.start(Side::Host);
    store.start(Side::Owner);
    wait_for_log(&mut store, Side::Owner, "chain.pem expired at");
    health(&store).fails_with("chain.pem expired at");
    assert_expires(&store, now - DAY);
    store.put_samples();

    expiring.install(&store);
    reload(&mut store, Side::Owner, "chain.pem expires at");
    wait_until("readiness", || health(&store).status.success());

    for (bad, cause) in [(expired, "expired at"), (premature, "is not valid before")] {
        bad.install(&store);
        let words = format!("keeps its previous certificate: the certificate in chain.pem {cause}");
        reload(&mut store, Side::Owner, &words);
        assert!(expiring.is_presented(&store) && store.api().is_ready());
        assert_expires(&store, now + 3 * DAY);
    }
}
