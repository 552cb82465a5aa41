//! Checks the catalog against the host, and on an admin's word makes the host match it.

use std::sync::Arc;

use keyroll_proto::{
    ids::{BlockKind, BlockName},
    limits::{MAX_BLOCKS_PER_CALL, VERIFY_SAMPLE},
    owner_api::{VerifyEvent, VerifySummary},
    problem::Code,
};
use tokio::sync::mpsc;

use super::{
    control::Control,
    error::{JobError, Result},
    sample::Sample,
};
use crate::{
    blocks::{
        Allowance, Blocks, ReadMode, Retry,
        scrub::{Finding, Listing, OPENING_PAGE_LEN, Sweep, Walk, count_opened},
    },
    failure::Stopping,
    objects::{AbsentHeads, Objects, Scope},
};

const MODE: ReadMode = ReadMode::new(Allowance::Ordinary, Retry::UntilTimeout);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Task {
    /// Opens a sample, and every block only if that or the host's records show a new fault.
    Sample,
    /// Opens every block, and tries again those that did not open before.
    All,
    /// A sample, and then the removal of what the host holds beyond the catalog.
    Reconcile,
}

struct Verification<'a> {
    blocks: &'a Arc<Blocks>,
    objects: &'a Objects,
    rotation: &'a Control,
    events: &'a mpsc::Sender<VerifyEvent>,
    summary: VerifySummary,
}

/// It stops when nobody listens to `events` any more.
pub(super) async fn verify(
    blocks: &Arc<Blocks>,
    objects: &Objects,
    rotation: &Control,
    task: Task,
    events: &mpsc::Sender<VerifyEvent>,
) -> Result<VerifySummary> {
    let summary = VerifySummary::default();
    let mut this = Verification {
        blocks,
        objects,
        rotation,
        events,
        summary,
    };
    // What was found before a failure is named all the same.
    let checked = this.run(task).await;
    let mut last = None;
    while let Some(holder) = objects.next_damaged(last)? {
        last = Some(holder);
        for damaged in objects.damaged_by(holder)? {
            this.summary.damaged_objects += 1;
            this.tell(VerifyEvent::Damaged(damaged.into())).await?;
        }
    }
    let totals = objects.totals()?;
    checked.map(|()| VerifySummary {
        objects: totals.objects,
        blocks: totals.blocks,
        ..this.summary
    })
}

impl Verification<'_> {
    async fn run(&mut self, task: Task) -> Result<()> {
        let all = task == Task::All;
        self.blocks.link().check().await?;
        if all {
            let reclaimed = self.objects.reclaim(Scope::Lost, Allowance::Recheck);
            self.summary.reclaimed_objects = reclaimed.await?.objects;
            self.blocks
                .clear_sound_unclaimed(Sweep::MayHavePassed)
                .await?;
        }
        let stranded = self
            .blocks
            .recheck_damaged(Allowance::Ordinary, all)
            .await?;
        self.objects.rewrite_reopened().await;
        if all || self.check_sample().await? {
            self.check_all().await?;
        }
        self.summary.blocks_opened += stranded;
        match task {
            Task::Reconcile => self.reconcile().await,
            _ => self.count_unknown_heads().await,
        }
    }

    async fn tell(&self, event: VerifyEvent) -> Result<()> {
        Ok(self.events.send(event).await.map_err(|_| Stopping)?)
    }

    async fn show(&self, walk: &Walk<'_>) -> Result<()> {
        let (blocks_done, blocks_total) = walk.progress();
        self.tell(VerifyEvent::Progress {
            blocks_done,
            blocks_total,
        })
        .await
    }

    /// Returns whether it has found a new fault, and so there may be more.
    async fn check_sample(&mut self) -> Result<bool> {
        let (mut walk, mut sample) = (Walk::start(self.blocks)?, Sample::new(VERIFY_SAMPLE));
        while let Some(page) = walk.next(MAX_BLOCKS_PER_CALL)? {
            let findings = self.blocks.check_records(&page, MODE).await?;
            if findings.contains(&Finding::Faulty) {
                return Ok(true);
            }
            page.into_iter().for_each(|record| sample.offer(record));
            self.show(&walk).await?;
        }
        let findings = self.blocks.check_contents(sample.into_vec(), MODE).await?;
        self.summary.blocks_opened = count_opened(&findings);
        Ok(findings.contains(&Finding::Faulty))
    }

    async fn check_all(&mut self) -> Result<()> {
        let mut walk = Walk::start(self.blocks)?;
        self.summary.blocks_opened = 0;
        while let Some(page) = walk.next(OPENING_PAGE_LEN)? {
            self.blocks.check_records(&page, MODE).await?;
            self.summary.blocks_opened +=
                count_opened(&self.blocks.check_contents(page, MODE).await?);
            self.show(&walk).await?;
        }
        Ok(())
    }

    /// A recovery would bring the entries of such heads back as objects.
    async fn count_unknown_heads(&mut self) -> Result<()> {
        let mut listing = Listing::start(self.blocks);
        while let Some(unknown) = listing.next_unknown(BlockKind::Head).await? {
            listing.count_strays(unknown.len())?;
            let names: Vec<_> = unknown.iter().map(|state| state.name).collect();
            if names.is_empty() {
                continue;
            }
            // One that was deleted since the listing is gone from both sides.
            let states = self.blocks.locate(&names, Retry::UntilTimeout).await?;
            let present = states.map_or(names.len(), |states| states.iter().flatten().count());
            self.summary.unknown_heads += present as u64;
        }
        Ok(())
    }

    /// Takes from the unknown heads what damaged objects need, and deletes the other unknown blocks.
    async fn reconcile(&mut self) -> Result<()> {
        // Until its blocks have moved, damage to a completed upload is not its object's.
        self.objects.uploads().finish_joins().await?;
        let reclaimed = self
            .objects
            .reclaim(Scope::Damaged, Allowance::Recheck)
            .await?;
        self.summary.reclaimed_objects = reclaimed.objects;
        self.blocks
            .recheck_damaged(Allowance::Ordinary, false)
            .await?;
        if reclaimed.in_doubt {
            let detail = "some heads on the host could not be read or opened, and damaged objects may \
                need them, so nothing was removed. Mend the host's disk, repair the damaged objects \
                from a backup of the host, or remove them, \
                then run this again";
            return Err(JobError::refused(Code::Unreadable, detail));
        }
        let mut listing = Listing::start(self.blocks);
        while let Some(unknown) = listing.next_unknown(BlockKind::Data).await? {
            listing.count_strays(unknown.len())?;
            let names: Vec<BlockName> = unknown.iter().map(|state| state.name).collect();
            self.summary.purged_blocks += names.len() as u64;
            if self.events.is_closed() {
                return Err(Stopping.into());
            }
            self.blocks.purge_unknown(names).await?;
        }
        self.blocks.link().accept_rollback().await?;
        self.objects.rewrite_stale_heads(AbsentHeads::Retry).await?;
        self.rotation.ask();
        self.blocks.wake_janitor();
        Ok(())
    }
}
