//! The files that hold an epoch's small bodies end to end, so that any number of them share a sync.
//!
//! Bodies are appended to the newest segment, and a place is never used twice. A deleted body
//! leaves zeros, and `ops/compact.rs` frees the room of segments that have many of those.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io,
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use keyroll_proto::limits::MAX_BLOCK_LEN;
use keyroll_runtime::durable::{self, at};

use crate::store::disk::base::{DeletePermit, Extent, Fetched, private_file, punch_hole};
use crate::sync::lock;

/// The name of segment 0. Segment N is `inline.N`.
const FILE: &str = "inline";
/// A body's offset has its segment's number above this many bits, and its position below them.
const POSITION_BITS: u32 = 44;
const LAST_SEGMENT: Segment = Segment((1 << (64 - POSITION_BITS)) - 2);
const FULL_SEGMENT_LEN: u64 = 256 << 20;
static ZEROS: [u8; 1 << 16] = [0; 1 << 16];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Segment(u64);

impl Segment {
    pub fn of(offset: u64) -> Self {
        Self(offset >> POSITION_BITS)
    }

    /// The offset of its first byte.
    pub fn start(self) -> u64 {
        self.0 << POSITION_BITS
    }

    fn next(self) -> Self {
        Self(self.0 + 1).min(LAST_SEGMENT)
    }

    fn file_name(self) -> String {
        match self.0 {
            0 => FILE.into(),
            number => format!("{FILE}.{number}"),
        }
    }

    fn named(file_name: &str) -> Option<Self> {
        let number = file_name.strip_prefix(FILE)?.strip_prefix('.');
        let segment = Self(number.map_or(Some(0), |number| number.parse().ok())?);
        (segment <= LAST_SEGMENT && segment.file_name() == file_name).then_some(segment)
    }
}

impl Extent {
    pub fn segment(self) -> Segment {
        Segment::of(self.offset)
    }
}

/// The inline files of any epoch's folder. Each call opens its file anew, so one that was away, or
/// has been put back from a copy, is read as it is now.
pub struct InlineFiles {
    dir: PathBuf,
}

impl InlineFiles {
    pub fn new(dir: &Path) -> Self {
        Self { dir: dir.into() }
    }

    pub fn path(&self, segment: Segment) -> PathBuf {
        self.dir.join(segment.file_name())
    }

    pub fn segments(&self) -> io::Result<BTreeSet<Segment>> {
        let names = durable::list(&self.dir)?.into_iter();
        Ok((names.filter_map(|name| Segment::named(name.to_str()?))).collect())
    }

    fn metadata(&self, segment: Segment) -> io::Result<fs::Metadata> {
        let path = self.path(segment);
        fs::metadata(&path).map_err(at("read", &path))
    }

    /// The offsets that a segment's file covers.
    pub fn span(&self, segment: Segment) -> io::Result<Range<u64>> {
        let len = self.metadata(segment)?.len().min(1 << POSITION_BITS);
        Ok(segment.start()..segment.start() + len)
    }

    /// The room that each segment takes on the disk, holes not counted.
    pub fn room_taken(&self) -> io::Result<BTreeMap<Segment, u64>> {
        let room = |segment| {
            let file = self.metadata(segment)?;
            Ok((segment, file.len().min(file.blocks().saturating_mul(512))))
        };
        self.segments()?.into_iter().map(room).collect()
    }

    /// Whether the file reaches to the end of `extent`.
    pub fn covers(&self, extent: Extent) -> Fetched {
        match self.span(extent.segment()) {
            Ok(span) if span.end < extent.end() => Fetched::Absent,
            span => Fetched::of(span.map(drop)),
        }
    }

    pub fn read(&self, extent: Extent, body: &mut Vec<u8>) -> Fetched {
        let (path, start) = (self.path(extent.segment()), extent.segment().start());
        body.resize(MAX_BLOCK_LEN.min(extent.len as usize), 0);
        match File::open(&path).and_then(|file| file.read_exact_at(body, extent.offset - start)) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Fetched::Absent,
            read => Fetched::of(read.map_err(at("read", &path))),
        }
    }

    fn open_to_write(&self, segment: Segment) -> io::Result<File> {
        File::options().write(true).open(self.path(segment))
    }

    /// Makes durable a segment that a killed process wrote.
    pub fn sync(&self, segment: Segment) -> io::Result<()> {
        let synced = (self.open_to_write(segment)).and_then(|file| file.sync_data());
        synced.map_err(at("sync", &self.path(segment)))?;
        durable::sync_dir(&self.dir)
    }

    /// Turns ranges of offsets into zeros, and frees their whole pages where the file system can.
    pub fn erase(&self, ranges: &[Range<u64>], _: DeletePermit) -> io::Result<()> {
        let segment_of = |range: &Range<u64>| Segment::of(range.start);
        let mut ranges = ranges.to_vec();
        ranges.sort_by_key(|range| range.start);
        for ranges in ranges.chunk_by(|a, b| segment_of(a) == segment_of(b)) {
            let segment = segment_of(&ranges[0]);
            let erased = (self.open_to_write(segment))
                .and_then(|file| erase_in(&file, segment.start(), ranges));
            erased.map_err(at("erase a block in", &self.path(segment)))?;
        }
        Ok(())
    }

    /// Whether a delete frees pages here. Format 1 erased deleted bodies only where it does.
    pub fn can_punch_holes(&self) -> bool {
        let beyond_the_end = |file: File| {
            let end = file.metadata()?.len();
            punch_hole(&file, end..end + 1)
        };
        (self.open_to_write(Segment(0)).and_then(beyond_the_end)).is_ok()
    }

    /// Frees a segment from `offset` on. A crash may undo this.
    pub fn cut(&self, offset: u64, _: DeletePermit) -> io::Result<()> {
        let segment = Segment::of(offset);
        let cut = self.open_to_write(segment).and_then(|file| {
            let len = offset - segment.start();
            match file.metadata()?.len() > len {
                true => file.set_len(len),
                false => Ok(()),
            }
        });
        cut.map_err(at("shorten", &self.path(segment)))
    }

    pub fn remove(&self, segment: Segment, _: DeletePermit) -> io::Result<()> {
        let path = self.path(segment);
        fs::remove_file(&path).map_err(at("remove", &path))
    }
}

fn erase_in(file: &File, start: u64, ranges: &[Range<u64>]) -> io::Result<()> {
    let (len, mut has_written) = (file.metadata()?.len(), false);
    for range in ranges {
        let range = range.start - start..len.min(range.end - start);
        if range.is_empty() || punch_hole(file, range.clone()).is_ok() {
            continue;
        }
        for position in range.clone().step_by(ZEROS.len()) {
            let len = (range.end - position).min(ZEROS.len() as u64);
            file.write_all_at(&ZEROS[..len as usize], position)?;
        }
        has_written = true;
    }
    match has_written {
        true => file.sync_data(),
        false => Ok(()),
    }
}

/// Adds bodies to the newest segment of an open epoch.
pub struct Appender {
    files: InlineFiles,
    tail: Mutex<Tail>,
    /// Bodies written, and how many of them are synced. After a failed sync that is unknown for good.
    written: AtomicU64,
    synced: Mutex<Option<u64>>,
}

#[derive(Default)]
struct Tail {
    /// The offset of the next body.
    end: u64,
    /// Opened at the first body.
    file: Option<Arc<File>>,
    /// The files that have bodies to sync.
    unsynced: Vec<Arc<File>>,
}

impl Appender {
    pub fn new(dir: &Path) -> Self {
        Self {
            files: InlineFiles::new(dir),
            tail: Mutex::default(),
            written: 0.into(),
            synced: Some(0).into(),
        }
    }

    /// Keeps new bodies clear of a place on record, even if its file is away or cut short.
    pub fn note_in_use(&self, extent: Extent) {
        let tail = &mut lock(&self.tail);
        tail.end = tail.end.max(extent.end());
    }

    /// Sends all later bodies to segments after this one.
    pub fn seal(&self, segment: Segment) -> io::Result<()> {
        let tail = &mut lock(&self.tail);
        if segment == LAST_SEGMENT {
            return Err(io::Error::other("this epoch has no segment numbers left"));
        }
        if Segment::of(tail.end) <= segment {
            (tail.end, tail.file) = (segment.next().start(), None);
        }
        Ok(())
    }

    pub fn append(&self, body: &[u8]) -> io::Result<Extent> {
        let len = body.len() as u32;
        let (file, offset) = self.reserve(len)?;
        let segment = Segment::of(offset);
        let written = file.write_all_at(body, offset - segment.start());
        written.map_err(at("write", &self.files.path(segment)))?;
        let tail = &mut lock(&self.tail);
        if !tail.unsynced.iter().any(|other| Arc::ptr_eq(other, &file)) {
            tail.unsynced.push(file);
        }
        self.written.fetch_add(1, SeqCst);
        Ok(Extent { offset, len })
    }

    fn reserve(&self, len: u32) -> io::Result<(Arc<File>, u64)> {
        let tail = &mut *lock(&self.tail);
        let segment = Segment::of(tail.end);
        if tail.end - segment.start() >= FULL_SEGMENT_LEN && segment < LAST_SEGMENT {
            (tail.end, tail.file) = (segment.next().start(), None);
        }
        let file = match &tail.file {
            Some(file) => file.clone(),
            None => {
                let (file, end) = self.open_after(tail.end)?;
                tail.end = end;
                tail.file.insert(file.into()).clone()
            }
        };
        let offset = tail.end;
        tail.end += u64::from(len);
        Ok((file, offset))
    }

    /// Opens the newest segment, and returns its first free offset at or after `end`.
    fn open_after(&self, mut end: u64) -> io::Result<(File, u64)> {
        let newest = self.files.segments()?.pop_last();
        let end_on_disk = newest.map_or(Ok(0..0), |it| self.files.span(it))?.end;
        // A file that lacks bodies may be put back whole, which must not undo new ones.
        if end > end_on_disk.max(Segment::of(end).start()) {
            end = end.max(Segment::of(end).next().start());
        }
        let end = end.max(end_on_disk);
        let path = self.files.path(Segment::of(end));
        let file = private_file().open(&path).map_err(at("open", &path))?;
        durable::sync_dir(&self.files.dir)?;
        Ok((file, end))
    }

    /// Makes every body so far durable. Callers that wait together share one sync.
    pub fn sync(&self) -> io::Result<()> {
        let failed = at("sync the inline files in", &self.files.dir);
        let wanted = self.written.load(SeqCst);
        let mut synced = lock(&self.synced);
        match *synced {
            Some(count) if count >= wanted => return Ok(()),
            Some(_) => *synced = None,
            None => return Err(failed(io::Error::other("an earlier sync failed"))),
        }
        let mut tail = lock(&self.tail);
        let (covered, files) = (
            self.written.load(SeqCst),
            std::mem::take(&mut tail.unsynced),
        );
        drop(tail);
        (files.iter().try_for_each(|file| file.sync_data())).map_err(failed)?;
        *synced = Some(covered);
        Ok(())
    }
}
