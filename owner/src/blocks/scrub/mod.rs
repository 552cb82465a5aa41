//! Scrubbing, which verification and rotation share: finding faulty blocks, and healed ones.

mod inspect;
mod recheck;
mod walk;

pub use self::{
    inspect::{Finding, HostFault, OPENING_PAGE_LEN, count_opened},
    recheck::DamageMarks,
    walk::{Listing, Walk},
};
