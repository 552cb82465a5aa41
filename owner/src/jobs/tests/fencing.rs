//! Late writes, outdated owners and hosts that have gone back.

use keyroll_proto::problem::Code;
use tokio::sync::mpsc;

use super::{SEEDS, world::*};
use crate::{failure::Failure, jobs::verify::Task};

#[tokio::test(start_paused = true)]
async fn a_write_that_arrives_after_its_block_was_collected_is_refused() {
    for seed in SEEDS {
        let world = World::new(seed);
        world
            .put("first", b"so that the doubt of the start is spent")
            .await
            .unwrap();
        world.delete("first").await.unwrap();
        world.host.postpone_puts(true);
        world.put("late", b"never acknowledged").await.unwrap_err();
        world.host.postpone_puts(false);
        world.assert_level().await;
        assert_eq!(world.host.deliver_late_puts(), 1);
        assert!(world.names_on_host().is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_restarted_owner_fences_off_the_writes_of_its_last_life() {
    for seed in SEEDS {
        let world = World::new(seed);
        world.host.postpone_puts(true);
        world.put("late", b"never acknowledged").await.unwrap_err();
        world.host.postpone_puts(false);
        world.copy().assert_level().await;
        assert_eq!(world.host.deliver_late_puts(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn an_outdated_copy_changes_nothing_on_the_host() {
    for seed in SEEDS {
        let world = World::new(seed);
        world.put("name", &content("old", LARGE)).await.unwrap();
        let outdated = world.copy();
        world.put("name", &content("new", LARGE)).await.unwrap();
        let before = world.names_on_host();
        let codes = [
            outdated.put("other", b"x").await.unwrap_err().code(),
            outdated.delete("name").await.unwrap_err().code(),
            outdated.tidy().await.unwrap_err().code(),
            outdated.rotate().await.unwrap_err().code(),
        ];
        assert_eq!(codes, [Code::OutdatedOwner; 4]);
        assert_eq!(world.names_on_host(), before);
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_that_has_gone_back_keeps_its_bundle_until_an_admin_has_chosen() {
    for seed in SEEDS {
        let world = World::new(seed);
        for name in ["kept", "deleted"] {
            world.put(name, name.as_bytes()).await.unwrap();
        }
        world.rotate().await.unwrap();
        let backup = world.host.disk().clone();
        // Packing moves the object that stays to a head which the backup lacks.
        world.jobs.objects.pack().await.unwrap();
        world.delete("deleted").await.unwrap();
        world.assert_level().await;
        *world.host.disk() = backup.clone();

        world
            .put("newer", b"hides the host's low sequence number")
            .await
            .unwrap();
        let world = world.copy();
        world.tidy().await.unwrap();
        let refusal = world.rotate().await.unwrap_err();
        assert_eq!(refusal.code(), Code::HostWentBack);
        assert_eq!(world.host.disk().bundle, backup.bundle);

        let (events, _received) = mpsc::channel(100);
        let summary = world.jobs.verify(Task::Reconcile, &events).await.unwrap();
        assert_eq!((summary.objects, summary.damaged_objects), (2, 0));
        world.rotate().await.unwrap();
        assert_eq!(world.get("kept").await.unwrap(), b"kept");
        world.assert_level().await;
    }
}
