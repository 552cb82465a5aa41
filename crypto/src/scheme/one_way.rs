//! The `one-way` scheme, whose token cannot undo an update.
//!
//! Each block has a small key κ of its own. Its body is masked with ⌊g_j·κ⌉_p, and κ travels in a
//! capsule under the epoch key. An update moves the capsule to the next key and adds a fresh
//! secret δ to κ, which the mask follows because it is key-homomorphic. Then δ is wiped.
//!
//! The old key and the token together open nothing newer. The new key and the token give the old
//! key, so a token must be destroyed once it has been used.
//!
//! There are two parameter sets, [`OneWay`] and [`OneWay2`]. Each key and token belongs to one,
//! which is part of its type. In set 1, a later key and the store give away earlier keys even
//! without a token, so new stores should use set 2.

use std::fmt;
use std::sync::Arc;

use zeroize::Zeroizing;

use super::capsule::{self, Row, Set};
use super::lengths::{SEED_LEN, one_way_token_len};
use super::{SchemeKind, UpdatableEncryption, body, next_age};
use crate::random::Xof;
use crate::ring::{Buffer, Multiplier, N, Ntt, Poly, Prefetch, Spectrum};
use crate::{Error, MAX_PAYLOAD_LEN, Randomness, VectorPath};

const TABLE_CONTEXT: &str = "keyroll 1 one-way table";

/// The scheme with parameter set 1.
pub type OneWay = Scheme<1>;

/// The scheme with parameter set 2.
pub type OneWay2 = Scheme<2>;

/// The scheme with parameter set 1 or 2, and a store's public table g_j, which is the same in both.
pub struct Scheme<const SET: u8> {
    path: VectorPath,
    table: Arc<[Spectrum]>,
}

/// An epoch key s, and a public key for it.
pub struct Key<const SET: u8 = 1> {
    coefficients: Poly,
    secret: Multiplier,
    public: Row,
}

/// A public key for the new epoch key, and the old epoch key encrypted under the new.
pub struct Token<const SET: u8 = 1> {
    seed: Zeroizing<[u8; SEED_LEN]>,
    b: Vec<Spectrum>,
    rows: Vec<Row>,
}

impl<const SET: u8> fmt::Debug for Key<SET> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(redacted)")
    }
}

impl<const SET: u8> fmt::Debug for Token<SET> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(redacted)")
    }
}

impl<const SET: u8> fmt::Debug for Scheme<SET> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OneWay")
            .field("parameter_set", &SET)
            .field("path", &self.path)
            .finish_non_exhaustive()
    }
}

impl<const SET: u8> UpdatableEncryption for Scheme<SET> {
    const KIND: SchemeKind = match Self::SET {
        Set::One => SchemeKind::OneWay,
        Set::Two => SchemeKind::OneWay2,
    };
    type Key = Key<SET>;
    type Token = Token<SET>;

    fn setup(&self, rng: &mut Randomness) -> Key<SET> {
        self.key(rng.secret(self.path), rng)
    }

    fn next(&self, key: &Key<SET>, rng: &mut Randomness) -> (Key<SET>, Token<SET>) {
        let new = self.setup(rng);
        let token = self.token_between(key, &new, rng);
        (new, token)
    }

    fn enc(
        &self,
        key: &Key<SET>,
        _block_id: &[u8; 16],
        payload: &[u8],
        ciphertext: &mut [u8],
        rng: &mut Randomness,
    ) -> Result<(), Error> {
        Self::KIND.check_block(payload, ciphertext)?;
        let (capsule, body) = ciphertext.split_at_mut(Self::SET.capsule_len());
        capsule.fill(0);
        let block_key = capsule::rekey(self.path, Self::SET, &key.public, &[], capsule, rng);
        body::encode(self.path, payload, body, &mut self.masks(&block_key));
        Ok(())
    }

    fn dec(
        &self,
        key: &Key<SET>,
        _block_id: &[u8; 16],
        ciphertext: &[u8],
        payload: &mut [u8],
    ) -> Result<(), Error> {
        Self::KIND.check_block(payload, ciphertext)?;
        let (capsule, body) = ciphertext.split_at(Self::SET.capsule_len());
        let block_key = capsule::open(self.path, Self::SET, &key.secret, capsule);
        body::decode(self.path, body, payload, &mut self.masks(&block_key));
        Ok(())
    }

    fn upd(
        &self,
        token: &Token<SET>,
        _block_id: &[u8; 16],
        age: u16,
        ciphertext: &mut [u8],
        rng: &mut Randomness,
    ) -> Result<u16, Error> {
        let age = next_age(age)?;
        Self::KIND.check_ciphertext(ciphertext)?;
        let (capsule, body) = ciphertext.split_at_mut(Self::SET.capsule_len());
        let (public_key, digit_rows) = (&token.rows[0], &token.rows[1..]);
        let delta = capsule::rekey(self.path, Self::SET, public_key, digit_rows, capsule, rng);
        body::add_masks(self.path, body, &mut self.masks(&delta));
        Ok(age)
    }
}

impl OneWay2 {
    /// As `next`, from a key of parameter set 1. Apply the token with [`upgrade`](Self::upgrade).
    pub fn next_from_set_1(&self, key: &Key<1>, rng: &mut Randomness) -> (Key<2>, Token<2>) {
        let new = self.setup(rng);
        let token = self.token_between(key, &new, rng);
        (new, token)
    }

    /// As `upd`, for a ciphertext of parameter set 1. `upgraded` must be 4,096 bytes longer.
    pub fn upgrade(
        &self,
        token: &Token<2>,
        block_id: &[u8; 16],
        age: u16,
        ciphertext: &[u8],
        upgraded: &mut [u8],
        rng: &mut Randomness,
    ) -> Result<u16, Error> {
        next_age(age)?;
        let len = Self::KIND.ciphertext_len(OneWay::KIND.check_ciphertext(ciphertext)?);
        Self::KIND.check_len("ciphertext", upgraded, len)?;
        let (capsule, body) = ciphertext.split_at(Set::One.capsule_len());
        let (new_capsule, new_body) = upgraded.split_at_mut(Set::Two.capsule_len());
        capsule::widen(self.path, capsule, new_capsule);
        new_body.copy_from_slice(body);
        self.upd(token, block_id, age, upgraded, rng)
    }
}

impl<const SET: u8> Scheme<SET> {
    const SET: Set = match SET {
        1 => Set::One,
        2 => Set::Two,
        _ => panic!("one-way has parameter sets 1 and 2"),
    };

    const TOKEN_CONTEXT: &str = match Self::SET {
        Set::One => "keyroll 1 one-way token",
        Set::Two => "keyroll 2 one-way token",
    };

    /// Expands a store's table from its seed.
    pub fn new(store_seed: &[u8; 32]) -> Self {
        Self::on_path(VectorPath::best(), store_seed)
    }

    pub(crate) fn on_path(path: VectorPath, store_seed: &[u8; 32]) -> Self {
        let mut xof = Xof::new(path, TABLE_CONTEXT, store_seed, &[]);
        let table = (0..MAX_PAYLOAD_LEN.div_ceil(4 * N) as u64).map(|j| xof.expand(j));
        Self {
            path,
            table: table.collect(),
        }
    }

    /// The same store's scheme with another parameter set. The two share the table.
    pub(crate) fn in_set<const OTHER: u8>(&self) -> Scheme<OTHER> {
        Scheme {
            path: self.path,
            table: self.table.clone(),
        }
    }

    fn masks(&self, block_key: &Multiplier) -> impl FnMut(usize, Prefetch, &mut Buffer) {
        |j, prefetch, mask| {
            let next = self.table.get(j + 1).map_or(&[][..], |next| &next.0[..]);
            block_key.rounded_product(&self.table[j], &prefetch.and(next), mask);
        }
    }

    fn key(&self, coefficients: Poly, rng: &mut Randomness) -> Key<SET> {
        let secret = Ntt::new(self.path).forward(coefficients.clone());
        let secret = Multiplier::new(self.path, &secret);
        let a = rng.uniform(self.path);
        let public = Row::new(self.path, &a, &self.encrypt_zero(&secret, &a, rng));
        Key {
            coefficients,
            secret,
            public,
        }
    }

    /// −a·s + e.
    fn encrypt_zero(&self, secret: &Multiplier, a: &Spectrum, rng: &mut Randomness) -> Spectrum {
        let mut error = Poly(Buffer::zero());
        rng.add_error(self.path, &mut error);
        let mut b = Ntt::new(self.path).forward(error);
        secret.mul_add(&a.negated(), &mut b);
        b
    }

    pub(crate) fn token_between<const OLD: u8>(
        &self,
        old: &Key<OLD>,
        new: &Key<SET>,
        rng: &mut Randomness,
    ) -> Token<SET> {
        const { assert!(OLD <= SET, "set 1 would give a set 2 key away") };
        let mut seed = Zeroizing::new([0; SEED_LEN]);
        rng.fill(&mut *seed);
        let mut b: Vec<_> = self
            .expand(&seed)
            .map(|a| self.encrypt_zero(&new.secret, &a, rng))
            .collect();
        for (b, &weight) in b[1..].iter_mut().zip(Self::SET.digit_weights()) {
            old.secret.mul_add(&Spectrum::constant(weight), b);
        }
        self.token(seed, b)
    }

    /// a_0, and one more a_t for each digit.
    fn expand(&self, token_seed: &[u8; SEED_LEN]) -> impl Iterator<Item = Spectrum> + use<SET> {
        let mut xof = Xof::new(self.path, Self::TOKEN_CONTEXT, token_seed, &[]);
        (0..=Self::SET.digit_weights().len() as u64).map(move |t| xof.expand(t))
    }

    fn token(&self, seed: Zeroizing<[u8; SEED_LEN]>, b: Vec<Spectrum>) -> Token<SET> {
        let pairs = self.expand(&seed).zip(&b);
        let rows = pairs.map(|(a, b)| Row::new(self.path, &a, b)).collect();
        Token { seed, b, rows }
    }

    pub(crate) fn decode_key(&self, bytes: &[u8], rng: &mut Randomness) -> Result<Key<SET>, Error> {
        Self::KIND.check_key(bytes)?;
        if let Some(s) = decode_secret(bytes, SET) {
            return Ok(self.key(s, rng));
        }
        let other = 3 - SET;
        Err(match decode_secret(bytes, other) {
            Some(_) => Error::OtherParameterSet {
                what: "key",
                expected: SET,
                found: other,
            },
            None => Error::OutOfRange("key"),
        })
    }

    pub(crate) fn decode_token(&self, bytes: &[u8]) -> Result<Token<SET>, Error> {
        Self::KIND.check_token(bytes)?;
        let mut seed = Zeroizing::new([0; SEED_LEN]);
        seed.copy_from_slice(&bytes[..SEED_LEN]);
        let spectra = bytes[SEED_LEN..].chunks_exact(Spectrum::ENCODED_LEN);
        let b: Option<_> = spectra.map(Spectrum::decode).collect();
        Ok(self.token(seed, b.ok_or(Error::OutOfRange("token"))?))
    }
}

/// What is added to a key's coefficient to make its four bits: 0 to 4 in set 1, 8 to 12 in set 2.
///
/// The ranges are apart so that no key can be read into the wrong set.
const fn key_offset(set: u8) -> i64 {
    if set == 1 { 2 } else { 10 }
}

fn decode_secret(bytes: &[u8], set: u8) -> Option<Poly> {
    let s = Buffer::from_fn(|i| i64::from(bytes[i / 2] >> (i % 2 * 4) & 15) - key_offset(set));
    let in_range = s.iter().fold(0, |any, s| any | (2 - s) | (2 + s)) >= 0;
    in_range.then_some(Poly(s))
}

impl<const SET: u8> Key<SET> {
    /// The key's one encoding.
    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        let (pairs, offset) = (self.coefficients.0.as_chunks().0.iter(), key_offset(SET));
        Zeroizing::new(
            pairs
                .map(|&[a, b]| ((a + offset) | (b + offset) << 4) as u8)
                .collect(),
        )
    }
}

impl<const SET: u8> Token<SET> {
    /// The token's one encoding.
    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(one_way_token_len(Scheme::<SET>::SET)));
        bytes.extend_from_slice(&*self.seed);
        self.b.iter().for_each(|b| b.encode(&mut bytes));
        bytes
    }
}
