//! Writes a sample store with either release, archives it, and checks that nothing of it is lost.
//!
//! | in an archive | |
//! |---|---|
//! | `owner`, `host`, `kit`, `passphrase` | the store |
//! | `bucket` | the objects of its prefix, if it has one |
//! | `content` | each object's bytes, under its name |
//! | `record.json` | what the release that wrote it said of its objects, tokens and rotations |
//! | `s3.json` | in format 2, an S3 key, an open upload and what the S3 API said of two objects |
//! | `backup`, `sound-block` | from before a block was spoiled, if one was |

use std::{collections::BTreeSet, env, fmt, fs, path::Path, process::Command};

use keyroll_proto::{
    ids::{BlockKind, BlockName},
    owner_api::{OBJECTS, ROTATIONS, TOKENS},
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{harness::*, site::*};

/// The variable that names a folder for the archives of new samples.
pub const KEEP_SAMPLES: &str = "KEYROLL_TEST_KEEP_SAMPLES";
/// The one object that has data blocks from before the first rotation.
pub const LARGE: &str = "data/large";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    AtRest,
    /// Both daemons were killed with some blocks under each key.
    Sweeping,
    /// The first rotation met a spoiled block of [`LARGE`].
    Quarantined,
}

#[derive(Clone, Copy)]
pub struct Sample(pub Scheme, pub Place, pub State);

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = format!("{:?}", self.1).to_lowercase();
        let state = match self.2 {
            State::AtRest => "at-rest",
            State::Sweeping => "sweeping",
            State::Quarantined => "quarantined",
        };
        write!(f, "{}-{place}-{state}", self.0)
    }
}

/// The API's answers are kept as JSON, so that a field that goes missing is noticed too.
#[derive(Serialize, Deserialize)]
pub struct Record {
    objects: Value,
    history: Value,
    tokens: Value,
    pub read_token: String,
    revoked_token: String,
    /// Where the block in quarantine lies, in the host's directory or in the bucket.
    pub spoiled_block: Option<String>,
}

/// Makes one test for each sample, which calls `$test` with it.
macro_rules! for_each_sample {
    ($(#[$attribute:meta])* $test:ident: $($sample:tt)*) => {
        mod $test {
            use crate::{harness::Scheme, sample::*, site::Place};
            for_each_sample!(@each [$(#[$attribute])*] $test $($sample)*);
        }
    };
    (@each $attributes:tt $test:ident $($name:ident = $sample:tt),* $(,)?) => {
        $(for_each_sample!(@one $attributes $test $name $sample);)*
    };
    (@one [$($attribute:tt)*] $test:ident $name:ident ($scheme:ident, $place:ident, $state:ident)) => {
        #[test]
        $($attribute)*
        fn $name() {
            super::$test(Sample(Scheme::$scheme, Place::$place, State::$state));
        }
    };
}
pub(crate) use for_each_sample;

fn ask(site: &Site, path: &str) -> Value {
    site.api().request(Method::GET, path).ask().json()
}

/// Checks that `now` has all of `then`. A later release may add fields.
#[track_caller]
fn assert_keeps(now: &Value, then: &Value) {
    match (now, then) {
        (Value::Object(_), Value::Object(fields)) if !fields.is_empty() => {
            for (name, value) in fields {
                assert_keeps(&now[name], value);
            }
        }
        (Value::Array(now), Value::Array(then)) if now.len() == then.len() => {
            (now.iter().zip(then)).for_each(|(now, then)| assert_keeps(now, then));
        }
        _ => assert_eq!(now, then),
    }
}

impl Record {
    /// Checks each object's size, ETag, date, content type and metadata.
    #[track_caller]
    pub fn assert_lists_objects(&self, site: &Site) {
        assert_keeps(&ask(site, OBJECTS), &self.objects);
    }

    /// Checks the same, and the past rotations.
    #[track_caller]
    pub fn assert_described(&self, site: &Site) {
        self.assert_lists_objects(site);
        let history = ask(site, ROTATIONS);
        for then in self.history.as_array().unwrap() {
            let mut all = history.as_array().unwrap().iter();
            let now = all.find(|now| now["epoch"] == then["epoch"]);
            assert_keeps(now.expect("a past rotation is remembered"), then);
        }
    }

    /// Checks that the tokens are listed as they were, and allow just what they did.
    #[track_caller]
    pub fn assert_tokens_work(&self, site: &Site) {
        assert_keeps(&ask(site, TOKENS), &self.tokens);
        let reader = site.remote(Some(&self.read_token));
        reader.get("data/small").holds(&site.expected["data/small"]);
        reader.get("elsewhere").has_status(403);
        reader.put("data/new", b"").has_status(403);
        let revoked = site.remote(Some(&self.revoked_token));
        revoked.get("data/small").has_status(401);
    }
}

impl Sample {
    /// Has `release` write the store, and stops it. `more` runs after the first rotation.
    pub fn write(self, release: Release, more: impl FnOnce(&mut Site)) -> (Site, Record) {
        let Self(scheme, place, state) = self;
        let mut site = Site::empty(scheme, place);
        site.set_releases(release, release);
        let run = |site: &Site, words: &str| site.command_of(release, words).run();
        fs::write(site.path("passphrase"), "a passphrase for tests\n").unwrap();
        let url = site.host_url();
        let init = format!("init --host-dir host --host-url {url} --recovery-kit kit");
        run(&site, &format!("{init} --scheme {scheme}")).ok();
        site.start_both();

        site.put(LARGE, BLOCK + 100);
        for name in ["data/small", "data/replaced", "deleted"] {
            site.put(name, 100);
        }
        let spoiled = (state == State::Quarantined).then(|| spoil(&mut site, release));
        run(&site, "rotate").exits(if spoiled.is_some() { 3 } else { 0 });

        site.put("data/replaced", 50);
        site.delete("deleted");
        let labelled = site.api().object(Method::PUT, "elsewhere");
        let labelled = labelled.header("content-type", "text/plain");
        (labelled
            .header("x-keyroll-meta-colour", "blue")
            .body("")
            .ask())
        .ok();
        site.expected.insert("elsewhere".into(), Vec::new());
        let token = |flags: &str| {
            let output = run(&site, &format!("token create {flags}")).ok();
            output.text().trim_end().to_owned()
        };
        let read_token = token("--role read --prefix data/ --expires-in 100000d");
        let revoked_token = token("--role admin");
        let id = revoked_token.split('_').nth(1).unwrap();
        run(&site, &format!("token revoke {id}")).ok();
        site.wait_until_collected();
        more(&mut site);

        let record = Record {
            objects: ask(&site, OBJECTS),
            history: ask(&site, ROTATIONS),
            tokens: ask(&site, TOKENS),
            read_token,
            revoked_token,
            spoiled_block: spoiled.map(|name| match place {
                Place::Disk => format!("quarantine/blocks/{}", name.id),
                Place::Bucket => format!("blocks/{}", name.id),
            }),
        };
        match state {
            State::Sweeping => kill_in_mid_sweep(&mut site),
            _ => site.stop_both(),
        }
        site.set_releases(Release::This, Release::This);
        if let Some(folder) = env::var_os(KEEP_SAMPLES) {
            let format = if release == Release::Last { 1 } else { 2 };
            archive(&site, &record, &Path::new(&folder).join(self.file(format)));
        }
        (site, record)
    }

    fn file(self, format: u16) -> String {
        format!("v{format}/{self}.tar.gz")
    }

    /// The fixture of this sample, with nothing running.
    pub fn unpack(self, format: u16) -> (Site, Record) {
        let mut site = Site::empty(self.0, self.1);
        files::unpack_fixture(&self.file(format), &site.path(""), "");
        if let Some(bucket) = &site.bucket {
            for (key, bytes) in site.files_in("bucket") {
                bucket.put(&key, &bytes);
            }
        }
        site.expected = site.files_in("content");
        let record = fs::read(site.path("record.json")).unwrap();
        (site, serde_json::from_slice(&record).unwrap())
    }
}

/// Backs the store up, and then flips a bit in the full data block of [`LARGE`].
fn spoil(site: &mut Site, release: Release) -> BlockName {
    let blocks = site.at_host().list().into_iter();
    let data = blocks.filter(|block| block.name.kind == BlockKind::Data);
    let name = data.max_by_key(|block| block.stored_len).unwrap().name;
    let key = match site.bucket {
        Some(_) => format!("blocks/{}", name.id),
        None => {
            let backup = site.command_of(release, "host backup --dir host backup");
            backup.run().ok();
            format!("epochs/0/blocks/{}", name.id)
        }
    };
    let mut bytes = site.read_stored(&key);
    fs::write(site.path("sound-block"), &bytes).unwrap();
    bytes[1000] ^= 1;
    site.write_stored(&key, &bytes);
    name
}

fn kill_in_mid_sweep(site: &mut Site) {
    let blocks = site.at_host().list();
    let bytes: u32 = blocks.iter().map(|block| block.stored_len).sum();
    site.stop(Side::Host);
    // A sweep that takes eight seconds goes block by block.
    site.set_host_flags(&format!("--sweep-rate {}", bytes / 8));
    site.start(Side::Host);
    site.wait_until_ready();
    site.api().start_rotation().ok();
    let host = site.at_host();
    wait_until("some blocks to be swept, and some not", || {
        BTreeSet::from_iter(host.list().iter().map(|block| block.epoch)).len() == 2
    });
    site.kill(Side::Host);
    site.kill(Side::Owner);
    site.set_host_flags("");
}

fn archive(site: &Site, record: &Record, file: &Path) {
    for (key, bytes) in site.bucket.iter().flat_map(|bucket| bucket.contents()) {
        files::write(&site.path("bucket").join(key), &bytes);
    }
    for (name, bytes) in &site.expected {
        files::write(&site.path("content").join(name), bytes);
    }
    let record = serde_json::to_vec_pretty(record).unwrap();
    fs::write(site.path("record.json"), record).unwrap();
    fs::create_dir_all(file.parent().unwrap()).unwrap();
    let mut tar = Command::new("tar");
    tar.args("--sparse --owner=0 --group=0 --exclude=*.sock --exclude=ballast -czf".split(' '));
    tar.arg(file).arg("-C").arg(site.path("")).arg(".");
    assert!(tar.status().unwrap().success());
}

/// Starts both daemons on a sample, and checks all that it holds. A spoiled block is mended, after
/// a rotation has shown that it is kept.
pub fn open_whole(site: &mut Site, record: &Record) {
    site.start_both();
    site.wait_until_no_rotation();
    record.assert_described(site);
    record.assert_tokens_work(site);
    if let Some(key) = &record.spoiled_block {
        let spoiled = site.read_stored(key);
        assert!(!site.api().get(LARGE).is_ok());
        site.run("rotate").exits(3).says(LARGE);
        let status = site.api().status();
        assert_eq!((status.damaged_objects, status.retained_keys), (1, 1));
        assert!(site.read_stored(key) == spoiled);

        site.write_stored(key, &fs::read(site.path("sound-block")).unwrap());
        site.run("verify --all").ok();
    }
    site.assert_intact();
}

/// Loses the owner, and checks what the sample's own kit brings back.
pub fn recover_whole(site: &mut Site, record: &Record) {
    site.lose_owner();
    site.recover();
    site.assert_intact();
    record.assert_described(site);
}
