//! What a power cut would lose. `kill -9` spares the page cache, so these read the system calls.

use std::{
    ops::Range,
    path::Path,
    sync::{Arc, Mutex},
    time::SystemTime,
};

use keyroll_proto::host_api;

use crate::harness::{
    trace::{self, Act, Change, Trace},
    *,
};

crate::harness::for_both_schemes!(
    the_host_syncs_before_it_acknowledges_or_drops_a_block,
    the_owner_syncs_before_it_acknowledges_or_hands_over_a_key,
);

/// A request, from before it was sent to after its answer came.
type Span = (String, Range<SystemTime>);

fn timed<T>(spans: &Mutex<Vec<Span>>, what: &str, request: impl FnOnce() -> T) -> T {
    // The lock is held throughout, so that a span has one request and one answer.
    let mut spans = spans.lock().unwrap();
    let start = SystemTime::now();
    let result = request();
    spans.push((what.to_owned(), start..SystemTime::now()));
    result
}

/// A store with one daemon under `strace`, and the times of the calls between the two.
fn traced(scheme: Scheme, side: Side) -> (Store, Arc<Mutex<Vec<Span>>>) {
    let mut store = Store::init_proxied(scheme);
    let wrapper = trace::wrapper(&store.path("trace"));
    store.daemon(side).wrapper = wrapper;
    store.host.flags += " --threads 1";
    let calls = Arc::<Mutex<Vec<Span>>>::default();
    let spans = calls.clone();
    store.proxy().behave(move |call| {
        timed(&spans, &format!("{} {}", call.method, call.path()), || {
            call.forward()
        })
    });
    (store.started(), calls)
}

fn read_trace(store: &mut Store, scheme: Scheme, dir: &str) -> Trace {
    let at_start: Vec<_> = files::fingerprint(&Store::init(scheme).path(dir))
        .into_keys()
        .collect();
    store.stop_both();
    let trace = Trace::read(
        &store.path("trace"),
        &store.path(""),
        Path::new(dir),
        &at_start,
    );
    for (position, event) in trace.events.iter().enumerate() {
        if let Act::Renamed { from, .. } = &event.act {
            let content = Change::Content(from.clone());
            assert!(
                is_rebuilt(from) || !trace.unsynced(position).contains(&content),
                "{event:?}"
            );
        }
    }
    trace
}

/// Files that hold nothing that a restart needs.
fn is_rebuilt(path: &Path) -> bool {
    let name = path.file_name().unwrap().to_string_lossy();
    name.starts_with("snap.") || name == "ballast"
}

/// What was at risk when the answer left: the span's last send that contains `mark`.
fn at_risk_when_answered(trace: &Trace, (what, span): &Span, mark: &str) -> Vec<Change> {
    let is_answer = |position: &usize| matches!(&trace.events[*position].act, Act::Sent(bytes) if bytes.contains(mark));
    let answer = (trace.position(span.start)..trace.position(span.end)).rfind(is_answer);
    let unsynced = trace.unsynced(answer.unwrap_or_else(|| panic!("no answer to {what}")));
    unsynced
        .into_iter()
        .filter(|change| !is_rebuilt(change.path()))
        .collect()
}

fn writes_in(trace: &Trace, span: &Range<SystemTime>) -> bool {
    let events = &trace.events[trace.position(span.start)..trace.position(span.end)];
    events
        .iter()
        .any(|event| matches!(event.act, Act::Changed(Change::Content(_))))
}

fn the_host_syncs_before_it_acknowledges_or_drops_a_block(scheme: Scheme) {
    let (mut store, calls) = traced(scheme, Side::Host);
    store.put_samples();
    store.put("doomed", BLOCK + 100);
    store.delete("doomed");
    store.api().rotate();
    store.put("small", 100);
    let trace = read_trace(&mut store, scheme, "host");

    let calls = calls.lock().unwrap();
    for (method, route) in [
        ("POST", host_api::BLOCKS),
        ("POST", host_api::SETTLE),
        ("PUT", host_api::ROTATION),
        ("POST", host_api::SWEEP),
        ("POST", host_api::FINISH),
    ] {
        let spans: Vec<_> = calls
            .iter()
            .filter(|(what, _)| *what == format!("{method} {route}"))
            .collect();
        assert!(
            spans.iter().any(|(_, span)| writes_in(&trace, span)),
            "{route} wrote nothing"
        );
        for span in spans {
            let mut at_risk = at_risk_when_answered(&trace, span, "");
            // The sweep's own writes race with the answer that starts it.
            at_risk.retain(|change| {
                route != host_api::SWEEP || !change.path().iter().any(|part| part == "epochs")
            });
            assert_eq!(at_risk, [], "{route}");
        }
    }

    let epochs = store.path("host/epochs").canonicalize().unwrap();
    let (mut moved, mut database_removed) = (0, false);
    for (position, event) in trace.events.iter().enumerate() {
        let Act::Removed(path) = &event.act else {
            continue;
        };
        let Ok(relative) = path.strip_prefix(epochs.join("0")) else {
            continue;
        };
        let successor = epochs.join("1").join(relative);
        let written = Act::Changed(Change::Content(successor.clone()));
        let Some(written) = trace.events.iter().position(|event| event.act == written) else {
            continue;
        };
        let at_risk = trace.unsynced(position);
        if relative.starts_with("blocks") {
            // Its successor is safe, and so is the record that names it.
            assert!(written < position && at_risk.iter().all(|change| change.path() != successor));
            let records =
                |act: &Act| matches!(act, Act::Synced { path, .. } if path.ends_with("1/sled/db"));
            assert!(
                trace.events[written..position]
                    .iter()
                    .any(|event| records(&event.act))
            );
            moved += 1;
        } else if relative.ends_with("sled/db") {
            assert!(
                at_risk.iter().all(|change| is_rebuilt(change.path())),
                "{at_risk:?}"
            );
            database_removed = true;
        }
    }
    assert!(moved == 2 && database_removed);
}

fn the_owner_syncs_before_it_acknowledges_or_hands_over_a_key(scheme: Scheme) {
    let (mut store, calls) = traced(scheme, Side::Owner);
    let requests = Mutex::default();
    timed(&requests, "small put", || store.put("small", 100));
    timed(&requests, "large put", || store.put("large", 2 * BLOCK));
    timed(&requests, "token", || store.token("read"));
    timed(&requests, "passphrase", || {
        store
            .run("passphrase change --new-passphrase-file other-passphrase")
            .ok()
    });
    let rotation_start = SystemTime::now();
    timed(&requests, "rotation", || store.api().rotate());
    timed(&requests, "delete", || store.delete("small"));
    let trace = read_trace(&mut store, scheme, "owner");

    for span in requests.lock().unwrap().iter() {
        assert!(writes_in(&trace, &span.1), "{} wrote nothing", span.0);
        assert_eq!(
            at_risk_when_answered(&trace, span, "HTTP/1.1 2"),
            [],
            "{}",
            span.0
        );
    }

    // The new key is safe before the host hears of it.
    let calls = calls.lock().unwrap();
    let (_, begin) = calls
        .iter()
        .find(|(what, _)| *what == format!("PUT {}", host_api::ROTATION))
        .unwrap();
    let handover = trace.position(begin.start);
    let saves = |act: &Act| matches!(act, Act::Renamed { to, .. } if to.ends_with("keyring"));
    assert!(
        trace.events[trace.position(rotation_start)..handover]
            .iter()
            .any(|event| saves(&event.act))
    );
    assert!(
        trace
            .unsynced(handover)
            .iter()
            .all(|change| !change.path().ends_with("keyring"))
    );
}
