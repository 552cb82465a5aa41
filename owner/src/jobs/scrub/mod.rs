//! What verification and rotation share: finding faulty blocks, and finding that they are mended.

mod inspect;
mod recheck;
mod walk;

pub use self::{
    inspect::{
        Finding, OPENING_PAGE_LEN, count_opened, fault_in, locate, locate_blocks, open_blocks,
    },
    recheck::{confirm_given_up, recheck_damaged},
    walk::{Listing, Walk},
};
