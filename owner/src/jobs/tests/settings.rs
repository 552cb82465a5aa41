//! A bucket's settings: changes that race, and a head that is lost.

use super::{SEEDS, world::World};
use crate::records::BucketSettings;

#[tokio::test(start_paused = true)]
async fn two_changes_at_once_both_hold_and_a_rotation_replaces_their_lost_head() {
    let world = World::new(SEEDS.start);
    let objects = &world.jobs.objects;
    let (cors, encryption) = (Some(vec![Default::default()]), Some(Default::default()));
    tokio::try_join!(
        objects.change_settings("box", || Ok(()), |it| it.cors.clone_from(&cors)),
        objects.change_settings("box", || Ok(()), |it| it.encryption.clone_from(&encryption)),
    )
    .unwrap();
    world.assert_level().await;

    world.host.disk().blocks.clear();
    world.rotate().await.unwrap();
    assert_eq!(objects.count_damaged().unwrap(), 0);
    assert_eq!(
        objects.settings("box").unwrap(),
        BucketSettings { cors, encryption }
    );
    assert_eq!(world.names_on_host().len(), 1);
    world.assert_level().await;
}
