//! Blocks that are spoiled on the host's disk: reads, `verify`, quarantine and the failure budget.

use std::fs;

use keyroll_proto::{limits::FAILURE_BUDGET, owner_api::DamagedObject};
use serde_json::Value;

use crate::harness::*;

crate::harness::for_both_schemes!(
    damage_is_an_error_that_names_the_object,
    a_block_from_before_a_rotation_is_refused,
    damage_goes_to_quarantine_and_keeps_its_key,
    a_block_mended_from_a_backup_is_read_again,
    ordinary_damage_spends_no_budget,
    tampering_spends_the_budget_across_restarts,
    a_recovery_keeps_the_key_of_a_forged_block,
    a_recovery_passes_the_budget_only_when_told_to,
);

/// The names in a report's list of damaged objects.
fn damaged(output: &Output) -> Vec<String> {
    let report: Value = output.json();
    let objects: Vec<DamagedObject> = serde_json::from_value(report["damaged"].clone()).unwrap();
    let mut names: Vec<_> = objects.into_iter().map(|object| object.name).collect();
    names.sort();
    names
}

fn damage_is_an_error_that_names_the_object(scheme: Scheme) {
    let mut store = Store::running_on_files(scheme);
    // The short block is the last, so a download is well under way when it meets the damage.
    let len = 20 * BLOCK + 100;
    let last_block = |store: &mut Store, name| store.put_in_files(name, len).swap_remove(1);
    let sound = last_block(&mut store, "tree/sound");

    flip_bit(&last_block(&mut store, "tree/flipped"));
    fs::remove_file(last_block(&mut store, "tree/missing")).unwrap();
    fs::copy(&sound, last_block(&mut store, "tree/swapped")).unwrap();
    let cut = last_block(&mut store, "tree/cut");
    fs::write(&cut, &fs::read(&cut).unwrap()[..100]).unwrap();
    let older = fs::read(&store.put_in_files("tree/older", 100)[0]).unwrap();
    fs::write(&store.put_in_files("tree/older", 100)[0], older).unwrap();
    let names =
        ["cut", "flipped", "missing", "older", "swapped"].map(|name| format!("tree/{name}"));

    let api = store.remote(Some(&store.token("read")));
    files::write(&store.path("out/file"), b"as it was");
    let before = files::fingerprint(&store.path("out"));
    for name in &names {
        let answer = api.get(name);
        assert!(!answer.is_ok(), "{name}: {answer:?}");
        assert!(answer.status != 200 || store.expected[name].starts_with(&answer.body));
        api.get_range(name, "-1").refused(Code::Damaged, name);
        for path in ["out/file", "out/new"] {
            store
                .run(&format!("get {name} {path}"))
                .fails_with(name)
                .says("damaged");
        }
    }
    assert_eq!(files::fingerprint(&store.path("out")), before);

    store
        .run("get tree/ restored")
        .exits(3)
        .says("tree/flipped");
    let restored = files::restored(&store.path("restored"));
    assert!(
        restored
            .into_values()
            .eq([store.expected["tree/sound"].clone()])
    );
    store.run("verify").exits(3).says("tree/missing");
    assert_eq!(damaged(&store.run("verify --all --json").exits(3)), names);
}

fn a_block_from_before_a_rotation_is_refused(scheme: Scheme) {
    let mut store = Store::running_on_files(scheme);
    let old = fs::read(&store.put_in_files("name", 100)[0]).unwrap();
    store.api().rotate();
    fs::write(store.block_file(1, store.at_host().list()[0].name), old).unwrap();
    store.api().get("name").refused(Code::Damaged, "\"name\"");
    assert_eq!(store.api().status().failures, 0);
}

fn damage_goes_to_quarantine_and_keeps_its_key(scheme: Scheme) {
    let mut store = Store::running_on_files(scheme);
    store.put_samples();
    let names = ["discarded", "removed", "rewritten"];
    for name in names {
        flip_bit(&store.put_in_files(name, BLOCK + 100)[1]);
    }
    for epoch in 1..=2 {
        let rotation = store.run("rotate --json").exits(3).says("rewritten");
        assert_eq!(damaged(&rotation), names);
        let status = store.api().status();
        assert_eq!((status.epoch, status.damaged_objects), (epoch, 3));
        assert!(status.retained_keys > 0 && status.rotation.is_none());
        store.api().get("large").holds(&store.expected["large"]);
        store.restart(Side::Owner);
    }
    let quarantined = |store: &Store| files::read_all(&store.path("host/quarantine")).len();
    assert_eq!(quarantined(&store), 3);

    store.put("rewritten", 100);
    store.delete("removed");
    assert_eq!(damaged(&store.run("verify --json").exits(3)), ["discarded"]);
    assert!(store.api().status().retained_keys > 0);
    store
        .run("rotate --discard-damaged")
        .ok()
        .says("discarded discarded");
    store.expected.remove("discarded");
    let status = store.api().status();
    assert_eq!((status.damaged_objects, status.retained_keys), (0, 0));
    store.assert_intact();
    store.assert_verifies();
    wait_until("the quarantine to empty", || quarantined(&store) == 0);
}

fn a_block_mended_from_a_backup_is_read_again(scheme: Scheme) {
    let mut store = Store::running_on_files(scheme);
    store.put_samples();
    let file = store.put_in_files("mended", BLOCK + 100).swap_remove(1);
    let sound = fs::read(&file).unwrap();
    flip_bit(&file);
    store.run("rotate").exits(3);
    // The bundle retains the key too, so it outlives the owner.
    store.lose_owner();
    store.recover_partly("mended");

    let quarantine = store.path("host/quarantine/blocks");
    fs::write(quarantine.join(file.file_name().unwrap()), sound).unwrap();
    store.run("verify --all");
    store.assert_intact();
    store.run("rotate").ok();
    assert_eq!(store.api().status().retained_keys, 0);
    store.assert_intact();
}

fn ordinary_damage_spends_no_budget(scheme: Scheme) {
    let mut store = Store::running_on_files(scheme);
    store.put("sound", 100);
    for name in (0..2 * FAILURE_BUDGET).map(|n| format!("flipped {n}")) {
        flip_bit(&store.put_in_files(&name, 100)[0]);
        store.api().get(&name).refused(Code::Damaged, &name);
    }
    let status = store.api().status();
    assert_eq!((status.failures, status.tampering), (0, false));
    store.api().get("sound").holds(&store.expected["sound"]);
}

fn tampering_spends_the_budget_across_restarts(scheme: Scheme) {
    let mut store = Store::running_on_files(scheme);
    store.put("sound", 100);
    let names: Vec<_> = (0..FAILURE_BUDGET).map(|n| format!("forged {n}")).collect();
    for name in &names {
        forge_file(&store.put_in_files(name, 100)[0]);
    }
    for (spent, name) in (1..).zip(&names) {
        store.api().get("sound").holds(&store.expected["sound"]);
        // The second read does not fetch the block again, and so costs nothing.
        for _ in 0..2 {
            assert_eq!(store.api().get(name).status, 502);
        }
        if spent % (FAILURE_BUDGET / 2) == 0 {
            store.restart(Side::Owner);
        }
        assert_eq!(store.api().status().failures, spent);
    }
    assert!(store.api().status().tampering);
    store
        .api()
        .get("sound")
        .refused(Code::Tampering, "keyroll rotate");

    store.run("rotate --discard-damaged").ok();
    store.expected.retain(|name, _| name == "sound");
    assert!(!store.api().status().tampering);
    store.assert_intact();
}

fn a_recovery_keeps_the_key_of_a_forged_block(scheme: Scheme) {
    let mut store = Store::running_on_files(scheme);
    let file = store.put_in_files("mended", BLOCK + 100).swap_remove(1);
    let sound = fs::read(&file).unwrap();
    forge_file(&file);
    store.run("rotate").exits(3);
    store.lose_owner();
    store.recover_partly("mended");

    let swept = store
        .path("host/epochs/2/blocks")
        .join(file.file_name().unwrap());
    fs::write(swept, sound).unwrap();
    store.run("verify --all").ok();
    store.assert_intact();
}

fn a_recovery_passes_the_budget_only_when_told_to(scheme: Scheme) {
    let mut store = Store::running_on_files(scheme);
    store.put("sound", BLOCK + 100);
    for n in 0..=FAILURE_BUDGET {
        forge_file(&store.put_in_files(&format!("forged {n}"), 100)[0]);
    }
    store.lose_owner();
    store.recover_command().run().fails_with("--allow-failures");
    let recover = store.recover_command().arg("--allow-failures").arg("30");
    recover.run().exits(3).says("lost+found/");

    store.start(Side::Owner);
    store.api().get("sound").holds(&store.expected["sound"]);
    let names = damaged(&store.run("verify --json").exits(3));
    assert!(
        matches!(&names[..], [name] if name.starts_with("lost+found/")),
        "{names:?}"
    );
}
