//! Starting and stopping: refusals that change nothing, a host that comes and goes, signals, modes.

use std::{fs, net::TcpListener, path::Path};

use keyroll_proto::{codec, host_api, owner_api};
use rustix::process::Signal;
use walkdir::WalkDir;

use crate::harness::*;

crate::harness::for_both_schemes!(a_signal_stops_a_daemon_cleanly_whatever_it_is_doing);

#[test]
fn init_never_overwrites() {
    let store = Store::init(Scheme::OneWay);
    let before = files::fingerprint(&store.path(""));
    let url = store.host_url();
    for (owner, host, kit) in [
        ("owner", "new-host", "new-kit"),
        ("new-owner", "host", "new-kit"),
        ("new-owner", "new-host", "kit"),
        ("new-host/owner", "new-host", "new-kit"),
        ("new-owner", "new-host", "new-host/kit"),
    ] {
        let words =
            format!("init --dir {owner} --host-dir {host} --host-url {url} --recovery-kit {kit}");
        store.run(&words).exits(1);
        assert_eq!(files::fingerprint(&store.path("")), before, "{words}");
    }
    let words =
        format!("init --dir o --host-dir h --host-url {url} --recovery-kit k --scheme compact");
    store.run(&words).ok().says("can undo");
}

#[test]
fn a_refused_start_says_why_and_changes_nothing() {
    let mut store = Store::running(Scheme::OneWay);
    store.put_samples();
    let spare = Port::reserve();
    for name in ["host", "owner"] {
        let second = format!("{name} serve --dir {name} --listen {}", spare.address());
        store
            .run(&second)
            .fails_with("in use by another keyroll process");
    }
    store.assert_intact();
    store.stop_both();
    let before = files::fingerprint(&store.path(""));

    let taken = TcpListener::bind(spare.address()).unwrap();
    for name in ["host", "owner"] {
        let serve = |dir| format!("{name} serve --dir {dir} --listen {}", spare.address());
        store.run(&serve(name)).fails_with("already in use");
        store.run(&serve("absent")).fails_with("keyroll init");
    }
    drop(taken);
    store.passphrase = "other-passphrase";
    store
        .start_refused(Side::Owner)
        .fails_with("wrong passphrase");
    store.passphrase = "absent";
    store.start_refused(Side::Owner).fails_with("absent");
    store.run("status").fails_with("owner serve");
    assert_eq!(files::fingerprint(&store.path("")), before);

    store.passphrase = "passphrase";
    store.started().assert_intact();
}

#[test]
fn a_newer_format_is_refused_by_name_and_left_alone() {
    let mut store = Store::init(Scheme::Compact);
    for (side, file) in [(Side::Host, "host/state"), (Side::Owner, "owner/keyring")] {
        let mut bytes = fs::read(store.path(file)).unwrap();
        bytes[4] = 9;
        codec::reseal(&mut bytes);
        fs::write(store.path(file), bytes).unwrap();
        let before = files::fingerprint(&store.path(""));
        store
            .start_refused(side)
            .fails_with("format version 9")
            .says("upgrade");
        assert_eq!(files::fingerprint(&store.path("")), before);
    }
}

#[test]
fn the_owner_runs_without_its_host_and_uses_it_as_soon_as_it_is_back() {
    let mut store = Store::running(Scheme::OneWay);
    store.put_samples();
    store.stop_both();
    store.start(Side::Owner);

    let (api, url) = (store.api(), store.host_url());
    api.request(Method::GET, owner_api::HEALTH).ask().ok();
    assert!(!api.is_ready());
    assert_eq!(
        api.status().host.problem.unwrap().code,
        Code::HostUnavailable
    );
    for answer in [
        api.get("large"),
        api.put("small", b"lost"),
        api.delete("small"),
    ] {
        answer
            .refused(Code::HostUnavailable, &url)
            .header("retry-after");
    }
    store.run("get large").fails_with("cannot reach the host");
    assert!(!store.path("large").exists());

    store.start(Side::Host);
    store.assert_intact();
    store.put("new", 10);
}

fn a_signal_stops_a_daemon_cleanly_whatever_it_is_doing(scheme: Scheme) {
    let mut store = Store::init_proxied(scheme);
    // The sweep would take hours.
    store.host.flags += " --sweep-rate 1";
    let mut store = store.started();
    store.put_samples();
    let token = store.token("write");
    let gate = store.rotate_until(Method::POST, host_api::SWEEP);
    gate.open();
    let sweeping = |info: host_api::RotationInfo| info.phase == host_api::SweepPhase::Sweeping;
    wait_until("the sweep to start", || {
        store.at_host().info().rotation.is_some_and(sweeping)
    });
    let _stalled = store.begin_request(&format!(
        "PUT /v1/objects/small HTTP/1.1\r\nhost: localhost\r\n\
         authorization: Bearer {token}\r\ncontent-length: 100\r\n\r\nonly this much"
    ));

    for side in [Side::Owner, Side::Host] {
        store.signal(side, Signal::TERM).ok();
        store.start(side);
        store.signal(side, Signal::INT).ok();
    }
    assert!(!store.path("owner").join(owner_api::SOCKET_FILE).exists());
    let store = store.with_blocks_in_files().started();
    store.wait_until_no_rotation();
    assert_eq!(store.api().status().epoch, 1);
    store.assert_intact();
}

#[test]
fn secrets_are_private_and_never_dumped_or_logged() {
    let mut store = Store::unique(Scheme::OneWay);
    for side in [Side::Host, Side::Owner] {
        // The worst that a daemon can inherit.
        let script = "umask 0; ulimit -c $(ulimit -Hc); exec \"$@\"";
        store.daemon(side).wrapper = ["sh", "-c", script, "sh"].map(Into::into).into();
        store.daemon(side).flags += " --log-level debug";
    }
    let mut store = store.started();
    store.put_samples();
    store.run("kit replace new-kit").ok();
    store.back_up();

    let private = |path: &Path| files::mode(path) & 0o077 == 0;
    for file in [
        "kit",
        "new-kit",
        "owner/keyring",
        "owner/catalog.redb",
        "host/identity.pem",
        "host/state",
    ] {
        assert_eq!(files::mode(&store.path(file)), 0o600, "{file}");
    }
    for dir in ["owner", "host", "backup"] {
        assert!(private(&store.path(dir)), "{dir}");
        // What lies deeper is in private folders.
        for entry in WalkDir::new(store.path(dir)).max_depth(1) {
            let path = entry.unwrap().into_path();
            assert!(private(&path) || path.ends_with("api-cert.pem"), "{path:?}");
        }
    }
    for side in [Side::Owner, Side::Host] {
        let limits = store
            .process(side)
            .proc_line("limits", "Max core file size");
        assert_eq!(limits[..2], ["0", "0"]);
        assert!(!store.stop(side).stderr.contains("the first passphrase"));
    }
}
