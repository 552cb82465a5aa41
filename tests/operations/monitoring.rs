//! Metrics and health checks, as a scraper without any credential sees them.

use std::collections::BTreeMap;

use keyroll_proto::owner_api::{HEALTH, READY, STATUS};

use crate::{
    harness::{Api, Ask, BLOCK, Code, Method, Port, Scheme, Side, Store, wait_until},
    support::scrape,
};

pub struct Monitored {
    store: Store,
    /// The owner's, then the host's.
    ports: [Port; 2],
}

impl Monitored {
    pub fn start(host_flags: &str) -> Self {
        let (mut store, ports) = (
            Store::init(Scheme::OneWay),
            [(); 2].map(|()| Port::reserve()),
        );
        let [owner, host] = ports.each_ref().map(Port::address);
        store.owner.flags += &format!(" --metrics-listen {owner} --rotate-every 30d");
        store.host.flags += &format!(" --metrics-listen {host} {host_flags}");
        let store = store.started();
        Self { store, ports }
    }

    pub fn clients(&self) -> [Api; 2] {
        let url = |port: &Port| format!("http://{}", port.address());
        let client = |port| Api::remote(url(port), &self.store.certificate(), None);
        self.ports.each_ref().map(client)
    }

    fn metrics(&self) -> BTreeMap<String, f64> {
        self.clients().iter().flat_map(scrape).collect()
    }
}

#[test]
fn metrics_follow_the_store_and_name_no_object() {
    let mut monitored = Monitored::start("");
    let store = &mut monitored.store;
    store.put("salaries", 2 * BLOCK);
    let reader = store.remote(Some(&store.token("read")));
    let by_path = |name| {
        reader
            .request(Method::GET, &format!("/v1/objects/{name}"))
            .ask()
    };
    by_path("salaries").ok();
    by_path("salaries-of-nobody").has_status(404);
    let ended = humantime::parse_rfc3339(&store.api().rotate().finished).unwrap();
    let ended = ended
        .duration_since(std::time::UNIX_EPOCH)
        .unwrap()
        .as_secs();
    assert_eq!(scrape(&store.remote(None))["keyroll_owner_objects"], 1.0);

    let metrics = monitored.metrics();
    for (series, value) in [
        ("owner_epoch", 1),
        ("owner_stored_bytes", 2 * BLOCK as u64),
        ("owner_rotation_running", 0),
        ("owner_key_timestamp_seconds", ended),
        ("owner_next_rotation_timestamp_seconds", ended + 30 * 86_400),
        (
            r#"owner_requests_total{operation="get_object",status="200"}"#,
            1,
        ),
        (
            r#"owner_requests_total{operation="get_object",status="404"}"#,
            1,
        ),
        ("host_epoch", 1),
        (r#"host_sweep_phase{phase="idle"}"#, 1),
    ] {
        assert_eq!(
            metrics[&format!("keyroll_{series}")],
            value as f64,
            "{series}"
        );
    }
    assert!(metrics[r#"keyroll_host_requests_total{operation="put_blocks",status="200"}"#] > 0.0);
    assert!(!metrics.keys().any(|series| series.contains("salaries")));
}

#[test]
fn a_sweep_and_a_lost_host_show() {
    let mut monitored = Monitored::start("--sweep-rate 1KiB");
    monitored.store.put("slow", 40 * BLOCK);
    monitored.store.api().start_rotation().ok();
    wait_until("the sweep to show on both sides", || {
        let metrics = monitored.metrics();
        metrics[r#"keyroll_host_sweep_phase{phase="sweeping"}"#] == 1.0
            && metrics[r#"keyroll_owner_rotation_step{step="sweep"}"#] == 1.0
            && metrics["keyroll_owner_host_up"] == 1.0
            && metrics["keyroll_host_sweep_blocks"] == 41.0
            && metrics["keyroll_owner_rotation_blocks"] == 41.0
    });
    monitored.store.kill(Side::Host);
    let [owner, _] = monitored.clients();
    wait_until("the wait to show", || {
        let metrics = scrape(&owner);
        metrics["keyroll_owner_rotation_waiting"] == 1.0 && metrics["keyroll_owner_host_up"] == 0.0
    });
}

#[test]
fn an_owner_without_its_host_is_alive_and_not_ready() {
    let mut monitored = Monitored::start("");
    let [owner, host] = monitored.ports.each_ref().map(Port::address);
    for client in monitored.clients() {
        wait_until("the daemon to be ready", || client.is_ready());
        // Nothing else is served without TLS.
        client.request(Method::GET, STATUS).ask().has_status(404);
        client
            .request(Method::GET, "/v1/store")
            .ask()
            .has_status(404);
    }
    assert_eq!(
        monitored.store.run(&format!("health {host}")).ok().text(),
        "ready\n"
    );

    monitored.store.kill(Side::Host);
    let ([client, _], store) = (monitored.clients(), &monitored.store);
    client.request(Method::GET, HEALTH).ask().ok();
    let answer = client.request(Method::GET, READY).ask();
    answer.refused(Code::HostUnavailable, "cannot reach the host");
    store.run(&format!("health --alive http://{owner}/")).ok();
    store
        .run(&format!("health {owner}"))
        .fails_with("not ready: cannot reach the host");
    store
        .run(&format!("health --alive {host}"))
        .fails_with("no daemon answers");
}
