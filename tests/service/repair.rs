//! `repair`: damaged objects get their bytes back from a backup, and nothing else changes.

use std::{collections::BTreeSet, fs, path::PathBuf};

use keyroll_proto::{
    batch::{self, ObjectResult, Results},
    ids::BlockKind,
    repair::{DamagePage, REPAIRS, RepairHead},
};
use serde_json::{Value, json};

use crate::harness::*;

crate::harness::for_both_schemes!(a_tree_is_backed_up_rotated_damaged_repaired_and_restored);

const REPAIR: &str = "repair --from backup --recovery-kit kit --json";

fn block_files(store: &Store, kind: BlockKind) -> Vec<PathBuf> {
    let blocks = store.at_host().list().into_iter();
    let of_kind = blocks.filter(|block| block.name.kind == kind);
    of_kind
        .map(|it| store.block_file(it.epoch, it.name))
        .collect()
}

fn in_backup(store: &Store, file: &std::path::Path) -> PathBuf {
    store
        .path("backup")
        .join(file.strip_prefix(store.path("host")).unwrap())
}

fn names(objects: &Value) -> Vec<&str> {
    let objects = objects.as_array().unwrap().iter();
    objects.map(|it| it["name"].as_str().unwrap()).collect()
}

fn wait_until_healed(store: &Store) {
    wait_until("the old keys to go", || {
        let status = store.api().status();
        (status.damaged_objects, status.retained_keys) == (0, 0)
    });
    store.wait_until_collected();
}

/// The tree is this crate's own source.
fn a_tree_is_backed_up_rotated_damaged_repaired_and_restored(scheme: Scheme) {
    let mut store = Store::init(scheme).with_blocks_in_files();
    store.owner.flags = "--block-size 64KiB".into();
    let store = store.started();
    let tree = store.path("tree");
    files::copy_dir(
        &PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("src"),
        &tree,
    );
    files::write(&tree.join("large"), &content("large", 600 * KIB));
    store.run("put tree").ok();
    store.back_up();
    let listed = store.api().list();
    for _ in 0..3 {
        store.api().rotate();
    }
    block_files(&store, BlockKind::Head)
        .iter()
        .for_each(|file| flip_bit(file));
    flip_bit(&block_files(&store, BlockKind::Data)[0]);
    assert!(
        store
            .run("rotate")
            .exits(3)
            .text()
            .contains("keyroll repair")
    );
    fs::remove_file(&block_files(&store, BlockKind::Data)[1]).unwrap();
    assert!(store.api().status().retained_keys > 0);

    let before = files::fingerprint(&store.path("backup"));
    let report: Value = store.run(REPAIR).ok().json();
    assert_eq!(report["repaired"].as_array().unwrap().len(), listed.len());
    assert_eq!(store.api().list(), listed);
    wait_until_healed(&store);
    store.run("verify --all").ok();
    store.run("get tree/ restored").ok();
    assert_eq!(
        files::fingerprint(&store.path("restored")),
        files::fingerprint(&tree)
    );
    assert_eq!(files::fingerprint(&store.path("backup")), before);

    let audit = fs::read_to_string(store.path("owner/audit.log")).unwrap();
    let lines = audit.lines().map(|line| line.parse::<Value>().unwrap());
    let repairs = lines.filter(|line| line["event"] == "repaired");
    let audited: u64 = repairs.map(|it| it["objects"].as_u64().unwrap()).sum();
    assert_eq!(audited, listed.len() as u64);
}

#[test]
fn a_damaged_pack_names_its_objects_harms_no_other_and_is_repaired() {
    let mut store = Store::running_on_files(Scheme::Compact);
    for n in 0..1500 {
        let (name, bytes) = (format!("tree/{n:04}"), content(&n.to_string(), 400));
        files::write(&store.path(&name), &bytes);
        store.expected.insert(name, bytes);
    }
    store.run("put tree").ok();
    store.back_up();
    let mut packs = block_files(&store, BlockKind::Head);
    assert!((2..10).contains(&packs.len()));
    let pack = packs.swap_remove(0);
    flip_bit(&pack);

    let verified: Value = store.run("verify --all --json").exits(3).json();
    let damaged = BTreeSet::from_iter(names(&verified["damaged"]));
    let got: Value = store.run("get tree/ out --json").exits(3).json();
    assert_eq!(BTreeSet::from_iter(names(&got["skipped"])), damaged);
    assert!(damaged.len() > 100 && got["objects"] == 1500 - damaged.len());

    // Neither comes back from the backup.
    let mut damaged = Vec::from_iter(damaged);
    store.delete(damaged.remove(0));
    store.put(damaged.remove(0), 10);
    let report: Value = store.run(REPAIR).ok().json();
    assert_eq!(report["repaired"], json!(damaged));
    wait_until_healed(&store);
    assert!(!pack.exists() && packs.iter().all(|pack| pack.exists()));
    assert!(block_files(&store, BlockKind::Head).len() < 10);

    store.lose_owner();
    store.recover();
    store.run("get tree/ all/tree").ok();
    assert!(crate::extract::extracted(&store, "all") == store.expected);
}

#[test]
fn what_the_backup_lacks_is_named_and_no_sound_or_newer_object_is_touched() {
    let mut store = Store::running_on_files(Scheme::Compact);
    let mut put = |name| store.put_in_files(name, 20 * BLOCK + 9);
    let [mended, both, sound, _] = ["mended", "both", "sound", "newer"].map(&mut put);
    store.back_up();
    let [newer, later] = ["newer", "later"].map(|name| store.put_in_files(name, 20 * BLOCK + 9));
    forge_file(&mended[1]);
    // The short block is the last, so the upload is under way when the backup fails it.
    for file in [&both[2], &in_backup(&store, &both[1]), &newer[1], &later[1]] {
        flip_bit(file);
    }
    let listed = store.api().list();

    let output = store.run(REPAIR).exits(3);
    let output = output.says("both: it is damaged in the backup");
    let report: Value = output
        .says("newer: the backup does not have this version")
        .json();
    assert_eq!(report["repaired"], json!(["mended"]));
    assert_eq!(names(&report["damaged"]), ["both", "later", "newer"]);
    assert_eq!(store.api().list(), listed);
    store.api().get("mended").holds(&store.expected["mended"]);
    store.wait_until_collected();
    for files in [sound, both, newer, later] {
        assert!(files.iter().all(|file| file.exists()));
    }
}

#[test]
fn the_owner_takes_only_the_damaged_versions_own_bytes() {
    let mut store = Store::running_on_files(Scheme::Compact);
    let api = store.api();
    let put = api.object(Method::PUT, "damaged").body("abc");
    put.header("content-md5", "kAFQmDzST7DWlj99KOF/cg==")
        .ask()
        .ok();
    flip_bit(&block_files(&store, BlockKind::Head)[0]);
    store.put("sound", 3);
    store.run("verify").exits(3);
    let listed = api.list();
    let page: DamagePage = api.request(Method::GET, REPAIRS).ask().json();
    assert_eq!(page.objects[0].etag.as_ref(), Some(&listed[0].etag));

    let one = |name: &str, etag: &str, body: &'static str| {
        let route = format!("{REPAIRS}?name={name}&etag={etag}");
        api.request(Method::PUT, &route).body(body).ask()
    };
    for (name, etag, body, code, words) in [
        (
            "sound",
            1,
            "abc",
            Code::PreconditionFailed,
            "not known to be damaged",
        ),
        ("damaged", 1, "abc", Code::PreconditionFailed, "ETag"),
        ("absent", 0, "abc", Code::NotFound, "absent"),
        ("damaged", 0, "ab", Code::BadRequest, "too few"),
        ("damaged", 0, "abcd", Code::BadRequest, "too many"),
        ("damaged", 0, "abd", Code::BadRequest, "MD5"),
    ] {
        let (etag, mut frame) = (listed[etag].etag.clone(), Vec::new());
        one(name, &etag, body).refused(code, words);
        let name = name.to_owned();
        batch::append_frame(&mut frame, &RepairHead { name, etag }, body.as_bytes());
        let reply: Results = api.request(Method::POST, REPAIRS).body(frame).ask().json();
        assert!(matches!(&reply.results[..], [ObjectResult::Problem(it)] if it.code == code));
    }
    let etag = &listed[0].etag;
    one("damaged", &format!("{etag}&parts_len=9"), "[]").refused(Code::BadRequest, "ends");
    one("damaged", etag, "abc").ok();
    store.expected.insert("damaged".into(), "abc".into());
    store.assert_intact();
    assert_eq!(api.list(), listed);
}

#[test]
fn after_a_recovery_that_lost_a_head_the_backup_tells_what_is_missing() {
    let mut store = Store::running_on_files(Scheme::Compact);
    store.put_samples();
    let head = store.put_in_files("headless", 2 * BLOCK).swap_remove(0);
    store.back_up();
    flip_bit(&head);
    store.lose_owner();
    store.recover_partly("lost+found/");

    let report: Value = store.run(REPAIR).exits(3).json();
    assert_eq!(report["only_in_backup"], json!(["headless"]));
    store
        .run("extract --from backup --recovery-kit kit --prefix headless out")
        .ok();
    store.run("put out/headless").ok();
    store
        .run(&format!("rm {}", names(&report["damaged"])[0]))
        .ok();
    wait_until_healed(&store);
    store.assert_intact();
}

#[test]
fn a_spent_key_does_not_stop_the_repair_of_known_damage() {
    let mut store = Store::running_on_files(Scheme::Compact);
    (0..8).for_each(|n| drop(store.put(&n.to_string(), 10)));
    store.back_up();
    block_files(&store, BlockKind::Head)
        .iter()
        .for_each(|file| forge_file(file));
    store.put("sound", 10);
    for n in 0..8 {
        store
            .api()
            .get(&n.to_string())
            .refused(Code::Damaged, "keyroll repair");
    }
    let report: Value = store.run(REPAIR).exits(3).says("tampering").json();
    assert_eq!(
        (&report["damaged"], &report["verified"]),
        (&json!([]), &json!(false))
    );
    assert!(!store.api().rotate().old_key_retained);
    store.assert_intact();
}

#[test]
fn an_object_that_came_in_parts_keeps_them_when_its_head_is_lost() {
    let mut store = Store::init(Scheme::Compact).with_blocks_in_files();
    store.owner.flags.clear();
    let store = store.with_s3().started();
    let (s3, name) = (store.s3("--role write"), "box/parts");
    s3.create_bucket("box").ok();
    let id = s3.open_upload(name).element("UploadId");
    let parts = [content("first", s3::MIN_PART), content("last", 100)];
    let chosen = [1, 2].map(|number| {
        let answer = s3.put_part(name, &id, number, &parts[number as usize - 1]);
        (number, answer.header("etag").to_owned())
    });
    s3.complete(name, &id, &chosen).settled().ok();
    store.back_up();
    s3.put_tags(name, &[("set", "after the backup")]).ok();
    let before = s3.get(name);
    for head in block_files(&store, BlockKind::Head) {
        flip_bit(&head);
    }

    store.run(REPAIR).ok();
    let after = s3.get(name).holds(&parts.concat());
    assert_eq!(after.header("etag"), before.header("etag"));
    assert_eq!(s3.tags(name), [("set".into(), "after the backup".into())]);
    let last = s3.request(Method::GET, name, "partNumber=2");
    last.ask().holds(&parts[1]);
}
