//! Copies of the model's owner: taken at any moment, and started beside it at any later one.

use rand::RngExt;

use super::{BUCKET, Model, Object};
use crate::harness::*;

const DIR: &str = "copy";

/// What has become of the last copy that was taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OwnerSnapshot {
    None,
    /// It is to be taken in the middle of the next request.
    Due,
    Taken,
}

impl Model {
    /// Called between two requests.
    pub(super) fn work_on_copies(&mut self) {
        match (self.snapshot, self.dice.random_range(0..24)) {
            (OwnerSnapshot::Taken, 0..12) => self.start_copy(),
            (OwnerSnapshot::None, 0..2) => self.snapshot = OwnerSnapshot::Due,
            (OwnerSnapshot::None, 2) => {
                self.count("copies of a stopped owner");
                self.stallers.hang_up();
                self.store.stop(Side::Owner);
                files::copy_dir(&self.store.path("owner"), &self.store.path(DIR));
                self.start(Side::Owner);
                self.start_copy();
            }
            _ => {}
        }
    }

    pub(super) fn take_snapshot_if_due(&mut self) {
        if self.snapshot == OwnerSnapshot::Due {
            self.count("snapshots");
            self.store.snapshot_owner(DIR);
            self.snapshot = OwnerSnapshot::Taken;
        }
    }

    /// Starts the copy, writes through both owners at once, and goes on with the one that is left.
    fn start_copy(&mut self) {
        self.snapshot = OwnerSnapshot::None;
        self.disk.heal();
        let original = self.store.api();
        if std::mem::take(&mut self.has_doubted) {
            // The model has taken a read's word for a change that a copy may lack, since it was never
            // acknowledged. The answer to any delete acknowledges all that came before.
            wait_until("the host to confirm every change", || {
                original.delete("no such object").status == 404
            });
        }
        let copy = self.store.start_owner_copy(DIR);
        let names = [0, 1].map(|number| format!("{BUCKET}/object {number}"));
        let bytes = [(); 2].map(|()| self.fresh_bytes());
        let put = |api: &Api, index: usize| {
            wait_for("a put to be taken or refused", || {
                Some(api.put(&names[index], &bytes[index])).filter(|answer| answer.status != 503)
            })
        };
        let answers = at_once(|| put(&original, 0), || put(&copy.api, 1));
        println!("  the original and the copy: {answers:?}");
        let [winner] = Vec::from_iter((0..2).filter(|&index| answers[index].is_ok()))[..] else {
            panic!("exactly one of two owners must acknowledge a change");
        };
        if winner == 0 {
            self.count("copies refused");
        } else {
            self.count("copies that took over");
            self.store.promote(copy, DIR);
            // An order to rotate is in the keyring alone until the rotation begins.
            self.promised_epoch = 0;
        }
        let object = Object::untagged(bytes[winner].clone());
        self.set(&names[winner], Some(object));
    }
}
