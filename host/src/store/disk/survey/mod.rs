//! Compares the bodies on the disk with the records, and removes only what is proven needless.

mod gaps;
mod judge;
mod retire;
mod swept;
mod walk;

pub use self::{
    judge::Survey,
    retire::{clear_up, holds_bodies, require_no_newer_epoch},
    swept::{Swept, prove_swept},
    walk::{DeletedBefore, open_epochs},
};
