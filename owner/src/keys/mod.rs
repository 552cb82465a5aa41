//! The owner's secrets, and the three places where they rest: keyring, bundle and kit.

pub mod bundle;
mod credentials;
pub mod decode;
mod error;
mod history;
mod key_set;
mod keyring;
mod keyring_file;
mod kit;
mod legacy;
mod passphrase;
mod pasted;
pub mod stored;
#[cfg(test)]
mod tests;

pub use credentials::{ApiToken, Credentials, Grant, S3Key};
pub use error::KeyError;
pub use history::{OldKey, PastRotation};
pub use key_set::{KeySet, Root};
pub use keyring::{Keyring, Pending, RotationPlan};
pub use keyring_file::{KeyChangeGuard, KeyringFile, SharedKeyring};
pub use kit::{Kit, KitPublic};
pub use passphrase::Passphrase;
