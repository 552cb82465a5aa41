//! A change of one name, as it waits for its round, and what came of it.

use tokio::sync::OwnedMutexGuard;

use super::{
    object::{Condition, Object},
    round::Completion,
    stage::Staged,
};
use crate::{
    catalog::UploadId,
    records::{Attributes, Digests, PartSummary},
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
