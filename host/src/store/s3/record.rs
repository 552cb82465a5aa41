//! The object `state`: all of a store but its blocks, so that one conditional write changes it.

use std::sync::Arc;

use bytes::Bytes;
use keyroll_proto::{
    codec::{self, Envelope, FormatError},
    ids::{BlockId, BucketId, Pin},
    problem::{Code, Problem},
    token::EncodedToken,
};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{
    state::State,
    store::{Watermarks, state_codec},
};

/// Its version stands for the layout of the whole prefix.
const ENVELOPE: Envelope = Envelope {
    what: "bucket's state",
    magic: *b"KRSS",
    version: 3,
};

const MAX_RECOVERED_OWNERS: usize = 16;

/// The store's state, with what the hosts of a bucket need to agree on it.
#[derive(Clone)]
pub struct StateRecord {
    pub id: BucketId,
    /// Grows with each write, so that no ETag ever comes back.
    pub revision: u64,
    /// `host copy` is still filling the prefix, and no host may serve it.
    pub unfinished: bool,
    pub watermarks: Watermarks,
    /// The heads of the last delete that was admitted. Its host may have stalled before it sent it.
    pub deleting: Arc<[BlockId]>,
    /// The last owners that recoveries have named, so that a late repeat brings none of them back.
    pub recovered_owners: Vec<Pin>,
    /// The owner that a recovery has asked for once, and gets when it asks again.
    pub proposed_owner: Option<Pin>,
    pub state: Arc<State>,
}

#[derive(Serialize, Deserialize)]
struct StoredV1 {
    id: BucketId,
    revision: u64,
    unfinished: bool,
    sequence: u64,
    fence: u64,
    deleting: Vec<BlockId>,
    recovered_owners: Vec<Pin>,
    /// A host directory's file `state`, which has a version of its own.
    state: Bytes,
    /// Empty outside a rotation.
    token: EncodedToken,
}

/// The fields of version 1, and one more. Version 3 has the same, around a newer `state`.
#[derive(Serialize, Deserialize)]
struct StoredV2 {
    v1: StoredV1,
    proposed_owner: Option<Pin>,
}

impl From<StoredV1> for StoredV2 {
    fn from(v1: StoredV1) -> Self {
        Self {
            v1,
            proposed_owner: None,
        }
    }
}

impl StateRecord {
    pub fn require_new_owner(&self, owner: Pin) -> Result<(), Problem> {
        if self.recovered_owners.contains(&owner) {
            let detail = "that owner has been replaced since: run `keyroll recover` again";
            return Err(Problem::new(Code::Conflict, detail));
        }
        Ok(())
    }

    pub fn note_recovery(&mut self, owner: Pin) {
        self.proposed_owner = None;
        self.recovered_owners.insert(0, owner);
        self.recovered_owners.truncate(MAX_RECOVERED_OWNERS);
    }

    pub fn encode(&self) -> Bytes {
        let token = self.state.rotation.as_ref().map(|now| now.token.clone());
        Bytes::from_owner(Zeroizing::new(ENVELOPE.wrap(&StoredV2 {
            v1: StoredV1 {
                id: self.id,
                revision: self.revision,
                unfinished: self.unfinished,
                sequence: self.watermarks.sequence,
                fence: self.watermarks.fence,
                deleting: self.deleting.to_vec(),
                recovered_owners: self.recovered_owners.clone(),
                state: state_codec::encode(&self.state).into(),
                token: token.unwrap_or_else(|| EncodedToken::from_bytes(Vec::new())),
            },
            proposed_owner: self.proposed_owner,
        })))
    }

    pub fn is_earlier_format(bytes: &[u8]) -> bool {
        (ENVELOPE.versioned_content(bytes)).is_ok_and(|(version, _)| version < ENVELOPE.version)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let StoredV2 { v1, proposed_owner } = match ENVELOPE.versioned_content(bytes)? {
            (1, content) => codec::decode::<StoredV1>(ENVELOPE.what, content)?.into(),
            (_, content) => codec::decode(ENVELOPE.what, content)?,
        };
        if v1.revision > u64::MAX / 2 {
            let reason = "its revision is out of range";
            return Err(FormatError::malformed(ENVELOPE.what, reason));
        }
        Ok(Self {
            id: v1.id,
            revision: v1.revision,
            unfinished: v1.unfinished,
            watermarks: Watermarks {
                sequence: v1.sequence,
                fence: v1.fence,
            },
            deleting: v1.deleting.into(),
            recovered_owners: v1.recovered_owners,
            proposed_owner,
            state: state_codec::decode(&v1.state, v1.token)?.into(),
        })
    }
}
