//! A host that is put back from a backup, whole or in part, and what `recover` makes of one.

use std::{ffi::OsString, fs, io::Write};

use keyroll_proto::{host_api, owner_api::VerifySummary};
use serde_json::Value;

use crate::harness::*;

fn serve_the_backup(store: &mut Store) {
    store.kill(Side::Host);
    store.host.dir = "backup".into();
    store.start(Side::Host);
    store.wait_until_ready();
}

/// A store whose tree was removed by mistake, on the backup from before that.
fn store_that_went_back() -> Store {
    let mut store = Store::running(Scheme::OneWay);
    for n in 0..20 {
        store.put(&format!("tree/{n}"), n * 500);
    }
    store.api().rotate();
    store.back_up();
    store.run("rm --yes --recursive tree/").ok();
    store.wait_until_collected();
    serve_the_backup(&mut store);
    store
}

#[test]
fn a_host_that_has_gone_back_gets_no_new_key_and_can_be_recovered_from() {
    let mut store = store_that_went_back();
    store.put("newer", 2 * BLOCK);
    store.api().get("newer").holds(&store.expected["newer"]);
    store.owner.flags += " --rotate-every 1s";
    store.restart(Side::Owner);
    store
        .run("rotate")
        .fails_with("gone back")
        .says("keyroll reconcile");
    wait_until("the schedule to be refused", || {
        store
            .process(Side::Owner)
            .stderr()
            .contains("cannot start yet")
    });
    assert!(
        store
            .run("status")
            .ok()
            .text()
            .contains("The host has gone back")
    );
    let metrics = store.api().request(Method::GET, "/metrics").ask().ok().body;
    assert!(
        String::from_utf8(metrics)
            .unwrap()
            .contains("\nkeyroll_owner_host_went_back 1\n")
    );

    store.lose_owner();
    store.owner.flags.clear();
    store.recover();
    store.assert_intact();
}

#[test]
fn reconciling_purges_what_the_owner_has_deleted() {
    let mut store = store_that_went_back();
    store.expected.clear();
    store.put("newer", 100);
    store.run("verify").ok().says("keyroll reconcile");
    let summary: VerifySummary = store.run("reconcile --json").ok().json();
    assert!(summary.purged_blocks >= 20 && !store.api().status().host_went_back);
    store.wait_until_collected();
    store.run("rotate").ok();
    store.lose_owner();
    store.recover();
    store.assert_intact();
}

#[test]
fn reconciling_keeps_an_older_version_of_what_the_backup_lacks() {
    let mut store = Store::running(Scheme::Compact);
    let old = store.put("name", 2 * BLOCK);
    store.back_up();
    store.put("name", 2 * BLOCK);
    serve_the_backup(&mut store);
    store.run("reconcile").exits(3).says("damaged: name");
    let names = store.names();
    assert!(
        names[0].starts_with("lost+found/") && names[0].ends_with("/name"),
        "{names:?}"
    );
    store.api().get(&names[0]).holds(&old);
}

#[test]
fn a_recovery_keeps_a_stale_version_beside_a_damaged_one() {
    let mut store = Store::running(Scheme::OneWay);
    let old = store.put("name", 2 * BLOCK);
    store.back_up();
    store.put("name", 100);
    serve_the_backup(&mut store);
    let files = store.put_in_files("name", 2 * BLOCK + 100);
    let missing = &files[1];
    let name = store
        .at_host()
        .list()
        .into_iter()
        .map(|block| block.name)
        .find(|name| missing.ends_with(name.id.to_string()));
    store
        .at_host()
        .request(Method::DELETE, &name.unwrap().path())
        .ask()
        .ok();
    let blocks = store.at_host().list().len();

    store.lose_owner();
    let recovery = store.recover_command().arg("--json").run().exits(3);
    let report: Value = recovery.says("damaged: name").json();
    store.start(Side::Owner);
    store
        .api()
        .get_range("name", "-1")
        .refused(Code::Damaged, "keyroll repair");
    store
        .api()
        .get_range("name", "0-9")
        .holds(&store.expected["name"][..10]);
    store
        .api()
        .get(report["set_aside"][0].as_str().unwrap())
        .holds(&old);
    assert_eq!(store.at_host().list().len(), blocks);
}

#[test]
fn a_recovery_keeps_data_whose_head_is_lost_until_an_admin_gives_it_up() {
    let mut store = Store::running_on_files(Scheme::Compact);
    store.put_samples();
    let before = store.at_host().list();
    store.put("headless", 3 * BLOCK);
    let head = store
        .at_host()
        .list()
        .into_iter()
        .find(|block| !before.contains(block));
    store
        .at_host()
        .request(Method::DELETE, &head.unwrap().name.path())
        .ask()
        .ok();
    store.lose_owner();
    store.recover().says("lost+found/");
    store.run("rotate --discard-damaged").ok();
    assert_eq!(store.at_host().list().len(), before.len() + 3);

    let lost = store
        .run("ls lost+found/ --json")
        .ok()
        .json::<serde_json::Value>();
    store.api().delete(lost[0]["name"].as_str().unwrap()).ok();
    store.wait_until_collected();
    store.expected.remove("headless");
    store.assert_intact();
    assert_eq!(store.at_host().list().len(), before.len());
}

#[test]
fn a_lost_head_that_is_mended_is_reclaimed_and_not_discarded() {
    for mend in ["verify --all", "rotate --discard-damaged"] {
        let mut store = Store::running_on_files(Scheme::OneWay);
        let head = store.put_in_files("mended", 3 * BLOCK).swap_remove(0);
        let sound = fs::read(&head).unwrap();
        flip_bit(&head);
        store.lose_owner();
        store.recover_partly("lost+found/");

        fs::write(
            store
                .path("host/quarantine/heads")
                .join(head.file_name().unwrap()),
            sound,
        )
        .unwrap();
        store.run(mend).ok();
        store.assert_intact();
        store.run("rotate").ok();
        assert_eq!(store.api().status().retained_keys, 0);
        store.assert_verifies();
    }
}

#[test]
fn spoiled_blocks_that_are_put_right_are_read_again_and_not_discarded() {
    for mend in ["verify --all", "rotate --discard-damaged"] {
        let mut store = Store::running_on_files(Scheme::Compact);
        let files: Vec<_> = (0..4)
            .map(|n| {
                store
                    .put_in_files(&n.to_string(), BLOCK + 100)
                    .swap_remove(1)
            })
            .collect();
        let sound: Vec<_> = files.iter().map(|file| fs::read(file).unwrap()).collect();
        for (file, mut bytes) in files.iter().zip(sound.clone()) {
            forge(&mut bytes);
            fs::write(file, bytes).unwrap();
        }
        for _ in 0..3 {
            store.run("verify --all").exits(3);
        }
        assert_eq!(store.api().status().failures, 4);

        files
            .iter()
            .zip(sound)
            .for_each(|(file, bytes)| fs::write(file, bytes).unwrap());
        store.run(mend).ok();
        store.assert_intact();
        assert_eq!(store.api().status().damaged_objects, 0);
    }
}

#[test]
fn on_a_terminal_a_recovery_says_what_it_found_and_asks() {
    let mut store = Store::running(Scheme::Compact);
    let on_a_terminal = [
        "sh",
        "-c",
        r#"script --quiet --return --command "$*" /dev/null"#,
        "sh",
    ]
    .map(OsString::from);
    let recover = |store: &Store, answer: &str| {
        let words = format!(
            "recover --dir new --host-url {} --recovery-kit kit",
            store.host_url()
        );
        let mut recovery = store
            .wrapped(&on_a_terminal, &words)
            .stdin(std::process::Stdio::piped())
            .spawn();
        let mut keyboard = recovery.stdin();
        keyboard.write_all(answer.as_bytes()).unwrap();
        recovery.wait()
    };
    let screen = recover(&store, "n\n").exits(1).text();
    assert!(
        screen.contains("epoch 0")
            && screen.contains(&store.host_url())
            && screen.contains("locked out"),
        "{screen}"
    );
    assert!(!store.path("new").exists());
    store.put("still the owner", 100);

    recover(&store, "y\n").ok();
    store
        .api()
        .put("name", b"x")
        .refused(Code::HostFault, "refused this owner's identity");
}

#[test]
fn a_recovery_keeps_the_keys_of_a_head_that_the_host_no_longer_lists() {
    let mut store = Store::running(Scheme::Compact);
    store.put("away", 100);
    let head = store.at_host().list()[0].name;
    store
        .at_host()
        .request(Method::DELETE, &head.path())
        .ask()
        .ok();
    store.run("rotate").exits(3);
    store.lose_owner();
    store.recover_partly("lost+found/");
    assert!(store.api().status().retained_keys > 0);
}

#[test]
fn reconciling_removes_nothing_while_a_head_that_may_be_needed_is_away() {
    let mut store = Store::running_on_files(Scheme::Compact);
    let old = store.put("name", 100);
    let head = store.at_host().list()[0].name;
    store.back_up();
    store.put("name", 100);
    serve_the_backup(&mut store);
    let (file, away) = (store.block_file(0, head), store.path("away"));
    fs::rename(&file, &away).unwrap();
    store.run("reconcile").fails_with("nothing was removed");
    fs::rename(&away, &file).unwrap();
    store.run("reconcile").exits(3);
    store.api().get(&store.names()[0]).holds(&old);
}

#[test]
fn a_call_that_is_under_way_while_the_host_goes_back_is_refused() {
    let calls = [
        (Method::POST, host_api::SETTLE, "rm --yes later"),
        (Method::PUT, host_api::ROTATION, "rotate"),
    ];
    for (method, path, command) in calls {
        let mut store = Store::proxied(Scheme::Compact);
        store.put("deleted", 2 * BLOCK);
        store.back_up();
        let (backed_up, before) = (store.expected.clone(), store.at_host().info());
        store.put("later", 100);
        store.delete("deleted");
        store.wait_until_collected();

        let gate = store.proxy().hold(method, path);
        let command = store.command(command).spawn();
        gate.wait_for_a_call();
        store.kill(Side::Host);
        files::copy_dir(&store.path("backup"), &store.path("host"));
        store.start(Side::Host);
        gate.open();
        // A status before the call has arrived would notice the rollback in any case.
        command.wait();
        assert!(store.api().status().host_went_back, "{path}");
        let after = store.at_host().info();
        assert_eq!(after.bundle_revision, before.bundle_revision, "{path}");

        store.lose_owner();
        store.recover();
        store.expected = backed_up;
        store.assert_intact();
    }
}
