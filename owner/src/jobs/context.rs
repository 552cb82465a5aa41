//! Builds the layers, and hands each job those that it works on. No job gets them all.

use std::{sync::Arc, time::Duration};

use keyroll_proto::{
    ids::Pin,
    limits::MAX_PLAINTEXT_LEN,
    owner_api::{VerifyEvent, VerifySummary},
};
use tokio::sync::mpsc;

use super::{
    control::Control,
    credentials,
    error::Result,
    janitor,
    rotation::Rotator,
    verify::{Task, verify},
};
use crate::{
    audit::AuditLog, blocks::Blocks, catalog::Catalog, host::Host, keys::SharedKeyring,
    objects::Objects, timekeeper::Timekeeper,
};

/// The settings of the layers.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// Bytes of plaintext in each new data block.
    pub block_size: usize,
    /// How long work that is under way waits for a host that has gone away.
    pub host_patience: Duration,
    /// How long a small object that was stored alone may wait to be packed with others.
    pub pack_after: Duration,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            block_size: MAX_PLAINTEXT_LEN,
            host_patience: Duration::from_secs(60),
            pack_after: Duration::from_secs(45),
        }
    }
}

pub struct Jobs {
    pub(super) keyring: Arc<SharedKeyring>,
    #[cfg(test)]
    pub(super) catalog: Arc<Catalog>,
    pub(super) blocks: Arc<Blocks>,
    pub(super) objects: Arc<Objects>,
    pub(super) rotator: Arc<Rotator>,
    pack_after: Duration,
    timekeeper: Timekeeper,
}

impl Jobs {
    /// Builds the layers on one keyring, one catalog and one host.
    pub fn open(
        keyring: Arc<SharedKeyring>,
        catalog: Catalog,
        host: Arc<dyn Host>,
        tuning: Tuning,
    ) -> Result<Arc<Self>> {
        let catalog = Arc::new(catalog);
        let blocks = Blocks::open(keyring.clone(), catalog.clone(), host, tuning.host_patience)?;
        let timekeeper = Timekeeper::open(catalog.clone(), &keyring.get())?;
        let objects = Objects::new(
            keyring.clone(),
            catalog.clone(),
            blocks.clone(),
            timekeeper.clock().clone(),
            tuning.block_size,
        );
        let rotator = Arc::new(Rotator {
            keyring: keyring.clone(),
            blocks: blocks.clone(),
            objects: objects.clone(),
            control: Control::default(),
        });
        Ok(Arc::new(Self {
            keyring,
            #[cfg(test)]
            catalog,
            blocks,
            objects,
            rotator,
            pack_after: tuning.pack_after,
            timekeeper,
        }))
    }

    pub fn objects(&self) -> &Arc<Objects> {
        &self.objects
    }

    pub fn keyring(&self) -> &Arc<SharedKeyring> {
        &self.keyring
    }

    pub fn timekeeper(&self) -> &Timekeeper {
        &self.timekeeper
    }

    /// Keeps proven time up to date in the catalog and, through the janitor, in the bundle.
    pub async fn keep_time(&self, audit: &Arc<AuditLog>) {
        let on_saved = || self.blocks.wake_janitor();
        self.timekeeper.run(audit, on_saved).await;
    }

    pub fn rotator(&self) -> &Arc<Rotator> {
        &self.rotator
    }

    /// Runs the janitor, and keeps the bundle's credentials up to date. It never returns.
    pub async fn run_upkeep(&self) {
        tokio::join!(
            janitor::run(&self.keyring, &self.blocks, &self.objects, self.pack_after),
            credentials::keep_bundled(&self.keyring, &self.blocks)
        );
    }

    /// Whether the host's bundle has the present credentials, after a short wait at most.
    pub async fn bundle_credentials(&self) -> bool {
        credentials::bundle_promptly(&self.keyring, &self.blocks).await
    }

    pub fn host_url(&self) -> &str {
        self.host().url()
    }

    /// Checks that the host answers, and fits this owner. Returns the hosts that have proved themselves.
    pub async fn greet_host(&self) -> Result<Vec<Pin>> {
        self.blocks.link().check().await?;
        Ok(self.host().hosts_seen())
    }

    pub async fn verify(
        &self,
        task: Task,
        events: &mpsc::Sender<VerifyEvent>,
    ) -> Result<VerifySummary> {
        verify(
            &self.blocks,
            &self.objects,
            &self.rotator.control,
            task,
            events,
        )
        .await
    }

    /// The last step of a clean stop.
    pub async fn close(&self) -> Result<()> {
        self.timekeeper.save().await;
        Ok(self.blocks.release_unused_names().await?)
    }

    pub(super) fn host(&self) -> &dyn Host {
        self.blocks.link().host()
    }
}
