//! An epoch's journal: the deletes and the watermarks, which no block's own bytes can tell.
//!
//! sled takes damage in its log, and even a failed read, for the log's end, and says nothing. With
//! the journal and the blocks, a start can restore all that the database has forgotten.
//! Entries have one length and a checksum each, so damage costs only the entries that it hits.

use std::{
    fs::File,
    io::{self, BufReader, Read},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Mutex,
};

use keyroll_proto::{
    codec::{self, CHECKSUM_LEN},
    ids::BlockName,
};
use keyroll_runtime::durable::{self, at};

use crate::store::disk::base::{Proof, private_file};
use crate::{
    store::{Result, Watermarks},
    sync::lock,
};

pub const JOURNAL_FILE: &str = "journal";
/// A tag, 17 bytes of content, and a checksum.
const ENTRY_LEN: usize = 1 + BlockName::LEN + CHECKSUM_LEN;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    Watermarks(Watermarks),
    Deleted(BlockName),
    /// A block that was deleted is stored again.
    Restored(BlockName),
}

impl Entry {
    fn encode(self) -> Vec<u8> {
        let mut bytes = match self {
            Self::Watermarks(watermarks) => codec::encode(&(1_u8, watermarks)),
            Self::Deleted(name) => codec::encode(&(2_u8, name)),
            Self::Restored(name) => codec::encode(&(3_u8, name)),
        };
        bytes.resize(ENTRY_LEN, 0);
        codec::reseal(&mut bytes);
        bytes
    }

    fn decode(bytes: &[u8; ENTRY_LEN]) -> Option<Self> {
        let content = &bytes[1..=BlockName::LEN];
        let entry = match bytes[0] {
            1 => Self::Watermarks(codec::decode_prefix("marks", content).ok()?.0),
            2 => Self::Deleted(BlockName::from_bytes(content)?),
            3 => Self::Restored(BlockName::from_bytes(content)?),
            _ => return None,
        };
        (entry.encode() == bytes).then_some(entry)
    }
}

/// Shows that entries are durable, so that the bodies of those that are deletes may go.
pub struct Journaled(());

impl Proof for Journaled {}

pub struct Journal {
    path: PathBuf,
    /// Opened at the first entry, and again after a failure.
    file: Mutex<Option<File>>,
}

impl Journal {
    pub fn new(folder: &Path) -> Self {
        Self {
            path: folder.join(JOURNAL_FILE),
            file: Mutex::default(),
        }
    }

    pub fn exists(&self) -> io::Result<bool> {
        durable::is_listed(&self.path)
    }

    /// Visits the sound entries in order. An epoch with no deletes may have no journal.
    pub fn replay(&self, mut visit: impl FnMut(Entry) -> Result<()>) -> Result<()> {
        if !self.exists()? {
            return Ok(());
        }
        let file = File::open(&self.path).map_err(at("open", &self.path))?;
        let len = file.metadata().map_err(at("read", &self.path))?.len();
        let mut reader = BufReader::with_capacity(1 << 16, file);
        for _ in 0..len / ENTRY_LEN as u64 {
            let mut bytes = [0; ENTRY_LEN];
            (reader.read_exact(&mut bytes)).map_err(at("read", &self.path))?;
            Entry::decode(&bytes).map_or(Ok(()), &mut visit)?;
        }
        Ok(())
    }

    /// If this fails, the entries may have reached the disk all the same.
    pub fn append(&self, entries: &[Entry]) -> io::Result<Journaled> {
        if !entries.is_empty() {
            let bytes = Vec::from_iter(entries.iter().flat_map(|entry| entry.encode()));
            let mut kept_open = lock(&self.file);
            let file = kept_open.take().map_or_else(|| self.open(), Ok)?;
            let write = || {
                // Starts over any part of an entry that a crash has left at the end.
                let len = file.metadata()?.len();
                file.write_all_at(&bytes, len - len % ENTRY_LEN as u64)?;
                file.sync_data()
            };
            write().map_err(at("write", &self.path))?;
            *kept_open = Some(file);
        }
        Ok(Journaled(()))
    }

    fn open(&self) -> io::Result<File> {
        let file = (private_file().open(&self.path)).map_err(at("open", &self.path))?;
        durable::sync_dir(self.path.parent().unwrap_or(&self.path))?;
        Ok(file)
    }
}
