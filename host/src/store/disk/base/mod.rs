//! The small types that every other layer uses.

mod claims;
mod layout;
mod os;
mod permit;
pub mod reading;
mod record;
mod settings;

pub use self::{claims::*, layout::*, os::*, permit::*, reading::*, record::*, settings::*};
