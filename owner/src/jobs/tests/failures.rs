//! A block that has failed to open is never again fetched for a client, even if it opens later.

use keyroll_proto::{
    block::HEADER_LEN,
    codec,
    ids::{BlockKind, BlockName},
    owner_api::RotationRequest,
};
use tokio::sync::mpsc;

use super::world::*;
use crate::jobs::verify::Task;

/// Has one block of `kind` fail a read, and puts it right again.
async fn fail_once(world: &World, kind: BlockKind) -> BlockName {
    let mut names = world.names_on_host().into_iter();
    let name = names.find(|name| name.kind == kind).unwrap();
    let sound = world.host.disk().blocks[&name].clone();
    let mut forged = sound.clone();
    let ciphertext = &mut forged[HEADER_LEN..sound.len() - codec::CHECKSUM_LEN];
    ciphertext.iter_mut().for_each(|byte| *byte ^= 0x55);
    codec::reseal(&mut forged);
    world.host.disk().blocks.insert(name, forged);
    assert!(world.get("name").await.is_err());
    world.host.disk().blocks.insert(name, sound);
    assert!(world.get("name").await.is_err());
    name
}

async fn verify_all(world: &World) -> u64 {
    let (events, _listener) = mpsc::channel(100);
    let summary = world.jobs.verify(Task::All, &events).await;
    summary.unwrap().damaged_objects
}

#[tokio::test(start_paused = true)]
async fn a_failed_block_that_opens_again_is_written_anew() {
    let kinds = [(BlockKind::Head, 10), (BlockKind::Data, LARGE)];
    for ((kind, len), gives_up) in kinds.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let (world, bytes) = (World::new(0), content("name", len));
        world.put("name", &bytes).await.unwrap();
        let description = || {
            world
                .jobs
                .objects
                .stat("name")
                .unwrap()
                .unwrap()
                .description
        };
        let before = description();
        let failed = fail_once(&world, kind).await;
        if gives_up {
            let request = RotationRequest {
                discard_damaged: true,
                ..RotationRequest::default()
            };
            world.rotate_with(request).await.unwrap();
        } else {
            assert_eq!(verify_all(&world).await, 0);
        }
        world.assert_level().await;
        assert!(!world.names_on_host().contains(&failed));
        assert_eq!(world.get("name").await.unwrap(), bytes);
        let after = description();
        assert_eq!((after.etag, after.modified), (before.etag, before.modified));
        assert_eq!(world.jobs.keyring.get().keys.retained_count(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_that_prevents_the_rewrite_gets_no_further_reads_of_the_block() {
    let (world, bytes) = (World::new(0), content("name", LARGE));
    world.put("name", &bytes).await.unwrap();
    let failed = fail_once(&world, BlockKind::Data).await;
    let is_other = |name: &BlockName| name.kind == BlockKind::Data && *name != failed;
    let other = world.names_on_host().into_iter().find(is_other).unwrap();
    let withheld = world.host.disk().blocks.remove(&other).unwrap();
    assert_eq!(verify_all(&world).await, 1);
    world.host.disk().blocks.insert(other, withheld);

    // After a restart the mark still stands, and until then the block is served from memory.
    assert!(world.copy().get("name").await.is_err());
    world.host.disk().blocks.remove(&failed);
    assert_eq!(world.get("name").await.unwrap(), bytes);
    assert_eq!(verify_all(&world).await, 0);
    assert_eq!(world.copy().get("name").await.unwrap(), bytes);
}
