//! Blocks: sealing and opening them, and keeping the host's set of them level with the catalog's.
//!
//! This layer knows no object's name. Its locks are taken in this order: the barrier, then the
//! turn to settle.

pub mod batcher;
mod budget;
pub mod cipher;
mod collect;
mod error;
mod journal;
mod key_use;
mod leases;
mod link;
mod memory;
mod read;
pub mod scrub;
#[cfg(test)]
mod vectors;
mod window;
mod write;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use keyroll_proto::ids::BlockName;
use parking_lot::Mutex;
use tokio::sync::{Notify, RwLock};

use self::{
    batcher::Batcher, budget::Budget, error::Result, journal::Journal, leases::Leases,
    read::Opened, write::HostKey,
};
pub use self::{
    budget::Allowance,
    error::BlockError,
    leases::Lease,
    link::{HostLink, ensure_host_is_upgraded},
    memory::{Memory, Room},
    read::{ReadMode, Reading, bytes_of},
    window::Window,
    write::WriteMode,
};
use crate::{catalog::Catalog, host::Host, keys::SharedKeyring, records::ContentId};
pub use crate::{
    catalog::{BlockRecord, Holder},
    host::Retry,
};

/// The blocks of one keyring and one catalog, on one host. Each file of this layer adds the
/// operations of its topic.
pub struct Blocks {
    keyring: Arc<SharedKeyring>,
    catalog: Arc<Catalog>,
    link: Arc<HostLink>,
    journal: Arc<Journal>,
    budget: Budget,
    /// The barrier between writes and a change of key. Writers share it from sealing a block to
    /// recording it, so a rotation that holds it alone finds every old block in the catalog.
    barrier: RwLock<HostKey>,
    key_wanted: Notify,
    key_taken: Notify,
    /// Blocks that have failed to open and then opened, until they are written anew. One failure
    /// shows the host a block's noise, after which further reads of it would show far more of the
    /// key. So they are served from here. The ceiling on failures bounds their number.
    reopened: Mutex<BTreeMap<BlockName, (Holder, Opened)>>,
    data: Arc<Batcher<Bytes>>,
    settlements: Arc<Batcher<()>>,
    leases: Leases,
    memory: Memory,
    gc_wakeup: Arc<Notify>,
}

impl Blocks {
    /// `timeout` is how long work that is under way waits for a host that has gone away.
    pub fn open(
        keyring: Arc<SharedKeyring>,
        catalog: Arc<Catalog>,
        host: Arc<dyn Host>,
        timeout: Duration,
    ) -> Result<Arc<Self>> {
        let gc_wakeup = Arc::new(Notify::new());
        let journal = Arc::new(Journal::open(catalog.clone(), gc_wakeup.clone())?);
        let link = Arc::new(HostLink::new(
            host,
            keyring.clone(),
            catalog.clone(),
            timeout,
        ));
        Ok(Arc::new(Self {
            budget: read::load_budget(&catalog)?,
            barrier: RwLock::new(HostKey::Unknown),
            key_wanted: Notify::new(),
            key_taken: Notify::new(),
            reopened: Mutex::default(),
            data: write::data_batcher(&link, &catalog),
            settlements: collect::settlement_batcher(&link, &catalog, &journal),
            leases: Leases::new(gc_wakeup.clone()),
            journal,
            keyring,
            catalog,
            link,
            memory: Memory::default(),
            gc_wakeup,
        }))
    }

    pub fn link(&self) -> &HostLink {
        &self.link
    }

    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// Keeps the blocks of a content that is new, or that is seen to have its name after this call.
    pub fn lease(&self, content_id: ContentId) -> Lease {
        self.leases.take(content_id)
    }

    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    /// Resolves when there may be something to collect.
    pub async fn until_gc_is_due(&self) {
        self.gc_wakeup.notified().await;
    }

    pub fn wake_janitor(&self) {
        self.gc_wakeup.notify_one();
    }
}
