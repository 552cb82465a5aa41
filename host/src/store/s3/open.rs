//! Looks at a prefix before anything is written to it, then opens its store or starts one.

use std::sync::{Arc, Mutex};

use keyroll_proto::ids::BucketId;
use keyroll_runtime::crash;
use tokio::{runtime::Handle, sync::Semaphore};
use tokio_util::sync::CancellationToken;

use super::{
    BucketAccess, BucketError, BucketUrl, HEADER_READS_AT_ONCE, S3Store,
    bucket::{Bucket, Condition, MAX_PAGE_LEN},
    coordinator::SweepCoordinator,
    layout::{PROBES, STATE},
    probe,
    record::StateRecord,
    state_cache::{Snapshot, StateCache},
};
use crate::{
    state::State,
    store::{Result, Watermarks},
};

/// A place in a bucket that may hold a store. Its calls block, and need a runtime's handle on their thread.
pub struct Prefix {
    bucket: Arc<Bucket>,
    runtime: Handle,
    seen: Option<Snapshot>,
    has_keys: bool,
    may_write: bool,
}

impl Prefix {
    /// Only reads. The listing comes first, since its errors are the ones that name their cause.
    pub fn look(access: &BucketAccess) -> Result<Self> {
        let (bucket, runtime) = (Arc::new(Bucket::new(access)?), Handle::current());
        let keys = runtime.block_on(bucket.list("", "", MAX_PAGE_LEN))?.keys;
        Ok(Self {
            has_keys: keys.iter().any(|(key, _)| !key.starts_with(PROBES)),
            seen: runtime.block_on(Snapshot::read(&bucket))?,
            bucket,
            runtime,
            may_write: false,
        })
    }

    pub fn url(&self) -> BucketUrl {
        self.bucket.url.clone()
    }

    pub fn store(&self) -> Option<(&State, Watermarks)> {
        let record = &self.seen.as_ref()?.record;
        Some((&record.state, record.watermarks))
    }

    pub fn is_unfinished(&self) -> bool {
        (self.seen.as_ref()).is_some_and(|seen| seen.record.unfinished)
    }

    pub fn is_empty(&self) -> bool {
        self.seen.is_none() && !self.has_keys
    }

    /// Comes before any other write.
    pub fn require_features(&mut self) -> Result<()> {
        if !self.may_write {
            self.bucket.allow_writes();
            (self.runtime).block_on(probe::require_features(&self.bucket))?;
            self.may_write = true;
        }
        Ok(())
    }

    /// Another process may be first, so the caller checks [`Self::store`] again.
    pub fn create(
        &mut self,
        state: &State,
        watermarks: Watermarks,
        unfinished: bool,
    ) -> Result<()> {
        self.require_features()?;
        let record = StateRecord {
            id: BucketId::random(),
            revision: 0,
            unfinished,
            watermarks,
            deleting: Arc::default(),
            recovered_owners: Vec::new(),
            proposed_owner: None,
            state: Arc::new(state.clone()),
        };
        self.seen = self.write(&record, Condition::IfAbsent)?;
        Ok(())
    }

    /// Gives an unfinished copy a new id, which stops any other run that is filling it.
    pub fn claim(&mut self) -> Result<()> {
        self.require_features()?;
        let contended = || self.bucket.error(BucketError::Contended("the copy"));
        let Snapshot { record, tag, .. } = self.seen.clone().ok_or_else(contended)?;
        let record = StateRecord {
            id: BucketId::random(),
            revision: record.revision + 1,
            ..record
        };
        let seen = self.write(&record, Condition::IfStill(&tag))?;
        let ours = seen.filter(|seen| seen.record.id == record.id);
        self.seen = Some(ours.ok_or_else(contended)?);
        Ok(())
    }

    /// Returns what is there afterwards.
    fn write(&self, record: &StateRecord, condition: Condition) -> Result<Option<Snapshot>> {
        self.runtime.block_on(async {
            self.bucket.put(STATE, record.encode(), condition).await?;
            Snapshot::read(&self.bucket).await
        })
    }

    /// The store is read-only unless the server's features have been checked. If they have, a
    /// store of an earlier format becomes one of format 3, in one conditional write.
    pub fn open(self) -> Result<S3Store> {
        let bucket = self.bucket;
        let seen = self
            .seen
            .ok_or_else(|| bucket.error(BucketError::Replaced))?;
        let is_earlier_format = seen.is_earlier_format;
        let cache = Arc::new(StateCache::new(bucket.clone(), seen));
        if is_earlier_format && self.may_write {
            let unchanged = async |record: &StateRecord| Ok(record.clone());
            crash::point("host.migration.due");
            self.runtime.block_on(cache.update(unchanged))?;
            crash::point("host.migration.done");
            tracing::info!("the bucket is now in format 3, which older hosts refuse");
        }
        Ok(S3Store {
            coordinator: SweepCoordinator::new(bucket.clone(), cache.clone()),
            bucket,
            cache,
            header_reads: Semaphore::new(HEADER_READS_AT_ONCE),
            serves: self.may_write,
            deleted: Mutex::default(),
            warned_of_versions: 0.into(),
            self_tested_for: Mutex::default(),
            runtime: self.runtime,
            closed: CancellationToken::new(),
        })
    }
}
