//! An epoch's files and databases as one thing, and the open epochs as one store.

mod epoch;
mod tally;
mod view;

pub use self::{
    epoch::{Committed, Epoch},
    tally::{Tally, Totals},
    view::{Found, View},
};
