//! A daemon in which a task panics exits, and loses nothing.
#![cfg(debug_assertions)]

use rustix::process::Signal;

use crate::harness::*;

#[test]
fn a_panic_in_a_task_ends_its_daemon() {
    let mut store = Store::running(Scheme::OneWay);
    store.put("kept", 100);
    store.put("gone", 100);
    std::fs::write(store.path("file"), "bytes").unwrap();
    // The first is in the task that serves the owner's queue, and the second on a blocking thread.
    for (side, point) in [
        (Side::Owner, "put.published"),
        (Side::Host, "host.put.committed"),
    ] {
        store.stop(side);
        assert!(
            store
                .try_start(side, &[("KEYROLL_PANIC_AT", point)])
                .is_ok()
        );
        store.wait_until_ready();
        let put = store.command("put file doubtful").spawn();
        wait_until("the daemon to exit", || store.process(side).has_ended());
        drop(put);
        store
            .signal(side, Signal::TERM)
            .exits(101)
            .says("start it again");
        store.start(side);
        store.wait_until_ready();
    }
    store.api().delete("doubtful");
    store.delete("gone");
    store.assert_intact();
}
