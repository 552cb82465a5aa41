//! This host's copy of the state that all hosts share: reading it afresh, and replacing it.

use std::{
    sync::{Arc, Mutex},
    time::Instant,
};

use keyroll_proto::{limits::TOKEN_LIFE_WITHOUT_BUCKET, token::EncodedToken};
use tokio::sync::Notify;
use zeroize::Zeroize;

use super::{
    BucketError,
    bucket::{Bucket, Condition, ETag, Object, Reread, pause},
    layout::STATE,
    record::StateRecord,
};
use crate::{state::State, store::Result, sync::lock};

const ATTEMPTS: u32 = 12;

/// The object `state` as one read has shown it.
#[derive(Clone)]
pub struct Snapshot {
    pub is_earlier_format: bool,
    pub record: StateRecord,
    pub tag: ETag,
}

/// The last state that this host has seen, and the only way to change the one in the bucket.
pub struct StateCache {
    bucket: Arc<Bucket>,
    last: Mutex<Last>,
    /// Told when the sweep has reason to look again.
    pub changed: Notify,
}

/// The newest snapshot, and when the bucket last confirmed it.
struct Last {
    seen: Snapshot,
    at: Instant,
    /// False once its token has been dropped.
    whole: bool,
}

impl Snapshot {
    pub async fn read(bucket: &Bucket) -> Result<Option<Self>> {
        match bucket.reread(STATE, None).await? {
            Reread::Other(Some(object)) => Self::decode(bucket, object).map(Some),
            _ => match bucket.find(STATE).await? {
                None => Ok(None),
                // Another host may have created it between the two requests.
                Some(_) => match bucket.reread(STATE, None).await? {
                    Reread::Other(Some(object)) => Self::decode(bucket, object).map(Some),
                    _ => Err(bucket.error(BucketError::Withheld(STATE.into()))),
                },
            },
        }
    }

    fn decode(bucket: &Bucket, Object { bytes, tag, .. }: Object) -> Result<Self> {
        let record =
            StateRecord::decode(&bytes).map_err(|error| bucket.error(BucketError::of_state(error)));
        let is_earlier_format = StateRecord::is_earlier_format(&bytes);
        // It may hold a token.
        if let Ok(mut bytes) = bytes.try_into_mut() {
            bytes.zeroize();
        }
        Ok(Self {
            is_earlier_format,
            record: record?,
            tag,
        })
    }
}

impl StateCache {
    pub fn new(bucket: Arc<Bucket>, seen: Snapshot) -> Self {
        let (at, whole) = (Instant::now(), true);
        Self {
            bucket,
            last: Mutex::new(Last { seen, at, whole }),
            changed: Notify::new(),
        }
    }

    pub fn last(&self) -> StateRecord {
        lock(&self.last).seen.record.clone()
    }

    /// The state at some moment after this call began.
    pub async fn fresh(&self) -> Result<StateRecord> {
        Ok(self.reread().await?.record)
    }

    async fn reread(&self) -> Result<Snapshot> {
        let asked = Instant::now();
        let (known, whole) = {
            let last = lock(&self.last);
            (last.seen.clone(), last.whole)
        };
        let tag = whole.then_some(&known.tag);
        let seen = match self.bucket.reread(STATE, tag).await? {
            Reread::Same => known.clone(),
            Reread::Other(Some(object)) => Snapshot::decode(&self.bucket, object)?,
            Reread::Other(None) => return Err(self.bucket.error(BucketError::Replaced)),
        };
        if seen.record.id != known.record.id {
            return Err(self.bucket.error(BucketError::Replaced));
        }
        self.remember(&seen, asked);
        Ok(seen)
    }

    /// Replies can overtake each other. A lower revision counts only if it was asked for later, as
    /// after a restore of the bucket.
    fn remember(&self, seen: &Snapshot, asked: Instant) {
        let mut last = lock(&self.last);
        if seen.record.revision < last.seen.record.revision && asked <= last.at {
            return;
        }
        let step = |state: &State| (state.rotation.as_ref()).map(|now| (now.digest, now.approved));
        if !last.whole || step(&seen.record.state) != step(&last.seen.record.state) {
            self.changed.notify_one();
        }
        let (seen, at, whole) = (seen.clone(), Instant::now(), true);
        *last = Last { seen, at, whole };
    }

    /// A host that is cut off cannot learn of the rotation's end, so it does not wait for that.
    pub fn drop_unconfirmed_token(&self) {
        let mut last = lock(&self.last);
        if last.whole && last.at.elapsed() > TOKEN_LIFE_WITHOUT_BUCKET {
            if let Some(rotation) = &mut Arc::make_mut(&mut last.seen.record.state).rotation {
                rotation.token = EncodedToken::from_bytes(Vec::new());
                rotation.approved = false;
                tracing::warn!("dropped the token until the bucket answers again");
            }
            last.whole = false;
            self.changed.notify_one();
        }
    }

    /// Replaces the state by what `next` makes of it, as often as it takes to win the race.
    /// A state of an earlier format is written in format 3 even if nothing else changes.
    pub async fn update(
        &self,
        next: impl AsyncFn(&StateRecord) -> Result<StateRecord>,
    ) -> Result<()> {
        let mut sent = None;
        for attempt in 0..ATTEMPTS {
            pause(attempt).await;
            let before = self.reread().await?;
            let encoded = before.record.encode();
            // Our own write, which landed and was then repeated. `next` might now refuse its caller.
            if sent.as_ref() == Some(&encoded) {
                return Ok(());
            }
            let mut record = next(&before.record).await?;
            if record.encode() == encoded && !before.is_earlier_format {
                return Ok(());
            }
            record.revision += 1;
            let (bytes, asked) = (record.encode(), Instant::now());
            let condition = Condition::IfStill(&before.tag);
            if let Some(tag) = self.bucket.put(STATE, bytes.clone(), condition).await? {
                let is_earlier_format = false;
                self.remember(
                    &Snapshot {
                        is_earlier_format,
                        record,
                        tag,
                    },
                    asked,
                );
                return Ok(());
            }
            sent = Some(bytes);
        }
        Err(self
            .bucket
            .error(BucketError::Contended("the store's state")))
    }
}
