//! Finds the bodies in inline files that no record names, by the headers that blocks start with.

use std::{collections::BinaryHeap, io, ops::Range};

use keyroll_proto::{
    block::{HEADER_LEN, Header},
    ids::BlockName,
    limits::MAX_BLOCK_LEN,
};

use crate::store::Result;
use crate::store::disk::{
    base::{
        Extent, Fetched, Proof, Reading,
        reading::{self, MAGIC},
    },
    files::InlineFiles,
    sled_db::Database,
};

/// Bounds the memory of a search. An epoch with more inline bodies takes several passes.
const EXTENTS_PER_PASS: usize = 1 << 20;
const CHUNK_LEN: u64 = 256 << 10;

/// Shows that a stretch of an inline file was read to its end, and each body in it was visited.
pub struct Searched(());

impl Proof for Searched {}

/// Visits the stretches of `spans`, which ascend, that no trusted record in `database` covers.
pub fn for_each_gap(
    database: &Database,
    is_trusted: &dyn Fn(BlockName) -> Result<bool>,
    spans: &[Range<u64>],
    mut visit: impl FnMut(Range<u64>) -> Result<()>,
) -> Result<()> {
    let mut visit_within_files = |gap: Range<u64>| {
        let first = spans.partition_point(|span| span.end <= gap.start);
        let spans = spans[first..].iter().take_while(|it| it.start < gap.end);
        let parts = spans.map(|span| span.start.max(gap.start)..span.end.min(gap.end));
        (parts.filter(|part| !part.is_empty())).try_for_each(&mut visit)
    };
    let (mut covered, mut last) = (0, None);
    loop {
        let extents = lowest_extents(database, is_trusted, last)?;
        for extent in &extents {
            visit_within_files(covered..extent.offset)?;
            covered = covered.max(extent.end());
        }
        if extents.len() < EXTENTS_PER_PASS {
            return visit_within_files(covered..u64::MAX);
        }
        last = extents.last().copied();
    }
}

fn lowest_extents(
    database: &Database,
    is_trusted: &dyn Fn(BlockName) -> Result<bool>,
    after: Option<Extent>,
) -> Result<Vec<Extent>> {
    let mut lowest = BinaryHeap::new();
    for entry in database.records(None) {
        let (name, record) = entry?;
        if record.extent() > after && is_trusted(name)? {
            lowest.extend(record.extent());
        }
        if lowest.len() > EXTENTS_PER_PASS {
            lowest.pop();
        }
    }
    Ok(lowest.into_sorted_vec())
}

/// Visits each sound block that starts in `gap`. The inner error says why some of it is unread.
pub fn search(
    files: &InlineFiles,
    gap: Range<u64>,
    mut visit: impl FnMut(Extent, BlockName) -> Result<()>,
) -> Result<io::Result<Searched>> {
    let (mut chunk, mut body) = (Vec::new(), Vec::new());
    let (mut offset, mut outcome) = (gap.start, Ok(Searched(())));
    while offset + HEADER_LEN as u64 <= gap.end {
        let len = CHUNK_LEN.min(gap.end - offset) as u32;
        let start = offset;
        // The next chunk overlaps this one, so that every header lies whole in one of them.
        let mut next = start + u64::from(len) - (HEADER_LEN as u64 - 1);
        match files.read(Extent { offset, len }, &mut chunk) {
            Fetched::Present => {}
            Fetched::Absent => return Ok(Err(io::Error::other("an inline file has gone away"))),
            Fetched::Unreadable(error) => {
                (outcome, offset) = (Err(error), next);
                continue;
            }
        }
        while let Some(header) = next_header(&chunk, start, &mut offset) {
            let len = reading::claimed_len(&header).min(MAX_BLOCK_LEN) as u32;
            let extent = Extent { offset, len };
            offset += 1;
            if extent.end() > gap.end {
                continue;
            }
            match files.read(extent, &mut body).check(header.name, &body) {
                Reading::Sound(_) => {
                    visit(extent, header.name)?;
                    offset = extent.end();
                    next = next.max(offset);
                }
                Reading::Damaged => {}
                Reading::Absent => outcome = Err(io::Error::other("an inline file has gone away")),
                Reading::Unreadable(error) => outcome = Err(error),
            }
        }
        offset = next;
    }
    Ok(outcome)
}

/// Moves `offset` on to the next header in `chunk`, which was read at `start`.
fn next_header(chunk: &[u8], start: u64, offset: &mut u64) -> Option<Header> {
    let rest = chunk.get((*offset - start) as usize..)?;
    let mut places = memchr::memmem::find_iter(rest, MAGIC);
    let (place, header) =
        places.find_map(|place| Some((place, reading::claimed_header(&rest[place..])?)))?;
    *offset += place as u64;
    Some(header)
}
