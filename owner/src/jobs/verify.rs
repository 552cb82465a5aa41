//! Checks the catalog against the host, and on an admin's word makes the host match it.

use std::sync::Arc;

use keyroll_proto::{
    ids::{BlockKind, BlockName},
    limits::{MAX_BLOCKS_PER_CALL, VERIFY_SAMPLE},
    owner_api::{DamagedObject, VerifyEvent, VerifySummary},
    problem::Code,
};
use tokio::sync::mpsc;

use super::{
    context::Jobs,
    error::{JobError, Result},
    janitor,
    reclaim::{Scope, reclaim},
    sample::Sample,
    scrub::{self, Finding, Listing, OPENING_PAGE_LEN, Walk, count_opened},
};
use crate::{
    blocks::{Allowance, ReadMode, Retry},
    failure::Stopping,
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
    jobs: &'a Arc<Jobs>,
    events: &'a mpsc::Sender<VerifyEvent>,
    summary: VerifySummary,
}

/// It stops when nobody listens to `events` any more.
pub async fn verify(
    jobs: &Arc<Jobs>,
    task: Task,
    events: &mpsc::Sender<VerifyEvent>,
) -> Result<VerifySummary> {
    let summary = VerifySummary::default();
    let mut this = Verification {
        jobs,
        events,
        summary,
    };
    // What was found before a failure is named all the same.
    let checked = this.run(task).await;
    let mut last = None;
    while let Some(holder) = jobs.catalog.read(|view| view.next_damaged(last))? {
        last = Some(holder);
        for (name, _, fault) in jobs.catalog.read(|view| view.damaged_by(holder))? {
            this.summary.damaged_objects += 1;
            let reason = fault.to_string();
            this.tell(VerifyEvent::Damaged(DamagedObject { name, reason }))
                .await?;
        }
    }
    let totals = jobs.catalog.read(|view| view.totals())?;
    checked.map(|()| VerifySummary {
        objects: totals.objects,
        blocks: totals.blocks,
        ..this.summary
    })
}

impl Verification<'_> {
    async fn run(&mut self, task: Task) -> Result<()> {
        let (jobs, all) = (self.jobs, task == Task::All);
        jobs.blocks.link().ensure_current_owner().await?;
        if all {
            self.summary.reclaimed_objects = reclaim(jobs, Scope::Lost, Allowance::Recheck)
                .await?
                .objects;
        }
        let stranded = scrub::recheck_damaged(jobs, Allowance::Ordinary, all).await?;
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
        let (mut walk, mut sample) = (Walk::start(self.jobs)?, Sample::new(VERIFY_SAMPLE));
        while let Some(page) = walk.next(MAX_BLOCKS_PER_CALL)? {
            if scrub::locate_blocks(self.jobs, &page, MODE)
                .await?
                .contains(&Finding::Faulty)
            {
                return Ok(true);
            }
            page.into_iter().for_each(|record| sample.offer(record));
            self.show(&walk).await?;
        }
        let findings = scrub::open_blocks(self.jobs, sample.into_vec(), MODE).await?;
        self.summary.blocks_opened = count_opened(&findings);
        Ok(findings.contains(&Finding::Faulty))
    }

    async fn check_all(&mut self) -> Result<()> {
        let mut walk = Walk::start(self.jobs)?;
        self.summary.blocks_opened = 0;
        while let Some(page) = walk.next(OPENING_PAGE_LEN)? {
            scrub::locate_blocks(self.jobs, &page, MODE).await?;
            self.summary.blocks_opened +=
                count_opened(&scrub::open_blocks(self.jobs, page, MODE).await?);
            self.show(&walk).await?;
        }
        Ok(())
    }

    /// A recovery would bring the entries of such heads back as objects.
    async fn count_unknown_heads(&mut self) -> Result<()> {
        let mut listing = Listing::start(self.jobs);
        while let Some(unknown) = listing.next_unknown(BlockKind::Head).await? {
            listing.count_strays(unknown.len())?;
            let names: Vec<_> = unknown.iter().map(|state| state.name).collect();
            if names.is_empty() {
                continue;
            }
            // One that was deleted since the listing is gone from both sides.
            let states = scrub::locate(self.jobs, &names, Retry::UntilTimeout).await?;
            let present = states.map_or(names.len(), |states| states.iter().flatten().count());
            self.summary.unknown_heads += present as u64;
        }
        Ok(())
    }

    /// Takes from the unknown heads what damaged objects need, and deletes the other unknown blocks.
    async fn reconcile(&mut self) -> Result<()> {
        let jobs = self.jobs;
        let reclaimed = reclaim(jobs, Scope::Damaged, Allowance::Recheck).await?;
        self.summary.reclaimed_objects = reclaimed.objects;
        scrub::recheck_damaged(jobs, Allowance::Ordinary, false).await?;
        if reclaimed.in_doubt {
            let detail = "some heads on the host could not be read or opened, and damaged objects may \
                need them, so nothing was removed. Mend the host's disk, repair the damaged objects \
                from a backup of the host, or remove them, \
                then run this again";
            return Err(JobError::refused(Code::Unreadable, detail));
        }
        let mut listing = Listing::start(jobs);
        while let Some(unknown) = listing.next_unknown(BlockKind::Data).await? {
            listing.count_strays(unknown.len())?;
            let names: Vec<BlockName> = unknown.iter().map(|state| state.name).collect();
            self.summary.purged_blocks += names.len() as u64;
            if self.events.is_closed() {
                return Err(Stopping.into());
            }
            jobs.catalog
                .write(move |change| change.purge_unknown(&names))
                .await?;
            jobs.blocks.collector().settle().await?;
        }
        jobs.blocks.link().accept_rollback().await?;
        janitor::rewrite_stale_heads(jobs, janitor::Recheck::Absent).await?;
        jobs.control.ask();
        jobs.blocks.wake_janitor();
        Ok(())
    }
}
