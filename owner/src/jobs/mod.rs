//! The long jobs: rotation, verification, recovery and the clean-up. They know nothing of HTTP.

pub mod backup;
mod context;
mod control;
mod credentials;
mod error;
pub mod init;
mod janitor;
pub mod recovery;
pub mod repair;
pub mod restore;
pub mod rotation;
mod sample;
pub mod schedule;
pub mod status;
#[cfg(test)]
mod tests;
pub mod theft;
pub mod verify;

pub use self::{
    context::{Jobs, Tuning},
    error::JobError,
};
