//! A well-behaved client is served, and the owner's memory stays bounded, while others stall.
//!
//! Each test has just enough stalled clients to take all of what they compete for.
//! `KEYROLL_TEST_STALLED=N` gives each N instead. With `--nocapture`, each prints how long the
//! bystander waited and the owner's peak memory. `bench/stalls` does that at the full sizes.

pub mod crowd;

use std::{collections::BTreeMap, env, time::Instant};

use bytes::Bytes;
use keyroll_proto::{
    batch::{self, GetRequest, PutHead},
    limits::{MAX_BATCH_LEN, MAX_BATCHED_OBJECT_LEN, MAX_PAGE_LEN, MAX_S3_XML_LEN},
    owner_api::{OBJECTS, Page},
};

use self::crowd::{Connection, Crowd, Stalled, begin};
use crate::harness::{s3::S3, *};

const STOPPED: usize = 0;
const TRICKLE: usize = 8 * KIB;

fn size_from_environment() -> Option<usize> {
    let count = env::var("KEYROLL_TEST_STALLED").ok()?;
    Some(count.parse().expect("KEYROLL_TEST_STALLED"))
}

/// Credentials for both APIs.
struct User {
    token: String,
    api: Api,
    s3: S3,
}

impl User {
    fn of(store: &Store) -> Self {
        let token = store.token("write");
        Self {
            api: store.remote(Some(&token)),
            s3: store.s3("--role write"),
            token,
        }
    }

    fn post(&self, path: &str, body: &[u8]) -> Answer {
        let request = self.api.request(Method::POST, path);
        request.body(body.to_vec()).ask()
    }
}

struct Scene {
    store: Store,
    staller: User,
    bystander: User,
    crowd: Crowd,
    count: usize,
}

impl Scene {
    fn new(count: usize) -> Self {
        let mut store = Store::init(Scheme::OneWay);
        store.owner.flags.clear();
        store.host.flags.clear();
        let store = store.with_s3().started();
        let (staller, bystander) = (User::of(&store), User::of(&store));
        bystander.s3.create_bucket("box").ok();
        Self {
            store,
            staller,
            bystander,
            crowd: Crowd::new(),
            count: size_from_environment().unwrap_or(count),
        }
    }

    /// Stores objects of `len` bytes, each with `metadata_len` bytes of metadata.
    fn fill(&self, names: &[String], len: usize, metadata_len: usize) {
        for names in names.chunks(MAX_BATCH_LEN / (len + metadata_len + 2 * KIB)) {
            let body = batch_of(names, len, metadata_len);
            self.bystander.post(batch::PUT, &body).ok();
        }
    }

    fn native(&self, method_and_path: &str, len: usize) -> Connection {
        begin(&self.store, &self.staller.token, method_and_path, len)
    }

    /// Each client sends `burst` bytes at once, and never the last byte of the `len` announced.
    fn stall_sending(&self, open: impl Fn() -> Connection, len: usize, burst: usize, rate: usize) {
        let body = Bytes::from(vec![b' '; len - 1]);
        for _ in 0..self.count {
            let client = Stalled::new(open(), body.clone(), burst, rate);
            self.crowd.add(client);
        }
    }

    fn stall_reading(&self, open: impl Fn() -> Connection, body: &[u8], rate: usize) {
        let body = Bytes::copy_from_slice(body);
        for _ in 0..self.count {
            let client = Stalled::new(open(), body.clone(), body.len(), rate);
            self.crowd.add(client);
        }
        self.wait_for_responses(self.count.min(6));
    }

    fn wait_for_responses(&self, count: usize) {
        wait_until("stalled clients to get responses", || {
            self.crowd.statuses().len() >= count
        });
    }

    /// The request must not be turned away, and no stalled client may have had to time out first.
    fn assert_serves(&self, request: impl Fn(&User) -> Answer) -> Answer {
        let started = Instant::now();
        // On a busy machine the bystander itself can be too slow.
        let answer = wait_for("a request that is not cut off", || {
            let answer = request(&self.bystander);
            let was_cut = answer.status == 503 && format!("{answer:?}").contains("too slow");
            (!was_cut && answer.broken.is_none()).then_some(answer)
        });
        println!("FIGURE request: {:.2?}", started.elapsed());
        // A large crowd can take longer to gather than its first clients may stall.
        if size_from_environment().is_none() {
            let statuses = self.crowd.statuses();
            assert!(!statuses.contains(&400) && !statuses.contains(&408));
        }
        answer.ok()
    }

    fn assert_memory_is_bounded(mut self) {
        if size_from_environment().is_some() {
            self.time_commands();
        }
        let peak = self.store.process(Side::Owner).peak_memory();
        println!("FIGURE peak memory: {} MiB", peak / MIB);
        assert!(peak < 256 * MIB, "{} MiB", peak / MIB);
    }

    fn time_commands(&self) {
        for n in 0..200 {
            files::write(&self.store.path(&format!("tree/{n}")), &[0; 4 * KIB]);
        }
        for words in ["put tree tree", "get tree/ back"] {
            let command = self.store.command(words).arg("--url");
            let command = command.arg(self.store.owner.port.url());
            let started = Instant::now();
            command
                .env("KEYROLL_TOKEN", &self.bystander.token)
                .run()
                .ok();
            println!("FIGURE {}: {:.2?}", &words[..3], started.elapsed());
        }
    }
}

fn names(count: usize, padding: &str) -> Vec<String> {
    Vec::from_iter((0..count).map(|n| format!("box/{n:04}{padding}")))
}

fn batch_of(names: &[String], len: usize, metadata_len: usize) -> Vec<u8> {
    let mut body = Vec::new();
    for name in names {
        let head = PutHead {
            name: name.clone(),
            content_type: None,
            metadata: BTreeMap::from([("k".into(), "v".repeat(metadata_len))]),
        };
        batch::append_frame(&mut body, &head, &content(name, len));
    }
    body
}

fn batch_puts(burst: usize, rate: usize) {
    let scene = Scene::new(6);
    let open = || scene.native(&format!("POST {}", batch::PUT), MAX_BATCH_LEN);
    scene.stall_sending(open, MAX_BATCH_LEN, burst, rate);
    let names = names(4, "");
    scene.assert_serves(|user| user.post(batch::PUT, &batch_of(&names, 32 * KIB, 1)));
    let stored = scene.bystander.api.get(&names[3]);
    stored.holds(&content(&names[3], 32 * KIB));
    scene.assert_memory_is_bounded();
}

#[test]
fn batch_puts_that_stop() {
    batch_puts(MAX_BATCH_LEN, STOPPED);
}

#[test]
fn batch_puts_that_trickle() {
    batch_puts(0, TRICKLE);
}

#[test]
fn batch_gets_that_are_not_read() {
    let (scene, names) = (Scene::new(6), names(16, ""));
    scene.fill(&names, MAX_BATCHED_OBJECT_LEN, 1);
    let request = serde_json::to_vec(&GetRequest { names }).unwrap();
    let open = || scene.native(&format!("POST {}", batch::GET), request.len());
    scene.stall_reading(open, &request, STOPPED);
    let answer = scene.assert_serves(|user| user.post(batch::GET, &request));
    assert!(answer.body.len() > MAX_BATCH_LEN);
    scene.assert_memory_is_bounded();
}

#[test]
fn xml_bodies_that_stop() {
    let scene = Scene::new(6);
    let delete = |user: &User| user.s3.request(Method::POST, "box", "delete");
    let open = || {
        let request = delete(&scene.staller).header("content-length", MAX_S3_XML_LEN);
        request
            .header("x-amz-content-sha256", "UNSIGNED-PAYLOAD")
            .begin()
    };
    scene.stall_sending(open, MAX_S3_XML_LEN, 64 * KIB, STOPPED);
    let object = |name: String| format!("<Object><Key>{name}</Key></Object>");
    let objects: String = names(64, &"x".repeat(1000))
        .into_iter()
        .map(object)
        .collect();
    let xml = format!("<Delete>{objects}</Delete>");
    let answer = scene.assert_serves(|user| delete(user).body(xml.clone()).ask());
    assert_eq!(answer.elements("Deleted").len(), 64);
    scene.assert_memory_is_bounded();
}

#[test]
fn listings_that_are_not_read() {
    let (scene, names) = (Scene::new(40), names(MAX_PAGE_LEN, ""));
    scene.fill(&names, 0, 8000);
    let open = || scene.native(&format!("GET {OBJECTS}"), 0);
    scene.stall_reading(open, b"", STOPPED);
    let answer = scene.assert_serves(|user| user.api.request(Method::GET, OBJECTS).ask());
    assert!(answer.json::<Page>().next.is_some());
    scene.wait_for_responses(scene.count);

    // Pages that end early for their length skip nothing.
    scene.crowd.disperse();
    let listed = scene.bystander.api.list().into_iter().skip(1);
    assert!(listed.map(|object| object.name).eq(names));
    scene.assert_memory_is_bounded();
}

#[test]
fn s3_listings_that_are_not_read() {
    let scene = Scene::new(60);
    scene.fill(&names(MAX_PAGE_LEN, &"&".repeat(1000)), 0, 1);
    let list = |user: &User| user.s3.request(Method::GET, "box", "list-type=2");
    scene.stall_reading(|| list(&scene.staller).begin(), b"", STOPPED);
    let answer = scene.assert_serves(|user| list(user).ask());
    assert_eq!(answer.element("KeyCount"), MAX_PAGE_LEN.to_string());
    scene.wait_for_responses(scene.count);
    scene.assert_memory_is_bounded();
}

/// The owner has room for 48 blocks.
#[test]
fn uploads_that_trickle() {
    let scene = Scene::new(50);
    let open = || scene.native("PUT /v1/objects/never", 16 * MIB);
    scene.stall_sending(open, 16 * MIB, 96 * KIB, TRICKLE);
    scene.assert_serves(|user| user.api.put("large", &content("large", 4 * MIB)));
    scene.bystander.api.get("never").has_status(404);
    scene.assert_memory_is_bounded();
}

fn downloads(count: usize, len: usize, rate: usize) {
    let (scene, bytes) = (Scene::new(count), content("object", len));
    scene.bystander.api.put("object", &bytes).ok();
    scene.stall_reading(|| scene.native("GET /v1/objects/object", 0), b"", rate);
    let answer = scene.assert_serves(|user| user.api.get("object"));
    answer.holds(&bytes);
    scene.assert_memory_is_bounded();
}

#[test]
fn downloads_that_trickle() {
    downloads(12, 8 * MIB, TRICKLE);
}

#[test]
fn small_downloads_that_are_not_read() {
    downloads(12, MAX_BATCHED_OBJECT_LEN, STOPPED);
}

#[test]
fn every_kind_at_once_on_both_ports() {
    let (scene, names) = (Scene::new(8), names(MAX_PAGE_LEN, &"&".repeat(500)));
    let (bytes, s3) = (content("object", 8 * MIB), &scene.staller.s3);
    scene.fill(&names, 0, 1000);
    s3.put("box/object", &bytes).ok();
    let s3_upload = |method, name, query| {
        let request = s3.request(method, name, query);
        let request = request.header("x-amz-content-sha256", "UNSIGNED-PAYLOAD");
        request.header("content-length", 4 * MIB).begin()
    };
    let body = Bytes::from(vec![b' '; 4 * MIB - 1]);
    for n in 0..2 * scene.count {
        let (connection, sends) = match n % 8 {
            0 => (scene.native("PUT /v1/objects/never", 4 * MIB), true),
            1 => (s3_upload(Method::PUT, "box/never", ""), true),
            2 => (scene.native(&format!("POST {}", batch::PUT), 4 * MIB), true),
            3 => (s3_upload(Method::POST, "box", "delete"), true),
            4 => (scene.native("GET /v1/objects/box/object", 0), false),
            5 => (s3.request(Method::GET, "box/object", "").begin(), false),
            6 => (scene.native(&format!("GET {OBJECTS}"), 0), false),
            _ => (s3.request(Method::GET, "box", "").begin(), false),
        };
        let body = if sends { body.clone() } else { Bytes::new() };
        let rate = [STOPPED, TRICKLE][n / 8 % 2];
        let client = Stalled::new(connection, body, 300 * KIB, rate);
        scene.crowd.add(client);
    }
    let answer = scene.assert_serves(|user| user.s3.get("box/object"));
    answer.holds(&bytes);
    scene.assert_memory_is_bounded();
}
