//! What keyroll's programs say to each other: wire formats, API messages, limits and TLS set-up.
//!
//! `docs/design/formats.md` specifies every binary format byte by byte. The bytes, routes and JSON
//! fields are stable; this crate's Rust items serve the `keyroll` binary and are not an interface.
#![doc(hidden)]

pub mod batch;
pub mod block;
pub mod bundle;
pub mod clock;
pub mod codec;
pub mod host_api;
pub mod ids;
pub mod limits;
pub mod owner_api;
pub mod problem;
pub mod repair;
pub mod restore;
pub mod s3_keys;
pub mod secret;
pub mod tls;
pub mod token;
pub mod verdict;

#[cfg(test)]
mod tests;
