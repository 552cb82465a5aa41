//! What keyroll's daemons share: durable files, locks, signals and HTTP serving.
//!
//! This crate's items serve the `keyroll` binary and are not an interface.
#![doc(hidden)]

pub mod crash;
pub mod durable;
pub mod http;
pub mod lock;
pub mod metrics;
pub mod net;
pub mod ownership;
pub mod panics;
mod printable;
pub mod process;
pub mod socket;
pub mod text;
pub mod url;
pub mod window;

#[cfg(test)]
mod tests;
