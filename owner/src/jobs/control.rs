//! What passes between the rotation's task and the admins who start and follow it.

use std::{
    collections::HashSet,
    sync::atomic::{AtomicU64, Ordering},
};

use keyroll_proto::{
    limits::MAX_DAMAGED_IN_REPORT,
    owner_api::{RotationProgress, RotationStep},
    problem::Problem,
};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::blocks::Holder;

const AT_REST: RotationProgress = RotationProgress {
    epoch: 0,
    step: RotationStep::Begin,
    blocks_done: 0,
    blocks_total: 0,
    bytes_done: 0,
    bytes_total: 0,
    waiting: None,
    failed: None,
};

pub struct Control {
    progress: watch::Sender<RotationProgress>,
    /// The last epoch whose rotation has its line in the audit log.
    pub(super) audited: watch::Sender<u64>,
    asked: Notify,
    /// Counts the times that an admin has asked more of the rotation under way.
    amendments: AtomicU64,
    discarded: Mutex<Discarded>,
    /// The last epoch on the way to which unreadable blocks may be set aside.
    set_aside_until: AtomicU64,
    /// Those whose damage a read has confirmed since an admin gave them up. Only they are discarded.
    confirmed_lost: Mutex<HashSet<Holder>>,
}

/// The first of the objects that were given up on the way to an epoch.
#[derive(Default)]
struct Discarded {
    epoch: u64,
    names: Vec<String>,
}

impl Default for Control {
    fn default() -> Self {
        Self {
            progress: watch::Sender::new(AT_REST),
            audited: watch::Sender::default(),
            asked: Notify::new(),
            amendments: 0.into(),
            discarded: Mutex::default(),
            set_aside_until: 0.into(),
            confirmed_lost: Mutex::default(),
        }
    }
}

impl Control {
    pub(super) fn ask(&self) {
        self.progress.send_modify(|progress| progress.failed = None);
        self.asked.notify_one();
    }

    pub(super) async fn asked(&self) {
        self.asked.notified().await;
    }

    pub(super) fn amend(&self) {
        self.amendments.fetch_add(1, Ordering::SeqCst);
    }

    pub(super) fn amendments(&self) -> u64 {
        self.amendments.load(Ordering::SeqCst)
    }

    pub(super) fn enter(&self, step: RotationStep) {
        self.progress
            .send_replace(RotationProgress { step, ..AT_REST });
    }

    pub(super) fn update(&self, change: impl FnOnce(&mut RotationProgress)) {
        self.progress.send_modify(change);
    }

    pub(super) fn wait_for(&self, problem: Problem) {
        self.progress.send_modify(|progress| {
            if progress.waiting.is_none() {
                tracing::warn!("the rotation waits: {problem}");
            }
            progress.waiting = Some(problem);
        });
    }

    pub(super) fn fail(&self, problem: Problem) {
        self.progress
            .send_modify(|progress| (progress.waiting, progress.failed) = (None, Some(problem)));
    }

    pub(super) fn note_discarded(&self, epoch: u64, name: String) {
        let mut discarded = self.discarded.lock();
        if discarded.epoch != epoch {
            *discarded = Discarded {
                epoch,
                names: Vec::new(),
            };
        }
        if discarded.names.len() < MAX_DAMAGED_IN_REPORT {
            discarded.names.push(name);
        }
    }

    pub(super) fn discarded_in(&self, epoch: u64) -> Vec<String> {
        let discarded = self.discarded.lock();
        match discarded.epoch == epoch {
            true => discarded.names.clone(),
            false => Vec::new(),
        }
    }

    pub(super) fn allow_set_aside(&self, until: u64) {
        self.set_aside_until.fetch_max(until, Ordering::SeqCst);
    }

    pub(super) fn may_set_aside(&self, epoch: u64) -> bool {
        epoch <= self.set_aside_until.load(Ordering::SeqCst)
    }

    pub(super) fn set_confirmed_lost(&self, holder: Holder, is: bool) {
        let mut holders = self.confirmed_lost.lock();
        match is {
            true => holders.insert(holder),
            false => holders.remove(&holder),
        };
    }

    pub(super) fn is_confirmed_lost(&self, holder: Holder) -> bool {
        self.confirmed_lost.lock().contains(&holder)
    }

    pub(super) fn forget_verdicts(&self) {
        self.confirmed_lost.lock().clear();
    }

    pub(super) fn progress(&self) -> RotationProgress {
        self.progress.borrow().clone()
    }

    pub fn subscribe(&self) -> watch::Receiver<RotationProgress> {
        self.progress.subscribe()
    }
}
