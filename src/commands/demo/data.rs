//! The files that the demo stores, and their comparison with what comes back.

use std::{
    collections::HashSet,
    env,
    fs::{self, File},
    io::{self, Cursor, Read},
    os::unix::ffi::OsStringExt,
    path::Path,
};

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use keyroll_runtime::durable::at;

use crate::{
    client::Client,
    files::{
        attributes::Attributes,
        exclude::Filter,
        tally::{Skipped, Tally},
        walk::{Entry, Kind, walk},
    },
    terminal::output::shell_word,
};

const SYSTEM_PROGRAMS: &str = "/usr/bin";
/// Enough for a rotation's rate to show, and little enough for a small temporary directory.
const SYSTEM_BYTES: u64 = 48 << 20;
const PREFIX: &str = "demo/";

pub struct Data {
    pub description: String,
    pub entries: Vec<Result<Entry, Skipped>>,
}

impl Data {
    /// Lists everything at once, so that the demo's own store is never part of it.
    pub fn find(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else {
            return Self::of_this_machine();
        };
        let entries = match path.is_dir() {
            true => {
                let mut found = walk(path, PREFIX, &Filter::default());
                found.retain(|found| !matches!(found, Ok(entry) if entry.kind == Kind::ImpliedDir));
                found
            }
            false => vec![Ok(file_entry(path)?)],
        };
        Ok(Self {
            description: shell_word(path),
            entries,
        })
    }

    fn of_this_machine() -> Result<Self> {
        let program = env::current_exe().context("cannot find this program")?;
        let mut entries = vec![Ok(file_entry(&program)?)];
        let mut room = SYSTEM_BYTES;
        for entry in walk(Path::new(SYSTEM_PROGRAMS), PREFIX, &Filter::default())
            .into_iter()
            .flatten()
        {
            if entry.kind == Kind::File && entry.size <= room && File::open(&entry.path).is_ok() {
                room -= entry.size;
                entries.push(Ok(entry));
            }
        }
        let description = match entries.len() {
            1 => "this program".into(),
            _ => format!("this program and {SYSTEM_PROGRAMS}"),
        };
        Ok(Self {
            description,
            entries,
        })
    }

    pub fn stored_entries(&self, tally: &Tally) -> impl Iterator<Item = &Entry> {
        let skipped: HashSet<_> = tally.skipped.iter().map(|s| s.name.as_str()).collect();
        let entries = self.entries.iter().flatten();
        entries.filter(move |entry| !skipped.contains(&*entry.path.to_string_lossy()))
    }
}

fn file_entry(path: &Path) -> Result<Entry> {
    let metadata = path.metadata().map_err(at("read", path))?;
    ensure!(
        metadata.is_file(),
        "{} is neither a file nor a directory",
        path.display()
    );
    Ok(Entry {
        path: path.canonicalize()?,
        found_in: None,
        name: "file".into(),
        kind: Kind::File,
        size: metadata.len(),
        attributes: Attributes::of(&metadata),
    })
}

pub enum Comparison {
    Identical {
        bytes: u64,
    },
    Different,
    /// The file is no longer the one that was stored, so it says nothing about the store.
    FileChanged,
}

pub async fn compare(client: &Client, entry: &Entry, bar: &ProgressBar) -> Result<Comparison> {
    let mut download = client.get(&entry.name).await?;
    let Ok(mut original) = open(entry) else {
        return Ok(Comparison::FileChanged);
    };
    let mut same = true;
    let mut expected = Vec::new();
    while let Some(chunk) = download.chunk().await? {
        expected.resize(chunk.len(), 0);
        same &= original.read_exact(&mut expected).is_ok() && chunk == expected;
        bar.inc(chunk.len() as u64);
    }
    if same && original.read(&mut [0])? == 0 {
        let bytes = download.size();
        return Ok(Comparison::Identical { bytes });
    }
    let stored = download.attributes().modified;
    match entry.path.symlink_metadata() {
        Ok(now) if stored.is_none() || Attributes::of(&now).modified == stored => {
            Ok(Comparison::Different)
        }
        _ => Ok(Comparison::FileChanged),
    }
}

fn open(entry: &Entry) -> io::Result<Box<dyn Read>> {
    Ok(match entry.kind {
        Kind::File => Box::new(File::open(&entry.path)?),
        Kind::Link => {
            let target = fs::read_link(&entry.path)?.into_os_string();
            Box::new(Cursor::new(target.into_vec()))
        }
        Kind::Dir | Kind::ImpliedDir => Box::new(io::empty()),
    })
}
