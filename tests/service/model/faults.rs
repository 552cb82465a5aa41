//! What goes wrong besides kills: the calls to the host, and the host's disk.

use std::{fs, mem, path::PathBuf, sync::Mutex};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use walkdir::WalkDir;

use crate::harness::{
    faults::{FailingDisk, Failure, Fault, Operations},
    *,
};

/// Loses, repeats and delays some of the owner's calls.
pub fn unreliable(seed: u64) -> impl Fn(&Call) -> Reply + Send + Sync {
    let dice = Mutex::new(StdRng::seed_from_u64(seed));
    let delayed = Mutex::new(None::<Call>);
    move |call| {
        let roll = dice.lock().unwrap().random_range(0..100);
        match roll {
            0..2 => Reply::HangUp,
            2..5 => {
                call.forward();
                Reply::HangUp
            }
            5..9 => {
                call.forward();
                call.forward()
            }
            // The owner sees a failure, and the call arrives some time after its retry.
            9..12 if call.method != Method::GET => {
                *delayed.lock().unwrap() = Some(call.clone());
                Reply::HangUp
            }
            12..30 => {
                let late = delayed.lock().unwrap().take();
                late.filter(Call::is_admitted).map(|call| call.forward());
                call.forward()
            }
            _ => call.forward(),
        }
    }
}

/// A disk that falls ill for some steps: its reads fail, or some of its files are away.
pub struct HostDisk {
    reads: FailingDisk,
    epochs: PathBuf,
    hiding_place: PathBuf,
    /// Where each file belongs, and where it is.
    away: Vec<(PathBuf, PathBuf)>,
    /// How long the illness lasts yet.
    steps_left: u32,
    is_ill_in_this_step: bool,
    has_been_ill: bool,
}

impl HostDisk {
    /// For a store whose host has not started yet.
    pub fn under(store: &mut Store) -> Self {
        let (reads, hiding_place) = (FailingDisk::default(), store.path("away"));
        store.host.wrapper = reads.wrapper();
        fs::create_dir(&hiding_place).unwrap();
        Self {
            reads,
            epochs: store.path("host/epochs"),
            hiding_place,
            away: Vec::new(),
            steps_left: 0,
            is_ill_in_this_step: false,
            has_been_ill: false,
        }
    }

    pub fn is_ill(&self) -> bool {
        self.steps_left > 0
    }

    /// Even if it has been healed since the step began.
    pub fn is_ill_in_this_step(&self) -> bool {
        self.is_ill_in_this_step
    }

    pub fn has_been_ill(&self) -> bool {
        self.has_been_ill
    }

    /// Returns whether there were any.
    pub fn forget_illnesses(&mut self) -> bool {
        mem::take(&mut self.has_been_ill)
    }

    /// Returns the name of an illness that begins.
    pub fn step(&mut self, dice: &mut StdRng, may_fall_ill: bool) -> Option<&'static str> {
        let (roll, steps) = (dice.random_range(0..24), dice.random_range(1..8));
        let mut choice = StdRng::seed_from_u64(dice.random());
        match self.steps_left {
            0 | 1 => self.heal(),
            _ => self.steps_left -= 1,
        }
        let illness = match roll {
            _ if self.is_ill() || !may_fall_ill => None,
            0 => {
                let fault = Fault::always(Operations::Reads, Failure::IO);
                self.reads.fail(&self.epochs, fault);
                Some("spells of read errors")
            }
            1 => {
                self.take_files_away(&mut choice);
                Some("spells of vanished files")
            }
            _ => None,
        };
        if illness.is_some() {
            (self.steps_left, self.has_been_ill) = (steps, true);
        }
        self.is_ill_in_this_step = self.is_ill();
        illness
    }

    /// Takes about half of the blocks that have files of their own.
    fn take_files_away(&mut self, choice: &mut StdRng) {
        // EPOCH/KIND/ID. The host makes and removes them meanwhile.
        for file in WalkDir::new(&self.epochs)
            .min_depth(3)
            .into_iter()
            .flatten()
        {
            let place = self.hiding_place.join(self.away.len().to_string());
            let folder = file.path().parent().unwrap();
            let is_block = folder.ends_with("heads") || folder.ends_with("blocks");
            if is_block && choice.random() && fs::rename(file.path(), &place).is_ok() {
                self.away.push((file.into_path(), place));
            }
        }
    }

    pub fn heal(&mut self) {
        self.steps_left = 0;
        self.reads.heal();
        for (home, place) in self.away.drain(..) {
            // Its epoch may have ended, and the host may be removing the folder just now.
            wait_until("a file to be back", || {
                let folder = fs::create_dir_all(home.parent().unwrap());
                home.exists() || folder.and_then(|()| fs::rename(&place, &home)).is_ok()
            });
        }
    }
}
