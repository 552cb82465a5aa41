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

use std::{sync::Arc, time::Duration};

use tokio::sync::Notify;

pub use self::{
    budget::Allowance,
    collect::Collector,
    error::BlockError,
    leases::{Lease, Leases},
    link::{HostLink, Retry, ensure_host_is_upgraded},
    memory::{Memory, Room},
    read::{BlockReader, ReadMode, Reading, bytes_of},
    window::Window,
    write::{BlockWriter, WriteMode},
};
use self::{error::Result, journal::Journal};
pub use crate::catalog::{BlockRecord, Holder};
use crate::{catalog::Catalog, host::Host, keys::SharedKeyring};

/// The parts of this layer, wired to one keyring, one catalog and one host.
pub struct Blocks {
    keyring: Arc<SharedKeyring>,
    catalog: Arc<Catalog>,
    link: Arc<HostLink>,
    reader: BlockReader,
    writer: BlockWriter,
    collector: Arc<Collector>,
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
        let leases = Leases::new(gc_wakeup.clone());
        let collector = Arc::new(Collector::new(
            link.clone(),
            catalog.clone(),
            journal.clone(),
            leases.clone(),
            gc_wakeup.clone(),
        ));
        Ok(Arc::new(Self {
            reader: BlockReader::open(
                link.clone(),
                keyring.clone(),
                catalog.clone(),
                gc_wakeup.clone(),
            )?,
            writer: BlockWriter::new(
                link.clone(),
                keyring.clone(),
                catalog.clone(),
                journal,
                collector.clone(),
            ),
            collector,
            keyring,
            catalog,
            link,
            leases,
            memory: Memory::default(),
            gc_wakeup,
        }))
    }

    pub fn link(&self) -> &HostLink {
        &self.link
    }

    pub fn reader(&self) -> &BlockReader {
        &self.reader
    }

    pub fn writer(&self) -> &BlockWriter {
        &self.writer
    }

    pub fn collector(&self) -> &Collector {
        &self.collector
    }

    pub fn leases(&self) -> &Leases {
        &self.leases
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
