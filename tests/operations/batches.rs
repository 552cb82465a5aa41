//! Commands that move many small files in few requests, and what happens when a batch goes wrong.

use std::{
    io,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use axum::{body::Body, response::IntoResponse};
use futures_util::stream;
use keyroll_proto::{
    batch::{self, ObjectResult, Results},
    limits::MAX_BATCHED_OBJECT_LEN,
    problem::Problem,
};

use crate::{
    front::{Act, Front},
    harness::{Code, KIB, content, files},
    poor_paths::plant,
    support::from_afar,
    sync::{assert_comes_back, names, store_and_tree},
};

fn results(results: Vec<ObjectResult>) -> Act {
    let json = serde_json::to_vec(&Results { results }).unwrap();
    Act::Answer(json.into_response())
}

#[test]
fn many_small_files_take_few_requests() {
    let store = store_and_tree(&[]);
    plant(&store, 600, 100);
    for len in [0, MAX_BATCHED_OBJECT_LEN, MAX_BATCHED_OBJECT_LEN + 1] {
        files::write(
            &store.path(&format!("tree/{len}.bin")),
            &content("edge", len),
        );
    }
    let front = Front::start(&store);
    for words in ["put tree", "get tree/ back", "rm --recursive --yes tree"] {
        let text = front.command(words).run().ok().text();
        let requests = front.take_seen().len();
        assert!(
            text.contains(" 603 objects") && requests <= 12,
            "{requests} for {text}"
        );
    }
    let [back, tree] = ["back", "tree"].map(|dir| files::fingerprint(&store.path(dir)));
    assert_eq!(back, tree);
    assert!(names(&store).is_empty());
}

#[test]
fn each_object_of_a_batch_counts_only_if_the_owner_says_it_is_done() {
    let store = store_and_tree(&["a", "b", "c"]);
    let front = Front::start(&store);
    front.behave(|seen| match seen.target == batch::PUT {
        true => results(vec![ObjectResult::Done; 2]),
        false => Act::Forward,
    });
    let output = front.command("put tree").run();
    output.fails_with("one result for each object");

    let is_first = AtomicBool::new(true);
    front.behave(move |seen| {
        if seen.target != batch::PUT || !is_first.swap(false, Relaxed) {
            return Act::Forward;
        }
        let codes = [Code::HostUnavailable, Code::BadRequest, Code::Busy];
        let problem = |code| ObjectResult::Problem(Problem::new(code, "not this one"));
        results(codes.map(problem).into())
    });
    let output = front.command("put tree").run();
    output.exits(3).says("tree/b: not this one");
    assert_eq!(names(&store), ["tree/a", "tree/c"]);
}

#[test]
fn objects_come_one_by_one_if_each_batch_is_cut_off() {
    let store = store_and_tree(&["a", "b", "c"]);
    store.run("put tree").ok();
    let front = Front::start(&store);
    front.behave(|seen| {
        if seen.target != batch::GET || !seen.body.contains(&b'/') {
            return Act::Forward;
        }
        let cut = stream::iter([Ok("start"), Err(io::Error::other("cut"))]);
        Act::Answer(Body::from_stream(cut).into_response())
    });
    front.command("get tree/ back").run().ok();
    let [back, tree] = ["back", "tree"].map(|dir| files::fingerprint(&store.path(dir)));
    assert_eq!(back, tree);
}

#[test]
fn objects_that_grow_or_go_after_the_listing_do_not_spoil_their_batch() {
    let store = store_and_tree(&["gone", "grown", "same"]);
    store.run("put tree").ok();
    let (front, api, is_first) = (Front::start(&store), store.api(), AtomicBool::new(true));
    front.behave(move |seen| {
        if seen.target == batch::GET && is_first.swap(false, Relaxed) {
            api.delete("tree/gone").ok();
            api.put("tree/grown", &content("grown", 300 * KIB)).ok();
        }
        Act::Forward
    });
    let output = front.command("get tree/ back").run();
    output.exits(3).says("skipped tree/gone");
    let back = files::restored(&store.path("back")).into_values();
    assert!(back.eq([content("grown", 300 * KIB), "same".into()]));
}

#[test]
fn a_tokens_role_and_prefix_hold_for_batches() {
    let store = store_and_tree(&["a", "b"]);
    let with = |token: &str, words| {
        let command = from_afar(&store, &store.owner.port.url(), words);
        let command = command.env("KEYROLL_CA_CERT", "owner/api-cert.pem");
        command.env("KEYROLL_TOKEN", token).run()
    };
    let (reader, writer) = (store.token("read"), store.token("write --prefix tree/"));
    with(&reader, "put tree").exits(1);
    with(&writer, "put tree/a tree/b other/").exits(1);
    assert!(names(&store).is_empty());
    with(&writer, "sync tree").ok();
    with(&reader, "rm --recursive --yes tree").exits(1);
    with(&reader, "get tree/ copy").ok();
    assert_eq!(files::read_all(&store.path("copy")).len(), 2);
    assert_comes_back(&store);
}
