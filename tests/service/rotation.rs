//! A rotation: what it sends, what it leaves behind, whom it locks out, and the work beside it.

use std::{collections::HashSet, fs, thread};

use keyroll_proto::{
    host_api::{self, Begin, SweepPhase},
    limits::{MAX_TRIAL_BLOCKS, VERIFY_SAMPLE},
    owner_api::{RotationReport, RotationTicket},
};

use crate::harness::*;

crate::harness::for_both_schemes!(
    the_data_stays_on_the_host,
    the_host_keeps_nothing_old_and_never_sees_a_name,
    a_copy_of_the_owner_reads_nothing_afterwards,
    objects_change_at_every_step,
    objects_change_during_a_running_sweep,
    an_object_with_an_index_is_rotated_and_recovered,
);

fn the_data_stays_on_the_host(scheme: Scheme) {
    let mut store = Store::proxied(scheme);
    store.put("large", 200 * BLOCK);
    let stored = store.at_host().list();
    let block_len = stored
        .iter()
        .map(|block| block.stored_len as usize)
        .max()
        .unwrap();

    let mut token_len = 0;
    let exchanges = store
        .proxy()
        .record(|| token_len = store.api().rotate().token_bytes as usize);
    let (mut sent, mut control, mut trial, mut sample) = (0, 0, 0, 0);
    for exchange in &exchanges {
        sent += exchange.call.body.len();
        match exchange.call.path() {
            host_api::TRIAL => trial += exchange.reply_len,
            _ if exchange.call.fetches().is_some() => sample += exchange.reply_len,
            // The slower the machine, the more often the owner asks how far the sweep has come.
            host_api::ROTATION => assert!(exchange.reply_len < 256),
            _ => control += exchange.reply_len,
        }
    }
    // Besides the token, two bundles of an epoch key or two each, and a few names.
    let bare_len = scheme.latest().token_len();
    assert!(
        (bare_len..bare_len + 100).contains(&token_len),
        "{token_len}"
    );
    assert!((token_len..token_len + 48 * KIB).contains(&sent), "{sent}");
    assert!(control < 8 * KIB, "{control}");
    assert!(
        (1..=MAX_TRIAL_BLOCKS * (block_len + 4)).contains(&trial),
        "{trial}"
    );
    assert!(
        (1..=VERIFY_SAMPLE * block_len).contains(&sample),
        "{sample}"
    );
    store.assert_intact();

    let exchanges = store
        .proxy()
        .record(|| drop(store.run("rotate --verify-all").ok()));
    let fetched: HashSet<_> = exchanges
        .iter()
        .filter_map(|exchange| exchange.call.fetches())
        .collect();
    assert_eq!(fetched.len(), stored.len());
}

/// Any run of 32 bytes covers one of these pieces, so a search for them misses none.
const PIECE: usize = 16;

fn files_with_a_run_of(store: &Store, secrets: &[Vec<u8>]) -> Vec<std::path::PathBuf> {
    let runs: HashSet<_> = secrets
        .iter()
        .flat_map(|bytes| bytes.windows(2 * PIECE))
        .collect();
    let pieces: HashSet<_> = secrets
        .iter()
        .flat_map(|bytes| bytes.windows(PIECE))
        .collect();
    let holds_a_run = |bytes: &[u8]| {
        let hits = bytes
            .chunks(PIECE)
            .enumerate()
            .filter(|(_, piece)| pieces.contains(piece));
        hits.map(|(index, _)| index * PIECE).any(|at| {
            let around = &bytes[at.saturating_sub(PIECE)..bytes.len().min(at + 2 * PIECE)];
            around.windows(2 * PIECE).any(|run| runs.contains(run))
        })
    };
    let files = files::read_all(&store.path("host")).into_iter();
    files
        .filter(|(_, bytes)| holds_a_run(bytes))
        .map(|(path, _)| path)
        .collect()
}

fn the_host_keeps_nothing_old_and_never_sees_a_name(scheme: Scheme) {
    let mut store = Store::proxied(scheme);
    let mut old = Vec::new();
    let mut exchanges = Vec::new();
    for (name, len) in [
        ("salaries/small", 500),
        ("salaries/large", BLOCK + 500),
        ("salaries/gone", BLOCK + 500),
    ] {
        let (api, bytes) = (store.api(), b"Confidential. ".repeat(len / 14));
        exchanges.extend(store.proxy().record(|| drop(api.put(name, &bytes).ok())));
        store.expected.insert(name.into(), bytes);
    }
    old.extend(store.at_host().blocks().into_values());
    store.delete("salaries/gone");
    let found = files_with_a_run_of(&store, &old);
    assert!(
        found.iter().any(|path| path.ends_with("inline")),
        "{found:?}"
    );
    assert!(
        found
            .iter()
            .any(|path| path.parent().unwrap().ends_with("blocks")),
        "{found:?}"
    );

    let assert_blind = |store: &Store| {
        for word in ["salaries", "Confidential"] {
            assert!(files::holding(&store.path("host"), word.as_bytes()).is_empty());
        }
    };
    assert_blind(&store);
    exchanges.extend(store.proxy().record(|| drop(store.api().rotate())));
    assert_blind(&store);
    for call in exchanges.iter().map(|exchange| &exchange.call) {
        let text = call.target.clone() + &String::from_utf8_lossy(&call.body);
        assert!(!text.contains("salaries") && !text.contains("Confidential"));
    }

    // The token's header names the store and its key, which the host does keep.
    let begin = exchanges
        .iter()
        .find(|exchange| exchange.call.is(Method::PUT, host_api::ROTATION));
    old.push(begin.unwrap().call.message::<Begin>().token.expose()[128..].to_vec());
    assert_eq!(
        files_with_a_run_of(&store, &old),
        [""; 0].map(std::path::PathBuf::from)
    );
    store.assert_intact();
}

fn a_copy_of_the_owner_reads_nothing_afterwards(scheme: Scheme) {
    let mut store = Store::running(scheme);
    store.put_samples();
    store.stop(Side::Owner);
    files::copy_dir(&store.path("owner"), &store.path("copy"));
    store.owner.dir = "copy".into();
    store.start(Side::Owner);
    store.assert_intact();
    store.stop(Side::Owner);

    store.owner.dir = "owner".into();
    store.start(Side::Owner);
    store.api().rotate();
    // The copy holds no credential for the live owner.
    store
        .run("get small - --dir copy")
        .fails_with("owner serve");
    let url = store.owner.port.url();
    store
        .run(&format!("get small - --dir copy --url {url}"))
        .fails_with("needs an API token");
    store.stop(Side::Owner);

    let blocks = store.at_host().blocks();
    store.owner.dir = "copy".into();
    store.start(Side::Owner);
    let api = store.api();
    for answer in [
        api.get("small"),
        api.get("large"),
        api.put("small", b"x"),
        api.delete("large"),
    ] {
        answer.refused(Code::HostFault, "refused this owner's identity");
    }
    store.run("rotate").fails_with("keyroll recover");
    assert!(store.at_host().blocks() == blocks);
}

/// Each kind of change, on objects from before the rotation and from its earlier steps.
fn churn(store: &mut Store, round: usize) {
    store.put(&format!("new {round}"), round % 3 * BLOCK + 50);
    store.put(
        &format!("overwritten {round}"),
        (round + 1) % 3 * BLOCK + 50,
    );
    store.put("large", 2 * BLOCK);
    store.delete(&format!("deleted {round}"));
    store.assert_intact();
}

fn put_victims(store: &mut Store, rounds: usize) {
    store.put_samples();
    for round in 0..rounds {
        store.put(&format!("overwritten {round}"), round % 2 * BLOCK + 50);
        store.put(&format!("deleted {round}"), (round + 1) % 2 * BLOCK + 50);
    }
}

fn objects_change_at_every_step(scheme: Scheme) {
    let steps = [
        host_api::TRIAL,
        host_api::SWEEP,
        host_api::DIGESTS,
        host_api::FINISH,
    ];
    let mut store = Store::proxied(scheme);
    put_victims(&mut store, steps.len());
    let mut gate = store.proxy().hold(Method::PUT, host_api::ROTATION);
    let rotate = store.command("rotate --json").spawn();
    gate.wait_for_a_call();
    for (round, step) in steps.into_iter().enumerate() {
        std::mem::replace(&mut gate, store.proxy().hold(Method::POST, step)).open();
        gate.wait_for_a_call();
        churn(&mut store, round);
        let joined: RotationTicket = store.api().start_rotation().json();
        assert_eq!(joined.epoch, 1);
    }
    gate.open();

    let report: RotationReport = rotate.wait().ok().json();
    assert!(matches!(report, RotationReport::Finished { record, .. } if record.epoch == 1));
    store.assert_intact();
    store.assert_verifies();
    store.wait_until_collected();
    assert!(store.at_host().list().iter().all(|block| block.epoch == 1));
}

fn objects_change_during_a_running_sweep(scheme: Scheme) {
    let mut store = Store::init(scheme);
    let unlimited = store.host.flags.clone();
    store.host.flags += " --sweep-rate 2KB";
    let mut store = store.started();
    put_victims(&mut store, 3);
    store.put("ballast", 150 * BLOCK);
    store.api().start_rotation().ok();
    let sweep = |store: &Store| store.at_host().info().rotation;
    wait_until("a block to be swept", || {
        sweep(&store).is_some_and(|now| now.blocks_done > 0)
    });
    churn(&mut store, 0);
    assert_eq!(sweep(&store).unwrap().phase, SweepPhase::Sweeping);

    // Then at full speed, with work all the way through this rotation and two more.
    store.host.flags = unlimited;
    store.restart(Side::Host);
    let (api, small) = (store.api(), store.expected["small"].clone());
    thread::scope(|scope| {
        let rotations = scope.spawn(|| while api.rotate().epoch < 3 {});
        churn(&mut store, 1);
        churn(&mut store, 2);
        while !rotations.is_finished() {
            api.get("small").holds(&small);
        }
    });
    store.assert_intact();
    store.wait_until_collected();
}

fn an_object_with_an_index_is_rotated_and_recovered(scheme: Scheme) {
    let mut store = Store::init(scheme).with_blocks_in_files();
    store.owner.flags = "--block-size 1KiB".into();
    let mut store = store.started();
    let bytes = store.put("indexed", 300 * KIB + 1);
    assert!(store.api().status().blocks > 302);
    store.lose_owner();
    store.recover();
    let range = format!("{}-{}", 255 * KIB, 258 * KIB);
    store
        .api()
        .get_range("indexed", &range)
        .holds(&bytes[255 * KIB..=258 * KIB]);
    store.assert_intact();
    store.delete("indexed");
    wait_until("every block to be collected", || {
        fs::read_dir(store.path("host/epochs/1/blocks"))
            .unwrap()
            .count()
            == 0
    });
}
