//! Uploads in parts: joining many, and the expiry of those that are left open.

use std::{pin::pin, time::Duration};

use bytes::Bytes;
use futures_util::{poll, stream};

use super::world::{BLOCK, World, content};
use crate::{
    objects::{ObjectError, UploadId, unconditional},
    records::{Attributes, Content, Digests},
};

pub async fn upload(world: &World, name: &str, parts: &[Vec<u8>]) -> UploadId {
    let objects = &world.jobs.objects;
    let id = objects
        .uploads()
        .open(name, Attributes::default(), None)
        .await
        .unwrap();
    for (index, bytes) in parts.iter().enumerate().rev() {
        let source = stream::iter([Ok::<_, ObjectError>(Bytes::copy_from_slice(bytes))]);
        let staged = objects.stage_part(source).await.unwrap();
        let added =
            objects
                .uploads()
                .add_part(name, id, index as u32 + 1, staged, Digests::default());
        added.await.unwrap();
    }
    id
}

fn let_the_date_change(world: &World) {
    let clock = world.jobs.timekeeper().clock();
    let start = clock.latest();
    while clock.earliest() <= start {
        std::thread::yield_now();
    }
}

#[tokio::test(start_paused = true)]
async fn an_upload_stays_open_for_its_time_and_then_only_what_was_completed_remains() {
    let world = World::new(1);
    let (objects, uploads) = (&world.jobs.objects, world.jobs.objects.uploads());
    // Too many for a head to list, so the completion writes an index.
    let count = std::env::var("KEYROLL_UPLOAD_PARTS")
        .map_or(Content::MAX_BLOCKS + 1, |count| count.parse().unwrap());
    let parts = Vec::from_iter((0..count).map(|n| content(&n.to_string(), 1 + n % 7)));
    let (finished, left) = (
        upload(&world, "finished", &parts).await,
        upload(&world, "left", &parts[..2]).await,
    );
    uploads.expire(Duration::from_secs(3600)).await.unwrap();
    let all = |_: &_, parts| Ok::<_, ObjectError>((parts, Digests::default()));
    objects
        .complete("finished", finished, unconditional(), all)
        .await
        .unwrap();

    let_the_date_change(&world);
    uploads.expire(Duration::ZERO).await.unwrap();
    assert!(matches!(
        uploads.get("left", left),
        Err(ObjectError::NoSuchUpload)
    ));
    world.assert_level().await;
    assert_eq!(world.get("finished").await.unwrap(), parts.concat());
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_gets_a_part_while_its_expiry_waits_stays_open() {
    let world = World::new(1);
    let (objects, uploads) = (&world.jobs.objects, world.jobs.objects.uploads());
    let id = upload(&world, "slow", &[]).await;
    let stage = || objects.stage_part(stream::iter([Ok::<_, ObjectError>("part".into())]));
    let (first, second) = (stage().await.unwrap(), stage().await.unwrap());
    let mut first = pin!(uploads.add_part("slow", id, 1, first, Digests::default()));
    let mut second = pin!(uploads.add_part("slow", id, 2, second, Digests::default()));
    // The first part has the lock, the second waits for it, and the expiry waits behind both.
    assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());
    let_the_date_change(&world);
    let mut expiry = pin!(uploads.expire(Duration::ZERO));
    assert!(poll!(&mut expiry).is_pending());
    tokio::try_join!(first, second, expiry).unwrap();
    assert_eq!(uploads.parts("slow", id, 0, 10).unwrap().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn many_uploads_are_aborted_in_a_few_steps() {
    let world = World::new(1);
    let uploads = world.jobs.objects.uploads();
    let other = upload(&world, "boxes/other", &[content("other", 10)]).await;
    upload(&world, "box/with-data", &[content("data", 10)]).await;
    let record = uploads.get("boxes/other", other).unwrap();
    let opened = world.jobs.catalog.write(move |change| {
        (0..600).try_for_each(|n| change.open_upload(&format!("box/{n}"), rand::random(), &record))
    });
    opened.await.unwrap();

    let before = world.host.calls();
    uploads.abort_under("box/").await.unwrap();
    let calls = world.host.calls() - before;
    assert!((3..=9).contains(&calls), "{calls} calls for three steps");
    let left = uploads.list("", None, 10).unwrap();
    assert_eq!(Vec::from_iter(left.iter().map(|it| it.1)), [other]);
    uploads.abort("boxes/other", other).await.unwrap();
    world.assert_level().await;
    assert!(world.names_on_host().is_empty());
}

/// How many blocks the object "large" holds itself.
fn blocks_joined(world: &World) -> usize {
    let id = world
        .jobs
        .objects
        .stat("large")
        .unwrap()
        .unwrap()
        .content_id();
    let extents = world
        .jobs
        .catalog
        .read(|view| view.extents(id, 0, usize::MAX));
    extents.unwrap().0.len()
}

#[tokio::test(start_paused = true)]
async fn a_large_completion_moves_its_blocks_in_steps_and_may_be_cut_short() {
    let parts = [200 * BLOCK + 1, 0, 300 * BLOCK, 5, 30 * BLOCK].map(|len| content("part", len));
    // All but the fourth part, and one index.
    let (bytes, blocks) = ([&parts[..3], &parts[4..]].concat().concat(), 532);
    for ending in ["completed", "restarted", "deleted"] {
        let world = World::new(1);
        let id = upload(&world, "large", &parts).await;
        let choose = |_: &_, mut parts: Vec<_>| {
            parts.remove(3);
            Ok::<_, ObjectError>((parts, Digests::default()))
        };
        let objects = world.jobs.objects.clone();
        let mut completion = Box::pin(objects.complete("large", id, unconditional(), choose));
        while objects.stat("large").unwrap().is_none() {
            assert!(poll!(&mut completion).is_pending());
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        assert_eq!(blocks_joined(&world), 256 + 1);
        match ending {
            "completed" => {
                completion.await.unwrap();
                assert_eq!(blocks_joined(&world), blocks);
                world.assert_level().await;
            }
            "restarted" => {
                drop(completion);
                let world = world.copy();
                assert!(world.get("large").await.unwrap() == bytes);
                world.assert_level().await;
                assert_eq!(blocks_joined(&world), blocks);
                assert!(world.get("large").await.unwrap() == bytes);
            }
            _ => {
                drop(completion);
                world.delete("large").await.unwrap();
                world.assert_level().await;
                assert!(world.names_on_host().is_empty());
            }
        }
    }
}
