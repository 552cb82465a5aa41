//! Crashes in what only the S3 API does: uploads in parts, copies and changes of tags.
//!
//! To the host they are puts and deletes, so only the owner dies here, and with one scheme.

use super::{Fate, Operation, crash_in, holds_objects_and, is_collected};
use crate::harness::{s3::S3, *};

const BUCKET: &str = "box";
const NAME: &str = "box/object";
const SOURCE: &str = "box/source";
/// After these, nothing is different from a put.
const AS_IN_A_PUT: [&str; 2] = ["put.journaled", "settle.garbage-forgotten"];

/// Dies at the first passing of each point.
fn crash_owner<P, T>(fate: Fate, operation: &Operation<P, T>) {
    let mut store = Store::init(Scheme::Compact).with_s3().started();
    store.s3("--role write").create_bucket(BUCKET).ok();
    store.expected.insert(format!("{BUCKET}/"), Vec::new());
    store.put(NAME, BLOCK + 100);
    crash_in(&mut store, Side::Owner, fate, operation, |mut steps| {
        steps.retain(|(name, nth)| *nth == 1 && !AS_IN_A_PUT.contains(&name.as_str()));
        steps
    });
}

fn client(store: &mut Store) -> S3 {
    store.s3("--role write")
}

/// An open upload, with parts that no earlier one had.
struct Upload {
    s3: S3,
    id: String,
    /// The ETag and the bytes of parts 1 and 2.
    parts: [(String, Vec<u8>); 2],
}

impl Upload {
    fn open(store: &mut Store) -> Self {
        let s3 = client(store);
        let id = s3.open_upload(NAME).ok().element("UploadId");
        let parts = [1, 2].map(|number| {
            let bytes = content(&format!("{id} {number}"), 100);
            let answer = s3.put_part(NAME, &id, number, &bytes).ok();
            (answer.header("etag").to_owned(), bytes)
        });
        Self { s3, id, parts }
    }

    fn is_open(&self) -> bool {
        self.s3.uploads(BUCKET).iter().any(|(_, id)| *id == self.id)
    }

    /// Only a last part may be small, so the first is left out.
    fn complete(&self) -> Answer {
        self.s3.complete(NAME, &self.id, &[(2, &self.parts[1].0)])
    }

    fn expect_completed(&self, store: &mut Store) {
        assert!(!self.is_open());
        store.expected.insert(NAME.into(), self.parts[1].1.clone());
    }

    /// Checks that the upload has lost nothing, by making an object of it.
    fn finish(&self, store: &mut Store) {
        store.assert_intact();
        self.complete().ok();
        self.expect_completed(store);
    }

    fn replacement(&self) -> Vec<u8> {
        content(&self.id, 100)
    }

    fn replace_part(&self) -> Answer {
        self.s3.put_part(NAME, &self.id, 2, &self.replacement())
    }
}

/// Each part of an open upload has one block.
fn is_upload_collected(store: &Store, upload: &Upload) -> bool {
    let list = upload.s3.request(Method::GET, BUCKET, "uploads").ask();
    list.is_ok() && holds_objects_and(store, 2 * list.elements("UploadId").len() as u64)
}

#[test]
fn the_owner_dies_in_opening_an_upload() {
    let open = Operation {
        prepare: client,
        request: |_, s3| s3.open_upload(NAME),
        is_over: is_collected,
        check: |_, s3, answer: Answer| {
            let mut uploads = s3.uploads(BUCKET);
            // The claim of the term comes before the commit.
            let Some((_, id)) = uploads.pop() else {
                return assert!(!answer.is_ok());
            };
            assert!(uploads.is_empty() && (!answer.is_ok() || answer.element("UploadId") == id));
            s3.abort(NAME, &id).ok();
        },
    };
    crash_owner(Fate::Restarts, &open);
}

/// The part replaces another, which must stay until the new one is whole.
#[test]
fn the_owner_dies_in_a_part() {
    let part = Operation {
        prepare: Upload::open,
        request: |_, upload| upload.replace_part(),
        is_over: is_upload_collected,
        check: |store, mut upload, answer: Answer| {
            let query = format!("uploadId={}", upload.id);
            let list = upload.s3.request(Method::GET, NAME, &query).ask().ok();
            let [_, etag] = <[String; 2]>::try_from(list.elements("ETag")).unwrap();
            let etag = etag.replace("&quot;", "\"");
            if answer.is_ok() || etag != upload.parts[1].0 {
                upload.parts[1] = (etag, upload.replacement());
            }
            upload.finish(store);
        },
    };
    crash_owner(Fate::Restarts, &part);
}

#[test]
fn the_owner_dies_in_a_completion() {
    let completion = Operation {
        prepare: Upload::open,
        request: |_, upload| upload.complete().is_ok(),
        is_over: is_upload_collected,
        check: |store, upload, acknowledged: bool| match !acknowledged && upload.is_open() {
            true => upload.finish(store),
            false => upload.expect_completed(store),
        },
    };
    crash_owner(Fate::Restarts, &completion);
}

#[test]
fn the_owner_dies_in_an_abort() {
    let abort = Operation {
        prepare: Upload::open,
        request: |_, upload| upload.s3.abort(NAME, &upload.id).is_ok(),
        is_over: is_upload_collected,
        check: |store, upload, acknowledged: bool| {
            if upload.is_open() {
                assert!(!acknowledged);
                upload.finish(store);
            }
        },
    };
    crash_owner(Fate::Restarts, &abort);
}

/// It overwrites its target.
#[test]
fn the_owner_dies_in_a_copy() {
    let copy = Operation {
        prepare: |store| {
            store.put(SOURCE, BLOCK + 100);
            client(store)
        },
        request: |_, s3| s3.copy(SOURCE, NAME).is_ok(),
        is_over: is_collected,
        check: |store, _, acknowledged: bool| {
            let source = store.expected[SOURCE].clone();
            if acknowledged || store.api().get(NAME).body == source {
                store.expected.insert(NAME.into(), source);
            }
            store.delete(SOURCE);
        },
    };
    crash_owner(Fate::Restarts, &copy);
}

/// The new head lists the same data blocks as the old one, and a crash can leave both.
const CHANGE_TAGS: Operation<S3, bool> = Operation {
    prepare: |store| {
        let s3 = client(store);
        s3.put_tags(NAME, &[("state", "old")]).ok();
        s3
    },
    request: |_, s3| s3.put_tags(NAME, &[("state", "new")]).is_ok(),
    is_over: is_collected,
    check: |store, _, acknowledged| {
        // A recovered owner knows no earlier key.
        let [(_, state)] = client(store).tags(NAME).try_into().unwrap();
        assert!(state == "new" || (state == "old" && !acknowledged));
        // The bucket's marker, the object's head and its two data blocks.
        wait_until("a second head to go", || store.at_host().list().len() == 4);
    },
};

#[test]
fn the_owner_dies_in_a_change_of_tags() {
    crash_owner(Fate::Restarts, &CHANGE_TAGS);
}

#[test]
fn the_owner_is_lost_in_a_change_of_tags() {
    crash_owner(Fate::IsRecovered, &CHANGE_TAGS);
}
