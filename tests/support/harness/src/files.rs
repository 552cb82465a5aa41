//! Copies, fingerprints and searches directories, and makes a disk small enough to fill.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, BufRead, BufReader, Write},
    os::unix::fs::{PermissionsExt, symlink},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use tempfile::TempDir;
use walkdir::WalkDir;

/// The regular files below `dir`, with their bytes.
pub fn read_all(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let entries = WalkDir::new(dir).into_iter().map(Result::unwrap);
    let files = entries.filter(|entry| entry.file_type().is_file());
    files
        .map(|file| (file.path().to_owned(), fs::read(file.path()).unwrap()))
        .collect()
}

/// The same, without the mark of a restore that lacks some files.
pub fn restored(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = read_all(dir);
    files.retain(|path, _| path.extension() != Some("resume".as_ref()));
    files
}

/// The kind, mode and content of all that is below `dir`, but for sockets.
pub fn fingerprint(dir: &Path) -> BTreeMap<PathBuf, String> {
    let describe = |entry: walkdir::DirEntry| {
        let (path, kind) = (entry.path(), entry.file_type());
        let what = if kind.is_symlink() {
            format!("link to {:?}", fs::read_link(path).unwrap())
        } else if kind.is_file() {
            let mut hasher = blake3::Hasher::new();
            hasher.update_reader(File::open(path).unwrap()).unwrap();
            format!("{:o} {}", mode(path), hasher.finalize())
        } else {
            kind.is_dir().then(|| "directory".to_owned())?
        };
        Some((path.strip_prefix(dir).unwrap().to_owned(), what))
    };
    let entries = WalkDir::new(dir).min_depth(1).into_iter();
    entries.map(Result::unwrap).filter_map(describe).collect()
}

pub fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o7777
}

/// Makes `to` a copy of `from`, whatever it held before.
pub fn copy_dir(from: &Path, to: &Path) {
    if to.exists() {
        fs::remove_dir_all(to).unwrap();
    }
    for entry in WalkDir::new(from).into_iter().map(Result::unwrap) {
        let target = to.join(entry.path().strip_prefix(from).unwrap());
        if entry.file_type().is_dir() {
            fs::create_dir_all(target).unwrap();
        } else if entry.file_type().is_file() {
            fs::copy(entry.path(), target).unwrap();
        }
    }
}

pub fn write(path: &Path, bytes: &[u8]) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

/// Extracts an archive of `tests/fixtures`. `words` are further arguments for `tar`.
#[track_caller]
pub fn unpack_fixture(archive: &str, to: &Path, words: &str) {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fixtures");
    let mut tar = Command::new("tar");
    tar.args(["--no-same-owner", "-xzf"])
        .arg(fixtures.join(archive));
    tar.args(words.split_whitespace()).current_dir(to);
    assert!(tar.status().unwrap().success());
}

/// The files below `dir` that hold `needle`.
pub fn holding(dir: &Path, needle: &[u8]) -> Vec<PathBuf> {
    // Latin-1 keeps every byte, and lets the library's fast search do the work.
    let text = |bytes: &[u8]| -> String {
        let runs = bytes.chunks(4096).filter(|run| **run != [0; 4096][..]);
        runs.flatten().map(|&byte| char::from(byte)).collect()
    };
    let needle = text(needle);
    let files = read_all(dir).into_iter();
    let found = files.filter(|(_, bytes)| text(bytes).contains(&needle));
    found.map(|(path, _)| path).collect()
}

/// A tmpfs in a user namespace of its own, which needs no root and ends with its holder.
pub struct SmallDisk {
    holder: Child,
    mount_point: TempDir,
}

impl SmallDisk {
    fn new(len: usize) -> Self {
        let mount_point = TempDir::new().unwrap();
        let script =
            format!("mount -t tmpfs -o size={len} tmpfs \"$0\" && echo mounted && exec cat");
        let holder = Command::new("unshare")
            .args(["--map-root-user", "--mount", "sh", "-c", &script])
            .arg(mount_point.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn();
        let mut disk = Self {
            holder: holder.expect("this test needs `unshare`"),
            mount_point,
        };
        let mut said = BufReader::new(disk.holder.stdout.take().unwrap()).lines();
        let is_mounted = said.next().is_some_and(|line| line.unwrap() == "mounted");
        assert!(
            is_mounted,
            "this test needs user namespaces, to mount a small disk"
        );
        disk
    }

    /// Moves `dir` to a new disk, and leaves a link in its place.
    pub fn under(dir: &Path, len: usize) -> Self {
        let disk = Self::new(len);
        let moved = disk.path().join(dir.file_name().unwrap());
        copy_dir(dir, &moved);
        fs::remove_dir_all(dir).unwrap();
        symlink(moved, dir).unwrap();
        disk
    }

    pub fn path(&self) -> PathBuf {
        let inside = self.mount_point.path().display();
        format!("/proc/{}/root{inside}", self.holder.id()).into()
    }

    pub fn free(&self) -> u64 {
        keyroll_runtime::durable::free_bytes(&self.path()).unwrap()
    }

    /// Takes all the room but for `spare` bytes.
    pub fn fill(&self, spare: u64) {
        let path = self.path().join("filler");
        let mut filler = File::options()
            .append(true)
            .create(true)
            .open(path)
            .unwrap();
        let chunk = vec![1; 1 << 20];
        let error = loop {
            if let Err(error) = filler.write_all(&chunk) {
                break error;
            }
        };
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
        filler
            .set_len(filler.metadata().unwrap().len() - spare)
            .unwrap();
    }

    pub fn make_room(&self) {
        fs::remove_file(self.path().join("filler")).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        // Closes its input, which ends it.
        let _ = self.holder.wait();
    }
}
