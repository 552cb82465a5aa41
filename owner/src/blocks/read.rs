//! Fetches a block, makes every check that needs no key, and only then opens it.

use std::collections::BTreeSet;

use bytes::Bytes;
use keyroll_proto::{
    block::Block,
    ids::{BlockName, KeyRef},
    limits::MAX_BLOCK_LEN,
    problem::Code,
};
use keyroll_runtime::crash;

use super::{
    Blocks,
    budget::{Allowance, Attempt, Budget},
    cipher,
    error::Result,
};
use crate::{
    catalog::{BlockRecord, Catalog, Holder},
    host::{Fetched, Retry},
    keys::KeySet,
    records::{BlockRef, Damage, Fault},
};

#[derive(Clone)]
pub struct Opened {
    pub block: BlockRef,
    /// The key that it was under.
    pub key: KeyRef,
    pub plaintext: Vec<u8>,
}

/// What became of a block that the host could be asked for. The last two are doubt, not proof.
pub enum Reading<T = Opened> {
    Sound(T),
    /// Its bytes were read, and they are wrong.
    Damaged(Fault),
    Absent,
    Unreadable,
}

impl<T> Reading<T> {
    pub fn sound(self) -> Result<T, Fault> {
        match self {
            Self::Sound(value) => Ok(value),
            Self::Damaged(fault) => Err(fault),
            Self::Absent => Err(Fault::Missing),
            Self::Unreadable => Err(Fault::Unreadable),
        }
    }
}

impl<T> From<Fault> for Reading<T> {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Missing => Self::Absent,
            Fault::Unreadable => Self::Unreadable,
            fault => Self::Damaged(fault),
        }
    }
}

#[derive(Clone, Copy)]
pub struct ReadMode {
    pub allowance: Allowance,
    /// An admin has asked for another look at blocks that did not open.
    pub retry_unopenable: bool,
    pub retry: Retry,
}

impl ReadMode {
    pub const fn new(allowance: Allowance, retry: Retry) -> Self {
        Self {
            allowance,
            retry_unopenable: false,
            retry,
        }
    }
}

/// Whether a block may be under `key`: one in use, or one that is retained for this very block.
fn is_in_order(keys: &KeySet, key: KeyRef, damage: Option<&Damage>) -> bool {
    key.epoch >= keys.current().name.epoch
        || damage.is_some_and(|damage| damage.epochs().contains(&key.epoch))
}

/// Whether `found` adds to what a mark says. A quarantined block is expected to fail its checksum.
fn is_news(found: Fault, known: Option<Damage>) -> bool {
    known.is_none_or(|known| {
        let telling = matches!(found, Fault::Unopenable | Fault::Unreadable);
        known.fault == Fault::Stranded || (telling && known.fault != found)
    })
}

/// The failure budget, as far as the catalog has it spent.
pub(super) fn load_budget(catalog: &Catalog) -> Result<Budget> {
    Ok(catalog.read(|view| {
        let counters = view.counters()?;
        let budget = Budget::new(
            view.failures()?,
            view.failed_ciphertexts()?,
            counters.lifetime_failures,
        );
        budget.set_ceiling(counters.allowed_failures);
        Ok(budget)
    })?)
}

impl Blocks {
    /// The holders whose blocks have failed and then opened, heads first.
    pub fn reopened_holders(&self) -> Vec<Holder> {
        let mut seen = BTreeSet::new();
        let reopened = self.reopened.lock();
        let holders = reopened.values().map(|(holder, _)| *holder);
        holders.filter(|holder| seen.insert(*holder)).collect()
    }

    pub fn forget_reopened(&self, holder: Holder) {
        self.reopened.lock().retain(|_, (own, _)| *own != holder);
    }

    /// Reads a block of the catalog. Whatever is wrong with it is on record when this returns.
    pub async fn read(&self, record: &BlockRecord, mode: ReadMode) -> Result<Reading> {
        let expected = &record.block;
        if let Some((_, opened)) = self.reopened.lock().get(&expected.name) {
            return Ok(Reading::Sound(opened.clone()));
        }
        loop {
            let damage = self.catalog.read(|view| view.damage(record))?;
            if let Some(Damage {
                fault: fault @ (Fault::Unopenable | Fault::Unclaimed),
                ..
            }) = damage
                && !mode.retry_unopenable
            {
                return Ok(Reading::Damaged(fault));
            }
            let before = self.keyring.get();
            let (epoch, scheme) = (before.epoch(), before.keys.spec().scheme());
            drop(before);
            let longest = cipher::stored_len(scheme.latest(), expected.len).min(MAX_BLOCK_LEN);
            let fetched = self.fetch(expected.name, longest, mode.retry).await?;
            let keys = &self.keyring.get().keys;
            let checked = fetched.as_ref().map_err(|fault| *fault);
            let reading = match checked.and_then(|bytes| check_against(keys, expected, bytes)) {
                Ok(block) if is_in_order(keys, block.header.key, damage.as_ref()) => {
                    self.open_counted(keys, &block, Some(expected), mode.allowance)
                        .await?
                }
                // A rotation may have ended while the bytes were on their way.
                Ok(_) if keys.current().name.epoch != epoch => continue,
                Ok(_) => Err(Fault::Outdated),
                Err(fault) => Err(fault),
            };
            let fault = match reading {
                Ok(opened) => {
                    if damage.is_some_and(|damage| damage.fault == Fault::Unopenable) {
                        let kept = (record.holder, opened.clone());
                        self.reopened.lock().insert(expected.name, kept);
                    }
                    return Ok(Reading::Sound(opened));
                }
                Err(fault) => fault,
            };
            let name = expected.name;
            // One that was deleted meanwhile is no loss.
            if is_news(fault, damage) && self.catalog.read(|view| view.block(name))?.is_some() {
                tracing::warn!(block = %name, "{fault}");
                self.catalog
                    .write(move |change| change.mark_damaged(name, fault, epoch, None))
                    .await?;
            }
            return Ok(fault.into());
        }
    }

    /// Reads a block of which only the name is known. Its inner layer alone vouches for it.
    pub async fn read_unlisted(&self, name: BlockName, allowance: Allowance) -> Result<Reading> {
        let fetched = self.fetch(name, MAX_BLOCK_LEN, Retry::UntilTimeout).await?;
        let keys = &self.keyring.get().keys;
        let checked = fetched.as_ref().map_err(|fault| *fault);
        let reading =
            match checked.and_then(|bytes| cipher::check(bytes, keys.spec().scheme(), name)) {
                Ok(block) => self.open_counted(keys, &block, None, allowance).await?,
                Err(fault) => Err(fault),
            };
        Ok(reading.map_or_else(Reading::from, Reading::Sound))
    }

    /// Whether `bytes` are `expected` under the newest key.
    pub async fn is_sound_update(&self, expected: &BlockRef, bytes: &[u8]) -> Result<bool> {
        let keys = &self.keyring.get().keys;
        match check_against(keys, expected, bytes) {
            Ok(block) if block.header.key == keys.newest().name => {
                let opened = self.open_counted(keys, &block, Some(expected), Allowance::Rotation);
                Ok(opened.await?.is_ok())
            }
            _ => Ok(false),
        }
    }

    async fn fetch(
        &self,
        name: BlockName,
        max_len: usize,
        retry: Retry,
    ) -> Result<Result<Bytes, Fault>> {
        let fetch = || self.link.host().fetch(name, max_len);
        Ok(match self.link.retrying(retry, fetch).await {
            Err(error) if error.code() == Code::Unreadable => Err(Fault::Unreadable),
            fetched => bytes_of(fetched?),
        })
    }

    async fn open_counted(
        &self,
        keys: &KeySet,
        block: &Block<'_>,
        expected: Option<&BlockRef>,
        allowance: Allowance,
    ) -> Result<Result<Opened, Fault>> {
        let name = block.header.key;
        let (key, root) = match cipher::keys_for(keys, block) {
            Ok(found) => found,
            Err(fault) => return Ok(Err(fault)),
        };
        let allowance = match allowance {
            Allowance::Recheck if name.epoch < keys.current().name.epoch => Allowance::RetainedKey,
            allowance => allowance,
        };
        let open = || {
            // The digest stops a forger who has stolen the root.
            cipher::open(key, root, keys.spec().id, block)
                .filter(|(found, _)| expected.is_none_or(|expected| found == expected))
        };
        match self
            .budget
            .attempt(name, allowance, || cipher::fingerprint(block), open)?
        {
            Attempt::Opened((block, plaintext)) => Ok(Ok(Opened {
                block,
                key: name,
                plaintext,
            })),
            Attempt::FailedAgain => Ok(Err(Fault::Unopenable)),
            Attempt::Failed(ciphertext) => {
                tracing::warn!(
                    epoch = name.epoch,
                    failures = self.budget.failures(name),
                    "a block passed its checksum and did not open"
                );
                self.catalog
                    .write(move |change| change.count_failure(name.id, ciphertext))
                    .await?;
                crash::point("read.failure-counted");
                self.gc_wakeup.notify_one();
                Ok(Err(Fault::Unopenable))
            }
        }
    }
}

/// The bytes that a host has sent, or what is wrong with the block.
pub fn bytes_of(fetched: Fetched) -> Result<Bytes, Fault> {
    match fetched {
        Fetched::Bytes(bytes) => Ok(bytes),
        Fetched::Absent => Err(Fault::Missing),
        Fetched::Damaged => Err(Fault::Corrupt),
        Fetched::TooLong => Err(Fault::Swapped),
    }
}

fn check_against<'a>(
    keys: &KeySet,
    expected: &BlockRef,
    bytes: &'a [u8],
) -> Result<Block<'a>, Fault> {
    let block = cipher::check(bytes, keys.spec().scheme(), expected.name)?;
    let found = (
        block.header.payload_len as usize,
        block.header.written_epoch(),
    );
    match found == (expected.len as usize + cipher::TAG_LEN, expected.written) {
        true => Ok(block),
        false => Err(Fault::Swapped),
    }
}
