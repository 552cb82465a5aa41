//! Scrubbing, which verification and rotation share: finding faulty blocks, and healed ones.

mod inspect;
mod recheck;
mod unclaimed;
mod walk;

pub use self::{
    inspect::{Finding, HostFault, OPENING_PAGE_LEN, count_opened},
    recheck::DamageMarks,
    unclaimed::Sweep,
    walk::{Listing, Walk},
};
