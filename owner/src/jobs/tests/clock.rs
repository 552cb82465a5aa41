//! What a wrong wall clock may and may not destroy.

use keyroll_proto::{clock::ClockState, limits::UPLOAD_LIFE};

use super::world::World;
use crate::{clock::Timestamp, objects::UploadId, records::Attributes};

async fn open_upload(world: &World) -> UploadId {
    let uploads = world.jobs.objects.uploads();
    let opened = uploads.open("name", Attributes::default(), None);
    opened.await.unwrap()
}

async fn survives_expiry(world: &World, id: UploadId) -> bool {
    let uploads = world.jobs.objects.uploads();
    uploads.expire(UPLOAD_LIFE).await.unwrap();
    uploads.get("name", id).is_ok()
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_is_ahead_aborts_no_upload_until_it_is_confirmed() {
    let world = World::new(1);
    let (id, timekeeper) = (open_upload(&world).await, world.jobs.timekeeper());
    timekeeper.clock().set_wall_error(365);
    assert!(survives_expiry(&world, id).await);
    timekeeper.confirm().await.unwrap();
    // A date that was confirmed by mistake does no further harm once the clock is right again.
    timekeeper.clock().set_wall_error(0);
    assert!(survives_expiry(&world, id).await);
    timekeeper.clock().set_wall_error(365);
    assert!(!survives_expiry(&world, id).await);
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_was_opened_while_the_clock_was_behind_has_its_whole_time() {
    let world = World::new(1);
    let clock = world.jobs.timekeeper().clock();
    clock.set_wall_error(-365);
    let id = open_upload(&world).await;
    clock.set_wall_error(0);
    assert!(survives_expiry(&world, id).await);
}

#[tokio::test(start_paused = true)]
async fn a_store_without_proven_time_starts_from_its_last_write() {
    let world = World::new(1);
    let id = open_upload(&world).await;
    let mut upload = world.jobs.objects.uploads().get("name", id).unwrap();
    upload.touched = Timestamp(upload.touched.0 - 365 * 86_400_000);
    let catalog = &world.jobs.catalog;
    let backdated = catalog.write(move |change| change.open_upload("name", id, &upload));
    backdated.await.unwrap();

    let upgraded = world.copy();
    let state = upgraded.jobs.timekeeper().clock().read().state();
    assert_eq!(state, ClockState::Unconfirmed);
    assert!(survives_expiry(&upgraded, id).await);
}
