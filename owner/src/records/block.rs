//! What the owner knows of one block: how to tell it from any other, and what is wrong with it.

use std::{collections::BTreeSet, fmt};

use keyroll_proto::ids::BlockName;
use serde::{Deserialize, Serialize};

/// All that is needed to tell a block from any other. A rotation changes none of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockRef {
    pub name: BlockName,
    /// Bytes of plaintext.
    pub len: u32,
    /// The epoch whose root seals it.
    pub written: u64,
    /// BLAKE3 of the sealed payload.
    pub digest: [u8; 32],
}

/// Why a block cannot be served as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fault {
    Missing,
    Corrupt,
    Swapped,
    Outdated,
    Quarantined,
    /// It passed every keyless check and did not open. It is not fetched again unasked.
    Unopenable,
    /// It opens, but only under a retained key, so it must be written again.
    Stranded,
    /// A recovery found it, and no head or index that opens claims it.
    Unclaimed,
    /// The host's disk or bucket would not read it. Its bytes may well be sound.
    Unreadable,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Missing => "a block is missing from the host",
            Self::Corrupt => "a block fails its checksum",
            Self::Swapped => "the host returned another block in place of one of its own",
            Self::Outdated => "the host holds an outdated version of a block",
            Self::Quarantined => "a block could not be re-keyed, and is in quarantine",
            Self::Unopenable => "a block fails authentication",
            Self::Stranded => "a block is under a retained key",
            Self::Unclaimed => {
                "it stands for blocks that no readable head claims: those of a lost head, or of an \
                 upload that never finished"
            }
            Self::Unreadable => "the host cannot read a block",
        })
    }
}

/// The mark on a faulty block. While it stands, the keys that the block may be under are retained.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Damage {
    pub fault: Fault,
    /// The epoch in which the block was last known to be sound.
    pub last_sound: u64,
    /// The epoch in which the host was last seen to have it.
    pub left_in: u64,
    /// An admin has agreed to lose the object.
    pub given_up: bool,
}

impl Damage {
    /// The epochs whose keys the block may be under.
    pub fn epochs(&self) -> [u64; 4] {
        // A block that the host cannot find or read may have been updated just before.
        let doubt = u64::from(matches!(
            self.fault,
            Fault::Missing | Fault::Unreadable | Fault::Unclaimed
        ));
        let [a, b] = [self.last_sound, self.left_in];
        [a, a.saturating_add(doubt), b, b.saturating_add(doubt)]
    }
}

/// The past epochs whose keys and roots some block still needs.
pub struct Needed {
    pub keys: BTreeSet<u64>,
    /// `None` while blocks are unclaimed: which roots they need is not known for sure.
    pub roots: Option<BTreeSet<u64>>,
}
