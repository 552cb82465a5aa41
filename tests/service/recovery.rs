//! A lost or outdated owner: `recover`, and `kit check` as its drill.

use std::fs;

use keyroll_proto::{
    host_api,
    owner_api::{self, RotationRecord},
};

use crate::harness::*;

crate::harness::for_both_schemes!(
    the_kit_and_the_host_rebuild_the_owner,
    a_recovery_finishes_a_rotation_from_any_step,
    each_name_gets_its_newest_version_and_the_rest_is_kept,
    an_outdated_owner_notices_and_harms_nothing,
    checking_a_kit_changes_nothing,
    an_owner_is_outdated_by_a_copy_that_ran_in_its_absence,
);

fn the_kit_and_the_host_rebuild_the_owner(scheme: Scheme) {
    let mut store = Store::running(scheme);
    store.put_samples();
    store.put("deleted", 2 * BLOCK);
    store.api().rotate();
    store.put("small", 2 * BLOCK);
    store.put("deleted", 100);
    store.delete("deleted");
    let (token, certificate, listing) = (
        store.token("admin"),
        store.certificate(),
        store.api().list(),
    );

    // The old owner still runs, and the passphrase is lost with it.
    store.passphrase = "other-passphrase";
    store.recover_command().run().fails_with("not empty");
    let recover = store.recover_command().arg("--dir").arg("new-owner");
    recover.run().ok().says("epoch 1");
    for answer in [store.api().get("large"), store.api().put("large", b"x")] {
        answer.refused(Code::HostFault, "refused this owner's identity");
    }
    store.kill(Side::Owner);

    store.owner.dir = "new-owner".into();
    store.start(Side::Owner);
    store.assert_intact();
    assert_eq!(store.api().list(), listing);
    let history: Vec<RotationRecord> = store.run("history --json").ok().json();
    assert_eq!(
        history
            .iter()
            .map(|record| record.epoch)
            .collect::<Vec<_>>(),
        [1, 2]
    );
    assert_ne!(store.certificate(), certificate);
    let with_old_token = store
        .remote(Some(&token))
        .request(Method::GET, owner_api::STATUS);
    with_old_token.ask().refused(Code::Unauthorized, "");

    // What the new owner writes is newer than all that the old one wrote.
    store.put("small", 100);
    store.delete("large");
    store.lose_owner();
    store.recover();
    store.assert_intact();
    store.wait_until_collected();
}

fn a_recovery_finishes_a_rotation_from_any_step(scheme: Scheme) {
    let mut store = Store::proxied(scheme);
    store.put_samples();
    for step in [
        host_api::TRIAL,
        host_api::SWEEP,
        host_api::DIGESTS,
        host_api::FINISH,
    ] {
        let epoch = store.api().status().epoch;
        let gate = store.rotate_until(Method::POST, step);
        store.put(step, BLOCK + 100);
        store.lose_owner();
        drop(gate);

        store.recover().says("with a rotation to finish");
        let status = store.api().status();
        assert_eq!(
            (status.epoch, status.retained_keys),
            (epoch + 2, 0),
            "{step}"
        );
        store.assert_intact();
    }
}

fn each_name_gets_its_newest_version_and_the_rest_is_kept(scheme: Scheme) {
    let mut store = Store::proxied(scheme);
    store.put_samples();
    let older = [
        store.expected["small"].clone(),
        store.put("incomplete", 100),
    ];
    store.wait_until_collected();

    // Two overwrites that stop before the old heads are deleted.
    let gate = store.proxy().hold(Method::POST, host_api::SETTLE);
    let overwrite = |name: &str, bytes: &[u8]| {
        files::write(&store.path(name), bytes);
        let put = store.command("put").arg(name).spawn();
        wait_until("the new version to show", || {
            store.api().get(name).body == bytes
        });
        put
    };
    let newer = content("newer", 2 * BLOCK);
    let _first = overwrite("small", &newer);
    let before = store.at_host().list();
    let _second = overwrite("incomplete", &content("incomplete", 2 * BLOCK));
    let lost = store
        .at_host()
        .list()
        .into_iter()
        .rfind(|block| !before.contains(block));
    let lose = store
        .at_host()
        .request(Method::DELETE, &lost.unwrap().name.path());
    lose.ask().ok();
    store.expected.insert("small".into(), newer);

    // A put that ends with its data on the host, and no head.
    let (host, token) = (store.at_host(), store.token("write"));
    let before = host.list();
    let mut upload = store.begin_request(&format!(
        "PUT /v1/objects/large HTTP/1.1\r\nhost: localhost\r\n\
         authorization: Bearer {token}\r\ncontent-length: {MIB}\r\n\r\n"
    ));
    std::io::Write::write_all(&mut upload, &content("unfinished", 100 * BLOCK)).unwrap();
    wait_until("data to reach the host", || {
        host.list().iter().any(|block| !before.contains(block))
    });
    store.lose_owner();
    drop(gate);

    store.recover_partly("damaged: incomplete");
    let (api, mut kept) = (store.api(), Vec::new());
    assert!(!api.get("incomplete").is_ok());
    store.delete("incomplete");
    for object in api
        .list()
        .iter()
        .filter(|object| object.name.starts_with("lost+found/"))
    {
        let answer = api.get(&object.name);
        kept.push(answer.is_ok().then_some(answer.body));
        api.delete(&object.name).ok();
    }
    // Both older versions, and the blocks of the unfinished put.
    assert!(kept.len() == 3 && older.into_iter().all(|bytes| kept.contains(&Some(bytes))));
    store.assert_intact();
    store.wait_until_collected();
}

fn an_outdated_owner_notices_and_harms_nothing(scheme: Scheme) {
    let mut store = Store::running(scheme);
    store.put_samples();
    store.kill(Side::Owner);
    files::copy_dir(&store.path("owner"), &store.path("backup"));
    store.start(Side::Owner);
    // In the same epoch, so that the host still knows the backup's identity.
    store.put("newer", 2 * BLOCK);
    store.wait_until_collected();
    store.kill(Side::Owner);
    let blocks = store.at_host().blocks();

    store.owner.dir = "backup".into();
    store.start(Side::Owner);
    for answer in [store.api().put("small", b"x"), store.api().delete("large")] {
        answer.refused(Code::OutdatedOwner, "keyroll recover");
    }
    store.run("rotate").fails_with("outdated copy");
    assert_eq!(
        store.api().status().host.problem.unwrap().code,
        Code::OutdatedOwner
    );
    store.stop(Side::Owner);
    assert!(store.at_host().blocks() == blocks && store.at_host().info().key.epoch == 0);

    store.owner.dir = "recovered".into();
    store.recover();
    store.assert_intact();
}

fn checking_a_kit_changes_nothing(scheme: Scheme) {
    let mut store = Store::running(scheme);
    store.put_samples();
    store.api().rotate();
    store.wait_until_collected();
    let state = |store: &Store| {
        (
            fs::read(store.path("host/state")).unwrap(),
            store.at_host().blocks(),
        )
    };
    let before = state(&store);

    let report: serde_json::Value = store.run("kit check kit --json").ok().json();
    assert_eq!([&report["epoch"], &report["heads_opened"]], [1, 3]);
    assert!(state(&store) == before);
    store.put("still the owner", 100);
}

#[test]
fn a_wrong_kit_or_an_absent_host_leaves_no_trace() {
    let other = Store::unique(Scheme::Compact);
    let mut store = Store::running(Scheme::Compact);
    store.put_samples();
    fs::copy(other.path("kit"), store.path("foreign")).unwrap();
    let mut text = fs::read(store.path("kit")).unwrap();
    let letter = text.len() - 60;
    text[letter] = if text[letter] == b'A' { b'B' } else { b'A' };
    fs::write(store.path("mistyped"), text).unwrap();

    let refused = |store: &Store, kit, words| {
        store.run(&format!("kit check {kit}")).fails_with(words);
        let recover = format!(
            "recover --dir new --host-url {} --recovery-kit {kit}",
            store.host_url()
        );
        store.run(&recover).fails_with(words);
        assert!(!store.path("new").exists());
    };
    refused(&store, "foreign", "not a host of this store");
    refused(&store, "mistyped", "copy it again");
    refused(&store, "passphrase", "not a keyroll recovery kit");
    store.assert_intact();
    store.stop(Side::Host);
    refused(&store, "kit", "cannot reach the host");
}

fn an_owner_is_outdated_by_a_copy_that_ran_in_its_absence(scheme: Scheme) {
    let mut store = Store::init(scheme);
    store.start(Side::Host);
    let crash = [("KEYROLL_CRASH_AT", "put.published:2")];
    assert!(store.try_start(Side::Owner, &crash).is_ok());
    store.put("name", 2 * BLOCK);
    files::copy_dir(&store.path("owner"), &store.path("copy"));
    assert!(!store.api().put("name", b"never acknowledged").is_ok());
    store.kill(Side::Owner);

    // The copy collects the new version, and the original would collect the old one.
    store.owner.dir = "copy".into();
    store.start(Side::Owner);
    store.wait_until_collected();
    store.stop(Side::Owner);
    let blocks = store.at_host().blocks();

    store.owner.dir = "owner".into();
    store.start(Side::Owner);
    store
        .api()
        .delete("name")
        .refused(Code::OutdatedOwner, "keyroll recover");
    wait_until("the clean-up to be refused", || {
        store
            .process(Side::Owner)
            .stderr()
            .contains("the clean-up has to wait")
    });
    store.stop(Side::Owner);
    assert!(store.at_host().blocks() == blocks);

    store.owner.dir = "copy".into();
    store.start(Side::Owner);
    store.assert_intact();
}
