//! Which versions are being written or read. The collector leaves their blocks alone.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::records::ContentId;

#[derive(Clone)]
pub struct Leases(Arc<Counts>);

struct Counts {
    users: Mutex<HashMap<ContentId, usize>>,
    janitor: Arc<Notify>,
}

/// Keeps a version's blocks for as long as it, or a clone, lives.
pub struct Lease {
    leases: Leases,
    content_id: ContentId,
}

impl Leases {
    pub(super) fn new(janitor: Arc<Notify>) -> Self {
        let users = Mutex::default();
        Self(Arc::new(Counts { users, janitor }))
    }

    /// It protects a version that is new, or that is seen to have its name after this call.
    pub fn take(&self, content_id: ContentId) -> Lease {
        *self.0.users.lock().entry(content_id).or_default() += 1;
        let leases = self.clone();
        Lease { leases, content_id }
    }

    /// Runs `check` if nobody uses `version`, and lets nobody start to until it has returned.
    pub(super) fn while_unused<T>(
        &self,
        content_id: ContentId,
        check: impl FnOnce() -> T,
    ) -> Option<T> {
        let users = self.0.users.lock();
        (!users.contains_key(&content_id)).then(check)
    }
}

impl Lease {
    pub fn content_id(&self) -> ContentId {
        self.content_id
    }
}

impl Clone for Lease {
    fn clone(&self) -> Self {
        self.leases.take(self.content_id)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut users = self.leases.0.users.lock();
        match users.get_mut(&self.content_id) {
            Some(count) if *count > 1 => *count -= 1,
            _ => {
                users.remove(&self.content_id);
                self.leases.0.janitor.notify_one();
            }
        }
    }
}
