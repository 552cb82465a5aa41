//! What every job works with: the layers below, and what keeps jobs out of each other's way.

use std::{sync::Arc, time::Duration};

use keyroll_proto::{ids::Pin, limits::MAX_PLAINTEXT_LEN};
use tokio::sync::{Mutex, MutexGuard};

use super::{control::Control, error::Result};
use crate::{
    blocks::{Blocks, Retry},
    catalog::Catalog,
    host::{self, Host},
    keys::SharedKeyring,
    objects::Objects,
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
    pub(super) catalog: Arc<Catalog>,
    pub(super) blocks: Arc<Blocks>,
    pub(super) objects: Arc<Objects>,
    pub(super) control: Control,
    pub(super) tuning: Tuning,
    key_changes: Mutex<()>,
}

/// Held from deciding on a change of keys until both the host and the keyring have it. This lock
/// comes before those of the layers below.
pub type KeyChangeGuard<'a> = MutexGuard<'a, ()>;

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
        let objects = Objects::new(
            keyring.clone(),
            catalog.clone(),
            blocks.clone(),
            tuning.block_size,
        );
        let (control, key_changes) = Default::default();
        Ok(Arc::new(Self {
            keyring,
            catalog,
            blocks,
            objects,
            control,
            tuning,
            key_changes,
        }))
    }

    pub fn objects(&self) -> &Arc<Objects> {
        &self.objects
    }

    pub fn keyring(&self) -> &Arc<SharedKeyring> {
        &self.keyring
    }

    pub async fn lock_key_changes(&self) -> KeyChangeGuard<'_> {
        self.key_changes.lock().await
    }

    pub fn host_url(&self) -> &str {
        self.host().url()
    }

    /// Checks that the host answers, and fits this owner. Returns the hosts that have proved themselves.
    pub async fn greet_host(&self) -> Result<Vec<Pin>> {
        self.blocks.link().ensure_current_owner().await?;
        Ok(self.host().hosts_seen())
    }

    /// The last step of a clean stop.
    pub async fn close(&self) -> Result<()> {
        Ok(self.blocks.writer().release_unused_names().await?)
    }

    pub(super) fn host(&self) -> &dyn Host {
        self.blocks.link().host()
    }

    /// Makes a call to the host, and waits for one that is away as `retry` says.
    pub(super) async fn call<T, F: Future<Output = host::Result<T>>>(
        &self,
        retry: Retry,
        call: impl FnMut() -> F,
    ) -> host::Result<T> {
        self.blocks.link().retrying(retry, call).await
    }
}
