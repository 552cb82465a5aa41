//! One batch of a sweep. Each block is replaced in place, and only if it is still what was read.
//!
//! So of two hosts that update one block, either wins and the other's result is dropped, and a
//! result that arrives after a delete or a later rotation is refused.

use std::{collections::VecDeque, sync::atomic::Ordering::Relaxed};

use bytes::Bytes;
use keyroll_proto::{
    block::Block,
    ids::{BlockName, KeyRef},
    limits::MAX_BLOCK_LEN,
    problem::{Code, Problem},
};
use keyroll_runtime::crash;
use tokio::task::JoinSet;

use super::{
    BucketError, S3Store,
    bucket::{Condition, ETag, Object, each},
    layout::{self, Marker, Placeholder},
    lookup::Lookup,
    probe,
    read::claimed_header,
    self_test,
};
use crate::{
    state::State,
    store::{Admit, Result, SetAside, Update},
    sync::lock,
};

/// Blocks of one batch that are being read or written at one time.
const BLOCKS_AT_ONCE: usize = 64;
const MAX_READS: u32 = 8;

/// One block on its way through the batch.
#[derive(Clone, Copy)]
struct Job {
    name: BlockName,
    reads: u32,
    /// An update of it has failed once, which the way from the bucket may have caused.
    is_suspect: bool,
}

/// A request that has ended.
enum Event {
    Read(Job, Lookup),
    /// Whether the write landed. If not, the key has changed since it was read.
    Written(Job, bool),
}

/// What follows a read.
enum Next {
    Done,
    Read(Job),
    Write(Bytes, ETag),
}

impl S3Store {
    /// Sweeps all that it can, and then fails if a block would not read. That one stays due.
    pub(super) fn sweep_blocks(
        &self,
        names: &[BlockName],
        update: Update,
        admit: Admit,
    ) -> Result<()> {
        // An approved token stays right for its blocks, so this state need not be fresh.
        let last = self.cache.last();
        admit(&last.state, last.watermarks)?;
        let (state, Some(rotation)) = (&last.state, &last.state.rotation) else {
            return Ok(());
        };
        self.require_self_test(state)?;
        if self.bucket.keeps_versions.load(Relaxed) {
            self.run(probe::require_no_versions(&self.bucket))?;
        }

        let job = |&name| Job {
            name,
            reads: 0,
            is_suspect: false,
        };
        let mut waiting: VecDeque<_> = names.iter().map(job).collect();
        let mut running = JoinSet::new();
        let (mut done, mut unreadable) = (names.to_vec(), None);
        loop {
            while running.len() < BLOCKS_AT_ONCE
                && let Some(job) = waiting.pop_front()
            {
                self.start_read(job, &mut running)?;
            }
            let Some(event) = self.run(async { Ok(running.join_next().await) })? else {
                self.coordinator.swept(state.key, &done);
                return unreadable.map_or(Ok(()), Err);
            };
            match event.map_err(|_| self.bucket.error(BucketError::Stopping))?? {
                Event::Read(job, Lookup::Found(object)) => {
                    match self.step(job, object, state, rotation.from, update)? {
                        Next::Write(bytes, tag) => self.start_write(job, bytes, tag, &mut running),
                        Next::Read(job) => waiting.push_front(job),
                        Next::Done => {}
                    }
                }
                Event::Written(job, false) => waiting.push_front(job),
                Event::Written(_, true) => crash::point("host.bucket.swept"),
                Event::Read(job, Lookup::Unreadable(object)) => {
                    if self.run(self.bucket.set_aside_marker(&object))?.is_none() {
                        done.retain(|&name| name != job.name);
                        unreadable = Some(object.into());
                    }
                }
                // It was deleted, or it is lost. Only the owner can tell, and its check keeps the
                // old key for a block that it misses.
                Event::Read(_, Lookup::Absent) => {}
            }
        }
    }

    /// Marks those of `names` that still do not read, so that the next pass goes past them.
    pub(super) async fn set_blocks_aside(
        &self,
        names: &[BlockName],
        which: SetAside,
        admit: Admit<'_>,
    ) -> Result<()> {
        let record = self.cache.fresh().await?;
        admit(&record.state, record.watermarks)?;
        // A sweep never waits for an absent object.
        let (Some(rotation), SetAside::AbsentOrUnreadable) = (&record.state.rotation, which) else {
            return Ok(());
        };
        let set_aside = async |&name: &BlockName| {
            let Lookup::Unreadable(object) = self.bucket.look_up(name, MAX_BLOCK_LEN).await? else {
                return Ok(());
            };
            let fingerprint = object.listed.fingerprint;
            let earlier = self.bucket.marker(name).await?;
            let earlier = earlier.filter(|it| it.set_aside.is_none_or(|of| of == fingerprint));
            let marker = Marker {
                set_aside: Some(fingerprint),
                ..earlier.unwrap_or(Marker::new(rotation.from.epoch, 0))
            };
            self.mark(name, marker, true).await?;
            tracing::warn!("{name} is set aside unread, on an admin's order");
            self.coordinator.swept(record.state.key, &[name]);
            Ok(())
        };
        let due = names
            .iter()
            .filter(|&&name| self.coordinator.listed_len(name).is_some());
        each(due, set_aside).await.map(drop)
    }

    fn require_self_test(&self, state: &State) -> Result<()> {
        let mut tested_for = lock(&self.self_tested_for);
        if *tested_for != Some(state.key) && !self_test::passes(&state.spec) {
            let detail = format!(
                "this host's update of a test block does not decrypt, on the vector path {}, so it \
                 sweeps nothing: check its machine and its binary, or stop it",
                keyroll_crypto::vector_path()
            );
            return Err(Problem::new(Code::Internal, detail).into());
        }
        *tested_for = Some(state.key);
        Ok(())
    }

    fn start_read(&self, mut job: Job, running: &mut JoinSet<Result<Event>>) -> Result<()> {
        job.reads += 1;
        if job.reads > MAX_READS {
            return Err(self.bucket.error(BucketError::Contended("a block")));
        }
        let bucket = self.bucket.clone();
        let len = self.coordinator.listed_len(job.name);
        let len = len.map_or(MAX_BLOCK_LEN, |len| MAX_BLOCK_LEN.min(len as usize));
        let read = async move {
            let lookup = bucket.look_up(job.name, MAX_BLOCK_LEN);
            Ok(Event::Read(
                job,
                bucket.sweep_window.run(len, lookup).await?,
            ))
        };
        running.spawn_on(read, &self.runtime);
        Ok(())
    }

    fn start_write(&self, job: Job, bytes: Bytes, tag: ETag, running: &mut JoinSet<Result<Event>>) {
        let (bucket, key) = (self.bucket.clone(), layout::key(job.name));
        let write = async move {
            let (len, put) = (
                bytes.len(),
                bucket.put(&key, bytes, Condition::IfStill(&tag)),
            );
            let written = bucket.sweep_window.run(len, put).await?;
            Ok(Event::Written(job, written.is_some()))
        };
        running.spawn_on(write, &self.runtime);
    }

    fn step(
        &self,
        mut job: Job,
        object: Object,
        state: &State,
        from: KeyRef,
        update: Update,
    ) -> Result<Next> {
        let name = job.name;
        if let Some(placeholder) = Placeholder::decode(&object.bytes) {
            if placeholder.epoch >= state.key.epoch {
                return Ok(Next::Done);
            }
            // Its put may have been admitted before the rotation began. Once renewed, it cannot be.
            if !self.run(self.renew(name, &placeholder, &object.tag))? {
                return Ok(Next::Read(job));
            }
            self.run(self.bucket.delete(vec![layout::key(name)]))?;
            return Ok(Next::Done);
        }
        let claimed = claimed_header(&object.bytes);
        if claimed.is_some_and(|header| (header.name, header.key) == (name, state.key)) {
            return Ok(Next::Done);
        }
        let epoch = state.key.epoch;
        if object.is_version && self.warned_of_versions.swap(epoch, Relaxed) != epoch {
            tracing::warn!(
                "some blocks were written while the bucket kept versions, so their old ciphertext \
                 stays: delete the bucket's old versions after this rotation"
            );
        }
        let mut bytes = Vec::from(object.bytes);
        let reason = match object.len == bytes.len() as u64 {
            true => match update(name, &mut bytes) {
                Ok(_) => return Ok(Next::Write(bytes.into(), object.tag)),
                Err(error) => error.to_string(),
            },
            false => "it is longer than any block".to_owned(),
        };
        if !std::mem::replace(&mut job.is_suspect, true) {
            return Ok(Next::Read(job));
        }

        // To a host that has slept through a rotation, a sound block looks foreign.
        if self.run(self.cache.fresh())?.state.key != state.key {
            return Ok(Next::Done);
        }
        tracing::warn!("{name} goes to quarantine: {reason}");
        let is_due = claimed.is_some_and(|header| header.key == from);
        let is_intact = Block::decode(&bytes, state.spec.scheme()).is_ok();
        let marker = match claimed.filter(|it| is_due || is_intact && it.key.epoch < from.epoch) {
            Some(header) => Marker::new(header.key.epoch, header.age),
            None => Marker::new(from.epoch, 0),
        };
        self.run(self.mark(name, marker, is_due))?;
        Ok(Next::Done)
    }
}
