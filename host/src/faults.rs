//! What `backup` and `inspect` found wrong with a store as they read it.

use keyroll_proto::ids::BlockName;
use serde::{Deserialize, Serialize};

use crate::store::Fault;

/// Blocks that are named one by one.
const MAX_NAMED: u64 = 10;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Faults {
    /// Blocks whose bytes fail their checksum.
    pub damaged_blocks: u64,
    /// Blocks on record whose bytes are not there.
    pub missing_blocks: u64,
    /// Blocks that the disk or the bucket would not read.
    pub unreadable_blocks: u64,
    /// A sentence for each of the first few, and for any other part of the store that would not read.
    pub problems: Vec<String>,
}

impl Faults {
    pub fn is_empty(&self) -> bool {
        self.problems.is_empty()
    }

    pub(crate) fn note(&mut self, name: BlockName, fault: &Fault) {
        let (count, problem) = match fault {
            Fault::Damaged => (&mut self.damaged_blocks, format!("{name} is damaged")),
            Fault::Missing => (&mut self.missing_blocks, format!("{name} is missing")),
            Fault::Unreadable(reason) => (
                &mut self.unreadable_blocks,
                format!("{name} is unreadable: {reason}"),
            ),
        };
        *count += 1;
        if *count <= MAX_NAMED {
            self.problems.push(problem);
        }
    }
}
