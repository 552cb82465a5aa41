//! A host in memory that keeps the protocol, over a link that delays, loses and postpones calls.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use keyroll_proto::{
    block::{self, Block},
    bundle::SealedBundle,
    host_api::*,
    ids::{BlockName, KeyRef, Pin, StoreSpec},
    problem::{Code, Problem},
    tls::{HostTrust, Identity},
    token::{EncodedToken, TokenDigest},
};
use parking_lot::{Mutex, MutexGuard};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::time::sleep;

use crate::host::{Fetched, Host, HostError, Result};

#[derive(Clone)]
struct Rotation {
    from: KeyRef,
    token: EncodedToken,
    phase: SweepPhase,
}

/// All that the host stores. A clone is a backup.
#[derive(Clone)]
pub struct Disk {
    spec: StoreSpec,
    key: KeyRef,
    sequence: u64,
    fence: u64,
    pub term: TermStatus,
    rotation: Option<Rotation>,
    pub bundle: SealedBundle,
    pub blocks: BTreeMap<BlockName, Vec<u8>>,
    quarantined: HashSet<BlockName>,
    /// Blocks that the next sweep passes over, though it reports that it is done.
    pub skipped_by_sweep: HashSet<BlockName>,
    /// It then takes only heads that replace larger ones.
    pub is_full: bool,
}

/// A put whose caller saw it fail, and which has yet to arrive.
struct LatePut {
    blocks: Vec<Bytes>,
    stamp: u64,
    guard: Guard,
}

struct Link {
    dice: StdRng,
    /// Of 200 messages, requests and replies alike, how many are lost.
    loss: u32,
    postpones_puts: bool,
    late: Vec<LatePut>,
    calls: usize,
}

type Hook = Box<dyn FnMut(&str, &mut Disk) + Send>;

pub struct MemoryHost {
    hook: Mutex<Hook>,
    disk: Mutex<Disk>,
    link: Mutex<Link>,
}

fn refused<T>(code: Code) -> Result<T> {
    Err(HostError::Refused(Problem::new(code, "refused")))
}

fn lost<T>() -> Result<T> {
    let (url, reason) = ("memory".into(), "the call was lost".into());
    Err(HostError::Unavailable { url, reason })
}

impl Disk {
    fn state(&self, name: BlockName) -> Option<BlockState> {
        let bytes = self.blocks.get(&name)?;
        let header = Block::decode(bytes, self.spec.scheme())
            .ok()
            .map(|block| block.header);
        Some(BlockState {
            name,
            epoch: header.map_or(0, |header| header.key.epoch),
            age: header.map_or(0, |header| header.age),
            stored_len: bytes.len() as u32,
            quarantined: self.quarantined.contains(&name),
        })
    }

    fn admit(&self, guard: Guard) -> Result<()> {
        match self.term {
            _ if guard.seen > self.sequence => refused(Code::Fenced),
            TermStatus::Unsupported => Ok(()),
            term if term.claimed() == guard.term => Ok(()),
            _ => refused(Code::OutdatedOwner),
        }
    }

    fn require_stored(&self, names: &[BlockName]) -> Result<()> {
        let has_all = names.iter().all(|name| self.blocks.contains_key(name));
        match has_all || self.term == TermStatus::Unsupported {
            true => Ok(()),
            false => refused(Code::HostWentBack),
        }
    }

    fn put(&mut self, blocks: &[Bytes], stamp: u64, guard: Guard) -> Result<()> {
        self.admit(guard)?;
        if stamp < self.fence {
            return refused(Code::Fenced);
        }
        for bytes in blocks {
            let header = Block::decode(bytes, self.spec.scheme()).unwrap().header;
            if header.key != self.key {
                return refused(Code::WrongKey);
            }
            self.blocks
                .entry(header.name)
                .or_insert_with(|| bytes.to_vec());
        }
        Ok(())
    }

    fn revision(&self) -> u64 {
        self.bundle.decode().unwrap().0.revision
    }

    fn install(&mut self, bundle: &SealedBundle) -> Result<()> {
        if *bundle != self.bundle && bundle.decode().unwrap().0.revision <= self.revision() {
            return refused(Code::Conflict);
        }
        self.bundle = bundle.clone();
        Ok(())
    }

    fn updated(&self, name: BlockName) -> Option<Vec<u8>> {
        let token = self
            .rotation
            .as_ref()?
            .token
            .decode(&self.spec.params())
            .unwrap();
        let mut bytes = self.blocks.get(&name)?.clone();
        block::update(&mut bytes, name, &token).ok().map(|_| bytes)
    }

    fn rotation_info(&self) -> Option<RotationInfo> {
        self.rotation.as_ref().map(|rotation| RotationInfo {
            from: rotation.from,
            to: self.key,
            token: rotation.token.digest(),
            phase: rotation.phase.clone(),
            blocks_done: 0,
            bytes_done: 0,
            blocks_total: 0,
            bytes_total: 0,
        })
    }

    fn sweep(&mut self) {
        let skipped = std::mem::take(&mut self.skipped_by_sweep);
        let is_due = |state: &BlockState| {
            state.epoch < self.key.epoch && !state.quarantined && !skipped.contains(&state.name)
        };
        let due: Vec<_> = self
            .blocks
            .keys()
            .filter_map(|name| self.state(*name))
            .filter(is_due)
            .collect();
        for BlockState { name, .. } in due {
            match self.updated(name) {
                Some(bytes) => drop(self.blocks.insert(name, bytes)),
                None => drop(self.quarantined.insert(name)),
            }
        }
    }
}

impl MemoryHost {
    pub fn new(genesis: &Genesis, seed: u64) -> Arc<Self> {
        let disk = Disk {
            spec: genesis.spec,
            key: genesis.key,
            sequence: 0,
            fence: 0,
            term: TermStatus::Unclaimed,
            rotation: None,
            bundle: genesis.bundle.clone(),
            blocks: BTreeMap::new(),
            quarantined: HashSet::new(),
            skipped_by_sweep: HashSet::new(),
            is_full: false,
        };
        let link = Link {
            dice: StdRng::seed_from_u64(seed),
            loss: 0,
            postpones_puts: false,
            late: Vec::new(),
            calls: 0,
        };
        Arc::new(Self {
            hook: Mutex::new(Box::new(|_, _| ())),
            disk: disk.into(),
            link: link.into(),
        })
    }

    pub fn disk(&self) -> MutexGuard<'_, Disk> {
        self.disk.lock()
    }

    /// How many calls have been made so far.
    pub fn calls(&self) -> usize {
        self.link.lock().calls
    }

    pub fn set_loss(&self, loss: u32) {
        self.link.lock().loss = loss;
    }

    /// Has each put fail, and arrive only at [`Self::deliver_late_puts`].
    pub fn postpone_puts(&self, postpones: bool) {
        self.link.lock().postpones_puts = postpones;
    }

    /// Returns how many of them the fence or the term has stopped.
    pub fn deliver_late_puts(&self) -> usize {
        let late = std::mem::take(&mut self.link.lock().late);
        let results = late
            .iter()
            .map(|put| self.disk().put(&put.blocks, put.stamp, put.guard));
        results
            .filter(|result| result.as_ref().is_err_and(|error| error.is_guard_refusal()))
            .count()
    }

    /// Calls `hook` with the host's disk before each change that arrives, by the name of its call.
    pub fn before_each_change(&self, hook: impl FnMut(&str, &mut Disk) + Send + 'static) {
        *self.hook.lock() = Box::new(hook);
    }

    async fn change(
        &self,
        name: &str,
        guard: Guard,
        work: impl FnOnce(&mut Disk) -> Result<()>,
    ) -> Result<()> {
        let guarded = |disk: &mut Disk| {
            (self.hook.lock())(name, disk);
            disk.admit(guard)?;
            work(disk)
        };
        self.call(guarded).await
    }

    /// Travels one way, and returns whether the message has arrived.
    async fn travel(&self) -> bool {
        let (millis, arrives) = {
            let link = &mut *self.link.lock();
            (
                link.dice.random_range(1..20),
                link.dice.random_range(0..200) >= link.loss,
            )
        };
        sleep(Duration::from_millis(millis)).await;
        arrives
    }

    async fn call<T>(&self, work: impl FnOnce(&mut Disk) -> Result<T>) -> Result<T> {
        self.link.lock().calls += 1;
        if !self.travel().await {
            return lost();
        }
        let result = work(&mut self.disk());
        if self.travel().await { result } else { lost() }
    }
}

#[async_trait]
impl Host for MemoryHost {
    fn url(&self) -> &str {
        "memory"
    }

    fn hosts_down(&self) -> Vec<String> {
        Vec::new()
    }

    fn hosts_seen(&self) -> Vec<Pin> {
        Vec::new()
    }

    fn use_identities(&self, _: &[(&Identity, &HostTrust)]) -> Result<()> {
        Ok(())
    }

    async fn info(&self) -> Result<StoreInfo> {
        let info = |disk: &mut Disk| {
            Ok(StoreInfo {
                spec: disk.spec,
                key: disk.key,
                sequence: disk.sequence,
                bundle_revision: disk.revision(),
                rotation: disk.rotation_info(),
                free_bytes: None,
                sweep_needs_bytes: 0,
                vector_path: String::new(),
                backup_running: false,
                features: Features {
                    term: disk.term,
                    ..Features::current(None)
                },
            })
        };
        self.call(info).await
    }

    async fn probe(&self) -> Result<StoreInfo> {
        self.info().await
    }

    async fn claim(&self, read: Guard, claim: &Claim) -> Result<()> {
        let apply = |disk: &mut Disk| {
            disk.require_stored(&claim.stored)?;
            if (disk.sequence, disk.revision()) != (read.seen, claim.bundle_revision) {
                return refused(Code::OutdatedOwner);
            }
            assert!(claim.sequence > disk.sequence);
            (disk.term, disk.sequence) = (TermStatus::Claimed(claim.term), claim.sequence);
            Ok(())
        };
        self.change("claim", read, apply).await
    }

    async fn bundle(&self) -> Result<SealedBundle> {
        self.call(|disk| Ok(disk.bundle.clone())).await
    }

    async fn set_bundle(&self, guard: Guard, bundle: SealedBundle) -> Result<()> {
        self.change("set_bundle", guard, |disk| disk.install(&bundle))
            .await
    }

    async fn set_owner(&self, _: Pin) -> Result<()> {
        self.call(|_| Ok(())).await
    }

    async fn put(
        &self,
        guard: Guard,
        blocks: &[Bytes],
        stamp: u64,
        shrinks: bool,
        on_doubt: &(dyn Fn() + Sync),
    ) -> Result<()> {
        if self.disk().is_full && !shrinks {
            return self.call(|_| refused(Code::DiskFull)).await;
        }
        let is_postponed = self.link.lock().postpones_puts;
        let result = match is_postponed {
            true => lost(),
            false => {
                self.change("put", guard, |disk| disk.put(blocks, stamp, guard))
                    .await
            }
        };
        if matches!(result, Err(HostError::Unavailable { .. })) {
            on_doubt();
            self.link.lock().late.push(LatePut {
                blocks: blocks.to_vec(),
                stamp,
                guard,
            });
        }
        result
    }

    async fn fetch(&self, name: BlockName, _: usize) -> Result<Fetched> {
        let found = |bytes: &Vec<u8>| Fetched::Bytes(bytes.clone().into());
        self.call(|disk| Ok(disk.blocks.get(&name).map_or(Fetched::Absent, found)))
            .await
    }

    async fn settle(&self, guard: Guard, settle: &Settle, stored: &[BlockName]) -> Result<()> {
        let apply = |disk: &mut Disk| {
            disk.require_stored(stored)?;
            disk.sequence = disk.sequence.max(settle.sequence);
            disk.fence = disk
                .fence
                .max(if settle.fence { settle.sequence } else { 0 });
            disk.blocks.retain(|name, _| !settle.delete.contains(name));
            Ok(())
        };
        self.change("settle", guard, apply).await
    }

    async fn list(&self, after: Option<BlockName>, limit: usize) -> Result<Vec<BlockState>> {
        let list = |disk: &mut Disk| {
            let names = disk
                .blocks
                .keys()
                .filter(|name| Some(**name) > after)
                .take(limit);
            Ok(names.filter_map(|name| disk.state(*name)).collect())
        };
        self.call(list).await
    }

    async fn locate(&self, names: &[BlockName]) -> Result<Vec<Option<BlockState>>> {
        self.call(|disk| Ok(names.iter().map(|name| disk.state(*name)).collect()))
            .await
    }

    async fn digests(&self, ranges: &[NameRange]) -> Result<Vec<[u8; 32]>> {
        let digest = |disk: &Disk, range: &NameRange| {
            let mut digest = RangeDigest::default();
            let states = disk
                .blocks
                .range(range.first..=range.last)
                .filter_map(|(name, _)| disk.state(*name));
            let swept = states.filter(|state| state.epoch == disk.key.epoch && state.age > 0);
            swept.for_each(|state| digest.add(state.name));
            digest.finish()
        };
        self.call(|disk| Ok(ranges.iter().map(|range| digest(disk, range)).collect()))
            .await
    }

    async fn begin(&self, guard: Guard, begin: &Begin) -> Result<()> {
        let start = |disk: &mut Disk| {
            let header = *begin.token.decode(&disk.spec.params()).unwrap().header();
            disk.install(&begin.bundle)?;
            let (token, phase) = (begin.token.clone(), SweepPhase::AwaitingTrial);
            (disk.key, disk.rotation) = (
                header.to,
                Some(Rotation {
                    from: header.from,
                    token,
                    phase,
                }),
            );
            Ok(())
        };
        self.change("begin", guard, start).await
    }

    async fn trial(&self, _: TokenDigest, name: BlockName) -> Result<Vec<Bytes>> {
        self.call(|disk| Ok(vec![disk.updated(name).unwrap_or_default().into()]))
            .await
    }

    async fn sweep(&self, guard: Guard, _: TokenDigest) -> Result<()> {
        let sweep = |disk: &mut Disk| {
            disk.sweep();
            let swept = disk
                .rotation
                .as_mut()
                .map(|rotation| rotation.phase = SweepPhase::Swept);
            swept.map_or(refused(Code::Conflict), Ok)
        };
        self.change("sweep", guard, sweep).await
    }

    async fn set_aside(&self, guard: Guard, _: TokenDigest) -> Result<()> {
        self.change("set_aside", guard, |_| Ok(())).await
    }

    async fn follow(&self, _: Duration) -> Result<Option<RotationInfo>> {
        self.call(|disk| Ok(disk.rotation_info())).await
    }

    async fn finish(&self, guard: Guard, finish: &Finish) -> Result<()> {
        self.change("finish", guard, |disk| {
            disk.install(&finish.bundle).map(|()| disk.rotation = None)
        })
        .await
    }
}
