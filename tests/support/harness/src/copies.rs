//! Snapshots of a running owner, and copies of an owner that run beside it.

use std::{fs, thread};

use rustix::process::Signal;

use super::{Answer, Api, Port, Process, Side, Store, files, wait_until};

/// A second owner on a store's host. It is killed when this is dropped.
pub struct OwnerCopy {
    pub api: Api,
    pub process: Process,
    _port: Port,
}

impl Store {
    /// Copies the running owner's directory at one instant, as a snapshot of its volume would.
    pub fn snapshot_owner(&mut self, to: &str) {
        let (from, to) = (self.path(&self.owner.dir), self.path(to));
        let owner = self.process(Side::Owner);
        owner.signal(Signal::STOP);
        let threads = format!("/proc/{}/task", owner.proc_line("status", "Pid:")[0]);
        wait_until("the owner to freeze", || {
            fs::read_dir(&threads).unwrap().flatten().all(|thread| {
                let status = fs::read_to_string(thread.path().join("status"));
                status.is_ok_and(|status| status.contains("State:\tT"))
            })
        });
        files::copy_dir(&from, &to);
        owner.signal(Signal::CONT);
    }

    #[track_caller]
    pub fn start_owner_copy(&self, dir: &str) -> OwnerCopy {
        let port = Port::reserve();
        let words = format!("owner serve --dir {dir} --listen {}", port.address());
        let process = self.command(&words).serve();
        OwnerCopy {
            process: process.unwrap_or_else(|output| panic!("{output}")),
            api: Api::local(&self.path(dir)),
            _port: port,
        }
    }

    /// Kills both owners, and serves the copy's directory in place of the original's.
    pub fn promote(&mut self, copy: OwnerCopy, dir: &str) {
        drop(copy);
        self.kill(Side::Owner);
        files::copy_dir(&self.path(dir), &self.path(&self.owner.dir));
        self.start(Side::Owner);
    }
}

/// Makes two requests at the same moment.
pub fn at_once(
    first: impl FnOnce() -> Answer + Send,
    second: impl FnOnce() -> Answer,
) -> [Answer; 2] {
    thread::scope(|scope| {
        let (first, second) = (scope.spawn(first), second());
        [first.join().unwrap(), second]
    })
}
