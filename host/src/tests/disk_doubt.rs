//! The sled engine after its records were damaged or lost.

use std::fs;

use keyroll_proto::{host_api::Settle, ids::BlockKind};

use super::{
    disk::Disk,
    keys::{SMALL, Sample, names},
    rig::{ANYONE, Rig, deletion},
};
use crate::store::Watermarks;

/// A store with deletes, watermarks and many pages of records. Returns the blocks that it holds.
fn used_store() -> (Rig<Disk>, Vec<Sample>) {
    let rig = Rig::<Disk>::with_scheme(keyroll_crypto::SchemeKind::Compact);
    let mut samples = Vec::new();
    for sequence in 1..=4 {
        let mut batch = rig.keys.mix(1);
        batch.extend((0..30).map(|_| rig.keys.block(BlockKind::Head, SMALL)));
        rig.try_put(&batch, ANYONE).unwrap();
        let settle = Settle {
            sequence,
            fence: true,
            ..deletion(&names(&batch[..3]))
        };
        rig.store().settle(&settle, ANYONE).unwrap();
        samples.extend(batch.split_off(3));
    }
    (rig, samples)
}

#[track_caller]
fn assert_whole(rig: &Rig<Disk>, samples: &[Sample]) {
    rig.assert_holds(samples);
    let (sequence, fence) = (4, 4);
    assert_eq!(
        rig.store().usage().unwrap().watermarks,
        Watermarks { sequence, fence }
    );
}

#[test]
fn a_flipped_byte_anywhere_in_the_log_loses_no_block_and_revives_none() {
    for has_snapshot in [false, true] {
        let (mut rig, samples) = used_store();
        if has_snapshot {
            rig.reopen();
        }
        rig.close();
        let path = rig.engine.path("epochs/0/sled/db");
        let log = fs::read(&path).unwrap();
        let used = log.iter().rposition(|&byte| byte != 0).unwrap();
        let restore = rig.engine.save_database(0);
        for position in (0..10).map(|tenth| 3 + used * tenth / 10) {
            restore();
            let mut log = log.clone();
            log[position] ^= 0x10;
            fs::write(&path, log).unwrap();
            rig.reopen();
            assert_whole(&rig, &samples);
            rig.close();
        }
        rig.reopen();
        rig.rotate();
        assert_whole(&rig, &samples);
        assert!(!rig.engine.path("epochs/0").exists());
    }
}

#[test]
fn both_databases_of_a_rotation_are_rebuilt_from_the_blocks() {
    let (mut rig, mut samples) = used_store();
    let token = rig.begin();
    rig.try_sweep(&names(&samples[..60]), &token).unwrap();
    let doomed = Vec::from_iter(samples.drain(55..65));
    rig.delete(&names(&doomed));
    samples.extend(rig.fill(1));
    rig.close();
    fs::remove_file(rig.engine.path("epochs/0/sled/db")).unwrap();
    fs::remove_dir_all(rig.engine.path("epochs/1/sled")).unwrap();

    rig.reopen();
    assert_eq!(rig.listed().len(), samples.len());
    rig.sweep_and_finish(&token);
    assert_whole(&rig, &samples);
    assert!(!rig.engine.path("epochs/0").exists());
}

#[test]
fn the_marks_outlive_the_loss_of_a_later_epochs_database() {
    let (mut rig, samples) = used_store();
    rig.rotate();
    rig.close();
    fs::remove_dir_all(rig.engine.path("epochs/1/sled")).unwrap();
    rig.reopen();
    assert_whole(&rig, &samples);
}

#[test]
fn records_are_rebuilt_from_the_blocks_in_sled() {
    let mut rig = Rig::<Disk<0, true>>::new();
    let mut samples = rig.fill(2);
    rig.delete(&names(&samples.split_off(6)));
    rig.close();
    fs::remove_dir_all(rig.engine.path("epochs/0/sled")).unwrap();
    rig.reopen();
    rig.assert_holds(&samples);
}

#[test]
fn records_that_share_a_key_stay_apart() {
    let mut rig = Rig::<Disk>::new();
    let mut samples = rig.keys.mix(2);
    for sample in &mut samples {
        sample.name.id.0[..3].fill(7);
        sample.header.name = sample.name;
    }
    samples.sort_by_key(|sample| sample.name);
    rig.try_put(&samples, ANYONE).unwrap();
    rig.delete(&[samples.remove(2).name]);
    rig.reopen();
    assert_eq!(rig.listed(), names(&samples));
    for pair in samples.windows(2) {
        let next = rig.store().list(Some(pair[0].name), 1).unwrap()[0].name;
        assert!(next == pair[1].name && rig.get(next).unwrap() == pair[1].bytes);
    }
}
