//! Checks the catalog's blocks, by the host's records or by opening them, and marks the faulty.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use keyroll_crypto::SchemeKind;
use keyroll_proto::{
    host_api::BlockState,
    ids::{BlockName, KeyRef},
    problem::Code,
};

use crate::{
    blocks::{Blocks, ReadMode, Retry, cipher, error::Result},
    catalog::BlockRecord,
    failure::joined,
    keys::Keyring,
    records::{BlockRef, Damage, Fault},
};

pub(super) const BLOCKS_IN_FLIGHT: usize = 8;
/// Blocks opened between two reports of progress.
pub const OPENING_PAGE_LEN: usize = 128;

/// What the host's own record shows to be wrong with a block, and the epoch in which it is stuck.
pub type HostFault = (Fault, Option<u64>);

/// What a check of a block showed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Finding {
    /// It is in order, under the key of this epoch.
    Sound { epoch: u64 },
    /// It has a fault that was not known.
    Faulty,
    /// It was known to be damaged, or nothing needs it any more.
    Skipped,
}

pub fn count_opened(findings: &[Finding]) -> u64 {
    let is_sound = |finding: &&Finding| matches!(finding, Finding::Sound { .. });
    findings.iter().filter(is_sound).count() as u64
}

impl Blocks {
    /// The damage mark on a block, if it has one.
    pub fn damage(&self, record: &BlockRecord) -> Result<Option<Damage>> {
        Ok(self.catalog.read(|view| view.damage(record))?)
    }

    /// Reads a block only to learn which key it opens under, or what is wrong with it.
    pub async fn check(
        &self,
        record: &BlockRecord,
        mode: ReadMode,
    ) -> Result<Result<KeyRef, Fault>> {
        let _room = self.memory.acquire().await;
        Ok(self
            .read(record, mode)
            .await?
            .sound()
            .map(|opened| opened.key))
    }

    /// Opens blocks side by side.
    pub async fn check_contents(
        self: &Arc<Self>,
        records: Vec<BlockRecord>,
        mode: ReadMode,
    ) -> Result<Vec<Finding>> {
        let tasks = stream::iter(records).map(|record| {
            let task = tokio::spawn(self.clone().check_content(record, mode));
            async { joined(task).await? }
        });
        tasks.buffered(BLOCKS_IN_FLIGHT).try_collect().await
    }

    async fn check_content(
        self: Arc<Self>,
        record: BlockRecord,
        mode: ReadMode,
    ) -> Result<Finding> {
        if self.damage(&record)?.is_some() {
            return Ok(Finding::Skipped);
        }
        Ok(match self.check(&record, mode).await? {
            Ok(key) => Finding::Sound { epoch: key.epoch },
            Err(_) if self.is_needed(&record)? => Finding::Faulty,
            Err(_) => Finding::Skipped,
        })
    }

    fn is_needed(&self, record: &BlockRecord) -> Result<bool> {
        let listed = self.catalog.read(|view| view.block(record.block.name))?;
        Ok(listed.is_some() && self.dead(record.holder.as_content())?.is_none())
    }

    /// The host's record of each block, or `None` if it cannot read one of those records.
    pub async fn locate(
        &self,
        names: &[BlockName],
        retry: Retry,
    ) -> Result<Option<Vec<Option<BlockState>>>> {
        let locate = || self.link.host().locate(names);
        match self.link.retrying(retry, locate).await {
            Err(error) if error.code() == Code::Unreadable => Ok(None),
            states => Ok(Some(states?)),
        }
    }

    /// Asks the host about blocks that the catalog need not know, and marks nothing.
    pub async fn host_faults(&self, blocks: &[BlockRef]) -> Result<Vec<Option<HostFault>>> {
        let names: Vec<_> = blocks.iter().map(|block| block.name).collect();
        let Some(states) = self.locate(&names, Retry::UntilTimeout).await? else {
            return Ok(vec![Some((Fault::Unreadable, None)); blocks.len()]);
        };
        let expected = Expected::under(&self.keyring.get());
        let pairs = blocks.iter().zip(states);
        Ok(pairs
            .map(|(block, state)| expected.fault_in(block, state))
            .collect())
    }

    /// Asks the host for its record of each block. Where it cannot say, the blocks are opened instead.
    pub async fn check_records(
        self: &Arc<Self>,
        records: &[BlockRecord],
        mode: ReadMode,
    ) -> Result<Vec<Finding>> {
        let expected = Expected::under(&self.keyring.get());
        let names: Vec<_> = records.iter().map(|record| record.block.name).collect();
        let Some(states) = self.locate(&names, mode.retry).await? else {
            return self.check_contents(records.to_vec(), mode).await;
        };
        let (mut findings, mut marks) = (Vec::new(), Vec::new());
        for (record, state) in records.iter().zip(states) {
            let Some((fault, left_in)) = expected.fault_in(&record.block, state) else {
                findings.extend(state.map(|state| Finding::Sound { epoch: state.epoch }));
                continue;
            };
            let known = self.damage(record)?;
            // A known block keeps the verdict of its last read, which saw more than a record.
            let is_news = known
                .is_none_or(|known| left_in.is_some_and(|epoch| !known.epochs().contains(&epoch)));
            let is_news = is_news && self.is_needed(record)?;
            if is_news {
                tracing::warn!(block = %record.block.name, "{fault}");
                marks.push((record.block.name, fault, left_in));
            }
            findings.push(match is_news && known.is_none() {
                true => Finding::Faulty,
                false => Finding::Skipped,
            });
        }
        if !marks.is_empty() {
            let marked = self.catalog.write(move |change| {
                marks.into_iter().try_for_each(|(name, fault, left_in)| {
                    change.mark_damaged(name, fault, expected.epoch, left_in)
                })
            });
            marked.await?;
        }
        Ok(findings)
    }
}

/// What the host's record of a sound block shows: at least this epoch, and a length of this scheme.
struct Expected {
    epoch: u64,
    scheme: SchemeKind,
}

impl Expected {
    fn under(keyring: &Keyring) -> Self {
        let (epoch, scheme) = (keyring.epoch(), keyring.keys.spec().scheme().latest());
        Self { epoch, scheme }
    }

    fn fault_in(&self, block: &BlockRef, state: Option<BlockState>) -> Option<HostFault> {
        // Until its first rotation ends, a store of parameter set 1 has blocks of both sets.
        let earlier = match self.scheme {
            SchemeKind::OneWay2 => SchemeKind::OneWay,
            scheme => scheme,
        };
        let lengths = [self.scheme, earlier].map(|scheme| cipher::stored_len(scheme, block.len));
        match state {
            None => Some((Fault::Missing, None)),
            Some(state) if state.quarantined => Some((Fault::Quarantined, Some(state.epoch))),
            Some(state) if state.epoch < self.epoch => Some((Fault::Outdated, Some(state.epoch))),
            Some(state) if !lengths.contains(&(state.stored_len as usize)) => {
                Some((Fault::Corrupt, None))
            }
            Some(_) => None,
        }
    }
}
