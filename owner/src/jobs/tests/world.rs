//! An owner's layers on a host in memory, and the things that a test does with them.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use keyroll_crypto::SchemeKind;
use keyroll_proto::{ids::BlockName, owner_api::RotationRequest};
use tempfile::TempDir;

use super::memory_host::MemoryHost;
use crate::{
    catalog::Catalog,
    directory::CATALOG_FILE,
    jobs::{Jobs, Tuning, error::Result, init::NewStore, janitor, rotation},
    keys::{Keyring, SharedKeyring},
    objects::{ObjectError, Put, unconditional},
    records::{Attributes, Digests},
};

pub const BLOCK: usize = 1 << 10;
/// An object of this length has three data blocks.
pub const LARGE: usize = 2 * BLOCK + 100;

pub struct World {
    pub host: Arc<MemoryHost>,
    pub jobs: Arc<Jobs>,
    dir: TempDir,
}

pub fn content(seed: &str, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new()
        .update(seed.as_bytes())
        .finalize_xof()
        .fill(&mut bytes);
    bytes
}

impl World {
    pub fn new(seed: u64) -> Self {
        println!("seed {seed}");
        let scheme = [SchemeKind::OneWay2, SchemeKind::Compact][seed as usize % 2];
        let (store, dir) = (
            NewStore::generate(scheme, &[]).unwrap(),
            TempDir::new().unwrap(),
        );
        Catalog::create(dir.path(), store.genesis().spec.id).unwrap();
        Self::open(dir, MemoryHost::new(store.genesis(), seed), store.keyring)
    }

    fn open(dir: TempDir, host: Arc<MemoryHost>, keyring: Keyring) -> Self {
        let catalog = Catalog::open(dir.path(), keyring.keys.spec().id)
            .unwrap()
            .without_thread();
        let tuning = Tuning {
            block_size: BLOCK,
            ..Tuning::default()
        };
        let jobs = Jobs::open(
            SharedKeyring::new(None, keyring),
            catalog,
            host.clone(),
            tuning,
        )
        .unwrap();
        Self { host, jobs, dir }
    }

    /// Another owner on the same host, from this one's files as they are. It is what a restart
    /// after a crash would find, and what a backup would hold.
    pub fn copy(&self) -> Self {
        let dir = TempDir::new().unwrap();
        std::fs::copy(
            self.dir.path().join(CATALOG_FILE),
            dir.path().join(CATALOG_FILE),
        )
        .unwrap();
        Self::open(
            dir,
            self.host.clone(),
            Keyring::clone(&self.jobs.keyring.get()),
        )
    }

    pub async fn put(&self, name: &str, bytes: &[u8]) -> Result<(), ObjectError> {
        let source = stream::iter([Ok::<_, ObjectError>(Bytes::copy_from_slice(bytes))]);
        let put = Put {
            name: name.into(),
            staged: self.jobs.objects.stage(source).await?,
            attributes: Attributes::default(),
            digests: Digests::default(),
            condition: unconditional(),
        };
        self.jobs.objects.publish(put).await.map(drop)
    }

    pub async fn get(&self, name: &str) -> Result<Vec<u8>, ObjectError> {
        let reader = self.jobs.objects.open(name)?;
        let size = reader.object().size;
        let chunks: Vec<_> = reader.stream(0..size).await?.try_collect().await?;
        Ok(chunks.concat())
    }

    pub async fn delete(&self, name: &str) -> Result<(), ObjectError> {
        self.jobs
            .objects
            .delete(name, unconditional())
            .await
            .map(drop)
    }

    /// Asks for a rotation, and leaves it to the caller to run it.
    pub async fn request_rotation(&self, request: RotationRequest) -> Result<()> {
        rotation::request(&self.jobs.rotator, request, "test".into()).await?;
        Ok(())
    }

    pub async fn rotate(&self) -> Result<()> {
        self.rotate_with(RotationRequest::default()).await
    }

    pub async fn rotate_with(&self, request: RotationRequest) -> Result<()> {
        self.request_rotation(request).await?;
        rotation::run_due(&self.jobs.rotator).await
    }

    pub async fn tidy(&self) -> Result<()> {
        janitor::tidy(&self.jobs.keyring, &self.jobs.blocks, &self.jobs.objects).await
    }

    pub fn names_on_host(&self) -> BTreeSet<BlockName> {
        self.host.disk().blocks.keys().copied().collect()
    }

    /// Cleans up, and checks that the host then has the blocks of the objects and no others.
    pub async fn assert_level(&self) {
        self.tidy().await.unwrap();
        let read = self
            .jobs
            .catalog
            .read(|view| Ok((view.blocks(None, usize::MAX)?, view.totals()?)));
        let (records, totals) = read.unwrap();
        assert_eq!(records.len() as u64, totals.blocks);
        let names: BTreeSet<_> = records.iter().map(|record| record.block.name).collect();
        assert_eq!(self.names_on_host(), names);
    }
}
