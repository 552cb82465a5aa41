//! Reads that fail, files that go away, and backups that are put in the wrong place.

use std::{fs, path::PathBuf};

use keyroll_proto::{
    host_api::{self, Trial},
    ids::BlockKind,
    token::TokenDigest,
};
use serde_json::Value;

use crate::{
    harness::{
        faults::{Failure, Fault, Operations},
        *,
    },
    keys::{LARGE, SMALL, Sample, names},
    lone_host::*,
};

const NO_READS: Fault = Fault::always(Operations::Reads, Failure::IO);

fn of_len(samples: &[Sample], len: usize) -> Vec<Sample> {
    let matching = samples.iter().filter(|sample| sample.payload.len() == len);
    matching.cloned().collect()
}

fn quarantined(host: &LoneHost) -> usize {
    let listed = host.client.list();
    listed.iter().filter(|block| block.quarantined).count()
}

#[test]
fn a_sweep_stalls_while_reads_fail_says_why_and_goes_on() {
    let (mut host, samples) = LoneHost::filled(8);
    let token = host.begin();
    host.disk.fail(&host.path("host/epochs/0/inline"), NO_READS);
    let blocks = names(&of_len(&samples, SMALL)[..2]);
    host.get(blocks[0])
        .refused(Code::Unreadable, "Input/output");
    host.send(Method::POST, host_api::TRIAL, &Trial { token, blocks })
        .refused(Code::Unreadable, "Input/output");

    host.sweep(token).ok();
    let reason = host.wait_for_stall();
    assert!(reason.contains("epochs/0/inline") && reason.contains("--set-aside-unreadable"));
    wait_until("the other blocks to be swept", || {
        host.client.info().rotation.unwrap().blocks_done == 16
    });
    let finish = host.keys.finish();
    host.send(Method::POST, host_api::FINISH, &finish)
        .refused(Code::Conflict, "still under the old key");

    host.disk.heal();
    host.finish();
    host.assert_holds(&samples);
    host.assert_no_trace_of(&samples);
}

#[test]
fn what_an_admin_sets_aside_keeps_its_bytes_through_restarts_and_rotations() {
    let (mut host, samples) = LoneHost::filled(2);
    let token = host.begin();
    let small = of_len(&samples, SMALL);
    let unreadable = host.path("host/epochs/0/inline");
    host.disk.fail(&unreadable, NO_READS);
    host.sweep(token).ok();
    host.wait_for_stall();
    let other = TokenDigest([0; 32]);
    host.send(Method::POST, host_api::SET_ASIDE, &other)
        .refused(Code::Conflict, "another token");
    host.send(Method::POST, host_api::SET_ASIDE, &token).ok();
    host.finish();
    host.start();
    host.rotate();
    assert_eq!(quarantined(&host), small.len());
    host.get(small[0].name).refused(Code::Unreadable, "");

    host.disk.heal();
    let reads_back = |host: &LoneHost| {
        (small.iter()).for_each(|it| drop(host.get(it.name).holds(&it.bytes)));
    };
    reads_back(&host);
    host.start();
    assert!(!host.path("host/epochs/0").exists());
    reads_back(&host);
    host.delete(&small).ok();
    host.assert_holds(&of_len(&samples, LARGE));
    host.assert_no_trace_of(&samples);
}

/// Moves the files of the large blocks out of epoch 0, and returns where each was and is.
fn take_away(host: &LoneHost, samples: &[Sample]) -> Vec<(PathBuf, PathBuf)> {
    let take = |sample: &Sample| {
        let (home, away) = (
            host.file_of(0, sample.name),
            host.path(&sample.name.id.to_string()),
        );
        fs::rename(&home, &away).unwrap();
        (home, away)
    };
    of_len(samples, LARGE).iter().map(take).collect()
}

fn put_back(files: &[(PathBuf, PathBuf)]) {
    for (home, away) in files {
        fs::create_dir_all(home.parent().unwrap()).unwrap();
        fs::rename(away, home).unwrap();
    }
}

#[test]
fn files_that_are_away_for_a_moment_are_swept_when_they_are_back() {
    let (mut host, samples) = LoneHost::filled(2);
    let (token, files) = (host.begin(), take_away(&host, &samples));
    host.sweep(token).ok();
    assert!(host.wait_for_stall().contains("cannot find"));
    put_back(&files);
    host.finish();
    host.assert_holds(&samples);
    host.assert_no_trace_of(&samples);
}

#[test]
fn files_that_come_back_after_the_sweep_or_the_rotation_are_read_and_kept() {
    let (mut host, samples) = LoneHost::filled(2);
    let (token, files) = (host.begin(), take_away(&host, &samples));
    host.sweep(token).ok();
    wait_until("the sweep to go on without them", || {
        host.phase() == host_api::SweepPhase::Swept
    });
    put_back(&files[..2]);
    host.finish();
    put_back(&files[2..]);
    for _ in 0..2 {
        for sample in of_len(&samples, LARGE) {
            host.get(sample.name).holds(&sample.bytes);
        }
        assert_eq!(quarantined(&host), files.len());
        host.start();
        host.rotate();
    }
    assert!(!host.path("host/epochs/0").exists());
}

#[test]
fn a_start_refuses_an_older_backup_that_was_copied_over_the_store() {
    let (mut host, mut samples) = LoneHost::filled(1);
    host.run("host backup --dir host backup").ok();
    host.rotate();
    samples.extend(host.keys.mix(1));
    host.put(&samples[4..]).ok();
    host.kill();
    copy_over(&host.path("backup"), &host.path("host"));

    let before = files::fingerprint(&host.path("host"));
    host.run("inspect --dir host").exits(3).says("older backup");
    let refusal = host.try_start().unwrap_err();
    refusal
        .fails_with("older backup")
        .says("copy `epochs/1/state` to `state`");
    assert_eq!(files::fingerprint(&host.path("host")), before);

    fs::copy(host.path("host/epochs/1/state"), host.path("host/state")).unwrap();
    host.start();
    host.assert_holds(&samples);
    host.assert_no_trace_of(&samples[..4]);
}

#[test]
fn a_backup_that_is_copied_over_its_own_epoch_costs_no_block_that_is_on_the_disk() {
    for is_whole in [true, false] {
        let (mut host, mut samples) = LoneHost::filled(4);
        host.run("host backup --dir host backup").ok();
        samples.push(host.keys.block(BlockKind::Data, LARGE));
        host.put(&samples[16..]).ok();
        host.start();
        host.kill();
        let [from, to] = ["backup", "host"].map(|dir| host.path(dir));
        match is_whole {
            true => copy_over(&from, &to),
            // It has the same blocks in another order.
            false => {
                _ = fs::copy(from.join("epochs/0/inline"), to.join("epochs/0/inline")).unwrap()
            }
        }
        host.start();
        host.rotate();
        assert_eq!(quarantined(&host), if is_whole { 0 } else { 8 });
        for sample in &samples {
            let bytes = host.get(sample.name).ok().body;
            if bytes != sample.bytes {
                host.keys.assert_current(sample, &bytes);
            }
        }
    }
}

#[test]
fn a_backup_names_what_it_lacks_and_exits_3() {
    let (mut host, samples) = LoneHost::filled(2);
    let large = of_len(&samples, LARGE);
    fs::remove_file(host.file_of(0, large[0].name)).unwrap();
    flip_bit(&host.file_of(0, large[1].name));
    host.disk.fail(&host.path("host/epochs/0/inline"), NO_READS);
    for target in ["of-running", "of-stopped"] {
        let backup = host.run(&format!("host backup --dir host {target} --json"));
        let backup = backup
            .exits(3)
            .says(&format!("{} is missing", large[0].name));
        let report: Value = backup.says("4 blocks unreadable").json();
        let faults = ["damaged", "missing", "unreadable"];
        let faults = faults.map(|kind| report["faults"][format!("{kind}_blocks")].clone());
        assert_eq!(
            (&report["blocks"], faults),
            (&3.into(), [1, 1, 4].map(Value::from))
        );
        assert_eq!(archived(&host.path(target)).len(), 3);
        host.kill();
    }
    let backup = host.run("host backup --dir host in-words").exits(3);
    assert!(backup.text().starts_with("The backup is incomplete"));
    host.run("inspect --dir host").exits(3).says("is missing");
}

#[test]
fn a_command_shows_the_warnings_of_the_libraries() {
    let (mut host, _) = LoneHost::filled(1);
    host.begin();
    let backup = host.run("host backup --dir host backup").ok();
    backup.says("warning: a rotation is under way");
}

#[test]
fn an_archive_changes_nothing_and_needs_no_right_to_write() {
    let (mut host, mut samples) = LoneHost::filled(2);
    host.delete(&samples.split_off(6)).ok();
    host.begin();
    samples.push(host.keys.block(BlockKind::Head, SMALL));
    host.put(&samples[6..]).ok();
    host.kill();
    let dir = host.path("host");
    let before = files::fingerprint(&dir);
    assert!(archived(&dir) == as_written(&samples));

    let refusal = Failure::Error(rustix::io::Errno::ROFS);
    (host.disk).fail(&dir, Fault::always(Operations::Changes, refusal));
    host.run("inspect --dir host").ok();
    host.run("host backup --dir host backup").ok();
    assert_eq!(host.disk.heal().seen, 0);
    assert_eq!(files::fingerprint(&dir), before);
    assert!(archived(&host.path("backup")) == as_written(&samples));
}

fn with_blocks_in_sled(megabytes: usize) -> (LoneHost, Vec<Sample>) {
    let mut host = LoneHost::new(Scheme::Compact);
    host.flags = "--blocks-in sled".into();
    host.start();
    let samples = Vec::from_iter((0..megabytes).map(|_| host.keys.block(BlockKind::Data, MIB)));
    samples.chunks(4).for_each(|some| drop(host.put(some).ok()));
    (host, samples)
}

#[test]
fn no_failed_read_lets_sled_cut_its_log_short() {
    let (mut host, samples) = with_blocks_in_sled(3);
    host.kill();
    let log = host.path("host/epochs/0/bodies/db");
    let (before, mut nth) = (fs::read(&log).unwrap(), 0);
    let mut refusals = Vec::new();
    while fs::read(&log).unwrap() == before {
        nth += 1;
        let persists = false;
        host.disk.fail(
            &log,
            Fault {
                nth,
                persists,
                ..NO_READS
            },
        );
        refusals.extend(host.try_start().err().map(|output| output.stderr));
    }
    for reason in ["a segment's header", "Input/output error"] {
        let words = format!("({reason}), and nothing was changed");
        assert!(refusals.iter().any(|refusal| refusal.contains(&words)));
    }
    host.disk.heal();
    host.start();
    host.assert_holds(&samples);
}

#[test]
#[ignore = "takes minutes"]
fn blocks_that_are_set_aside_in_sled_are_rescued_once_they_read() {
    // With less than this, sled has every page in memory and reads nothing.
    let (mut host, samples) = with_blocks_in_sled(32);
    let token = host.begin();
    host.start();
    host.disk.fail(&host.path("host/epochs/0/bodies"), NO_READS);
    host.sweep(token).ok();
    host.wait_for_stall();
    host.send(Method::POST, host_api::SET_ASIDE, &token).ok();
    host.finish();
    let mut aside = host.client.list();
    aside.retain(|block| block.quarantined);
    host.get(aside[0].name).refused(Code::Unreadable, "");

    host.disk.heal();
    host.start();
    assert!(!host.path("host/epochs/0").exists());
    for sample in &samples {
        let bytes = host.get(sample.name).ok().body;
        match aside.iter().any(|block| block.name == sample.name) {
            true => assert!(bytes == sample.bytes),
            false => host.keys.assert_current(sample, &bytes),
        }
    }
}

#[test]
fn a_rotation_moves_a_store_between_files_and_sled() {
    let (mut host, mut samples) = LoneHost::filled(1);
    for (epoch, way) in [(1, "sled"), (2, "files")] {
        host.flags = format!("--blocks-in {way}");
        host.start();
        samples.extend(host.keys.mix(1));
        host.put(&samples[4 * epoch..]).ok();
        host.rotate();
        host.assert_holds(&samples);
        host.assert_no_trace_of(&samples);
        let folder = host.path(&format!("host/epochs/{epoch}"));
        let inline = folder.join("inline").metadata().unwrap().len();
        let has_files = [
            inline > 0,
            !files::read_all(&folder.join("blocks")).is_empty(),
        ];
        assert_eq!(has_files, [way == "files"; 2]);
        assert_eq!(folder.join("bodies").exists(), way == "sled");
    }
}
