//! A store on a disk or in a bucket, whose daemons may each be of either release.

use std::{
    collections::BTreeMap,
    env,
    ffi::OsString,
    fs,
    ops::{Deref, DerefMut},
};

use keyroll_proto::ids::BlockKind;
use keyroll_test_bucket::TestBucket;

use crate::harness::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Disk,
    Bucket,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    This,
    /// The one that wrote format 1.
    Last,
}

const LAST_RELEASE: &str = "KEYROLL_TEST_LAST_RELEASE";

pub struct Site {
    store: Store,
    pub bucket: Option<TestBucket>,
    /// The host's flags that say where its blocks lie.
    storage_flags: String,
}

impl Deref for Site {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.store
    }
}

impl DerefMut for Site {
    fn deref_mut(&mut self) -> &mut Store {
        &mut self.store
    }
}

impl Site {
    /// A folder, ports and perhaps a bucket, with no store in them yet.
    pub fn empty(scheme: Scheme, place: Place) -> Self {
        let mut store = Store::empty(scheme);
        store.owner.flags += &format!(" --host-url {}", store.host_url());
        let bucket = (place == Place::Bucket).then(TestBucket::start);
        let storage_flags = match &bucket {
            Some(bucket) => format!("--store {}", bucket.url()),
            // A full block is a file, and a short one of this parameter set is inline.
            None => format!("--inline-limit {}", scheme.ciphertext_len(BLOCK / 2)),
        };
        let mut site = Self {
            store,
            bucket,
            storage_flags,
        };
        site.set_host_flags("");
        site.set_releases(Release::This, Release::This);
        site
    }

    pub fn set_host_flags(&mut self, flags: &str) {
        self.store.host.flags = format!("{} {flags}", self.storage_flags);
    }

    /// Takes effect at each daemon's next start.
    pub fn set_releases(&mut self, host: Release, owner: Release) {
        self.store.host.wrapper = self.wrapper(host);
        self.store.owner.wrapper = self.wrapper(owner);
    }

    /// Leads a command to the bucket, and swaps this release's binary for the last one's.
    fn wrapper(&self, release: Release) -> Vec<OsString> {
        let variables = self.bucket.iter().flat_map(TestBucket::variables);
        let mut words = vec![OsString::from("env")];
        words.extend(variables.map(|(name, value)| format!("{name}={value}").into()));
        if release == Release::Last {
            words.extend(["sh", "-c", r#"shift && exec "$0" "$@""#].map(Into::into));
            let binary = fs::canonicalize(env::var_os(LAST_RELEASE).expect(LAST_RELEASE));
            words.push(binary.unwrap().into());
        }
        words
    }

    pub fn command_of(&self, release: Release, words: &str) -> Keyroll {
        self.wrapped(&self.wrapper(release), words)
    }

    /// Reads a file of the host's directory, or an object of its bucket.
    pub fn read_stored(&self, key: &str) -> Vec<u8> {
        match &self.bucket {
            Some(bucket) => bucket.get(key).unwrap(),
            None => fs::read(self.path("host").join(key)).unwrap(),
        }
    }

    pub fn write_stored(&self, key: &str, bytes: &[u8]) {
        match &self.bucket {
            Some(bucket) => bucket.put(key, bytes),
            None => fs::write(self.path("host").join(key), bytes).unwrap(),
        }
    }

    /// A hash of each file of the host, and of each object of its bucket.
    pub fn host_fingerprint(&self) -> BTreeMap<String, String> {
        let files = files::fingerprint(&self.path("host")).into_iter();
        let files = files.map(|(path, what)| (path.display().to_string(), what));
        let objects = self.bucket.iter().flat_map(TestBucket::contents);
        let objects = objects.map(|(key, bytes)| (key, blake3::hash(&bytes).to_string()));
        files.chain(objects).collect()
    }

    pub fn count_heads(&self) -> usize {
        let blocks = self.at_host().list().into_iter();
        blocks.filter(|it| it.name.kind == BlockKind::Head).count()
    }
}
