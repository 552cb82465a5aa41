//! Lattice PRFs and updatable encryption: ciphertexts that an untrusted host can move to a new key.
//!
//! | to | see |
//! |---|---|
//! | encrypt a store and rotate its key | [`PublicParams`], [`EpochKey`], [`UpdateToken`] |
//! | read the two schemes as `setup`, `next`, `enc`, `dec` and `upd` | [`scheme`] |
//! | study the PRFs of Sehrawat and Desmedt's paper | [`prf`] |
//!
//! ```
//! use keyroll_crypto::{EpochKey, PublicParams, SchemeKind, UpdateToken};
//!
//! let params = PublicParams::new(SchemeKind::OneWay2, &[7; 32]);
//! let (id, payload) = ([1; 16], b"already sealed with AES-GCM");
//!
//! // The owner encrypts a block, and later makes a new key and a token.
//! let old = EpochKey::generate(&params, 0);
//! let mut block = vec![0; params.scheme().ciphertext_len(payload.len())];
//! old.enc(&id, payload, &mut block)?;
//! let new = EpochKey::generate(&params, 1);
//! let token = old.token_to(&new)?.to_bytes();
//!
//! // The host has the token alone.
//! let age = UpdateToken::from_bytes(&params, 0, &token)?.upd(&id, 0, &mut block)?;
//! assert_eq!(age, 1);
//!
//! let mut opened = [0; 27];
//! new.dec(&id, &block, &mut opened)?;
//! assert_eq!(&opened, payload);
//! old.dec(&id, &block, &mut opened)?;
//! assert_ne!(&opened, payload);
//! # Ok::<(), keyroll_crypto::Error>(())
//! ```
//!
//! New stores should use [`SchemeKind::OneWay2`]. [`SchemeKind::OneWay`] is the same scheme with
//! its first parameter set, and [`UpdateToken::upgrade`] moves its blocks to the second.
//!
//! The schemes have had no audit, nobody outside the project has checked the argument for their
//! security, and they do not detect tampering: see [`scheme::UpdatableEncryption`].

#![warn(missing_docs)]

mod error;
mod keys;
mod kind;
pub mod prf;
mod random;
mod ring;
pub mod scheme;

pub use error::Error;
pub use keys::{EpochKey, PublicParams, UpdateToken};
pub use kind::SchemeKind;
pub use random::Randomness;
pub use ring::VectorPath;

/// The most updates that a block may go through before it must be encrypted afresh.
pub const MAX_AGE: u16 = 1000;

/// The first parameter set, which [`SchemeKind::OneWay`] and [`SchemeKind::Compact`] use.
///
/// [`SchemeKind::parameter_set`] gives the number by which stored data names any kind's set.
pub const PARAMETER_SET: u8 = 1;

/// The longest payload of a block: 1 MiB of plaintext and an AES-GCM tag.
pub const MAX_PAYLOAD_LEN: usize = (1 << 20) + 16;

/// The name of the vector path in use: `avx512`, `avx2`, `neon` or `portable`.
pub fn vector_path() -> &'static str {
    VectorPath::best().name()
}
