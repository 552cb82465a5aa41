//! The one queue through which names change. Requests that wait together share a round, and so
//! their packs and their syncs. A condition is checked in its request's round, and so is atomic.

use std::sync::{Arc, Weak};

use keyroll_proto::ids::BlockId;
use tokio::sync::MutexGuard;

use super::{
    error::Result,
    heads::Heads,
    object::Object,
    plan::{Facts, Plan},
    request::{Action, Outcome, Request},
    round::Round,
};
use crate::{
    blocks::{
        Blocks,
        batcher::{self, Batcher, Lanes},
    },
    catalog::Catalog,
    clock::Timestamp,
    failure::{Failure, Stopping},
    keys::SharedKeyring,
    records::Fault,
};

/// One round at a time, which looks at no more than this many requests.
const ROUNDS: Lanes = Lanes {
    eager: 1,
    most: 1,
    max_weight: 4096,
};

type Waiting = batcher::Waiting<Arc<Request>, Result<Outcome>>;

/// What became of a batch of requests when their round was planned.
#[derive(Default)]
struct Planned {
    plan: Plan,
    /// Each with the answer that it gets if the round is committed.
    decided: Vec<(Waiting, Result<Outcome>)>,
    deferred: Vec<Waiting>,
}

pub struct Committer {
    keyring: Arc<SharedKeyring>,
    catalog: Arc<Catalog>,
    blocks: Arc<Blocks>,
    heads: Arc<Heads>,
    queue: Arc<Batcher<Arc<Request>, Result<Outcome>>>,
    /// Held by whoever changes heads. It comes before the barrier.
    heads_lock: tokio::sync::Mutex<()>,
}

impl Committer {
    pub fn new(
        keyring: Arc<SharedKeyring>,
        catalog: Arc<Catalog>,
        blocks: Arc<Blocks>,
        heads: Arc<Heads>,
    ) -> Arc<Self> {
        Arc::new_cyclic(|this| {
            let this = Weak::<Self>::clone(this);
            let serve = move |batch: Vec<Waiting>| {
                let this = this.upgrade();
                async move {
                    match this {
                        Some(this) => this.serve(batch).await,
                        None => Vec::new(),
                    }
                }
            };
            Self {
                keyring,
                catalog,
                blocks,
                heads,
                queue: Batcher::serving(ROUNDS, serve),
                heads_lock: Default::default(),
            }
        })
    }

    pub async fn lock_heads(&self) -> MutexGuard<'_, ()> {
        self.heads_lock.lock().await
    }

    /// Each change is in the catalog when this returns, and is acknowledged only after a settling.
    pub async fn submit(&self, requests: &[Arc<Request>]) -> Vec<Result<Outcome>> {
        let receivers = self
            .queue
            .enqueue(requests.iter().cloned().map(|it| (it, 1)));
        let mut outcomes = Vec::new();
        for receiver in receivers {
            outcomes.push(receiver.await.unwrap_or(Err(Stopping.into())));
        }
        outcomes
    }

    /// Writes heads again, packed together. Returns those that could not be read.
    pub async fn repack(self: &Arc<Self>, heads: Vec<BlockId>) -> Result<Vec<(BlockId, Fault)>> {
        let this = self.clone();
        // In a task, since the lock must be held until the catalog has the change.
        let task = tokio::spawn(async move {
            let _guard = this.lock_heads().await;
            let mut round = Round::default();
            round.old_heads.extend(heads);
            this.commit(round).await
        });
        crate::failure::joined(task).await?
    }

    async fn commit(&self, round: Round) -> Result<Vec<(BlockId, Fault)>> {
        round
            .commit(&self.heads, &self.blocks, &self.catalog, &self.keyring)
            .await
    }

    /// Commits one round, and returns the requests that have to wait for another.
    async fn serve(&self, mut batch: Vec<Waiting>) -> Vec<Waiting> {
        let _guard = self.lock_heads().await;
        let is_delete = |waiting: &Waiting| matches!(waiting.item.action, Action::Delete);
        let mut later = Vec::new();
        while !batch.is_empty() {
            let Planned {
                plan,
                decided,
                mut deferred,
            } = self.plan(std::mem::take(&mut batch)).await;
            deferred.append(&mut later);
            later = deferred;
            let result = self.commit(plan.into_round()).await.map(drop);
            // A full disk refuses new entries and not deletes, so these try again by themselves.
            let retries_deletes = result.as_ref().is_err_and(|error| !error.is_outage())
                && !decided.iter().all(|(waiting, _)| is_delete(waiting));
            for (waiting, answer) in decided {
                match retries_deletes && is_delete(&waiting) {
                    true => batch.push(waiting),
                    false => waiting.answer(result.clone().and(answer)),
                }
            }
        }
        later
    }

    /// Plans a round, and answers the requests that are refused whatever becomes of it.
    async fn plan(&self, batch: Vec<Waiting>) -> Planned {
        let mut planned = Planned::default();
        for waiting in batch.into_iter().filter(|it| !it.is_abandoned()) {
            let (plan, request) = (&mut planned.plan, &waiting.item);
            let stored = (!plan.is_full()).then(|| self.heads.stat(&request.name));
            let facts = match stored {
                Some(Err(error)) => Err(error),
                Some(Ok(stored)) if plan.admit(request, stored.as_ref()) => {
                    self.facts(request, stored, plan).await
                }
                _ => {
                    planned.deferred.push(waiting);
                    continue;
                }
            };
            let answer = facts.and_then(|facts| plan.decide(request, facts));
            // A refusal too may rest on an earlier request of the round, which can still fail.
            match plan.changes(&request.name) {
                true => planned.decided.push((waiting, answer)),
                false => waiting.answer(answer),
            }
        }
        planned
    }

    async fn facts(&self, request: &Request, stored: Option<Object>, plan: &Plan) -> Result<Facts> {
        let stored_entry = match &stored {
            Some(object) if plan.needs_stored_entry(request) => {
                Some(self.heads.entry(object).await)
            }
            _ => None,
        };
        let (fault, counters) = self.catalog.read(|view| {
            let fault = match &request.action {
                Action::Put { staged, .. } | Action::Renew { staged, .. } => {
                    view.fault_of(staged.content_id().into())?
                }
                Action::Amend { .. } | Action::Delete => None,
            };
            Ok((fault, view.counters()?))
        })?;
        Ok(Facts {
            stored,
            stored_entry,
            is_staged_damaged: fault.is_some(),
            sequence: self.catalog.sequence().saturating_add(1),
            now: Timestamp::now(),
            latest_date: Timestamp(counters.latest_date),
            fresh_etag: rand::random(),
        })
    }
}
