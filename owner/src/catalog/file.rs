//! The catalog's file as redb sees it, which keeps a failed write from stopping reads.
//!
//! After an I/O error redb refuses reads too, until it has checked the whole file again. So a write
//! or a sync that fails is hidden from it: from then on its writes stay in memory, and
//! [`CatalogFile::ensure_synced`] tells the caller that the commit is void.
//!
//! A void commit must never be built upon, since Linux may mark its pages clean without writing
//! them. redb overwrites no page of its last commit, so putting that commit's header back undoes it.

use std::{
    fs::File,
    io::{self, BufReader, Write},
    os::unix::fs::FileExt,
    path::Path,
    sync::Arc,
};

use keyroll_runtime::durable;
use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};
use rustix::fs::{Advice, fadvise};

use super::error::{CatalogError, Result};

/// redb's first page, which holds only its header.
const HEADER_LEN: usize = 4096;
/// More than any commit writes. A compaction can reach it, and then gets the error.
const MAX_HELD_BYTES: usize = 64 << 20;

#[derive(Clone, Debug)]
pub struct CatalogFile(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    file: File,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    len: u64,
    header: Vec<u8>,
    /// The header at the last sync that succeeded.
    synced_header: Vec<u8>,
    /// The first change that failed. No later one is sent to the file.
    failure: Option<CatalogError>,
    /// The writes since then, in order, with their offsets.
    held: Vec<(u64, Vec<u8>)>,
    held_bytes: usize,
    /// Whether redb has been told of a sync that did not happen.
    missed_sync: bool,
    /// Whether redb has been given an error.
    broken: bool,
}

impl CatalogFile {
    /// Opens the file as the disk has it. `predecessor` is the same file, opened earlier, whose void
    /// commit is undone.
    pub fn open(path: &Path, predecessor: Option<&Self>) -> Result<Self> {
        let file = File::options().read(true).write(true).open(path);
        let file = file.map_err(durable::at("open", path));
        let file = file.map_err(CatalogError::storage)?;
        let known_header = predecessor.map(Self::synced_header);
        let synced = match &known_header {
            Some(header) => restore(&file, header),
            None => file.sync_data(),
        };
        reload_page_cache(&file).map_err(CatalogError::storage)?;
        let len = file.metadata().map_err(CatalogError::storage)?.len();
        if len < HEADER_LEN as u64 {
            return Err(CatalogError::unusable("its file is cut short"));
        }
        let header = known_header.map_or_else(|| read_header(&file), Ok);
        let header = header.map_err(CatalogError::storage)?;
        let failure = synced.err().map(CatalogError::unwritable);
        let state = Mutex::new(State {
            len,
            held: Vec::from_iter(failure.is_some().then(|| (0, header.clone()))),
            held_bytes: 0,
            synced_header: header.clone(),
            header,
            failure,
            missed_sync: false,
            broken: false,
        });
        Ok(Self(Arc::new(Inner { file, state })))
    }

    /// Fails unless every commit so far is durable.
    pub fn ensure_synced(&self) -> Result<()> {
        let state = self.0.state.lock();
        let failure = state.failure.clone().filter(|_| state.missed_sync);
        failure.map_or(Ok(()), Err)
    }

    /// Whether a further commit could reach the disk.
    pub fn is_writable(&self) -> bool {
        let state = self.0.state.lock();
        state.failure.is_none() && !state.broken
    }

    /// Whether redb refuses reads too.
    pub fn is_broken(&self) -> bool {
        self.0.state.lock().broken
    }

    /// Undoes a void commit on the disk.
    pub fn roll_back(&self) -> Result<()> {
        restore(&self.0.file, &self.synced_header()).map_err(CatalogError::unwritable)
    }

    /// Tries whether `dir` would now take the writes that failed. Free space would not show a quota.
    pub fn ensure_room(&self, dir: &Path) -> Result<()> {
        let filler = vec![0xff; self.0.state.lock().held_bytes];
        let probe = tempfile::tempfile_in(dir).and_then(|mut probe| {
            probe.write_all(&filler)?;
            probe.sync_data()
        });
        probe.map_err(CatalogError::unwritable)
    }

    fn synced_header(&self) -> Vec<u8> {
        self.0.state.lock().synced_header.clone()
    }

    /// Makes a change unless one has failed, and says whether it was made.
    fn change(&self, change: impl FnOnce(&File) -> io::Result<()>) -> bool {
        if self.0.state.lock().failure.is_some() {
            return false;
        }
        let Err(error) = change(&self.0.file) else {
            return true;
        };
        let failure = CatalogError::unwritable(error);
        tracing::warn!("writes are refused for now, and reads go on: {failure}");
        self.0.state.lock().failure.get_or_insert(failure);
        false
    }
}

impl StorageBackend for CatalogFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.state.lock().len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let result = self.0.file.read_exact_at(out, offset);
        let mut state = self.0.state.lock();
        let mut is_held = false;
        for (start, bytes) in &state.held {
            is_held |= copy_overlap(bytes, *start, out, offset) == out.len();
        }
        // A held page may lie past the end of a file that could not grow.
        let result = result.or_else(|error| is_held.then_some(()).ok_or(error));
        state.broken |= result.is_err();
        Ok(result?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.change(|file| file.set_len(len));
        self.0.state.lock().len = len;
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let is_synced = self.change(File::sync_data);
        let state = &mut *self.0.state.lock();
        match is_synced {
            true => state.synced_header.clone_from(&state.header),
            false => state.missed_sync = true,
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let is_written = self.change(|file| file.write_all_at(data, offset));
        let mut state = self.0.state.lock();
        if is_written {
            copy_overlap(data, offset, &mut state.header, 0);
        } else if state.held_bytes + data.len() <= MAX_HELD_BYTES {
            state.held_bytes += data.len();
            state.held.push((offset, data.to_vec()));
        } else {
            state.broken = true;
            return Err(io::Error::other("the disk takes no writes").into());
        }
        Ok(())
    }
}

fn read_header(file: &File) -> io::Result<Vec<u8>> {
    let mut header = vec![0; HEADER_LEN];
    file.read_exact_at(&mut header, 0)?;
    Ok(header)
}

fn restore(file: &File, header: &[u8]) -> io::Result<()> {
    file.write_all_at(header, 0)?;
    file.sync_data()
}

/// Drops the file's cached pages, which a failed sync of any process may have left unlike the disk.
fn reload_page_cache(file: &File) -> io::Result<()> {
    fadvise(file, 0, None, Advice::DontNeed)?;
    // Far faster than the scattered reads of redb's check, which meets any error again if it matters.
    let mut in_order = BufReader::with_capacity(1 << 20, file);
    io::copy(&mut in_order, &mut io::sink()).ok();
    Ok(())
}

/// Copies what two pieces of the file have in common, and returns its length.
fn copy_overlap(from: &[u8], from_offset: u64, to: &mut [u8], to_offset: u64) -> usize {
    let skip = |own, other: u64| usize::try_from(other.saturating_sub(own)).unwrap_or(usize::MAX);
    let from = from.get(skip(from_offset, to_offset)..).unwrap_or_default();
    let to = to.get_mut(skip(to_offset, from_offset)..);
    let to = to.unwrap_or_default();
    let len = from.len().min(to.len());
    to[..len].copy_from_slice(&from[..len]);
    len
}
