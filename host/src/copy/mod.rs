//! `host copy`: brings a second place level with a store, whatever the two engines.
//!
//! It keeps no checkpoint: what is left to do is the difference between the two listings. The
//! source is only read, and no host serves the target before it is whole.

mod block;
mod ends;

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
    time::Duration,
};

use keyroll_proto::{host_api::BlockState, ids::BlockName};
use keyroll_runtime::crash;
use serde::Serialize;

use self::{
    block::{Verdict, Wanted},
    ends::{Fate, Source, Target},
};
use crate::{
    Error, Place,
    store::{StoreError, Watermarks, s3::BucketError},
    sync::blocking,
};

const PAGE_LEN: usize = 1000;
const GROUP_BLOCKS: usize = 256;
const GROUP_BYTES: u64 = 48 << 20;
const READERS: usize = 32;
/// Time before the second attempt at blocks that the source did not give.
const RETRY_PAUSE: Duration = Duration::from_secs(2);

/// The blocks that the operator has agreed to do without. At any other, the copy stays unfinished.
#[derive(Clone, Copy, Debug)]
pub struct CopyConsent {
    /// Those that the source twice fails to read.
    pub skip_unreadable: bool,
    /// Those that an earlier run has copied, and that the source may have deleted or lost since.
    pub drop_missing: bool,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct CopyReport {
    pub epoch: u64,
    /// What the target holds.
    pub blocks: u64,
    pub bytes: u64,
    /// Those of them that an earlier run had copied.
    pub resumed_blocks: u64,
    /// Blocks that are damaged and copied as they are, or missing.
    pub damaged_blocks: u64,
    /// Those of them that the copy lacks, since the source has lost them or cannot read them.
    pub missing_blocks: u64,
    /// Blocks that an earlier run had copied, and that the source has lost or spoiled since.
    pub rescued_blocks: u64,
}

/// Copies the store in `from`, which nothing may change meanwhile. Running it again resumes it.
pub async fn copy(
    from: Place,
    to: Place,
    consent: CopyConsent,
    on_progress: impl Fn(&CopyReport) + Send + 'static,
) -> Result<CopyReport, Error> {
    blocking(move || match (run(&from, &to, consent, on_progress), &to) {
        (
            Err(Error::Store(StoreError::Bucket {
                url,
                trouble: BucketError::Replaced,
            })),
            Place::Bucket(target),
        ) if url == *target.url() => Err(Error::CopyTakenOver(url.to_string())),
        (result, _) => result,
    })
    .await
}

fn run(
    from: &Place,
    to: &Place,
    consent: CopyConsent,
    on_progress: impl Fn(&CopyReport),
) -> Result<CopyReport, Error> {
    let source = Source::open(from)?;
    let target = Target::open(to, &source)?;
    let mut run = Run {
        source: &source,
        target: &target,
        first_watermarks: target.store().usage()?.watermarks,
        consent,
        retry_pause: RETRY_PAUSE,
        report: CopyReport {
            epoch: source.state.key.epoch,
            ..CopyReport::default()
        },
    };
    let mut after = None;
    loop {
        let page = source.store().list(after, PAGE_LEN)?;
        for group in groups(&run.compare(after, &page)?) {
            run.copy_group(group)?;
            on_progress(&run.report);
        }
        match page.last() {
            Some(last) => after = Some(last.name),
            None => break,
        }
    }
    let report = run.report;
    source.require_unchanged()?;
    target.finish(&source)?;
    Ok(report)
}

/// One run of a copy, which may take up an earlier one.
struct Run<'a> {
    source: &'a Source,
    target: &'a Target,
    /// The source's watermarks when the first run began.
    first_watermarks: Watermarks,
    consent: CopyConsent,
    /// Zero once a pause has helped no block.
    retry_pause: Duration,
    report: CopyReport,
}

impl Run<'_> {
    /// Pairs `page` with what the target holds in its span, or after an empty one's start. What the
    /// source has deleted there is deleted from the target.
    fn compare(
        &mut self,
        mut after: Option<BlockName>,
        page: &[BlockState],
    ) -> Result<Vec<Wanted>, Error> {
        let store = self.target.store();
        let mut wanted = Vec::from_iter(page.iter().map(|&in_source| Wanted {
            in_source,
            in_target: None,
        }));
        loop {
            let found = match page.last() {
                Some(last) => store.list_through(after, last.name, PAGE_LEN)?,
                None => store.list(after, PAGE_LEN)?,
            };
            let Some(last) = found.last() else {
                return Ok(wanted);
            };
            after = Some(last.name);
            let mut unlisted = Vec::new();
            for block in found {
                match page.binary_search_by_key(&block.name, |listed| listed.name) {
                    Ok(index) => wanted[index].in_target = Some(block),
                    Err(_) => unlisted.push(block),
                }
            }
            let (source, since) = (self.source, self.first_watermarks);
            let fates = in_parallel(&unlisted, |block| source.fate_of(block.name, since))?;
            let mut deleted = Vec::new();
            for (block, fate) in unlisted.into_iter().zip(fates) {
                match fate {
                    Fate::Lost => self.count(&Verdict::Rescued(block.stored_len as usize)),
                    Fate::Unknown if !self.consent.drop_missing => {
                        return Err(Error::SourceLacks(block.name));
                    }
                    Fate::Deleted | Fate::Unknown => deleted.push(block.name),
                }
            }
            self.target.delete(deleted)?;
        }
    }

    fn copy_group(&mut self, group: &[Wanted]) -> Result<(), Error> {
        let (mut blocks, mut replaced, mut unreadable) = (Vec::new(), Vec::new(), None);
        for (wanted, verdict) in self.examine_twice(group)? {
            self.count(&verdict);
            match verdict {
                Verdict::Write { block, .. } => {
                    replaced.extend(wanted.in_target.map(|block| block.name));
                    blocks.push(block);
                }
                Verdict::Unreadable(error) => unreadable = Some(error),
                _ => {}
            }
        }
        if !blocks.is_empty() {
            self.target.write(&blocks, replaced)?;
            crash::point("host.copy.imported");
        }
        match unreadable {
            Some(error) if !self.consent.skip_unreadable => Err(Error::SourceUnreadable(error)),
            _ => Ok(()),
        }
    }

    /// Gives the blocks that the source does not give at first a second chance.
    fn examine_twice(&mut self, group: &[Wanted]) -> Result<Vec<(Wanted, Verdict)>, Error> {
        let (source, target) = (self.source, self.target);
        let examine = |wanted: &Wanted| Ok((*wanted, block::examine(source, target, wanted)?));
        let mut verdicts = in_parallel(group, examine)?;
        let gaps = verdicts.extract_if(.., |(_, verdict)| verdict.leaves_a_gap());
        let gaps = Vec::from_iter(gaps.map(|(wanted, _)| wanted));
        if !gaps.is_empty() {
            thread::sleep(self.retry_pause);
            let again = in_parallel(&gaps, examine)?;
            if again.iter().all(|(_, verdict)| verdict.leaves_a_gap()) {
                self.retry_pause = Duration::ZERO;
            }
            verdicts.extend(again);
        }
        Ok(verdicts)
    }

    fn count(&mut self, verdict: &Verdict) {
        let report = &mut self.report;
        let (len, is_resumed, is_intact) = match *verdict {
            Verdict::Resumed(len) | Verdict::Rescued(len) => (Some(len), true, true),
            Verdict::DamagedAtBothEnds(len) => (Some(len), true, false),
            Verdict::Write {
                ref block,
                is_intact,
            } => (Some(block.bytes.len()), false, is_intact),
            Verdict::Absent | Verdict::Unreadable(_) => (None, false, false),
        };
        report.blocks += u64::from(len.is_some());
        report.bytes += len.unwrap_or(0) as u64;
        report.resumed_blocks += u64::from(is_resumed);
        report.damaged_blocks += u64::from(!is_intact);
        report.missing_blocks += u64::from(len.is_none());
        report.rescued_blocks += u64::from(matches!(verdict, Verdict::Rescued(_)));
    }
}

/// Splits `blocks` into parts that fit into memory.
fn groups(blocks: &[Wanted]) -> impl Iterator<Item = &[Wanted]> {
    let (mut count, mut bytes) = (0, 0);
    blocks.chunk_by(move |block, _| {
        (count, bytes) = (count + 1, bytes + u64::from(block.in_source.stored_len));
        let has_room = count < GROUP_BLOCKS && bytes < GROUP_BYTES;
        if !has_room {
            (count, bytes) = (0, 0);
        }
        has_room
    })
}

/// Runs `work` on several threads, and keeps the order of `items`.
fn in_parallel<I: Sync, T: Send>(
    items: &[I],
    work: impl Fn(&I) -> Result<T, Error> + Sync,
) -> Result<Vec<T>, Error> {
    let next = AtomicUsize::new(0);
    let work_on_some = || {
        let indices = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        let indices = indices.take_while(|&index| index < items.len());
        (indices.map(|index| Ok((index, work(&items[index])?)))).collect::<Result<Vec<_>, Error>>()
    };
    let parts = thread::scope(|scope| {
        let spawn = |_| thread::Builder::new().spawn_scoped(scope, work_on_some);
        let threads: Result<Vec<_>, _> = (0..READERS.min(items.len())).map(spawn).collect();
        let joined = threads?.into_iter().map(|thread| thread.join());
        (joined.map(|part| part.unwrap_or_else(|panic| std::panic::resume_unwind(panic))))
            .collect::<Result<Vec<_>, Error>>()
    })?;
    let mut results = Vec::from_iter(parts.into_iter().flatten());
    results.sort_by_key(|&(index, _)| index);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}
