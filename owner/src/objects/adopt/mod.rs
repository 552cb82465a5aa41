//! Adoption: entering heads that were found on the host in the catalog. Besides a round, it is the
//! only way in which a name gets an object.

mod extents;
mod head;
mod rebuild;
mod reclaim;

pub use self::{head::LOST_AND_FOUND, reclaim::Scope};
