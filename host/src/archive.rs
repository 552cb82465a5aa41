//! A store that is only read, for restoring objects from a backup with no host running.

use keyroll_proto::{bundle::SealedBundle, host_api::BlockState, ids::BlockName};

use crate::{Error, Place, store::Store};

/// A backup, a stopped host's directory, or a bucket. Nothing is ever written to it.
///
/// It may be of any format, in the middle of a sweep, or have lost its records. All calls block.
pub struct Archive {
    store: Box<dyn Store>,
}

impl Archive {
    /// For a directory, this copies the records to a temporary folder. For a bucket, the calling
    /// thread must belong to a Tokio runtime, as those of `spawn_blocking` do.
    pub fn open(place: &Place) -> Result<Self, Error> {
        let store = place.open_to_read()?;
        if let Place::Directory(dir) = place {
            for doubt in store.doubts() {
                tracing::warn!("some blocks in {dir:?} may go unseen: {doubt}");
            }
        }
        Ok(Self { store })
    }

    /// Whether part of it could not be read, so that it may have blocks that it does not list.
    pub fn is_in_doubt(&self) -> bool {
        !self.store.doubts().is_empty()
    }

    pub fn bundle(&self) -> SealedBundle {
        self.store.state().bundle.clone()
    }

    /// The blocks after `after`, in the order of names. An empty page is the end.
    pub fn list(&self, after: Option<BlockName>, limit: usize) -> Result<Vec<BlockState>, Error> {
        Ok(self.store.list(after, limit)?)
    }

    /// The stored bytes, unchecked. A block that would not read is an error, never `None`.
    pub fn get(&self, name: BlockName) -> Result<Option<Vec<u8>>, Error> {
        Ok(self.store.get(name)?)
    }
}
