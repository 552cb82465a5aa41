//! Between the local file system and objects.

pub mod attributes;
pub mod bookmark;
pub mod exclude;
pub mod leftovers;
pub mod listing;
pub mod names;
pub mod own;
mod owners;
pub mod places;
pub mod plan;
pub mod restore;
pub mod staged;
pub mod tally;
pub mod target;
pub mod walk;
mod write_behind;
