//! The S3 engine: the common suite, and a bucket that is slow, faulty or unfit.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

use keyroll_proto::{
    host_api::Genesis,
    ids::{BlockKind, BlockName},
    limits::MAX_BLOCK_LEN,
    problem::Code,
};
use keyroll_test_bucket::{Act, Call, RUNTIME, TestBucket};

use super::{
    engine::engine_suite,
    keys::{SMALL, names},
    rig::{ANYONE, Engine, Rig, code_of, deletion},
};
use crate::{
    state::State,
    store::{
        Result, Store, Watermarks,
        s3::{BucketAccess, BucketUrl, InvalidBucketUrl, Prefix, S3Store},
    },
};

engine_suite!(suite, S3);

pub struct S3(pub TestBucket);

fn access(bucket: &TestBucket, more: &[(&str, &str)]) -> BucketAccess {
    let more = more
        .iter()
        .map(|&(name, value)| (name.into(), value.into()));
    let mut variables = BTreeMap::from_iter(bucket.variables());
    variables.extend(more);
    BucketAccess::new(bucket.url().parse().unwrap(), variables)
}

pub fn look(bucket: &TestBucket, more: &[(&str, &str)]) -> Result<Prefix> {
    let _runtime = RUNTIME.enter();
    Prefix::look(&access(bucket, more))
}

impl S3 {
    /// Another host on the same bucket.
    pub fn host(&self) -> S3Store {
        self.host_with(&[])
    }

    pub fn reader(&self) -> S3Store {
        let _runtime = RUNTIME.enter();
        crate::place::open_bucket_to_read(&access(&self.0, &[])).unwrap()
    }

    pub fn host_with(&self, variables: &[(&str, &str)]) -> S3Store {
        let mut prefix = look(&self.0, variables).unwrap();
        prefix.require_features().unwrap();
        prefix.open().unwrap()
    }
}

impl Engine for S3 {
    const COUNTS_EXACTLY: bool = false;

    fn create(genesis: &Genesis) -> Self {
        let bucket = TestBucket::start();
        let state = State::new(genesis).unwrap();
        let mut prefix = look(&bucket, &[]).unwrap();
        prefix.create(&state, Watermarks::default(), false).unwrap();
        Self(bucket)
    }

    fn open(&self) -> Arc<dyn Store> {
        Arc::new(self.host())
    }

    fn contents(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let contents = self.0.contents().into_iter();
        contents.map(|(key, bytes)| (key.into(), bytes)).collect()
    }
}

pub fn key_of(name: BlockName) -> String {
    name.path()["/v1/".len()..].to_owned()
}

#[track_caller]
pub fn assert_says<T>(result: Result<T>, words: &str) {
    let error = result.err().expect("it fails").to_string();
    assert!(error.contains(words), "{error}");
}

#[test]
fn urls_are_read_as_people_type_them() {
    let read = |text: &str| text.parse::<BucketUrl>().map(|url| url.to_string());
    assert_eq!(
        read(" S3://my.bucket/a/B_1// "),
        Ok("s3://my.bucket/a/B_1".into())
    );
    assert_eq!(read("s3://bucket/"), Ok("s3://bucket".into()));
    for (text, error) in [
        ("bucket/prefix", InvalidBucketUrl::Scheme),
        ("https://s3.example/bucket", InvalidBucketUrl::Scheme),
        ("s3://", InvalidBucketUrl::Bucket),
        ("s3://key:secret@bucket", InvalidBucketUrl::Bucket),
        ("s3://bucket//a", InvalidBucketUrl::Prefix),
        ("s3://bucket/a/../b", InvalidBucketUrl::Prefix),
        ("s3://bucket/a?region=x", InvalidBucketUrl::Prefix),
    ] {
        assert_eq!(read(text), Err(error), "{text}");
    }
}

/// Each case keeps the test server's own address, so none can reach another.
#[test]
fn a_bad_variable_is_named_before_any_request() {
    let bucket = TestBucket::start();
    let own = &bucket.variables()[0].1;
    let (bare, with_user) = (own.replace("http://", ""), own.replace("//", "//a:b@"));
    for (name, value) in [
        ("AWS_ENDPOINT_URL", bare.as_str()),
        ("AWS_ENDPOINT_URL", with_user.as_str()),
        ("AWS_SECRET_ACCESS_KEY", " "),
        ("AWS_ACCESS_KEY_ID", "two\nlines"),
        ("AWS_REGION", "EU (Frankfurt)"),
        ("AWS_TIMEOUT", "soon"),
        ("AWS_CA_BUNDLE", "no-such-file"),
    ] {
        assert_says(look(&bucket, &[(name, value)]), name);
    }
    assert_eq!(bucket.take_log().len(), 0);
}

#[test]
fn a_server_that_lacks_a_feature_is_refused_by_that_features_name() {
    let without = |header: &'static str| {
        move |call: &mut Call| {
            call.request.headers_mut().remove(header);
            Act::SignAgain
        }
    };
    let bucket = TestBucket::start();
    let refused_for = |words| {
        assert_says(look(&bucket, &[]).unwrap().require_features(), words);
        assert_eq!(bucket.keys(), [""; 0]);
    };
    bucket.intercept(without("if-match"));
    refused_for("it ignores If-Match");
    bucket.intercept(without("if-none-match"));
    refused_for("it ignores If-None-Match");
    bucket.intercept(|_| Act::AddVersion);
    refused_for("keeps old versions");
    bucket.refuse(501, "NotImplemented", |call| call.is_put());
    refused_for("lacks conditional writes");
    bucket.refuse(403, "AccessDenied", |call| call.is_put());
    refused_for("denies a request to put");
}

#[test]
fn versioning_that_is_turned_on_later_holds_up_each_step_of_a_rotation() {
    let mut rig = Rig::<S3>::new();
    let samples = rig.fill(1);
    let begin = rig.keys.begin();
    let token = begin.token.decode(&rig.keys.params).unwrap();
    rig.engine.0.intercept(|_| Act::AddVersion);
    let begun = (rig.store()).change(&|state| state.begun(&begin, token.header()));
    assert_says(begun, "keeps old versions");
    assert!(rig.store().state().rotation.is_none());

    rig.engine.0.behave();
    rig.hand_over(&begin);
    rig.engine.0.intercept(|_| Act::AddVersion);
    (rig.store())
        .change(&|state| state.approved(begin.token.digest()))
        .unwrap();
    assert_says(
        rig.try_sweep(&names(&samples), &token),
        "keeps old versions",
    );
    assert_eq!(rig.unswept(), names(&samples));

    rig.engine.0.behave();
    rig.sweep_all(&token);
    rig.engine.0.intercept(|_| Act::AddVersion);
    assert_says(rig.try_finish(), "keeps old versions");
    rig.engine.0.behave();
    rig.try_finish().unwrap();
    rig.assert_holds(&samples);
}

fn lives_through(mut rule: impl FnMut(&mut Call) -> Act + Send + 'static) {
    let mut rig = Rig::<S3>::new();
    // Each request meets the fault, and its repeat gets through.
    let mut met = std::collections::HashSet::new();
    rig.engine.0.intercept(move |call| {
        let request = &call.request;
        let same = (request.method().clone(), request.uri().clone());
        let same = (same, request.body().clone());
        match met.remove(&same) {
            true => Act::Pass,
            false => {
                met.insert(same);
                rule(call)
            }
        }
    });
    rig.reopen();
    let (kept, doomed) = (rig.fill(1), rig.fill(1));
    rig.delete(&names(&doomed));
    rig.rotate();
    rig.assert_holds(&kept);
    assert_eq!(rig.engine.0.keys().len(), kept.len() + 2);
}

#[test]
fn throttling_is_waited_out() {
    lives_through(|call| match call.is_put() {
        true => Act::Refuse(503, "SlowDown"),
        false => Act::Refuse(429, "TooManyRequests"),
    });
}

/// Amazon answers this when a request's body has paused for 20 seconds.
#[test]
fn a_request_timeout_is_retried_though_its_status_is_400() {
    lives_through(|_| Act::Refuse(400, "RequestTimeout"));
}

#[test]
fn a_write_that_lands_and_reports_a_failure_is_not_done_twice() {
    lives_through(|_| Act::LoseReply);
}

#[test]
fn a_conflict_between_conditional_writes_is_tried_again() {
    let mut rig = Rig::<S3>::new();
    let mut met = std::collections::HashSet::new();
    rig.engine.0.intercept(move |call| {
        let is_new = met.insert((call.key.clone(), call.is_put(), call.writes_a_block()));
        match call.is_put() && is_new && !call.key.starts_with("probes") {
            true => Act::Refuse(409, "ConditionalRequestConflict"),
            false => Act::Pass,
        }
    });
    let samples = rig.fill(1);
    rig.rotate();
    rig.assert_holds(&samples);
}

#[test]
fn a_placeholder_is_not_repeated_after_a_reply_that_leaves_doubt() {
    let rig = Rig::<S3>::new();
    for status in [408, 500, 503, 524] {
        let (sender, sent) = std::sync::mpsc::channel();
        let mut refusal = Some(Act::Refuse(status, ""));
        rig.engine.0.intercept(move |call| {
            if !call.is_put() || call.writes_a_block() {
                return Act::Pass;
            }
            sender.send(call.request.body().clone()).unwrap();
            refusal.take().unwrap_or(Act::Pass)
        });
        let sample = rig.keys.block(BlockKind::Data, SMALL);
        rig.try_put(&[sample], ANYONE).unwrap();
        let sent = Vec::from_iter(sent.try_iter());
        assert!(sent.len() == 2 && sent[0] != sent[1], "{status}");
    }
}

#[test]
fn a_request_that_times_out_is_sent_again() {
    let rig = Rig::<S3>::new();
    let host = rig.engine.host_with(&[("AWS_TIMEOUT", "2s")]);
    let samples = [rig.keys.block(BlockKind::Data, SMALL)];
    let gate = rig.engine.0.hold_first(Call::writes_a_block);
    super::rig::put(&host, &samples, ANYONE).unwrap();
    gate.open();
    rig.assert_holds(&samples);
}

#[test]
fn a_batch_of_deletes_that_partly_fails_is_completed_or_reported() {
    let rig = Rig::<S3>::new();
    let (first, second) = (rig.fill(2), rig.fill(2));
    let spare = |mut times: u32| {
        move |call: &mut Call| match call.is_delete() && times > 0 {
            true => {
                times -= 1;
                Act::SpareFirstKey
            }
            false => Act::Pass,
        }
    };
    rig.engine.0.intercept(spare(2));
    rig.delete(&names(&first));
    rig.assert_holds(&second);

    // No data goes while a head is left.
    rig.engine.0.intercept(spare(u32::MAX));
    let deleted = rig.store().settle(&deletion(&names(&second)), ANYONE);
    assert_says(deleted, "a request to delete failed");
    let kinds = Vec::from_iter(rig.listed().iter().map(|name| name.kind));
    assert_eq!(
        kinds,
        [&[BlockKind::Head][..], &[BlockKind::Data; 4]].concat()
    );
}

#[test]
fn short_pages_and_foreign_keys_hide_no_block() {
    let mut rig = Rig::<S3>::new();
    let samples = rig.fill(4);
    for key in ["blocks/0-notes.txt", "blocks/0-more.txt", "heads/zzz"] {
        rig.engine.0.put(key, b"not ours");
    }
    rig.engine.0.intercept(|call| {
        let uri = call.request.uri().to_string();
        let Some((start, rest)) = uri.split_once("max-keys=") else {
            return Act::Pass;
        };
        let rest = rest.trim_start_matches(|c: char| c.is_ascii_digit());
        *call.request.uri_mut() = format!("{start}max-keys=2{rest}").parse().unwrap();
        Act::SignAgain
    });
    rig.rotate();
    rig.assert_holds(&samples);
    assert_eq!(rig.engine.0.get("heads/zzz").unwrap(), b"not ours");
}

#[test]
fn nonsense_from_the_server_is_an_error_and_never_an_absent_block() {
    let rig = Rig::<S3>::new();
    let name = rig.fill(1)[0].name;
    let other_key = "<DeleteResult><Error><Key>x</Key><Code>A</Code><Message>B</Message></Error></DeleteResult>";
    for body in [b"<".to_vec(), other_key.into(), vec![b' '; 9 << 20]] {
        let body = bytes::Bytes::from(body);
        rig.engine.0.intercept(move |call| match call.key.as_str() {
            "state" => Act::Pass,
            _ => Act::Answer(body.clone()),
        });
        assert!(rig.store().get(name).is_err());
        assert!(rig.store().settle(&deletion(&[name]), ANYONE).is_err());
    }
    rig.engine.0.intercept(|_| Act::Refuse(404, "NoSuchBucket"));
    assert_says(rig.store().get(name), "the bucket does not exist");
    rig.engine.0.intercept(|_| Act::Refuse(404, "NoSuchKey"));
    assert_says(rig.store().get(name), "its store is gone");
}

#[test]
fn a_reply_that_is_no_whole_listing_does_not_end_one() {
    let rig = Rig::<S3>::new();
    let blocks = rig.fill(1).len();
    let cut_short = "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>";
    for body in ["<Error><Code>InternalError</Code></Error>", cut_short] {
        let mut answers = vec![Act::Answer(body.into())];
        rig.engine.0.intercept(move |call| {
            let query = call.request.uri().query().unwrap_or_default();
            let answer = answers.pop_if(|_| query.contains("heads"));
            answer.unwrap_or(Act::Pass)
        });
        assert_eq!(rig.store().list(None, 1000).unwrap().len(), blocks);
    }
}

#[test]
fn an_object_that_is_no_block_goes_to_quarantine_untouched() {
    let mut rig = Rig::<S3>::new();
    let samples = rig.fill(1);
    let spoiled = [vec![], vec![7; 30], vec![7; 2 << 20]];
    for (sample, bytes) in samples.iter().zip(&spoiled) {
        rig.engine.0.put(&key_of(sample.name), bytes);
    }
    rig.rotate();
    rig.rotate();
    for (sample, bytes) in samples.iter().zip(&spoiled) {
        assert!(rig.engine.0.get(&key_of(sample.name)).unwrap() == *bytes);
        let state = rig.store().locate(&[sample.name]).unwrap()[0].unwrap();
        assert_eq!((state.quarantined, state.epoch), (true, 0));
    }
    assert!(rig.get(samples[2].name).unwrap() == spoiled[2][..MAX_BLOCK_LEN]);
    rig.delete(&names(&samples));
    assert_eq!(rig.engine.0.keys(), ["ledger", "state"]);
}

#[test]
fn a_block_that_the_sweep_missed_is_swept_once_the_owner_asks_for_it() {
    let mut rig = Rig::<S3>::new();
    let samples = rig.fill(1);
    let missed = &samples[3];
    let token = rig.begin();
    rig.sweep_all(&token);
    // The owner stops at the first that it finds.
    for sample in [missed, &samples[0]] {
        rig.engine.0.put(&key_of(sample.name), &sample.bytes);
    }

    assert_eq!(
        rig.store().locate(&[missed.name]).unwrap()[0]
            .unwrap()
            .epoch,
        0
    );
    assert_eq!(code_of(rig.try_finish()), Code::Conflict);
    rig.sweep_and_finish(&token);
    rig.assert_holds(&samples);
}

#[test]
fn a_block_that_the_bucket_cannot_read_is_named_and_holds_up_the_finish() {
    let mut rig = Rig::<S3>::new();
    let samples = rig.fill(1);
    let token = rig.begin();
    let key = key_of(samples[1].name);
    let archived = key.clone();
    rig.engine
        .0
        .refuse(403, "InvalidObjectState", move |call| call.key == archived);
    let swept = rig.try_sweep(&names(&samples), &token);
    assert_says(swept, &format!("get {key} failed (403 InvalidObjectState)"));
    assert_eq!(code_of(rig.try_finish()), Code::Conflict);
    rig.engine.0.behave();
    rig.sweep_and_finish(&token);
    rig.assert_holds(&samples);
}

#[test]
fn a_damaged_ledger_costs_only_another_pass() {
    let mut rig = Rig::<S3>::new();
    let samples = rig.fill(2);
    let token = rig.begin();
    rig.sweep_all(&token);
    rig.engine.0.put("ledger", b"KRSL");
    assert_eq!(code_of(rig.try_finish()), Code::Conflict);
    rig.reopen();
    rig.sweep_and_finish(&token);
    rig.assert_holds(&samples);
}
