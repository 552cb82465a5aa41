//! The one queue through which names change. Requests that wait together share a round, and so
//! their packs and their syncs. A condition is checked in its request's round, and so is atomic.

use std::sync::{Arc, Weak};

use keyroll_proto::ids::BlockId;
use tokio::sync::{MutexGuard, OwnedMutexGuard};

use super::{
    error::{ObjectError, Result},
    heads::Heads,
    limits,
    object::{Condition, Object},
    round::{Completion, MAX_HEADS_READ, Placed, Round},
    stage::Staged,
};
use crate::{
    blocks::{
        Blocks,
        batcher::{self, Batcher, Lanes},
    },
    catalog::{Catalog, UploadId},
    clock::Timestamp,
    failure::Stopping,
    keys::SharedKeyring,
    records::{Attributes, Description, Digests, Entry, Fault, PartSummary},
};

const MAX_ROUND_LEN: usize = 4 << 20;
/// One round at a time, which looks at no more than this many requests.
const ROUNDS: Lanes = Lanes {
    eager: 1,
    most: 1,
    max_weight: 4096,
};

/// What a request does to its name.
pub enum Action {
    Put {
        staged: Staged,
        attributes: Attributes,
        digests: Digests,
        parts: Vec<PartSummary>,
        /// With the upload's lock, which must outlast the request's caller.
        completion: Option<(Completion, OwnedMutexGuard<()>)>,
    },
    /// The same bytes in new blocks. The object keeps all that a client can see.
    Renew {
        staged: Staged,
        parts: Vec<PartSummary>,
    },
    /// Other attributes over the same blocks. `touch` also makes the date now.
    Amend {
        edit: Box<dyn Fn(&mut Attributes) + Send + Sync>,
        touch: bool,
    },
    Delete,
}

/// The ETag of the object that an upload becomes, which is how a repeated completion knows it.
pub(super) fn etag_of_upload(id: UploadId) -> [u8; 16] {
    let hash = blake3::derive_key("keyroll 2 etag of an upload", &id);
    std::array::from_fn(|index| hash[index])
}

pub struct Request {
    pub name: String,
    pub condition: Condition,
    pub action: Action,
}

/// What a name held before a request, and what it holds after it.
#[derive(Clone)]
pub struct Outcome {
    pub previous: Option<Object>,
    pub current: Option<Object>,
}

type Waiting = batcher::Waiting<Arc<Request>, Result<Outcome>>;

pub struct Committer {
    keyring: Arc<SharedKeyring>,
    catalog: Arc<Catalog>,
    blocks: Arc<Blocks>,
    heads: Arc<Heads>,
    queue: Arc<Batcher<Arc<Request>, Result<Outcome>>>,
    /// Held by whoever changes heads. It comes before the barrier.
    turn: tokio::sync::Mutex<()>,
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
                turn: Default::default(),
            }
        })
    }

    pub async fn take_turn(&self) -> MutexGuard<'_, ()> {
        self.turn.lock().await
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
        // In a task, since the turn must be kept until the catalog has the change.
        let task = tokio::spawn(async move {
            let _turn = this.turn.lock().await;
            let mut round = Round::default();
            heads.into_iter().for_each(|head| round.rewrite(head));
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
    async fn serve(&self, batch: Vec<Waiting>) -> Vec<Waiting> {
        let _turn = self.turn.lock().await;
        let mut batch = batch.into_iter().peekable();
        let (mut round, mut accepted) = (Round::default(), Vec::<(Waiting, Outcome)>::new());
        let deletes = |waiting: &Waiting| matches!(waiting.item.action, Action::Delete);
        // Deletes have rounds of their own, which a full disk does not refuse.
        while let Some(waiting) = batch.next_if(|next| {
            accepted
                .first()
                .is_none_or(|(first, _)| deletes(first) == deletes(next))
                && round.has_room_for(&next.item.name, MAX_ROUND_LEN, MAX_HEADS_READ)
        }) {
            if waiting.is_abandoned() {
                continue;
            }
            match self.plan(&waiting.item, &mut round).await {
                Ok(outcome) => accepted.push((waiting, outcome)),
                Err(error) => waiting.answer(Err(error)),
            }
        }
        let result = self.commit(round).await.map(drop);
        for (waiting, outcome) in accepted {
            waiting.answer(result.clone().map(|()| outcome));
        }
        batch.collect()
    }

    /// Adds a request to the round, or refuses it and leaves the round as it was.
    async fn plan(&self, request: &Request, round: &mut Round) -> Result<Outcome> {
        let previous = self.heads.stat(&request.name)?;
        (request.condition)(previous.as_ref())?;
        let next = self.successor(request, previous.as_ref()).await?;
        if let Some(previous) = &previous {
            round.remove(previous);
        }
        let current = next.map(|placed| {
            let Placed { entry, blocks } = &placed;
            let object = Object {
                name: entry.name.clone(),
                size: entry.size,
                description: entry.description.clone(),
                digests: entry.digests.clone(),
                content_id: entry.content_id,
                sequence: entry.sequence,
                head: None,
                blocks: *blocks,
            };
            let completion = match &request.action {
                Action::Put {
                    completion: Some((completion, _)),
                    ..
                } => Some(completion.clone()),
                _ => None,
            };
            round.add(placed, completion);
            object
        });
        Ok(Outcome { previous, current })
    }

    /// The entry that the name has after the request.
    async fn successor(
        &self,
        request: &Request,
        previous: Option<&Object>,
    ) -> Result<Option<Placed>> {
        let existing = || previous.ok_or_else(|| ObjectError::NoSuchObject(request.name.clone()));
        let (name, sequence) = (
            request.name.clone(),
            self.catalog.sequence().saturating_add(1),
        );
        let entry_of = |staged: &Staged, description, digests, parts: &[PartSummary]| {
            if self
                .catalog
                .read(|view| view.fault_of(staged.content_id().into()))?
                .is_some()
            {
                return Err(ObjectError::UploadDamaged);
            }
            let entry = Entry {
                content_id: staged.content_id(),
                sequence,
                name: name.clone(),
                description,
                digests,
                parts: parts.to_vec(),
                size: staged.size(),
                content: staged.content().clone(),
            };
            Ok(Placed {
                entry,
                blocks: staged.blocks(),
            })
        };
        Ok(Some(match &request.action {
            Action::Delete => return Ok(None),
            Action::Put {
                staged,
                attributes,
                digests,
                parts,
                completion,
            } => {
                let etag = completion
                    .as_ref()
                    .map_or_else(rand::random, |(upload, _)| etag_of_upload(upload.id));
                let description = self.describe(etag, attributes.clone())?;
                entry_of(staged, description, digests.clone(), parts)?
            }
            Action::Renew { staged, parts } => {
                let object = existing()?;
                entry_of(
                    staged,
                    object.description.clone(),
                    object.digests.clone(),
                    parts,
                )?
            }
            Action::Amend { edit, touch } => {
                let object = existing()?;
                let mut description = object.description.clone();
                edit(&mut description.attributes);
                description.attributes = limits::checked(description.attributes)?;
                if *touch {
                    description = self.describe(description.etag, description.attributes)?;
                }
                let entry = Entry {
                    sequence,
                    name: name.clone(),
                    description,
                    ..self.heads.entry(object).await?
                };
                Placed {
                    entry,
                    blocks: object.blocks,
                }
            }
        }))
    }

    /// A description that is dated now.
    fn describe(&self, etag: [u8; 16], attributes: Attributes) -> Result<Description> {
        let modified = Timestamp::now();
        let latest = Timestamp(self.catalog.read(|view| view.sync_state())?.latest_date);
        let clock_had_reached = (latest.system_time() > modified.system_time()).then_some(latest);
        Ok(Description {
            etag,
            modified,
            clock_had_reached,
            attributes,
        })
    }
}
