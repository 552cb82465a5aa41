//! What the store keeps in plain files. Nothing here knows of sled.

mod block_files;
mod inline;
mod journal;
pub mod state_file;

pub use self::{
    block_files::{Files, Unsynced},
    inline::{Appender, InlineFiles, Segment},
    journal::{Entry, JOURNAL_FILE, Journal, Journaled},
};
