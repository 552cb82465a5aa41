//! When a rotation may destroy the old key, and when it must keep it.

use std::time::Duration;

use keyroll_proto::owner_api::RotationRequest;

use super::{SEEDS, world::*};
use crate::jobs::{JobError, rotation};

fn retained_keys(world: &World) -> usize {
    world.jobs.keyring.get().keys.retained_count()
}

#[track_caller]
fn assert_only_the_second_key_is_left(world: &World) {
    let epoch = world.jobs.keyring.get().epoch();
    assert_eq!((epoch, retained_keys(world)), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn writes_during_a_rotation_over_a_lossy_link_all_end_under_the_new_key() {
    for seed in SEEDS {
        let world = World::new(seed);
        world
            .put("before", &content("before", LARGE))
            .await
            .unwrap();
        world
            .request_rotation(RotationRequest::default())
            .await
            .unwrap();
        world.host.set_loss(8);
        let writer = async {
            for name in ["a", "b", "c", "d"] {
                while world.put(name, &content(name, LARGE)).await.is_err() {}
            }
        };
        tokio::join!(rotation::run_due(&world.jobs.rotator), writer)
            .0
            .unwrap();
        world.host.set_loss(0);
        assert_only_the_second_key_is_left(&world);
        for name in ["before", "a", "b", "c", "d"] {
            assert_eq!(world.get(name).await.unwrap(), content(name, LARGE));
        }
        world.assert_level().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_rotation_goes_on_from_wherever_its_owner_died() {
    for seed in SEEDS {
        let mut world = World::new(seed);
        world.put("name", &content("name", LARGE)).await.unwrap();
        world
            .request_rotation(RotationRequest::default())
            .await
            .unwrap();
        let mut life = Duration::ZERO;
        while tokio::time::timeout(life, rotation::run_due(&world.jobs.rotator))
            .await
            .is_err()
        {
            // What the dead owner had under way reaches the host no more.
            world.host.set_loss(200);
            tokio::time::sleep(Duration::from_secs(100)).await;
            world.host.set_loss(0);
            (world, life) = (world.copy(), life + Duration::from_millis(70));
        }
        assert!(life > Duration::from_millis(140));
        assert_only_the_second_key_is_left(&world);
        assert_eq!(world.get("name").await.unwrap(), content("name", LARGE));
    }
}

#[tokio::test(start_paused = true)]
async fn a_block_that_the_sweep_left_behind_keeps_both_keys() {
    for seed in SEEDS {
        let world = World::new(seed);
        world.put("name", &content("name", LARGE)).await.unwrap();
        let left = Vec::from_iter(world.names_on_host())[seed as usize];
        world.host.disk().skipped_by_sweep.insert(left);
        let stopped = world.rotate().await;
        assert!(matches!(stopped, Err(JobError::SweepIncomplete)));
        assert_eq!(world.get("name").await.unwrap(), content("name", LARGE));
        world.rotate().await.unwrap();
        assert_only_the_second_key_is_left(&world);
    }
}

#[tokio::test(start_paused = true)]
async fn an_absent_block_keeps_its_key_and_is_not_discarded_once_it_is_back() {
    for seed in SEEDS {
        let world = World::new(seed);
        world.put("name", &content("name", LARGE)).await.unwrap();
        let name = Vec::from_iter(world.names_on_host())[seed as usize];
        let bytes = world.host.disk().blocks.remove(&name).unwrap();
        for _ in 0..2 {
            world.rotate().await.unwrap();
            assert!(retained_keys(&world) > 0);
        }
        world.host.disk().blocks.insert(name, bytes);
        let discard = RotationRequest {
            discard_damaged: true,
            ..RotationRequest::default()
        };
        world.rotate_with(discard).await.unwrap();
        assert_eq!(world.get("name").await.unwrap(), content("name", LARGE));
        assert_eq!(retained_keys(&world), 0);
        world.assert_level().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_block_that_goes_missing_just_after_its_update_keeps_the_new_key() {
    for seed in SEEDS {
        let world = World::new(seed);
        world.put("name", &content("name", LARGE)).await.unwrap();
        let name = world.names_on_host().pop_last().unwrap();
        let before = world.host.disk().blocks[&name].clone();
        let take_away = async {
            while world.host.disk().blocks[&name] == before {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            world.host.disk().blocks.remove(&name).unwrap()
        };
        let (rotated, updated) = tokio::join!(world.rotate(), take_away);
        rotated.unwrap();
        world.rotate().await.unwrap();
        world.host.disk().blocks.insert(name, updated);
        assert_eq!(world.get("name").await.unwrap(), content("name", LARGE));
    }
}

#[tokio::test(start_paused = true)]
async fn a_put_waits_for_the_rotation_to_send_the_token_and_sends_none_itself() {
    let world = World::new(0);
    world.put("before", b"x").await.unwrap();
    let request = world.request_rotation(RotationRequest::default());
    request.await.unwrap();
    let keyring = &world.jobs.keyring;
    let prepared = keyring.edit(|it| it.queued.take().map(|plan| it.prepare(plan)));
    prepared.await.unwrap();

    let (world, bundle) = (world.copy(), world.host.disk().bundle.clone());
    let refusal = world.put("name", b"x").await.unwrap_err();
    assert!(refusal.to_string().contains("has yet to give the host"));
    assert_eq!(world.host.disk().bundle, bundle);

    let (put, rotated) = tokio::join!(
        world.put("name", b"x"),
        rotation::run_due(&world.jobs.rotator)
    );
    put.unwrap();
    rotated.unwrap();
    assert_eq!(world.get("name").await.unwrap(), b"x");
}
