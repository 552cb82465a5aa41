//! Copies of an owner that race for one host, and hosts that are restored while a call is on its way.

use std::time::Duration;

use keyroll_proto::{
    host_api::TermStatus,
    ids::{BlockKind, BlockName},
    limits::MAX_BLOCKS_PER_CALL,
    problem::Code,
};
use tokio::{sync::mpsc, time::sleep};

use super::{SEEDS, memory_host::Disk, uploads::upload, world::*};
use crate::{
    failure::Failure,
    jobs::{status, verify::Task},
    objects::{Listed, Put, Staged, unconditional},
    records::Attributes,
};

async fn is_outdated(world: &World) -> bool {
    let probed = status::probe_host(&world.jobs).await;
    probed.is_err_and(|error| error.code() == Code::OutdatedOwner)
}

fn has_rollback(world: &World) -> bool {
    world.jobs.blocks.link().has_rollback().unwrap()
}

/// Two small objects in one pack, and no work left.
async fn with_a_pack(seed: u64) -> World {
    let world = World::new(seed);
    for name in ["a", "b"] {
        world.put(name, b"old").await.unwrap();
    }
    world.jobs.objects.pack().await.unwrap();
    world.assert_level().await;
    world
}

/// Puts `backup` in the host's place just before the next change that `is_due`.
fn restore_before(world: &World, backup: Disk, is_due: fn(&str, &Disk, &Disk) -> bool) {
    let mut backup = Some(backup);
    world.host.before_each_change(move |call, disk| {
        if let Some(backup) = backup.take_if(|backup| is_due(call, disk, backup)) {
            *disk = backup;
        }
    });
}

#[tokio::test(start_paused = true)]
async fn whenever_a_snapshot_is_taken_and_started_one_owner_is_left_with_all_that_was_acknowledged()
{
    let mut takeovers = 0;
    for (seed, taken_after) in (0..300).step_by(12).enumerate() {
        let (original, bytes) = (with_a_pack(seed as u64).await, content("new", LARGE));
        let through_a_snapshot = async {
            sleep(Duration::from_millis(taken_after)).await;
            let snapshot = original.copy();
            sleep(Duration::from_millis(seed as u64 % 3 * 20)).await;
            let put = snapshot.put("c", b"through the snapshot").await;
            (snapshot, put)
        };
        let (first, (snapshot, second)) =
            tokio::join!(original.put("a", &bytes), through_a_snapshot);

        let (winner, loser) = match second {
            Ok(()) => (&snapshot, &original),
            Err(_) => (&original, &snapshot),
        };
        takeovers += usize::from(first.is_err());
        assert!(is_outdated(loser).await && is_outdated(&loser.copy()).await);
        let a = winner.get("a").await.unwrap();
        assert!(a == bytes || (first.is_err() && a == b"old"));
        assert_eq!(winner.get("b").await.unwrap(), b"old");
        assert!(!has_rollback(winner));
        winner.assert_level().await;
    }
    assert!((1..25).contains(&takeovers), "{takeovers}");
}

#[tokio::test(start_paused = true)]
async fn each_step_of_an_upload_outdates_the_copies_from_before_it() {
    let world = with_a_pack(0).await;
    let uploads = world.jobs.objects.uploads();
    let before = world.copy();
    let id = uploads.open("name", Attributes::default(), None).await;
    assert!(is_outdated(&before).await);

    let before = world.copy();
    uploads.abort("name", id.unwrap()).await.unwrap();
    assert!(is_outdated(&before).await);

    let id = upload(&world, "name", &[content("first", BLOCK)]).await;
    let source = futures_util::stream::empty::<Result<_, crate::objects::ObjectError>>();
    let empty_part = world.jobs.objects.stage_part(source).await.unwrap();
    let before = world.copy();
    let added = uploads.add_part("name", id, 2, empty_part, Default::default());
    added.await.unwrap();
    assert!(is_outdated(&before).await);
}

#[tokio::test(start_paused = true)]
async fn refused_writes_do_not_count_an_outdated_copy_up_to_the_hosts_number() {
    let world = with_a_pack(0).await;
    let snapshot = world.copy();
    let uploads = world.jobs.objects.uploads();
    uploads
        .open("name", Attributes::default(), None)
        .await
        .unwrap();
    let put = Put {
        name: "c".into(),
        staged: Staged::small("as in a batch".into()).unwrap(),
        attributes: Attributes::default(),
        digests: Default::default(),
        condition: unconditional(),
    };
    let refusal = snapshot
        .jobs
        .objects
        .publish(put)
        .await
        .map(drop)
        .unwrap_err();
    assert_eq!(refusal.code(), Code::OutdatedOwner);
    assert!(is_outdated(&snapshot).await);
    world.put("c", b"still the owner").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_new_bundle_outdates_the_copies_from_before_it() {
    let world = with_a_pack(0).await;
    let before = world.copy();
    world.jobs.blocks.allow_failures(500).await.unwrap();
    world.tidy().await.unwrap();
    assert!(is_outdated(&before).await);
}

#[tokio::test(start_paused = true)]
async fn a_copy_that_only_looks_claims_nothing() {
    let world = with_a_pack(0).await;
    let (copy, (events, _received)) = (world.copy(), mpsc::channel(100));
    copy.jobs.greet_host().await.unwrap();
    copy.jobs.verify(Task::All, &events).await.unwrap();
    world.put("c", b"still the owner").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_superseded_process_stays_so_when_the_host_goes_back_to_its_term() {
    let world = with_a_pack(0).await;
    let backup = world.host.disk().clone();
    world.copy().put("c", b"taken over").await.unwrap();
    assert!(is_outdated(&world).await);
    *world.host.disk() = backup;
    let refusal = world.put("d", b"x").await.unwrap_err();
    assert_eq!(refusal.code(), Code::OutdatedOwner);
}

#[tokio::test(start_paused = true)]
async fn an_owner_claims_again_a_host_that_is_back_in_an_earlier_term_of_its_own() {
    for loses_a_change in [false, true] {
        let first_life = with_a_pack(0).await;
        let (backup, world) = (first_life.host.disk().clone(), first_life.copy());
        world.assert_level().await;
        if loses_a_change {
            world.put("c", b"lost").await.unwrap();
        }
        *world.host.disk() = backup;
        world.put("d", &content("d", LARGE)).await.unwrap();
        assert_eq!(has_rollback(&world), loses_a_change);
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_that_knows_no_terms_is_claimed_once_it_does() {
    let world = World::new(0);
    world.host.disk().term = TermStatus::Unsupported;
    world.put("a", &content("a", LARGE)).await.unwrap();
    assert_eq!(world.host.disk().term, TermStatus::Unsupported);
    world.host.disk().term = TermStatus::Unclaimed;
    world.delete("a").await.unwrap();
    assert!(world.host.disk().term.claimed().is_some());
    world.assert_level().await;
}

#[tokio::test(start_paused = true)]
async fn a_backup_from_just_before_a_put_is_noticed_and_keeps_what_the_put_replaces() {
    let moments: [fn(&str, &Disk, &Disk) -> bool; 2] = [
        |call, disk, backup| call == "put" && disk.blocks.len() > backup.blocks.len(),
        |call, disk, backup| call == "settle" && disk.blocks.len() > backup.blocks.len(),
    ];
    for (seed, is_due) in SEEDS.zip(moments) {
        for name in ["a", "large"] {
            let world = with_a_pack(seed).await;
            world.put("large", &content("old", LARGE)).await.unwrap();
            let (names, backup) = (world.names_on_host(), world.host.disk().clone());
            restore_before(&world, backup, is_due);
            let refusal = world.put(name, &content("new", LARGE)).await.unwrap_err();
            assert_eq!(refusal.code(), Code::HostWentBack);
            assert!(has_rollback(&world));
            world.tidy().await.unwrap();
            assert!(world.names_on_host().is_superset(&names));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_reconciliation_keeps_the_version_that_a_lost_put_replaced() {
    let (world, old) = (with_a_pack(0).await, content("old", LARGE));
    world.put("large", &old).await.unwrap();
    let backup = world.host.disk().clone();
    restore_before(&world, backup, |call, disk, backup| {
        let is_new_head =
            |name: &BlockName| name.kind == BlockKind::Head && !backup.blocks.contains_key(name);
        call == "settle" && disk.blocks.keys().any(is_new_head)
    });
    world
        .put("large", &content("new", LARGE))
        .await
        .unwrap_err();
    assert!(has_rollback(&world));

    let (events, _received) = mpsc::channel(100);
    world.jobs.verify(Task::Reconcile, &events).await.unwrap();
    world.tidy().await.unwrap();
    let found = world
        .jobs
        .objects
        .list("lost+found/", "", None, 10)
        .unwrap();
    let [Listed::Object(_, kept)] = &found[..] else {
        panic!("lost+found has {} objects", found.len());
    };
    assert_eq!(world.get(&kept.name).await.unwrap(), old);
}

#[tokio::test(start_paused = true)]
async fn so_is_one_that_is_restored_while_the_owner_is_down() {
    let world = with_a_pack(0).await;
    let (names, backup) = (world.names_on_host(), world.host.disk().clone());
    let has_a_new_head = async {
        while world.jobs.objects.open("a").unwrap().object().size == 3 {
            sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::select! {
        _ = world.put("a", b"never acknowledged") => panic!("the put has ended"),
        () = has_a_new_head => {}
    }
    let restarted = world.copy();
    *restarted.host.disk() = backup;
    restarted.tidy().await.unwrap();
    assert!(has_rollback(&restarted));
    assert_eq!(restarted.names_on_host(), names);
}

#[tokio::test(start_paused = true)]
async fn a_backup_from_between_the_batches_of_a_long_delete_is_noticed() {
    let world = with_a_pack(0).await;
    let strays = (0..=MAX_BLOCKS_PER_CALL).map(|_| BlockName::random(BlockKind::Head));
    let strays = Vec::from_iter(strays);
    let blocks = strays.iter().map(|&name| (name, Vec::new()));
    world.host.disk().blocks.extend(blocks);

    let (backups, mut taken) = mpsc::unbounded_channel();
    (world.host).before_each_change(move |_, disk| backups.send(disk.clone()).unwrap());
    world.jobs.blocks.purge_unknown(strays).await.unwrap();
    world.assert_level().await;
    let backups = Vec::from_iter(std::iter::from_fn(|| taken.try_recv().ok()));
    let before_the_last_batch = backups.last().unwrap().clone();
    assert_eq!(before_the_last_batch.blocks.len(), 2);
    *world.host.disk() = before_the_last_batch;
    status::probe_host(&world.jobs).await.unwrap();
    assert!(has_rollback(&world));
}

#[tokio::test(start_paused = true)]
async fn a_status_request_does_not_let_a_bundle_through_to_a_restored_host() {
    let world = with_a_pack(0).await;
    let backup = world.host.disk().clone();
    world.put("later", b"x").await.unwrap();
    let (link, keyring) = (world.jobs.blocks.link(), world.jobs.keyring.get());
    let host = link.ensure_keys_may_change().await.unwrap();
    let bundle = link.next_bundle(&keyring, &host).unwrap();

    *world.host.disk() = backup.clone();
    status::probe_host(&world.jobs).await.unwrap();
    let refusal = link.host().set_bundle(host.guard(), bundle).await;
    assert!(refusal.unwrap_err().is_guard_refusal());
    let refusal = world.rotate().await.unwrap_err();
    assert_eq!(refusal.code(), Code::HostWentBack);
    assert_eq!(world.host.disk().bundle, backup.bundle);
}
