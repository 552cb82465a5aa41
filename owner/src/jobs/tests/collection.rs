//! What is deleted from the host, and what must not be.

use std::collections::BTreeMap;

use futures_util::{TryStreamExt, future::join_all};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{SEEDS, world::*};
use crate::objects::ObjectError;

#[tokio::test(start_paused = true)]
async fn a_reader_keeps_its_version_until_it_is_done() {
    for seed in SEEDS {
        let (world, old) = (World::new(seed), content("old", LARGE));
        world.put("name", &old).await.unwrap();
        let reader = world.jobs.objects.open("name").unwrap();
        world.delete("name").await.unwrap();
        world.tidy().await.unwrap();
        let chunks: Vec<_> = reader
            .stream(0..LARGE as u64)
            .await
            .unwrap()
            .try_collect()
            .await
            .unwrap();
        assert_eq!(chunks.concat(), old);
        world.assert_level().await;
        assert!(world.names_on_host().is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_delete_from_a_pack_has_left_the_host_when_it_is_acknowledged() {
    for seed in SEEDS {
        let world = World::new(seed);
        for name in ["a", "b", "c"] {
            world.put(name, name.as_bytes()).await.unwrap();
        }
        world.jobs.objects.pack().await.unwrap();
        let pack = world.names_on_host();
        assert_eq!(pack.len(), 1);
        world.delete("b").await.unwrap();
        assert!(world.names_on_host().is_disjoint(&pack));
        assert_eq!(world.get("c").await.unwrap(), b"c");
    }
}

/// Changes one name again and again, and returns what it may hold afterwards.
async fn churn(world: &World, name: &str, mut dice: StdRng) -> Vec<Option<Vec<u8>>> {
    let mut possible = vec![None];
    for step in 0..6 {
        let len = [0, 100, LARGE][dice.random_range(0..3)];
        let next = (len > 0).then(|| content(&format!("{name} {step}"), len));
        let result = match &next {
            Some(bytes) => world.put(name, bytes).await,
            None => world.delete(name).await,
        };
        if result.is_ok() {
            possible.clear();
        }
        possible.push(next);
    }
    possible
}

#[tokio::test(start_paused = true)]
async fn over_a_lossy_link_nothing_is_lost_and_nothing_leaks() {
    for seed in SEEDS {
        let world = World::new(seed);
        world.host.set_loss(15);
        let names = ["a", "b", "c", "d"];
        let dice = |n: u64| StdRng::seed_from_u64(seed << 8 | n);
        let writers = join_all(
            (0..)
                .zip(names)
                .map(|(n, name)| churn(&world, name, dice(n))),
        );
        let chores = async {
            loop {
                world.jobs.objects.pack().await.ok();
                world.tidy().await.ok();
                world.host.deliver_late_puts();
                tokio::time::sleep(std::time::Duration::from_millis(50)).await;
            }
        };
        let possible: BTreeMap<_, _> = tokio::select! {
            biased;
            possible = writers => names.into_iter().zip(possible).collect(),
            never = chores => never,
        };
        world.host.set_loss(0);
        // Lets the calls that are under way arrive.
        tokio::time::sleep(std::time::Duration::from_secs(100)).await;
        world.assert_level().await;
        world.host.deliver_late_puts();
        world.assert_level().await;
        for (name, possible) in possible {
            let found = match world.get(name).await {
                Err(ObjectError::NoSuchObject(_)) => None,
                found => Some(found.unwrap()),
            };
            assert!(possible.contains(&found), "{name}");
        }
    }
}
