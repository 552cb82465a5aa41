//! Step 5: makes sure that every block of the catalog has left the old key, or is marked as damaged.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use keyroll_proto::{
    host_api::{NameRange, RangeDigest},
    limits::VERIFY_SAMPLE,
    owner_api::RotationStep,
    problem::Code,
};
use keyroll_runtime::crash;

use super::{Rotator, waiting::through_outages};
use crate::{
    blocks::{
        Allowance, BlockError, BlockRecord, Blocks, ReadMode, Retry, cipher,
        scrub::{Finding, OPENING_PAGE_LEN, Walk, count_opened},
    },
    jobs::{
        control::Control,
        error::{JobError, Result},
        sample::Sample,
    },
};

const BLOCKS_PER_RANGE: usize = 256;
/// A host on a bucket reads each block's header for a digest, so the ranges go out side by side.
const RANGES_AT_ONCE: usize = 16;
const RANGES_PER_PAGE: usize = 64;
/// The rotation does its own waiting, and says so.
pub const MODE: ReadMode = ReadMode::new(Allowance::Rotation, Retry::Never);

/// Only [`verify`] makes one, and the old key is destroyed only against one.
pub struct RotationVerified {
    pub blocks: u64,
    pub bytes: u64,
    pub opened: u64,
    pub all: bool,
    _proof: (),
}

pub async fn verify(rotator: &Arc<Rotator>) -> Result<RotationVerified> {
    let keyring = rotator.keyring.get();
    let (new, scheme) = (keyring.newest_epoch(), keyring.keys.spec().scheme());
    let all = keyring
        .pending
        .as_ref()
        .is_some_and(|it| it.plan.verify_all);
    let mut verified = RotationVerified {
        blocks: 0,
        bytes: 0,
        opened: 0,
        all,
        _proof: (),
    };

    let (mut walk, mut sample) = (start_pass(rotator)?, Sample::new(VERIFY_SAMPLE));
    while let Some(ranges) = next_ranges(&mut walk, new)? {
        for record in
            through_outages(&rotator.control, || swept_in(&rotator.blocks, &ranges, new)).await?
        {
            verified.blocks += 1;
            verified.bytes += cipher::stored_len(scheme, record.block.len) as u64;
            sample.offer(record);
        }
        show(&rotator.control, &walk);
    }
    match open_sample_or_all(rotator, sample, &mut verified).await {
        // Nothing more can be learnt under this key. The rotation must end, for the next one to
        // bring a key that can, and the failures have marked blocks that retain the old key.
        Err(JobError::Blocks(BlockError::Tampering { .. }))
            if rotator
                .blocks
                .budget()
                .is_exhausted(keyring.keys.newest().name)
                && rotator
                    .blocks
                    .needed_keys()?
                    .keys
                    .contains(&keyring.epoch()) =>
        {
            verified.all = false;
        }
        result => result?,
    }
    crash::point("rotate.verified");
    Ok(verified)
}

fn start_pass(rotator: &Rotator) -> Result<Walk<'_>> {
    rotator.control.enter(RotationStep::Verify);
    Ok(Walk::start(&rotator.blocks).inspect(|walk| show(&rotator.control, walk))?)
}

fn show(control: &Control, walk: &Walk<'_>) {
    control.update(|it| (it.blocks_done, it.blocks_total) = walk.progress());
}

/// Runs of neighbouring blocks that were written before the rotation began.
fn next_ranges(walk: &mut Walk<'_>, new: u64) -> Result<Option<Vec<Vec<BlockRecord>>>> {
    let mut ranges = Vec::new();
    while ranges.len() < RANGES_PER_PAGE
        && let Some(mut range) = walk.next(BLOCKS_PER_RANGE)?
    {
        range.retain(|record| record.block.written < new);
        ranges.extend((!range.is_empty()).then_some(range));
    }
    Ok((!ranges.is_empty()).then_some(ranges))
}

/// Returns the blocks that the host says it has swept. The others are marked as damaged.
async fn swept_in(
    blocks: &Arc<Blocks>,
    ranges: &[Vec<BlockRecord>],
    new: u64,
) -> Result<Vec<BlockRecord>> {
    let checks: Vec<_> = ranges
        .iter()
        .map(|range| swept_in_range(blocks, range, new))
        .collect();
    stream::iter(checks)
        .buffered(RANGES_AT_ONCE)
        .try_concat()
        .await
}

async fn swept_in_range(
    blocks: &Arc<Blocks>,
    records: &[BlockRecord],
    new: u64,
) -> Result<Vec<BlockRecord>> {
    let range = NameRange {
        first: records[0].block.name,
        last: records[records.len() - 1].block.name,
    };
    let mut expected = RangeDigest::default();
    records
        .iter()
        .for_each(|record| expected.add(record.block.name));
    match blocks.link().host().digests(&[range]).await {
        Ok(reported) if reported == [expected.finish()] => return Ok(records.to_vec()),
        Err(error) if error.code() != Code::Unreadable => return Err(error.into()),
        // A delete or an aborted put also changes a digest, so the blocks are asked for one by one.
        _ => {}
    }
    let findings = ensure_swept(blocks.check_records(records, MODE).await?, new)?;
    let swept = records
        .iter()
        .zip(findings)
        .filter(|(_, finding)| matches!(finding, Finding::Sound { .. }));
    Ok(swept.map(|(record, _)| *record).collect())
}

fn ensure_swept(findings: Vec<Finding>, new: u64) -> Result<Vec<Finding>> {
    let is_left = |finding: &Finding| matches!(finding, Finding::Sound { epoch } if *epoch != new);
    match findings.iter().any(is_left) {
        true => Err(JobError::SweepIncomplete),
        false => Ok(findings),
    }
}

async fn open_sample_or_all(
    rotator: &Arc<Rotator>,
    sample: Sample<BlockRecord>,
    verified: &mut RotationVerified,
) -> Result<()> {
    if !verified.all {
        let sample = sample.into_vec();
        let findings = open_swept(rotator, &sample).await?;
        verified.opened = count_opened(&findings);
        // Where a sample finds one fault there may be more, and each needs the old key retained.
        // A fault that was found just before an outage shows only in its mark.

        for (record, finding) in sample.iter().zip(findings) {
            verified.all |= finding == Finding::Faulty
                || rotator
                    .blocks
                    .damage(record)?
                    .is_some_and(|it| it.last_sound == rotator.keyring.get().epoch());
        }
        if verified.all {
            let widened = rotator
                .keyring
                .edit(|keyring| keyring.pending.as_mut().map(|it| it.plan.verify_all = true));
            widened.await?;
        }
    }
    if verified.all {
        verified.opened = 0;
        let mut walk = start_pass(rotator)?;
        while let Some(page) = walk.next(OPENING_PAGE_LEN)? {
            verified.opened += count_opened(&open_swept(rotator, &page).await?);
            show(&rotator.control, &walk);
        }
    }
    Ok(())
}

async fn open_swept(rotator: &Arc<Rotator>, records: &[BlockRecord]) -> Result<Vec<Finding>> {
    let open = || async {
        Ok(rotator
            .blocks
            .check_contents(records.to_vec(), MODE)
            .await?)
    };
    let findings = through_outages(&rotator.control, open).await?;
    ensure_swept(findings, rotator.keyring.get().newest_epoch())
}
