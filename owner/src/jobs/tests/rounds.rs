//! Concurrent changes of names: what shares a round, and the order that is kept.
//!
//! A rate is measured in calls to the host, of which each round makes a few.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use futures_util::future::join_all;
use keyroll_proto::problem::Code;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{
    SEEDS,
    world::{LARGE, World, content},
};
use crate::{
    failure::Failure,
    objects::{Condition, MAX_HEADS_READ, ObjectError, Outcome, Put, Staged, unconditional},
    records::{Attributes, Digests},
};

const WRITERS: usize = 32;
const TURNS: usize = 4;

#[derive(Clone, Copy, Debug)]
enum Step {
    Put(usize),
    Create(usize),
    Label(usize),
    Delete,
}

fn put_of(name: &str, len: usize, condition: Condition) -> Put {
    Put {
        name: name.into(),
        staged: Staged::small(Bytes::from(content(name, len))).unwrap(),
        attributes: Attributes::default(),
        digests: Digests::default(),
        condition,
    }
}

/// The request is queued at the first poll, so those that are joined are queued in their order.
async fn take(world: &World, name: &str, step: Step) -> Result<Outcome, ObjectError> {
    let objects = &world.jobs.objects;
    let is_absent: Condition = Arc::new(|now| now.map_or(Ok(()), |_| Err(ObjectError::Replaced)));
    match step {
        Step::Put(len) => objects.publish(put_of(name, len, unconditional())).await,
        Step::Create(len) => objects.publish(put_of(name, len, is_absent)).await,
        Step::Label(n) => {
            let label = move |it: &mut Attributes| it.content_type = format!("label/{n}");
            objects.amend(name, unconditional(), false, label).await
        }
        Step::Delete => objects.delete(name, unconditional()).await,
    }
}

/// The calls that all writers need for their turns, and those made during a bystander's put.
async fn calls_for(step: impl Fn(usize) -> (String, Step)) -> (usize, usize) {
    let world = World::new(0);
    let old = (0..WRITERS * TURNS).map(|n| put_of(&format!("old/{n}"), 10, unconditional()));
    let stored = world.jobs.objects.publish_all(old.collect()).await;
    assert!(stored.iter().all(Result::is_ok));
    let (world, step, start) = (&world, &step, world.host.calls());
    let writers = join_all((0..WRITERS).map(|writer| async move {
        for turn in 0..TURNS {
            let (name, step) = step(turn * WRITERS + writer);
            take(world, &name, step).await.unwrap();
        }
    }));
    let bystander = async {
        while world.host.calls() == start {
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
        take(world, "bystander", Step::Put(10)).await.unwrap();
        world.host.calls() - start
    };
    let (_, waited) = tokio::join!(writers, bystander);
    (world.host.calls() - start, waited)
}

#[tokio::test(start_paused = true)]
async fn a_mix_and_a_hot_key_keep_half_the_rate_of_plain_puts() {
    let plain = calls_for(|n| (format!("new/{n}"), Step::Put(10))).await;
    let mixed = calls_for(|n| match n % 2 {
        0 => (format!("new/{n}"), Step::Put(10)),
        _ => (format!("old/{n}"), Step::Delete),
    });
    let hot = calls_for(|_| ("hot".into(), Step::Put(10)));
    assert!(plain.0 < WRITERS * TURNS / 2, "{plain:?}");
    for (what, calls) in [("mixed", mixed.await), ("hot", hot.await)] {
        println!("{what}: {calls:?}, plain: {plain:?}");
        assert!(calls.0 <= 2 * plain.0 && 2 * calls.1 <= 3 * plain.1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_hot_key_shares_no_pack_with_a_bystander() {
    let world = World::new(0);
    let puts = ["hot", "hot", "a", "b"].map(|name| put_of(name, 10, unconditional()));
    world.jobs.objects.publish_all(puts.into()).await;
    let head = |name| world.jobs.objects.stat(name).unwrap().unwrap().head();
    assert_eq!(head("a"), head("b"));
    assert_ne!(head("a"), head("hot"));
}

#[tokio::test(start_paused = true)]
async fn the_requests_for_a_name_take_effect_in_their_order() {
    for seed in SEEDS {
        let (world, mut dice) = (World::new(seed), StdRng::seed_from_u64(seed));
        // Each name's size and content type. They have more heads than a round reads.
        let mut model = BTreeMap::new();
        let names = Vec::from_iter((0..MAX_HEADS_READ + 8).map(|n| n.to_string()));
        for name in &names {
            take(&world, name, Step::Put(1)).await.unwrap();
            model.insert(name, (1, String::new()));
        }
        let steps = Vec::from_iter((2..300).map(|n| {
            let step = [Step::Put(n), Step::Create(n), Step::Label(n), Step::Delete];
            (
                &names[dice.random_range(0..names.len())],
                step[dice.random_range(0..4)],
            )
        }));
        // Unconstrained, since tokio would otherwise put off some of the first polls.
        let taken = join_all(steps.iter().map(|(name, step)| take(&world, name, *step)));
        for ((name, step), answer) in steps.iter().zip(tokio::task::unconstrained(taken).await) {
            let before = model.get(name).cloned();
            let after = match (*step, &before) {
                (Step::Create(_), Some(_)) | (Step::Label(_), None) => {
                    assert!(answer.is_err(), "{step:?} of {name}");
                    continue;
                }
                (Step::Put(len) | Step::Create(len), _) => Some((len, String::new())),
                (Step::Label(n), Some((len, _))) => Some((*len, format!("label/{n}"))),
                (Step::Delete, _) => None,
            };
            let Outcome { previous, current } = answer.unwrap();
            let seen = [previous, current].map(|object| {
                object.map(|it| (it.size as usize, it.description.attributes.content_type))
            });
            assert_eq!(seen, [before, after.clone()], "{step:?} of {name}");
            model.remove(name);
            model.extend(after.map(|after| (*name, after)));
        }
        for name in &names {
            let expected = model.get(name).map(|(len, _)| content(name, *len));
            assert_eq!(world.get(name).await.ok(), expected);
        }
        world.assert_level().await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_blocks_of_a_put_that_is_replaced_in_its_own_round_are_collected() {
    let world = World::new(0);
    let contents = ["a", "b", "c"].map(|seed| content(seed, LARGE));
    let mut puts = Vec::new();
    for bytes in &contents {
        let source = futures_util::stream::iter([Ok::<_, ObjectError>(bytes.clone().into())]);
        let staged = world.jobs.objects.stage(source).await.unwrap();
        puts.push(Put {
            staged,
            ..put_of("name", 0, unconditional())
        });
    }
    let outcomes = world.jobs.objects.publish_all(puts).await;
    assert!(outcomes.iter().all(Result::is_ok));
    world.assert_level().await;
    assert_eq!(world.get("name").await.unwrap(), contents[2]);
}

#[tokio::test(start_paused = true)]
async fn a_full_host_fails_a_rounds_puts_and_what_rests_on_them_but_not_its_deletes() {
    let world = World::new(0);
    let pack = ["gone", "kept"].map(|name| put_of(name, 10, unconditional()));
    world.jobs.objects.publish_all(pack.into()).await;
    world.host.disk().is_full = true;
    let steps = [
        // The first has a round to itself, and the others share the next.
        ("first", Step::Put(1)),
        ("new", Step::Put(2)),
        ("new", Step::Create(3)),
        ("gone", Step::Put(4)),
        ("gone", Step::Delete),
    ];
    let mut answers = join_all(steps.map(|(name, step)| take(&world, name, step))).await;
    let deleted = answers.pop().unwrap().unwrap();
    assert_eq!(deleted.previous.unwrap().size, 10);
    for answer in answers {
        assert_eq!(answer.err().map(|it| it.code()), Some(Code::DiskFull));
    }
    assert!(world.get("gone").await.is_err() && world.get("new").await.is_err());
    assert_eq!(world.get("kept").await.unwrap(), content("kept", 10));
    world.assert_level().await;
}
