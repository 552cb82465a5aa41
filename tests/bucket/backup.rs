//! `extract` and `repair` with a backup in a bucket.

use crate::{fleet::Fleet, harness::*};

#[test]
fn a_bucket_is_extracted_and_repaired_from_with_reads_alone() {
    let mut store = Store::running_on_files(Scheme::OneWay);
    store.put_samples();
    let block = store.put_in_files("damaged", 3 * BLOCK).swap_remove(1);
    store.back_up();
    let fleet = Fleet::new(store, 1);
    let from_bucket = |words: &str| {
        let words = format!("{words} --from BUCKET --recovery-kit kit");
        fleet.on_bucket(&words).run()
    };
    from_bucket("extract out").fails_with("holds no store");
    fleet.on_bucket("host copy backup BUCKET").run().ok();
    flip_bit(&block);
    fleet.run("rotate").exits(3);

    fleet.bucket.take_log();
    from_bucket("extract out").ok();
    let out = files::read_all(&fleet.path("out"));
    assert!(out.values().eq(fleet.expected.values()));
    from_bucket("repair").ok();
    fleet.assert_intact();
    let log = fleet.bucket.take_log();
    let is_read = |method: &Method| [Method::GET, Method::HEAD].contains(method);
    assert!(log.len() > 10 && log.iter().all(|served| is_read(&served.method)));
}

#[test]
fn an_extraction_from_a_bucket_that_changes_meanwhile_claims_no_success() {
    let mut fleet = Fleet::running(1, "");
    fleet.put_samples();
    let gate = fleet
        .bucket
        .hold_first(|call| call.key.starts_with("heads/"));
    let words = "extract --from BUCKET --recovery-kit kit out";
    let extraction = fleet.on_bucket(words).spawn();
    gate.wait_for_a_request();
    fleet.put("later", 10);
    gate.open();
    extraction.wait().exits(3).says("has changed");
}
