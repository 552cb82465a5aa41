//! The memory that the requests of both APIs share, apart from that of blocks.

use keyroll_proto::limits::MAX_BATCH_LEN;
use keyroll_runtime::http::Budget;

/// Bytes in each budget. What a request holds is copied a few times on its way.
const CAPACITY: usize = 6 * MAX_BATCH_LEN;

/// There are two, so that a listing does not queue behind changes that wait for the host.
#[derive(Clone)]
pub struct Budgets {
    /// For requests whose bodies are read whole, such as batches and XML, and for their replies.
    pub(super) bodies: Budget,
    /// For other replies that are made whole: listings, and objects that are stored in their heads.
    pub(super) replies: Budget,
}

impl Default for Budgets {
    fn default() -> Self {
        Self {
            bodies: Budget::new(CAPACITY),
            replies: Budget::new(CAPACITY),
        }
    }
}
