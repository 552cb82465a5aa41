//! The lengths of what each scheme stores, and the checks of them.

use super::body;
use super::capsule::Set;
use crate::prf::ring::HALF_LEN as NONCE_BITS;
use crate::ring::{N, Spectrum};
use crate::{Error, MAX_PAYLOAD_LEN, SchemeKind};

pub(super) const COMPACT_KEY_LEN: usize = Spectrum::ENCODED_LEN + NONCE_BITS / 8;
pub(super) const COMPACT_TOKEN_LEN: usize = Spectrum::ENCODED_LEN + NONCE_BITS / 4;
const ONE_WAY_KEY_LEN: usize = N / 2;
/// The seed in a one-way token.
pub(super) const SEED_LEN: usize = 32;

/// A seed, b_0, and one more b_t for each digit.
pub(super) const fn one_way_token_len(set: Set) -> usize {
    SEED_LEN + (1 + set.digit_weights().len()) * Spectrum::ENCODED_LEN
}

impl SchemeKind {
    /// The length of a payload's ciphertext: the capsule, if any, and the body.
    pub const fn ciphertext_len(self, payload_len: usize) -> usize {
        body::len(payload_len).saturating_add(self.capsule_len())
    }

    /// The length of the payload in a ciphertext, if a ciphertext can have this length.
    pub const fn payload_len(self, ciphertext_len: usize) -> Option<usize> {
        let len = body::payload_len(ciphertext_len.saturating_sub(self.capsule_len()));
        if len <= MAX_PAYLOAD_LEN && self.ciphertext_len(len) == ciphertext_len {
            Some(len)
        } else {
            None
        }
    }

    /// The length of an encoded token.
    pub const fn token_len(self) -> usize {
        match self {
            Self::OneWay => one_way_token_len(Set::One),
            Self::OneWay2 => one_way_token_len(Set::Two),
            Self::Compact => COMPACT_TOKEN_LEN,
        }
    }

    const fn capsule_len(self) -> usize {
        match self {
            Self::OneWay => Set::One.capsule_len(),
            Self::OneWay2 => Set::Two.capsule_len(),
            Self::Compact => 0,
        }
    }

    const fn key_len(self) -> usize {
        match self {
            Self::OneWay | Self::OneWay2 => ONE_WAY_KEY_LEN,
            Self::Compact => COMPACT_KEY_LEN,
        }
    }

    pub(super) fn check_key(self, bytes: &[u8]) -> Result<(), Error> {
        self.check_encoding("key", bytes, Self::key_len)
    }

    pub(super) fn check_token(self, bytes: &[u8]) -> Result<(), Error> {
        self.check_encoding("token", bytes, Self::token_len)
    }

    fn check_encoding(
        self,
        what: &'static str,
        bytes: &[u8],
        len: fn(Self) -> usize,
    ) -> Result<(), Error> {
        match [self, Self::OneWay, Self::OneWay2, Self::Compact]
            .into_iter()
            .find(|&kind| len(kind) == bytes.len())
        {
            Some(found) if found.latest() != self.latest() => Err(Error::OtherScheme {
                what,
                expected: self,
                found,
            }),
            Some(found) if found != self => Err(Error::OtherParameterSet {
                what,
                expected: self.parameter_set(),
                found: found.parameter_set(),
            }),
            _ => self.check_len(what, bytes, len(self)),
        }
    }

    pub(super) fn check_len(
        self,
        what: &'static str,
        bytes: &[u8],
        expected: usize,
    ) -> Result<(), Error> {
        if bytes.len() == expected {
            return Ok(());
        }
        Err(Error::Length {
            scheme: self,
            what,
            expected,
            actual: bytes.len(),
        })
    }

    pub(super) fn check_block(self, payload: &[u8], ciphertext: &[u8]) -> Result<(), Error> {
        if payload.len() > MAX_PAYLOAD_LEN {
            return Err(Error::PayloadTooLong(payload.len()));
        }
        self.check_len("ciphertext", ciphertext, self.ciphertext_len(payload.len()))
    }

    /// Returns the length of the payload.
    pub(super) fn check_ciphertext(self, ciphertext: &[u8]) -> Result<usize, Error> {
        let len = ciphertext.len();
        self.payload_len(len)
            .ok_or(Error::NotACiphertext { scheme: self, len })
    }
}
