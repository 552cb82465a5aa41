//! What every engine must do. `engine_suite!(name, Engine)` runs it all on one.

use std::{
    collections::HashSet,
    sync::{
        Barrier,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use keyroll_crypto::{MAX_PAYLOAD_LEN, SchemeKind};
use keyroll_proto::{
    block,
    host_api::Settle,
    ids::{BlockKind, BlockName, Term},
    problem::{Code, Problem},
};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{
    keys::{LARGE, SMALL, Sample, names},
    rig::{ANYONE, Engine, Rig, code_of, deletion},
};
use crate::store::{Admit, Watermarks};

macro_rules! engine_suite {
    ($name:ident, $engine:ty) => {
        mod $name {
            use super::*;

            engine_suite!(@each $engine:
                blocks_come_back_whole_after_a_restart
                a_second_put_keeps_the_first_bytes
                pages_follow_the_order_of_names_across_epochs
                a_refused_call_changes_nothing
                a_claim_is_checked_and_applied_in_one_step_and_lasts
                marks_only_grow_and_outlive_rotations
                each_block_is_updated_once_across_restarts
                a_block_deleted_during_a_rotation_stays_deleted
                a_sweep_that_races_deletes_and_reads_revives_and_hides_nothing
                an_unswept_block_holds_up_the_finish
                a_replaced_token_needs_its_own_approval
                nothing_of_the_old_epoch_outlives_the_finish
                damage_goes_to_quarantine_as_it_is
                random_calls_agree_with_a_plain_list
            );
        }
    };
    (@each $engine:ty: $($case:ident)*) => {
        $(#[test]
        fn $case() {
            crate::tests::engine::$case::<$engine>();
        })*
    };
}
pub(super) use engine_suite;

pub fn blocks_come_back_whole_after_a_restart<E: Engine>() {
    let mut rig = Rig::<E>::new();
    let lens = [0, 1, SMALL, LARGE, MAX_PAYLOAD_LEN];
    let samples = lens.map(|len| rig.keys.block(BlockKind::Data, len));
    rig.try_put(&samples, ANYONE).unwrap();
    rig.reopen();
    rig.assert_holds(&samples);

    let absent = BlockName {
        kind: BlockKind::Head,
        ..samples[0].name
    };
    assert_eq!(rig.get(absent), None);
    let states = rig.store().locate(&[samples[4].name, absent]).unwrap();
    let lens = Vec::from_iter(states.iter().map(|state| state.map(|it| it.stored_len)));
    assert_eq!(lens, [Some(samples[4].bytes.len() as u32), None]);

    rig.delete(&[samples[2].name, samples[3].name, samples[4].name, absent]);
    rig.reopen();
    rig.assert_holds(&samples[..2]);
}

pub fn a_second_put_keeps_the_first_bytes<E: Engine>() {
    let mut rig = Rig::<E>::new();
    let samples = rig.fill(1);
    let mut impostors = rig.keys.mix(1);
    for (impostor, sample) in impostors.iter_mut().zip(&samples) {
        impostor.header.name = sample.name;
    }
    rig.try_put(&impostors, ANYONE).unwrap();
    rig.assert_holds(&samples);

    let twice = rig.keys.block(BlockKind::Data, LARGE);
    rig.try_put(&[twice.clone(), twice], ANYONE).unwrap();
    rig.begin();
    rig.assert_unswept(5);
}

pub fn pages_follow_the_order_of_names_across_epochs<E: Engine>() {
    let mut rig = Rig::<E>::new();
    let mut all = names(&rig.fill(2));
    let token = rig.begin();
    let (swept, unswept) = (
        [all[0], all[3], all[4]],
        [1, 2, 5, 6, 7].map(|index| all[index]),
    );
    rig.try_sweep(&swept, &token).unwrap();
    all.extend(names(&rig.fill(1)));
    all.sort();

    for start in 0..=all.len() {
        let after = start.checked_sub(1).map(|index| all[index]);
        let page = rig.store().list(after, 3).unwrap();
        let page_names = Vec::from_iter(page.iter().map(|block| block.name));
        assert_eq!(page_names, all[start..all.len().min(start + 3)]);
        for block in page {
            assert_eq!(block.epoch, u64::from(!unswept.contains(&block.name)));
            assert_eq!(block.age, u16::from(swept.contains(&block.name)));
        }
    }
    assert_eq!(rig.unswept(), unswept);
    let page = rig.store().list_through(Some(all[0]), all[7], 99).unwrap();
    assert!(page.iter().map(|block| &block.name).eq(&all[1..8]));
}

pub fn a_refused_call_changes_nothing<E: Engine>() {
    let refusal = || Problem::new(Code::Forbidden, "no");
    let nobody: Admit = &|_, _| Err(refusal());
    let mut rig = Rig::<E>::new();
    let samples = rig.fill(1);
    let token = rig.begin();
    let update = |name, bytes: &mut Vec<u8>| block::update(bytes, name, &token);
    let settle = Settle {
        sequence: 9,
        fence: true,
        delete: names(&samples),
    };
    for result in [
        rig.try_put(&rig.keys.mix(1), nobody),
        rig.store().settle(&settle, nobody),
        rig.store().sweep(&names(&samples), &update, nobody),
        rig.store().change(&|_| Err(refusal())),
    ] {
        assert_eq!(code_of(result), Code::Forbidden);
    }
    rig.reopen();
    assert_eq!(rig.listed(), names(&samples));
    assert_eq!(rig.unswept(), names(&samples));
    assert_eq!(
        rig.store().usage().unwrap().watermarks,
        Watermarks::default()
    );
}

pub fn a_claim_is_checked_and_applied_in_one_step_and_lasts<E: Engine>() {
    let mut rig = Rig::<E>::new();
    let store = rig.store();
    let untouched: Admit = &|state, watermarks| match (state.term, watermarks.sequence) {
        (None, 0) => Ok(()),
        _ => Err(Problem::new(Code::OutdatedOwner, "another claim was first")),
    };
    let claim = |sequence| {
        let term = Term::random();
        let won = store.claim(term, sequence, untouched).is_ok();
        won.then_some((Some(term), sequence))
    };
    let winners: Vec<_> = std::thread::scope(|scope| {
        let claims = [1, 2, 3, 4].map(|sequence| scope.spawn(move || claim(sequence)));
        (claims.into_iter().filter_map(|it| it.join().unwrap())).collect()
    });
    assert_eq!(
        code_of(store.change_if(untouched, &Ok)),
        Code::OutdatedOwner
    );

    rig.rotate();
    rig.reopen();
    let usage = rig.store().usage().unwrap();
    assert_eq!(winners, [(usage.state.term, usage.watermarks.sequence)]);
}

pub fn marks_only_grow_and_outlive_rotations<E: Engine>() {
    let mut rig = Rig::<E>::new();
    for (sequence, fence) in [(5, true), (8, false), (3, true)] {
        let settle = Settle {
            sequence,
            fence,
            ..deletion(&[])
        };
        rig.store().settle(&settle, ANYONE).unwrap();
    }
    rig.reopen();
    rig.rotate();
    rig.reopen();
    let expected = Watermarks {
        sequence: 8,
        fence: 5,
    };
    assert_eq!(rig.store().usage().unwrap().watermarks, expected);
    let admit: Admit = &|_, watermarks| match watermarks == expected {
        true => Ok(()),
        false => Err(Problem::new(Code::Fenced, "a write saw other watermarks")),
    };
    rig.try_put(&rig.keys.mix(1), admit).unwrap();
}

pub fn each_block_is_updated_once_across_restarts<E: Engine>() {
    for scheme in [SchemeKind::OneWay, SchemeKind::Compact] {
        let mut rig = Rig::<E>::with_scheme(scheme);
        let mut samples = rig.fill(2);
        let old = names(&samples);
        let token = rig.begin();
        samples.extend(rig.fill(1));
        let updates = AtomicUsize::new(0);
        let update = |name, bytes: &mut Vec<u8>| {
            updates.fetch_add(1, SeqCst);
            block::update(bytes, name, &token)
        };
        rig.store().sweep(&old[..3], &update, ANYONE).unwrap();
        for _ in 0..2 {
            rig.assert_unswept(5);
            if E::COUNTS_EXACTLY {
                assert_eq!(rig.store().usage().unwrap().swept.blocks, 3);
            }
            rig.reopen();
        }
        for _ in 0..2 {
            let all = names(&samples);
            rig.store().sweep(&all, &update, ANYONE).unwrap();
        }
        assert_eq!(updates.into_inner(), old.len());
        rig.assert_unswept(0);
        rig.sweep_and_finish(&token);
        rig.assert_holds(&samples);
    }
}

pub fn a_block_deleted_during_a_rotation_stays_deleted<E: Engine>() {
    let mut rig = Rig::<E>::new();
    let (swept, unswept, kept) = (rig.fill(1), rig.fill(1), rig.fill(1));
    let token = rig.begin();
    let new = rig.fill(1);
    rig.try_sweep(&names(&swept), &token).unwrap();
    let doomed = names(&[swept, unswept, new].concat());
    rig.delete(&doomed);
    rig.try_sweep(&doomed, &token).unwrap();
    for _ in 0..2 {
        assert_eq!(rig.listed(), names(&kept));
        rig.assert_unswept(4);
        rig.reopen();
    }
    rig.sweep_and_finish(&token);
    rig.assert_holds(&kept);
}

pub fn a_sweep_that_races_deletes_and_reads_revives_and_hides_nothing<E: Engine>() {
    let mut rig = Rig::<E>::new();
    let (doomed, kept) = (rig.fill(3), rig.fill(3));
    let token = rig.begin();
    let together = Barrier::new(4);
    let in_step = |act: &(dyn Fn(BlockName, BlockName) -> bool + Sync)| {
        let steps = doomed.iter().zip(&kept).map(|(doomed, kept)| {
            together.wait();
            act(doomed.name, kept.name)
        });
        // No step may panic, or the other threads would wait for ever.
        assert_eq!(steps.filter(|&done| !done).count(), 0);
    };
    let store = rig.store();
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| in_step(&|doomed, kept| rig.try_sweep(&[doomed, kept], &token).is_ok()));
        }
        scope.spawn(|| in_step(&|doomed, _| store.settle(&deletion(&[doomed]), ANYONE).is_ok()));
        in_step(&|_, kept| (0..30).all(|_| matches!(store.get(kept), Ok(Some(_)))));
    });
    rig.assert_unswept(0);
    rig.sweep_and_finish(&token);
    rig.reopen();
    rig.assert_holds(&kept);
}

pub fn an_unswept_block_holds_up_the_finish<E: Engine>() {
    let mut rig = Rig::<E>::new();
    let samples = rig.fill(1);
    let token = rig.begin();
    rig.try_sweep(&names(&samples[..3]), &token).unwrap();
    assert_eq!(code_of(rig.try_finish()), Code::Conflict);
    rig.reopen();
    rig.sweep_and_finish(&token);
    rig.assert_holds(&samples);
}

pub fn a_replaced_token_needs_its_own_approval<E: Engine>() {
    let mut rig = Rig::<E>::new();
    let samples = rig.fill(1);
    let first = rig.begin();
    rig.try_sweep(&names(&samples[..2]), &first).unwrap();
    let again = rig.keys.reissue();
    let second = rig.hand_over(&again);
    rig.reopen();
    let rotation = rig.store().state().rotation.clone().unwrap();
    assert_eq!(rotation.digest, again.token.digest());
    assert!(!rotation.approved);

    (rig.store())
        .change(&|state| state.approved(rotation.digest))
        .unwrap();
    rig.sweep_and_finish(&second);
    rig.assert_holds(&samples);
}

/// How many 16-byte pieces of `secrets` the engine holds. Any 32 bytes in a row contain one.
fn traces(engine: &impl Engine, secrets: &[&[u8]]) -> usize {
    let pieces = secrets.iter().flat_map(|secret| secret.chunks_exact(16));
    let mut pieces = HashSet::<&[u8]>::from_iter(pieces);
    let before = pieces.len();
    // A table of first bytes spares most look-ups.
    let slot = |bytes: &[u8]| usize::from_le_bytes([bytes[0], bytes[1], bytes[2], 0, 0, 0, 0, 0]);
    let mut possible = vec![false; 1 << 24];
    pieces.iter().for_each(|piece| possible[slot(piece)] = true);
    for bytes in engine.contents().values() {
        for window in bytes.windows(16).filter(|window| possible[slot(window)]) {
            pieces.remove(window);
        }
    }
    before - pieces.len()
}

pub fn nothing_of_the_old_epoch_outlives_the_finish<E: Engine>() {
    let mut rig = Rig::<E>::new();
    let (kept, deleted_before, deleted_during) = (rig.fill(1), rig.fill(1), rig.fill(1));
    rig.delete(&names(&deleted_before));
    let token = rig.begin();
    rig.delete(&names(&deleted_during));
    let encoded = rig.store().state().rotation.clone().unwrap().token;
    // The headers are left out: they name keys and blocks, which stay.
    let token_body = &encoded.expose()[128..];
    let all = [kept.clone(), deleted_before, deleted_during].concat();
    let mut old = Vec::from_iter(all.iter().map(|old| &old.bytes[block::HEADER_LEN..]));
    assert!(traces(&rig.engine, &old) > 1000);
    assert!(traces(&rig.engine, &[token_body]) > 1000);

    rig.sweep_and_finish(&token);
    old.push(token_body);
    assert_eq!(traces(&rig.engine, &old), 0);
    rig.assert_holds(&kept);
}

pub fn damage_goes_to_quarantine_as_it_is<E: Engine>() {
    let mut rig = Rig::<E>::new();
    let sound = rig.fill(1);
    let mut damaged = rig.keys.mix(1);
    for sample in &mut damaged {
        let mut bytes = sample.bytes.to_vec();
        bytes[5000] ^= 1;
        sample.bytes = bytes.into();
    }
    // An intact block under another's name.
    damaged[0].bytes = sound[0].bytes.clone();
    rig.try_put(&damaged, ANYONE).unwrap();

    for _ in 0..2 {
        rig.rotate();
        rig.reopen();
        for sample in &damaged {
            assert!(rig.get(sample.name).unwrap() == sample.bytes);
            let state = rig.store().locate(&[sample.name]).unwrap()[0].unwrap();
            assert_eq!((state.quarantined, state.epoch, state.age), (true, 0, 0));
        }
    }
    rig.delete(&names(&damaged));
    let bodies = Vec::from_iter(damaged.iter().map(|old| &old.bytes[block::HEADER_LEN..]));
    assert_eq!(traces(&rig.engine, &bodies), 0);
    rig.assert_holds(&sound);
}

pub fn random_calls_agree_with_a_plain_list<E: Engine>() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut rig = Rig::<E>::new();
    let mut model = Vec::<Sample>::new();
    let mut rotation = None;
    for _ in 0..80 {
        match (rng.random_range(0..12), &rotation) {
            (0..3, _) => model.extend(rig.fill(1)),
            (3..6, _) => {
                let doomed = Vec::from_iter(model.extract_if(.., |_| rng.random_ratio(1, 4)));
                rig.delete(&names(&doomed));
            }
            (6, _) => rig.reopen(),
            (_, None) => rotation = Some(rig.begin()),
            (7..11, Some(token)) => {
                let mut some = names(&model);
                some.retain(|_| rng.random());
                rig.try_sweep(&some, token).unwrap();
            }
            (_, Some(token)) => {
                rig.sweep_and_finish(token);
                rotation = None;
                rig.assert_holds(&model);
            }
        }
        let mut expected = names(&model);
        expected.sort();
        assert_eq!(rig.listed(), expected);
        rig.assert_unswept(rig.unswept().len());
    }
    assert!(rig.keys.key().epoch > 2, "too few rotations were tried");
}
