//! Runs the binary of the last release beside this one.

use std::fs;

use serde_json::Value;

use crate::{
    format_1::AT_REST,
    harness::*,
    sample::*,
    site::{
        Release::{Last, This},
        *,
    },
};

for_each_sample!(#[ignore = "needs tests/upgrade/with-last-release"]
    what_it_writes_opens_whole:
    on_a_disk_at_rest = (OneWay, Disk, AtRest),
    on_a_disk_in_mid_sweep = (OneWay, Disk, Sweeping),
    on_a_disk_with_a_block_in_quarantine = (OneWay, Disk, Quarantined),
    in_a_bucket_at_rest = (OneWay, Bucket, AtRest),
    in_a_bucket_in_mid_sweep = (OneWay, Bucket, Sweeping),
    in_a_bucket_with_a_block_in_quarantine = (OneWay, Bucket, Quarantined),
    compact_on_a_disk_with_a_block_in_quarantine = (Compact, Disk, Quarantined),
    compact_in_a_bucket_at_rest = (Compact, Bucket, AtRest),
);

for_each_sample!(#[ignore = "needs tests/upgrade/with-last-release"]
    it_refuses_a_newer_format_and_leaves_it_untouched:
    on_a_disk = (OneWay, Disk, AtRest),
    in_a_bucket = (OneWay, Bucket, AtRest),
);

for_each_sample!(#[ignore = "needs tests/upgrade/with-last-release"]
    its_owner_works_with_a_new_host:
    on_a_disk = (OneWay, Disk, Sweeping),
    in_a_bucket = (OneWay, Bucket, Sweeping),
);

for_each_sample!(#[ignore = "needs tests/upgrade/with-last-release"]
    a_new_owner_asks_for_its_host_to_be_upgraded:
    on_a_disk = (OneWay, Disk, AtRest),
    in_a_bucket = (OneWay, Bucket, AtRest),
);

const REFUSAL: &str = "is in format version 3, and this keyroll reads up to version 1: upgrade";

fn recover_words(site: &Site) -> String {
    let url = site.host_url();
    format!("recover --dir recovered --host-url {url} --recovery-kit kit")
}

fn upgrade_host(site: &mut Site) {
    site.stop(Side::Host);
    site.set_releases(This, This);
    site.start(Side::Host);
    site.wait_until_ready();
}

fn what_it_writes_opens_whole(sample: Sample) {
    let (mut site, record) = sample.write(Last, |_| {});
    open_whole(&mut site, &record);
    site.api().rotate();
    recover_whole(&mut site, &record);
}

fn it_refuses_a_newer_format_and_leaves_it_untouched(sample: Sample) {
    let (mut site, record) = sample.unpack(1);
    site.start_both();
    wait_until("the owner to renew its bundle", || {
        let state = site.read_stored("state");
        state.windows(6).any(|it| it == b"KRBN\x03\0")
    });
    site.stop(Side::Owner);
    let state = site.read_stored("state");
    let recover = site.command_of(Last, &recover_words(&site));
    recover.run().fails_with(REFUSAL);
    assert!(site.read_stored("state") == state);
    site.stop(Side::Host);

    let fingerprint = |site: &Site| {
        let owner = files::fingerprint(&site.path("owner"));
        (owner, site.host_fingerprint())
    };
    let before = fingerprint(&site);
    site.set_releases(Last, Last);
    for side in [Side::Host, Side::Owner] {
        site.start_refused(side).fails_with(REFUSAL);
    }
    let offline = match &site.bucket {
        Some(bucket) => format!("inspect --store {}", bucket.url()),
        None => "host backup --dir host refused".into(),
    };
    site.command_of(Last, &offline).run().fails_with(REFUSAL);
    assert_eq!(fingerprint(&site), before);

    site.set_releases(This, This);
    open_whole(&mut site, &record);
}

/// The first step of a migration shuts the last release out, so it never meets half of one.
#[test]
#[ignore = "needs tests/upgrade/with-last-release"]
fn it_refuses_a_migration_that_was_interrupted() {
    let (mut site, _) = AT_REST.unpack(1);
    for (side, dir, step) in [
        (Side::Owner, "owner", "migrate.keyring-done"),
        (Side::Host, "host", "host.migration.begun"),
    ] {
        site.set_releases(This, This);
        let started = site.try_start(side, &[("KEYROLL_CRASH_AT", step)]);
        assert!(started.unwrap_err().was_killed());
        let before = files::fingerprint(&site.path(dir));
        site.set_releases(Last, Last);
        site.start_refused(side).fails_with(REFUSAL);
        assert_eq!(files::fingerprint(&site.path(dir)), before);
    }
}

fn its_owner_works_with_a_new_host(sample: Sample) {
    let (mut site, record) = sample.unpack(1);
    site.set_releases(This, Last);
    open_whole(&mut site, &record);
    site.put("new", 2 * BLOCK);
    site.api().rotate();
    site.assert_verifies();
    site.delete("new");

    site.lose_owner();
    site.owner.dir = "recovered".into();
    site.command_of(Last, &recover_words(&site)).run().ok();
    site.set_releases(This, This);
    site.start(Side::Owner);
    site.wait_until_ready();
    site.api().rotate();
    site.assert_intact();
    record.assert_described(&site);
}

fn a_new_owner_asks_for_its_host_to_be_upgraded(sample: Sample) {
    let (mut site, record) = sample.unpack(1);
    site.set_releases(Last, This);
    open_whole(&mut site, &record);
    site.put("new", 2 * BLOCK);
    site.put("short-lived", 100);
    site.assert_verifies();
    site.delete("short-lived");
    site.wait_until_collected();

    let at_host = |site: &Site| {
        let (host, info) = (site.at_host(), site.at_host().info());
        (info.key, info.bundle_revision, host.blocks())
    };
    let before = at_host(&site);
    for words in ["rotate", &recover_words(&site)] {
        site.run(words).fails_with("upgrade the host");
    }
    assert!(at_host(&site) == before);
    assert!(site.api().status().rotation.is_none());
    assert!(!site.path("recovered/keyring").exists());
    site.assert_intact();

    upgrade_host(&mut site);
    assert_eq!(site.api().rotate().epoch, 2);
    site.assert_intact();
}

#[test]
#[ignore = "needs tests/upgrade/with-last-release"]
fn a_rotation_under_way_ends_with_a_new_owner_once_its_host_is_upgraded() {
    let (mut site, record) = Sample(Scheme::OneWay, Place::Disk, State::Sweeping).unpack(1);
    site.set_releases(Last, This);
    site.start_both();
    let api = site.api();
    wait_until("the rotation to ask for the upgrade", || {
        let rotation = api.status().rotation.unwrap();
        let problem = rotation.failed.or(rotation.waiting);
        problem.is_some_and(|problem| problem.detail.contains("upgrade the host"))
    });
    site.assert_intact();

    upgrade_host(&mut site);
    site.run("rotate").ok();
    site.assert_intact();
    recover_whole(&mut site, &record);
}

#[test]
#[ignore = "needs tests/upgrade/with-last-release"]
fn its_command_is_a_client_of_the_new_owner() {
    let (mut site, _) = AT_REST.unpack(1);
    site.start_both();
    files::write(&site.path("tree/a"), &content("a", 100));
    files::write(&site.path("tree/below/b"), &content("b", 3 * BLOCK));
    std::os::unix::fs::symlink("a", site.path("tree/link")).unwrap();
    let tree = files::fingerprint(&site.path("tree"));
    let token = site.token("admin");
    let remote = format!(
        "--url {} --ca-cert owner/api-cert.pem",
        site.owner.port.url()
    );

    for (turn, flags) in ["", &remote].into_iter().enumerate() {
        let run = |release, words: &str| {
            let command = site.command_of(release, &format!("{words} {flags}"));
            command.env("KEYROLL_TOKEN", &token).run().ok()
        };
        for (writer, reader) in [(Last, This), (This, Last)] {
            run(writer, "put tree tree");
            run(Last, "rotate");
            run(reader, "get tree/ restored");
            assert_eq!(files::fingerprint(&site.path("restored")), tree);
            fs::remove_dir_all(site.path("restored")).unwrap();
            run(Last, "rm --recursive --yes tree/");
        }
        let large = run(Last, &format!("get {LARGE} -"));
        assert!(large.stdout == site.expected[LARGE]);
        let status: Value = run(Last, "status --json").json();
        assert_eq!(status["epoch"], 3 + 2 * turn);
        for words in ["ls --json", "history --json", "token list --json"] {
            let [old, new] = [Last, This].map(|release| run(release, words).json::<Vec<Value>>());
            assert_eq!(old.len(), new.len());
            // This release may print further fields.
            for (old, new) in old.iter().zip(&new) {
                for (field, value) in old.as_object().unwrap() {
                    assert_eq!(new.get(field), Some(value), "{words}");
                }
            }
        }
        run(Last, "verify --all");
        let issued = run(Last, "token create --role read").text();
        let id = issued.split('_').nth(1).unwrap();
        run(Last, &format!("token revoke {id}"));
    }
    site.assert_intact();
}
