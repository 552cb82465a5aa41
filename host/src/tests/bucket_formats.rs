//! A bucket that the last release wrote: it opens whole, and moves to format 3 in one write.

use keyroll_crypto::SchemeKind;
use keyroll_proto::{
    codec::{self, Envelope, FormatError},
    ids::{BlockName, Suite},
    token::Token,
};
use keyroll_test_bucket::{Call, Method};

use super::{
    keys::{Sample, names},
    rig::Rig,
    s3::{S3, assert_says, key_of, look},
};
use crate::store::{Store, Watermarks};

const WATERMARKS: Watermarks = Watermarks {
    sequence: 9,
    fence: 4,
};

fn version_1(magic: &[u8; 4]) -> Envelope {
    Envelope {
        what: "record",
        magic: *magic,
        version: 1,
    }
}

/// A store in mid-sweep, with a block in quarantine, whose records are laid out as format 1 has them.
fn store_of_format_1() -> (Rig<S3>, Token, Vec<Sample>, BlockName) {
    let mut rig = Rig::<S3>::new();
    let mut samples = rig.fill(2);
    let token = rig.begin();
    rig.try_sweep(&names(&samples[..4]), &token).unwrap();
    let (state, id) = (rig.store().state(), rig.store().bucket().unwrap());
    rig.close();

    let bucket = &rig.engine.0;
    let rotation = state.rotation.as_ref().unwrap();
    let approved = Some((rotation.from, Some(rotation.digest)));
    let fields = (
        state.spec,
        state.key,
        state.owner,
        state.kit,
        approved,
        &state.bundle,
    );
    let inner = version_1(b"KRHS").wrap(&fields);
    let (no_ids, no_pins) = (0u64, 0u64);
    let fields = (
        id,
        5u64,
        false,
        WATERMARKS,
        no_ids,
        no_pins,
        inner,
        &rotation.token,
    );
    bucket.put("state", &version_1(b"KRSS").wrap(&fields));
    let (after_the_heads, no_leases) = (1u128 << 64, 0u64);
    let fields = (state.key, 3u64, [4u64; 6], after_the_heads, no_leases);
    bucket.put("ledger", &version_1(b"KRSL").wrap(&fields));
    let spoiled = samples.remove(0).name;
    bucket.put(&key_of(spoiled), b"spoiled");
    let marker = version_1(b"KRQM").wrap(&(0u64, 7u16));
    bucket.put(&format!("quarantine/{}", key_of(spoiled)), &marker);
    (rig, token, samples, spoiled)
}

#[test]
fn a_reader_leaves_format_1_as_it_is_and_a_host_goes_on_from_it() {
    let (mut rig, token, samples, spoiled) = store_of_format_1();
    let mut before = rig.engine.0.contents();
    let listed = rig.engine.reader().list(None, 10).unwrap();
    assert_eq!((listed[0].quarantined, listed[0].age), (true, 7));
    assert!(rig.engine.0.contents() == before);

    rig.reopen();
    let mut after = rig.engine.0.contents();
    // This is the check that the last release makes.
    let refusal = version_1(b"KRSS")
        .content(&after.remove("state").unwrap())
        .unwrap_err();
    assert!(matches!(
        refusal,
        FormatError::Newer {
            found: 3,
            intact: true,
            ..
        }
    ));
    before.remove("state");
    assert!(after == before);

    let usage = rig.store().usage().unwrap();
    assert_eq!((usage.watermarks, usage.swept.blocks), (WATERMARKS, 4));
    assert_eq!(rig.store().list(None, 10).unwrap(), listed);
    rig.sweep_and_finish(&token);
    rig.delete(&[spoiled]);
    rig.assert_holds(&samples);
}

#[test]
fn a_token_of_set_2_upgrades_the_blocks_of_format_1_across_a_restart() {
    let (mut rig, token, mut samples, spoiled) = store_of_format_1();
    rig.reopen();
    rig.sweep_and_finish(&token);

    rig.keys.spec.suite = Suite(SchemeKind::OneWay2);
    rig.keys.params = rig.keys.spec.params();
    let token = rig.begin();
    rig.try_sweep(&names(&samples[..3]), &token).unwrap();
    rig.reopen();
    let state = rig.store().state();
    let from_suite = state.rotation.as_ref().unwrap().from_suite;
    assert_eq!(
        (from_suite.0, state.spec.scheme()),
        (SchemeKind::OneWay, SchemeKind::OneWay2)
    );
    assert_eq!(rig.unswept(), names(&samples[3..]));

    rig.sweep_and_finish(&token);
    for sample in &samples {
        let bytes = rig.engine.0.get(&key_of(sample.name)).unwrap();
        assert_eq!(bytes[6..8], [1, 2]);
        assert_eq!(bytes.len(), sample.bytes.len() + 4096);
    }
    samples.extend(rig.fill(1));
    rig.rotate();
    assert_eq!(rig.engine.0.get(&key_of(spoiled)).unwrap(), b"spoiled");
    rig.delete(&[spoiled]);
    rig.assert_holds(&samples);
}

#[test]
fn a_migration_that_comes_late_or_fails_loses_no_write() {
    let (mut rig, _, _, _) = store_of_format_1();
    let is_migration = |call: &Call| call.is_put() && call.key == "state";
    let mut prefixes = [(); 2].map(|()| look(&rig.engine.0, &[]).unwrap());
    (prefixes.iter_mut()).for_each(|prefix| prefix.require_features().unwrap());
    let [refused, late] = prefixes;

    let before = rig.engine.0.contents();
    rig.engine
        .0
        .refuse(403, "AccessDenied", move |call| is_migration(call));
    assert_says(refused.open(), "denies");
    assert!(rig.engine.0.contents() == before);

    let gate = rig.engine.0.hold_first(is_migration);
    let late = std::thread::spawn(|| late.open().unwrap());
    gate.wait_for_a_request();
    rig.reopen();
    let kit = rig.store().state().kit;
    (rig.store().change(&|state| state.with_owner(kit, kit))).unwrap();
    gate.open();
    assert!(late.join().unwrap().usage().unwrap().state.owner == kit);
}

#[test]
fn a_later_format_is_refused_by_name_and_left_alone() {
    let rig = Rig::<S3>::new();
    let mut state = rig.engine.0.get("state").unwrap();
    state[4] = 4;
    codec::reseal(&mut state);
    rig.engine.0.put("state", &state);
    rig.engine.0.take_log();
    let error = look(&rig.engine.0, &[]).err().unwrap().to_string();
    assert!(
        error.contains("format version 4") && error.ends_with("upgrade keyroll"),
        "{error}"
    );
    let log = rig.engine.0.take_log();
    assert!(log.iter().all(|served| served.method == Method::GET));
}
