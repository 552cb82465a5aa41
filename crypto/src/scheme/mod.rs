//! Updatable encryption: the paper's five algorithms, and the two schemes that provide them.
//!
//! ```
//! use keyroll_crypto::scheme::{Compact, OneWay2, UpdatableEncryption};
//! use keyroll_crypto::{Error, Randomness};
//!
//! fn rotate_once<S: UpdatableEncryption>(scheme: S) -> Result<[u8; 5], Error> {
//!     let (id, coins) = ([1; 16], Randomness::from_os);
//!     let mut block = vec![0; S::KIND.ciphertext_len(5)];
//!     let key = scheme.setup(&mut coins());
//!     scheme.enc(&key, &id, b"hello", &mut block, &mut coins())?;
//!
//!     let (key, token) = scheme.next(&key, &mut coins());
//!     scheme.upd(&token, &id, 0, &mut block, &mut coins())?;
//!
//!     let mut opened = [0; 5];
//!     scheme.dec(&key, &id, &block, &mut opened)?;
//!     Ok(opened)
//! }
//!
//! assert_eq!(&rotate_once(OneWay2::new(&[7; 32]))?, b"hello");
//! assert_eq!(&rotate_once(Compact::new(&[7; 32]))?, b"hello");
//! # Ok::<(), Error>(())
//! ```

mod body;
mod capsule;
pub mod compact;
mod lengths;
pub mod one_way;

pub use compact::Compact;
pub use one_way::{OneWay, OneWay2};

pub use crate::kind::SchemeKind;
use crate::{Error, MAX_AGE, Randomness};

/// `one-way` reads as parameter set 1. Call [`SchemeKind::latest`] on it for a new store.
impl std::str::FromStr for SchemeKind {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match name {
            "one-way" => Ok(Self::OneWay),
            "compact" => Ok(Self::Compact),
            _ => Err(Error::UnknownScheme(name.to_owned())),
        }
    }
}

/// An updatable encryption scheme, with the public parameters of one store.
///
/// Neither scheme detects tampering, and a host that sees which altered blocks still open can
/// work out the key. Encrypt only payloads that are already authenticated, and stop using a key
/// after a few failures.
pub trait UpdatableEncryption {
    /// Which scheme this is, and so how long its ciphertexts are.
    const KIND: SchemeKind;
    /// The secret key of one epoch.
    type Key;
    /// What moves a ciphertext from one epoch to the next.
    type Token;

    /// Makes the key of epoch 0.
    fn setup(&self, rng: &mut Randomness) -> Self::Key;

    /// Makes the next epoch's key, and the token that leads to it.
    fn next(&self, key: &Self::Key, rng: &mut Randomness) -> (Self::Key, Self::Token);

    /// Encrypts `payload` as a block of age 0. An id must never be used twice.
    fn enc(
        &self,
        key: &Self::Key,
        block_id: &[u8; 16],
        payload: &[u8],
        ciphertext: &mut [u8],
        rng: &mut Randomness,
    ) -> Result<(), Error>;

    /// Decrypts a block. Only lengths are checked: a wrong key gives garbage, in the same time.
    fn dec(
        &self,
        key: &Self::Key,
        block_id: &[u8; 16],
        ciphertext: &[u8],
        payload: &mut [u8],
    ) -> Result<(), Error>;

    /// Moves a block to the next epoch and returns its new age. An error leaves it untouched.
    fn upd(
        &self,
        token: &Self::Token,
        block_id: &[u8; 16],
        age: u16,
        ciphertext: &mut [u8],
        rng: &mut Randomness,
    ) -> Result<u16, Error>;
}

fn next_age(age: u16) -> Result<u16, Error> {
    if age < MAX_AGE {
        Ok(age + 1)
    } else {
        Err(Error::TooOld)
    }
}
