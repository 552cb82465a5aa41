//! Frees the room of deleted inline blocks, where holes do not: small bodies share their pages, and
//! some file systems cannot punch holes at all.
//!
//! A wasteful segment is emptied from its end. Each step copies a few bodies to the newest segment
//! and then shortens the file, so it works on a full disk.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
    io,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use keyroll_proto::ids::BlockName;
use keyroll_runtime::crash;
use tokio_util::sync::CancellationToken;

use crate::store::disk::{
    base::{DeletePermit, Extent, Fetched},
    epochs::{Epoch, Totals},
    files::Segment,
    shared::DiskStore,
};
use crate::{
    store::{Result, StoreError},
    sync::lock,
};

/// Less waste than this is never worth a look.
const MIN_WASTE: u64 = 256 << 10;
/// Waste is freed once it is this share of the room taken, or the second share on a crowded disk.
const WASTE_DIVISOR: u64 = 4;
const CROWDED_WASTE_DIVISOR: u64 = 16;
const STEP_BYTES: u64 = 1 << 20;
const STEP_BLOCKS: usize = 1024;
/// Bounds the memory for one reading of the records.
const MAX_PLANNED: usize = 1 << 18;

type Body = (Extent, BlockName);

impl DiskStore {
    pub(super) fn compact(&self, stop: &CancellationToken) -> Result<()> {
        while !stop.is_cancelled()
            && let Some((epoch, segment)) = self.pick_segment()?
        {
            let mut is_empty = false;
            while !is_empty {
                let (bodies, has_more) = last_bodies(&epoch, segment)?;
                let mut rest = &bodies[..];
                loop {
                    let (step, later) = rest.split_at(step_len(rest));
                    is_empty = later.is_empty() && !has_more;
                    let lowest = step.last().filter(|_| !is_empty);
                    let cut = lowest.map_or(segment.start(), |(extent, _)| extent.offset);
                    if stop.is_cancelled() || !self.move_and_cut(&epoch, step, cut)? {
                        return Ok(());
                    }
                    rest = later;
                    if rest.is_empty() {
                        break;
                    }
                }
            }
        }
        Ok(())
    }

    /// Finds the segment with the most waste, if that is worth freeing, and ends appends to it.
    fn pick_segment(&self) -> Result<Option<(Arc<Epoch>, Segment)>> {
        let (epoch, in_use) = {
            let live = lock(&self.live);
            (live.view.current.clone(), live.tally.current.inline_bytes)
        };
        let taken = epoch.inline.room_taken()?;
        let total: u64 = taken.values().sum();
        let divisor = match self.space.free()? < 2 * total {
            true => CROWDED_WASTE_DIVISOR,
            false => WASTE_DIVISOR,
        };
        let is_wasteful = |taken: u64, in_use| taken.saturating_sub(in_use) > taken / divisor;
        if total.saturating_sub(in_use) < MIN_WASTE || !is_wasteful(total, in_use) {
            return Ok(None);
        }
        // Bodies that have no record yet are not waste, so the writes in flight must end first.
        let mut in_use = BTreeMap::<Segment, u64>::new();
        let taken = {
            let _gate = self.close_gate();
            epoch.inline.room_taken()?
        };
        for entry in epoch.database.records(None) {
            if let Some(extent) = entry?.1.extent() {
                *in_use.entry(extent.segment()).or_default() += u64::from(extent.len);
            }
        }
        let mut candidates = Vec::new();
        for (segment, taken) in taken {
            let in_use = in_use.get(&segment).copied().unwrap_or(0);
            let span = epoch.inline.span(segment)?;
            let is_in_doubt = !lock(&self.unread).is_empty()
                || (lock(&self.doubtful).iter()).any(|doubt| span.contains(&doubt.start));
            if is_wasteful(taken, in_use) && !is_in_doubt {
                candidates.push((taken - in_use, segment));
            }
        }
        let Some((_, segment)) = candidates.into_iter().max() else {
            return Ok(None);
        };
        let _gate = self.close_gate();
        epoch.appender.seal(segment)?;
        Ok(Some((epoch, segment)))
    }

    /// Moves `bodies`, which are all that is on record from `cut` to the segment's end, and frees
    /// that stretch. Returns false if a rotation has begun, which frees everything.
    fn move_and_cut(&self, epoch: &Arc<Epoch>, bodies: &[Body], cut: u64) -> Result<bool> {
        let _gate = self.share_gate();
        let view = self.admitted(&|_, _| Ok(()))?;
        if !Arc::ptr_eq(&view.current, epoch) {
            return Ok(false);
        }
        if self.require_no_backup().is_err() {
            // Its end sets the flag again, if anything was deleted meanwhile.
            self.has_waste.store(true, SeqCst);
            return Ok(false);
        }
        let _claim = self.claims.take(bodies.iter().map(|&(_, name)| name));
        let mut due = Vec::new();
        for &(extent, name) in bodies.iter().rev() {
            let record = epoch.database.record(name)?;
            let record = record.filter(|record| record.extent() == Some(extent));
            due.extend(record.map(|record| (name, extent, record)));
        }
        let room = Totals::of(due.iter().map(|&(.., record)| record)).room();
        let _room = self.space.take_from_reserve(room)?;
        let (mut batch, mut body) = (epoch.batch(&self.space), Vec::new());
        for (name, extent, record) in due {
            // Damaged bytes move as they are. Bytes that are not there may yet come back.
            match epoch.inline.read(extent, &mut body) {
                Fetched::Present => batch.add(name, record, &body)?,
                Fetched::Absent => return Err(StoreError::Away { name }),
                Fetched::Unreadable(error) => return Err(io::Error::other(error).into()),
            }
        }
        let proof = DeletePermit::from_proof(&batch.stage()?.commit()?);
        crash::point("host.compact.committed");
        let segment = Segment::of(cut);
        match cut == segment.start() && segment != Segment::default() {
            true => epoch.inline.remove(segment, proof)?,
            false => epoch.inline.cut(cut, proof)?,
        }
        Ok(true)
    }
}

/// The bodies at the end of a segment, last first, and whether there are more before them.
fn last_bodies(epoch: &Epoch, segment: Segment) -> Result<(Vec<Body>, bool)> {
    let (mut last, mut has_more) = (BinaryHeap::new(), false);
    for entry in epoch.database.records(None) {
        let (name, record) = entry?;
        let extent = record.extent().filter(|it| it.segment() == segment);
        last.extend(extent.map(|extent| Reverse((extent, name))));
        if last.len() > MAX_PLANNED {
            has_more |= last.pop().is_some();
        }
    }
    let last = last.into_sorted_vec().into_iter();
    Ok((last.map(|Reverse(body)| body).collect(), has_more))
}

/// How many of `bodies` make the next step.
fn step_len(bodies: &[Body]) -> usize {
    let mut bytes = 0;
    let fits = |(extent, _): &&Body| {
        let before = bytes;
        bytes += u64::from(extent.len);
        before < STEP_BYTES
    };
    bodies.iter().take(STEP_BLOCKS).take_while(fits).count()
}
