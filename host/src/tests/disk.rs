//! The sled engine: the common suite, and what only a directory on a disk can suffer.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use keyroll_crypto::{MAX_PAYLOAD_LEN, SchemeKind};
use keyroll_proto::{
    codec,
    host_api::{Genesis, Settle},
    ids::{BlockKind, BlockName, Suite},
    problem::Code,
    tls::Authority,
};
use tempfile::TempDir;

use super::{
    engine::engine_suite,
    keys::{LARGE, Sample, names},
    rig::{ANYONE, Engine, Rig, code_of, deletion, files_below},
};
use crate::{
    Options, directory,
    store::{
        Result, SetAside, Store, StoreError,
        disk::{BlocksIn, DiskStore, Settings},
    },
};

engine_suite!(with_files, Disk);
engine_suite!(all_inline, Disk<{ usize::MAX }>);
engine_suite!(all_in_sled, Disk<0, true>);

pub struct Disk<const INLINE_LIMIT: usize = { 64 << 10 }, const IN_SLED: bool = false>(TempDir);

impl<const INLINE_LIMIT: usize, const IN_SLED: bool> Disk<INLINE_LIMIT, IN_SLED> {
    fn try_open(&self) -> Result<DiskStore> {
        let settings = Settings {
            blocks_in: if IN_SLED {
                BlocksIn::Sled
            } else {
                BlocksIn::Files
            },
            inline_limit: INLINE_LIMIT,
            ..Options::default().settings()
        };
        let dir = self.0.path();
        DiskStore::open(dir, directory::lock(dir).unwrap(), settings)
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.0.path().join(relative)
    }

    fn body(&self, epoch: u64, name: BlockName) -> PathBuf {
        body_path(self.0.path(), epoch, name)
    }

    /// The files of an epoch's database, to be put back later as if it had lost all since.
    pub fn save_database(&self, epoch: u64) -> impl Fn() + use<INLINE_LIMIT, IN_SLED> {
        let dir = self.path(&format!("epochs/{epoch}/sled"));
        let files = files_below(&dir);
        move || {
            for name in files_below(&dir).keys() {
                fs::remove_file(dir.join(name)).unwrap();
            }
            for (name, bytes) in &files {
                fs::write(dir.join(name), bytes).unwrap();
            }
        }
    }
}

impl<const INLINE_LIMIT: usize, const IN_SLED: bool> Engine for Disk<INLINE_LIMIT, IN_SLED> {
    fn create(genesis: &Genesis) -> Self {
        let dir = TempDir::new().unwrap();
        crate::create(dir.path(), &Authority::random().enroll().unwrap(), genesis).unwrap();
        Self(dir)
    }

    fn open(&self) -> Arc<dyn Store> {
        Arc::new(self.try_open().unwrap())
    }

    fn contents(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        files_below(self.0.path())
    }
}

pub fn body_path(dir: &Path, epoch: u64, name: BlockName) -> PathBuf {
    let folder = match name.kind {
        BlockKind::Head => "heads",
        BlockKind::Data => "blocks",
    };
    dir.join(format!("epochs/{epoch}/{folder}/{}", name.id))
}

fn with_large_blocks(count: usize) -> (Rig<Disk>, Vec<Sample>) {
    let rig = Rig::<Disk>::new();
    let samples = Vec::from_iter((0..count).map(|_| rig.keys.block(BlockKind::Data, LARGE)));
    rig.try_put(&samples, ANYONE).unwrap();
    (rig, samples)
}

#[test]
fn sled_writes_no_blob_files_which_it_would_not_sync() {
    let rig = Rig::<Disk<0, true>>::new();
    let samples = [(); 3].map(|()| rig.keys.block(BlockKind::Data, MAX_PAYLOAD_LEN));
    rig.try_put(&samples, ANYONE).unwrap();
    for database in ["sled", "bodies"] {
        let blobs = rig.engine.path(&format!("epochs/0/{database}/blobs"));
        assert_eq!(fs::read_dir(blobs).unwrap().count(), 0);
    }
    assert!(!rig.engine.body(0, samples[0].name).exists());
}

#[test]
#[cfg(target_os = "linux")]
fn the_log_owns_room_beyond_its_end() {
    let rig = Rig::<Disk<{ usize::MAX }>>::new();
    for _ in 0..3 {
        let sample = rig.keys.block(BlockKind::Data, MAX_PAYLOAD_LEN);
        rig.try_put(&[sample], ANYONE).unwrap();
        let log = fs::metadata(rig.engine.path("epochs/0/sled/db")).unwrap();
        assert!(log.blocks() * 512 >= log.len() + (4 << 20));
    }
}

#[test]
fn files_outlive_the_loss_of_their_records() {
    let (mut rig, mut samples) = with_large_blocks(1);
    rig.close();
    let lose_the_rest = rig.engine.save_database(0);
    rig.reopen();
    let later = [BlockKind::Head, BlockKind::Data].map(|kind| rig.keys.block(kind, LARGE));
    rig.try_put(&later, ANYONE).unwrap();
    samples.extend(later);
    let token = rig.begin();
    rig.close();
    lose_the_rest();
    let lose_the_sweep = rig.engine.save_database(1);
    rig.reopen();
    assert_eq!(rig.store().usage().unwrap().unswept.blocks, 3);

    rig.try_sweep(&names(&samples[..2]), &token).unwrap();
    rig.close();
    lose_the_sweep();
    rig.reopen();
    assert_eq!(rig.unswept(), [samples[2].name]);
    rig.sweep_and_finish(&token);
    rig.assert_holds(&samples);
}

#[test]
fn a_start_removes_the_files_of_deletes_and_of_torn_writes() {
    let (mut rig, samples) = with_large_blocks(4);
    let [before, unswept, swept, kept] = &samples[..] else {
        unreachable!()
    };
    rig.delete(&[before.name]);
    let token = rig.begin();
    rig.try_sweep(&[swept.name], &token).unwrap();
    let updated = rig.get(swept.name).unwrap();
    rig.delete(&[unswept.name, swept.name]);
    let torn = rig.keys.block(BlockKind::Data, LARGE);
    let mut staged = kept.bytes.to_vec();
    keyroll_proto::block::update(&mut staged, kept.name, &token).unwrap();
    rig.close();

    let strays = [
        (rig.engine.body(0, before.name), &before.bytes[..]),
        (rig.engine.body(0, unswept.name), &unswept.bytes),
        (rig.engine.body(0, swept.name), &swept.bytes),
        (rig.engine.body(1, swept.name), &updated),
        (rig.engine.body(1, torn.name), &torn.bytes[..9000]),
        (rig.engine.body(1, kept.name), &staged),
    ];
    for (path, bytes) in &strays {
        assert!(!path.exists());
        fs::write(path, bytes).unwrap();
    }
    rig.reopen();
    for (path, _) in &strays {
        assert!(!path.exists(), "{path:?} is still there");
    }
    assert_eq!(rig.unswept(), [kept.name]);
    rig.sweep_and_finish(&token);
    rig.assert_holds(&samples[3..]);
}

#[test]
fn a_start_completes_a_finish_that_was_cut_short() {
    let (mut rig, samples) = with_large_blocks(1);
    rig.rotate();
    rig.close();
    let old_body = rig.engine.body(0, samples[0].name);
    fs::create_dir_all(old_body.parent().unwrap()).unwrap();
    let [token, unfinished] = ["token", "token.tmp"].map(|file| rig.engine.path(file));
    let leftovers = [old_body, token, unfinished];
    for path in &leftovers {
        fs::write(path, &samples[0].bytes).unwrap();
    }
    rig.reopen();
    assert!(!leftovers.iter().any(|path| path.exists()));
    rig.assert_holds(&samples);
}

#[test]
fn a_lost_file_stays_due_until_it_is_set_aside() {
    let (mut rig, samples) = with_large_blocks(2);
    let lost = samples[0].name;
    fs::remove_file(rig.engine.body(0, lost)).unwrap();
    assert_eq!(rig.store().locate(&[lost]).unwrap(), [None]);
    let token = rig.begin();
    let swept = rig.try_sweep(&names(&samples), &token);
    assert!(matches!(swept, Err(StoreError::Away { name }) if name == lost));
    assert_eq!(code_of(rig.try_finish()), Code::Conflict);
    (rig.store().set_aside(&[lost], SetAside::Absent, ANYONE)).unwrap();
    rig.try_finish().unwrap();
    let page = rig.store().list(None, 9).unwrap();
    assert!(page.iter().all(|it| it.quarantined == (it.name == lost)));
    assert_eq!((page.len(), rig.get(lost)), (2, None));
    rig.delete(&[lost]);
    rig.assert_holds(&samples[1..]);
}

#[test]
fn a_damaged_token_loses_its_approval() {
    let (mut rig, _) = with_large_blocks(1);
    rig.begin();
    rig.close();
    let mut token = fs::read(rig.engine.path("token")).unwrap();
    token[500] ^= 1;
    fs::write(rig.engine.path("token"), token).unwrap();
    rig.reopen();
    assert!(!rig.store().state().rotation.as_ref().unwrap().approved);
}

#[test]
#[cfg(debug_assertions)]
fn a_disk_with_no_room_at_all_refuses_writes_and_still_reads() {
    let mut rig = Rig::<Disk>::new();
    let samples = rig.fill(1);
    let simulation = rig.engine.path("simulated-free-bytes");
    fs::write(&simulation, "0").unwrap();
    let deletion = deletion(&names(&samples));
    assert_eq!(
        code_of(rig.try_put(&rig.keys.mix(1), ANYONE)),
        Code::DiskFull
    );
    assert_eq!(
        code_of(rig.store().settle(&deletion, ANYONE)),
        Code::DiskFull
    );
    assert!(!rig.engine.path("ballast").exists());
    rig.reopen();
    rig.assert_holds(&samples);

    fs::remove_file(simulation).unwrap();
    rig.rotate();
    rig.assert_holds(&samples);
}

#[test]
fn the_stored_formats_are_the_documented_ones() {
    let (mut rig, samples) = with_large_blocks(2);
    let inline = rig.keys.block(BlockKind::Head, 1);
    rig.try_put(std::slice::from_ref(&inline), ANYONE).unwrap();
    let settle = Settle {
        sequence: 7,
        ..deletion(&[samples[1].name])
    };
    rig.store().settle(&settle, ANYONE).unwrap();
    let from = rig.keys.key();
    rig.begin();
    let term = keyroll_proto::ids::Term::random();
    rig.store().claim(term, 7, ANYONE).unwrap();
    let state = rig.store().state();
    rig.close();

    let rotation = state.rotation.as_ref().unwrap();
    let mut expected = [
        &b"KRHS\x03\0"[..],
        &state.spec.id.0,
        &[1, 1],
        &state.spec.seed,
        &1_u64.to_le_bytes(),
        &state.key.id.0,
        &state.owner.0,
        &state.kit.0,
        &[1],
        &0_u64.to_le_bytes(),
        &from.id.0,
        &[1, 1],
        &[1],
        &rotation.digest.0,
        &(state.bundle.0.len() as u64).to_le_bytes(),
        &state.bundle.0,
        &[1],
        &term.0,
    ]
    .concat();
    expected.extend(codec::checksum(&expected));
    assert_eq!(fs::read(rig.engine.path("state")).unwrap(), expected);
    assert!(fs::read(rig.engine.body(0, samples[0].name)).unwrap() == samples[0].bytes);

    // A copy, since sled's threads may hold the original's lock for a moment longer.
    let copy = TempDir::new().unwrap();
    fs::copy(rig.engine.path("epochs/0/sled/db"), copy.path().join("db")).unwrap();
    let config = ::sled::Config::new().segment_size(4 << 20);
    let db = config.path(copy.path()).open().unwrap();
    let assert_entry = |name: BlockName, record: &[u8]| {
        let name = name.to_bytes();
        let key = [name[0], name[1], name[2], name[3] & 0xe0];
        let group = db.open_tree("groups").unwrap().get(key).unwrap().unwrap();
        let entry = [&name[3..], &[record.len() as u8], record].concat();
        assert!(group.windows(entry.len()).any(|part| part == entry));
    };
    assert_eq!(db.get("marks").unwrap().unwrap(), [0; 16]);
    let entry = |parts: &[&[u8]]| {
        let mut entry = parts.concat();
        entry.resize(18, 0);
        [&entry[..], &codec::checksum(&entry)].concat()
    };
    let journal = [
        entry(&[&[1], &7_u64.to_le_bytes()]),
        entry(&[&[2], &samples[1].name.to_bytes()]),
    ];
    let stored = fs::read(rig.engine.path("epochs/0/journal")).unwrap();
    assert_eq!(stored, journal.concat());
    for (sample, place) in [(&inline, &[0; 12][..]), (&samples[0], &[1, 0, 0, 0])] {
        let len = (sample.bytes.len() as u32).to_le_bytes();
        let record = [&[1][..], &[0; 10], &len, place].concat();
        assert_entry(sample.name, &record);
    }
    assert!(fs::read(rig.engine.path("epochs/0/inline")).unwrap() == inline.bytes);
    assert_entry(samples[1].name, &[]);
}

#[test]
fn a_delete_erases_an_inline_body_and_no_other_even_in_a_file_that_was_cut_short() {
    let (mut rig, _) = with_large_blocks(1);
    let [first, lost, later] = [1, 2, 3].map(|len| rig.keys.block(BlockKind::Head, len));
    for block in [&first, &lost] {
        rig.try_put(std::slice::from_ref(block), ANYONE).unwrap();
    }
    let path = rig.engine.path("epochs/0/inline");
    rig.close();
    fs::write(&path, &first.bytes).unwrap();
    rig.reopen();
    assert_eq!(rig.store().get(lost.name).unwrap(), None);

    rig.try_put(std::slice::from_ref(&later), ANYONE).unwrap();
    rig.store()
        .settle(&deletion(&[first.name, lost.name]), ANYONE)
        .unwrap();
    assert!(rig.store().get(later.name).unwrap().unwrap() == later.bytes);
    if cfg!(target_os = "linux") {
        assert!(
            fs::read(&path).unwrap()[..first.bytes.len()]
                .iter()
                .all(|&byte| byte == 0)
        );
    }
}

#[test]
fn a_token_of_set_2_upgrades_a_store_that_stops_in_mid_sweep() {
    let mut rig = Rig::<Disk>::new();
    let mut spoiled = rig.keys.block(BlockKind::Data, LARGE);
    let sound = std::mem::replace(&mut spoiled.bytes, vec![7; LARGE].into());
    rig.try_put(std::slice::from_ref(&spoiled), ANYONE).unwrap();
    rig.rotate();
    let (mut samples, of_set_1) = (rig.fill(2), rig.keys.block(BlockKind::Head, 1));
    let needs = |rig: &Rig<Disk>| rig.store().usage().unwrap().sweep_keeps_bytes;
    let small = samples.iter().filter(|it| it.payload.len() < LARGE);
    let inline: usize = small.map(|it| it.bytes.len()).sum();
    assert_eq!(needs(&rig) as usize, inline + 9 * (512 + 4096));

    rig.keys.spec.suite = Suite(SchemeKind::OneWay2);
    rig.keys.params = rig.keys.spec.params();
    let token = rig.begin();
    rig.try_sweep(&names(&samples[..3]), &token).unwrap();
    rig.reopen();
    let state = rig.store().state();
    assert_eq!(state.growth_in_sweep(), 4096);
    assert!(
        state
            .require_suite("a block", of_set_1.header.suite)
            .is_err()
    );
    rig.sweep_and_finish(&token);
    assert_eq!(rig.store().state().growth_in_sweep(), 0);
    for sample in &samples {
        let len = rig.get(sample.name).unwrap().len();
        assert_eq!(len, sample.bytes.len() + 4096);
    }

    // A block in quarantine stays in set 1, for the owner to read once it is mended.
    let mended = format!("quarantine/blocks/{}", spoiled.name.id);
    fs::write(rig.engine.path(&mended), &sound).unwrap();
    samples.extend(rig.fill(1));
    rig.rotate();
    assert!(rig.get(spoiled.name).unwrap() == sound);
    rig.delete(&[spoiled.name]);
    rig.assert_holds(&samples);
}
