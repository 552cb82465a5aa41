//! Plans a round: which requests go ahead, and what each name holds afterwards. It does no I/O.
//!
//! Order is kept for each name only. A request sees its name as the earlier requests of the round
//! leave it, and only the name's last entry is written. One that does not fit waits for a later
//! round, and holds back no other name.
//!
//! Every rule on whether a name may change belongs in [`Plan::decide`], and whatever such a rule has
//! to know belongs in [`Facts`].

use std::collections::{HashMap, HashSet};

use super::{
    error::{ObjectError, Result},
    limits,
    object::Object,
    request::{Action, Outcome, Request, etag_of_upload},
    round::{MAX_HEADS_READ, Placed, Round},
    stage::Staged,
};
use crate::{
    clock::Timestamp,
    records::{Attributes, Description, Entry, PartSummary},
};

/// A round takes no further request once its new entries have this many bytes,
const MAX_ENTRIES_LEN: usize = 4 << 20;
/// or once the uploads that it completes have this many parts.
const MAX_PARTS: usize = 2048;

/// All that planning a request needs from the catalog, the host, the clock and the dice.
pub struct Facts {
    /// What the name holds before the round.
    pub stored: Option<Object>,
    /// The entry of that object, if [`Plan::needs_stored_entry`].
    pub stored_entry: Option<Result<Entry>>,
    /// Whether a block that the request has staged is known to be damaged.
    pub is_staged_damaged: bool,
    pub sequence: u64,
    pub now: Timestamp,
    /// The latest date that any object has been given.
    pub latest_date: Timestamp,
    pub fresh_etag: [u8; 16],
}

/// A name that the round changes.
struct Changed {
    /// Its entry after the round.
    next: Option<Placed>,
    /// Whether it changes more than once.
    is_hot: bool,
}

#[derive(Default)]
pub struct Plan {
    /// All but the names and their entries, which can still change.
    round: Round,
    changed: HashMap<String, Changed>,
    /// The names of the requests that wait for a later round.
    deferred: HashSet<String>,
    entries_len: usize,
    parts: usize,
}

impl Plan {
    pub fn is_full(&self) -> bool {
        self.entries_len >= MAX_ENTRIES_LEN || self.parts >= MAX_PARTS
    }

    pub fn changes(&self, name: &str) -> bool {
        self.changed.contains_key(name)
    }

    /// Whether a request fits this round. If not, neither does any later one for its name.
    pub fn admit(&mut self, request: &Request, stored: Option<&Object>) -> bool {
        let (name, old_heads) = (&request.name, &self.round.old_heads);
        let head = stored.and_then(Object::head);
        let has_room =
            old_heads.len() < MAX_HEADS_READ || head.is_none_or(|it| old_heads.contains(&it));
        // Its condition may ask for the object's head, which a planned entry does not have yet.
        let is_early = matches!(request.action, Action::Renew { .. }) && self.changes(name);
        if !has_room || is_early {
            self.deferred.insert(name.clone());
        }
        !self.deferred.contains(name)
    }

    pub fn needs_stored_entry(&self, request: &Request) -> bool {
        matches!(request.action, Action::Amend { .. }) && !self.changes(&request.name)
    }

    /// Adds an admitted request to the round, or refuses it and leaves the round as it was.
    pub fn decide(&mut self, request: &Request, facts: Facts) -> Result<Outcome> {
        let (previous, entry) = match self.changed.get(&request.name) {
            Some(Changed { next, .. }) => (
                next.as_ref().map(object_of),
                next.as_ref().map(|placed| Ok(&placed.entry)),
            ),
            None => (
                facts.stored.clone(),
                facts.stored_entry.as_ref().map(Result::as_ref),
            ),
        };
        (request.condition)(previous.as_ref())?;
        let next = successor(request, previous.as_ref(), entry, &facts)?;
        let current = next.as_ref().map(object_of);
        self.round
            .old_heads
            .extend(facts.stored.and_then(|it| it.head));
        if previous.is_some() || next.is_some() {
            self.record(request, next);
        }
        Ok(Outcome { previous, current })
    }

    fn record(&mut self, request: &Request, next: Option<Placed>) {
        let superseded = self.changed.remove(&request.name);
        let is_hot = superseded.is_some();
        if let Some(placed) = superseded.and_then(|it| it.next) {
            self.entries_len -= placed.entry.encoded_len();
        }
        if let Some(Placed { entry, .. }) = &next {
            self.entries_len += entry.encoded_len();
            self.round.latest_date = self.round.latest_date.max(entry.description.modified.0);
            if let Action::Put {
                completion: Some((completion, _)),
                ..
            } = &request.action
            {
                self.parts += completion.parts.len();
                let completion = (entry.name.clone(), entry.content_id, completion.clone());
                self.round.completions.push(completion);
            }
        }
        self.changed
            .insert(request.name.clone(), Changed { next, is_hot });
    }

    pub fn into_round(self) -> Round {
        let mut round = self.round;
        for (name, Changed { next, is_hot }) in self.changed {
            round.names.insert(name);
            match is_hot {
                true => round.hot.extend(next),
                false => round.added.extend(next),
            }
        }
        round
    }
}

fn object_of(Placed { entry, blocks }: &Placed) -> Object {
    Object {
        name: entry.name.clone(),
        size: entry.size,
        description: entry.description.clone(),
        digests: entry.digests.clone(),
        content_id: entry.content_id,
        sequence: entry.sequence,
        head: None,
        blocks: *blocks,
    }
}

/// The entry that the name has after the request. `previous_entry` is there for an amendment.
fn successor(
    request: &Request,
    previous: Option<&Object>,
    previous_entry: Option<Result<&Entry, &ObjectError>>,
    facts: &Facts,
) -> Result<Option<Placed>> {
    let absent = || ObjectError::NoSuchObject(request.name.clone());
    let dated_now = |etag, attributes: Attributes| Description {
        etag,
        modified: facts.now,
        clock_had_reached: Some(facts.latest_date)
            .filter(|latest| latest.system_time() > facts.now.system_time()),
        attributes,
    };
    let entry_of = |staged: &Staged, description, digests, parts: &[PartSummary]| {
        let entry = Entry {
            content_id: staged.content_id(),
            sequence: facts.sequence,
            name: request.name.clone(),
            description,
            digests,
            parts: parts.to_vec(),
            size: staged.size(),
            content: staged.content().clone(),
        };
        let blocks = staged.blocks();
        match facts.is_staged_damaged {
            true => Err(ObjectError::UploadDamaged),
            false => Ok(Placed { entry, blocks }),
        }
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
                .map_or(facts.fresh_etag, |(upload, _)| etag_of_upload(upload.id));
            entry_of(
                staged,
                dated_now(etag, attributes.clone()),
                digests.clone(),
                parts,
            )?
        }
        Action::Renew { staged, parts } => {
            let Object {
                description,
                digests,
                ..
            } = previous.ok_or_else(absent)?;
            entry_of(staged, description.clone(), digests.clone(), parts)?
        }
        Action::Amend { edit, touch } => {
            let (object, entry) = previous.zip(previous_entry).ok_or_else(absent)?;
            let mut description = object.description.clone();
            edit(&mut description.attributes);
            description.attributes = limits::checked(description.attributes)?;
            if *touch {
                description = dated_now(description.etag, description.attributes);
            }
            let entry = Entry {
                sequence: facts.sequence,
                name: request.name.clone(),
                description,
                ..entry.map_err(ObjectError::clone)?.clone()
            };
            let blocks = object.blocks;
            Placed { entry, blocks }
        }
    }))
}
