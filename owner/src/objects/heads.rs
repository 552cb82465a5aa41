//! Finds an object's record and reads its head, through a small cache of opened packs.

use std::{collections::VecDeque, sync::Arc};

use keyroll_proto::ids::BlockId;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::{
    error::{ObjectError, Result},
    object::Object,
};
use crate::{
    blocks::{Allowance, Blocks, ReadMode, Retry},
    catalog::{Catalog, CatalogError, Listed},
    keys::SharedKeyring,
    records::{Entry, Fault, Head},
};

/// A pack has at most 512 KiB, and most have about half of that.
const CACHED_PACKS: usize = 48;

type Slot = Arc<OnceCell<Arc<Head>>>;

pub struct Heads {
    keyring: Arc<SharedKeyring>,
    catalog: Arc<Catalog>,
    blocks: Arc<Blocks>,
    /// The most recently used comes first. Readers of one pack share one fetch.
    cache: Mutex<VecDeque<(BlockId, Slot)>>,
}

/// Why a head gave no entries.
enum Unopened {
    Faulty(Fault),
    Failed(ObjectError),
}

impl Heads {
    pub fn new(keyring: Arc<SharedKeyring>, catalog: Arc<Catalog>, blocks: Arc<Blocks>) -> Self {
        let cache = Mutex::default();
        Self {
            keyring,
            catalog,
            blocks,
            cache,
        }
    }

    pub fn stat(&self, name: &str) -> Result<Option<Object>> {
        let keys = &self.keyring.get().keys;
        let record = self.catalog.read(|view| view.object(name))?;
        let unseal = |record| Object::unseal(name.to_owned(), record, keys, &self.keyring);
        record.map(unseal).transpose()
    }

    pub fn list(
        &self,
        prefix: &str,
        delimiter: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Vec<Listed<Object>>> {
        let keys = &self.keyring.get().keys;
        let lines = self
            .catalog
            .read(|view| view.list(prefix, delimiter, after, limit))?;
        let unseal = |line| match line {
            Listed::Prefix(prefix) => Ok(Listed::Prefix(prefix)),
            Listed::Object(name, record) => {
                let object = Object::unseal(name.clone(), record, keys, &self.keyring)?;
                Ok(Listed::Object(name, object))
            }
        };
        lines.into_iter().map(unseal).collect()
    }

    /// The entry of `object`, wherever repacking has moved it. A head goes as soon as its name does,
    /// so this is [`ObjectError::Replaced`] if the name has another version by now.
    pub async fn entry(&self, object: &Object) -> Result<Entry> {
        let damaged = |fault| ObjectError::Damaged {
            object: object.name.clone(),
            fault,
        };
        let mut head = object.head.ok_or_else(|| damaged(Fault::Unclaimed))?;
        loop {
            let fault = match self.read(head).await? {
                Ok(opened) => return find(&opened, object).cloned(),
                Err(fault) => fault,
            };
            let now = self
                .stat(&object.name)?
                .filter(|now| now.content_id == object.content_id);
            match now.and_then(|now| now.head) {
                Some(moved) if moved != head => head = moved,
                Some(_) => return Err(damaged(fault)),
                None => return Err(ObjectError::Replaced),
            }
        }
    }

    /// A head's entries. One that is no longer in the catalog counts as missing.
    pub async fn read(&self, id: BlockId) -> Result<Result<Arc<Head>, Fault>> {
        let slot = self.slot(id);
        let opened = slot.get_or_try_init(|| self.fetch(id)).await.cloned();
        // A lone object has no neighbours to serve.
        if !opened.as_ref().is_ok_and(|head| head.0.len() > 1) {
            self.forget(id);
        }
        match opened {
            Ok(head) => Ok(Ok(head)),
            Err(Unopened::Faulty(fault)) => Ok(Err(fault)),
            Err(Unopened::Failed(error)) => Err(error),
        }
    }

    pub fn forget(&self, id: BlockId) {
        self.cache.lock().retain(|(cached, _)| *cached != id);
    }

    fn slot(&self, id: BlockId) -> Slot {
        let mut cache = self.cache.lock();
        let position = cache.iter().position(|(cached, _)| *cached == id);
        let entry = position.and_then(|position| cache.remove(position));
        let (_, slot) = entry.unwrap_or((id, Slot::default()));
        cache.truncate(CACHED_PACKS - 1);
        cache.push_front((id, slot.clone()));
        slot
    }

    async fn fetch(&self, id: BlockId) -> Result<Arc<Head>, Unopened> {
        let fetched = async {
            let Some(record) = self.catalog.read(|view| view.head(id))? else {
                return Ok(Err(Fault::Missing));
            };
            let mode = ReadMode::new(Allowance::Ordinary, Retry::Never);
            let opened = match self.blocks.read(&record, mode).await?.sound() {
                Ok(opened) => opened,
                Err(fault) => return Ok(Err(fault)),
            };
            let head = Head::decode(&opened.plaintext, id).map_err(CatalogError::unusable)?;
            Ok(Ok(Arc::new(head)))
        };
        fetched
            .await
            .map_err(Unopened::Failed)?
            .map_err(Unopened::Faulty)
    }
}

/// An entry is known by its version: the catalog may have its object under another name.
pub fn find<'a>(head: &'a Head, object: &Object) -> Result<&'a Entry> {
    let fits = |entry: &&Entry| (entry.content_id, entry.size) == (object.content_id, object.size);
    let unfit = || CatalogError::unusable("an object's record does not fit its head").into();
    head.0.iter().find(fits).ok_or_else(unfit)
}
