//! The `compact` scheme: the paper's Figure 1, corrected, on the ring PRFs.
//!
//! In epoch e the body of block i is masked with (−1)^e·F_k(i‖N). A token is the sum of two keys
//! and the almost-XOR of their nonces, and F′ of it is the sum of their two masks. The signs
//! alternate so that subtracting this sum removes one mask and leaves the other.
//!
//! **Whoever holds a token can undo its update, and the old key and the token give the new key.**
//! So the scheme recovers from the theft of a key only if the thief misses the token.

use zeroize::Zeroizing;

use super::lengths::{COMPACT_KEY_LEN, COMPACT_TOKEN_LEN};
use super::{SchemeKind, UpdatableEncryption, body, next_age};
use crate::error::redacted_debug;
use crate::prf::ring::{Evaluator, HALF_LEN as NONCE_BITS, Key as RingKey, RingPrf};
use crate::prf::{BiHomomorphicPrf, Bits, Symbols};
use crate::ring::Spectrum;
use crate::{Error, Randomness, VectorPath};

const SIZES_AGREE: &str = "the keys and nonces of this scheme have one size";

/// The scheme, with a store's PRF.
#[derive(Debug)]
pub struct Compact {
    path: VectorPath,
    prf: RingPrf,
}

/// An epoch's key k and nonce N.
pub struct Key {
    key: RingKey,
    nonce: Bits,
    odd_epoch: bool,
    mask: Evaluator,
}

/// (k + k′, N ⊕̄ N′).
pub struct Token {
    key_sum: RingKey,
    nonces: Symbols,
    mask: Evaluator,
}

redacted_debug!(Key, Token);

impl UpdatableEncryption for Compact {
    const KIND: SchemeKind = SchemeKind::Compact;
    type Key = Key;
    type Token = Token;

    fn setup(&self, rng: &mut Randomness) -> Key {
        self.generate(false, rng)
    }

    fn next(&self, key: &Key, rng: &mut Randomness) -> (Key, Token) {
        let new = self.generate(!key.odd_epoch, rng);
        let token = self.token_between(key, &new);
        (new, token)
    }

    fn enc(
        &self,
        key: &Key,
        block_id: &[u8; 16],
        payload: &[u8],
        ciphertext: &mut [u8],
        _rng: &mut Randomness,
    ) -> Result<(), Error> {
        Self::KIND.check_block(payload, ciphertext)?;
        body::encode(
            self.path,
            payload,
            ciphertext,
            &mut key.mask.outputs(block_id),
        );
        Ok(())
    }

    fn dec(
        &self,
        key: &Key,
        block_id: &[u8; 16],
        ciphertext: &[u8],
        payload: &mut [u8],
    ) -> Result<(), Error> {
        Self::KIND.check_block(payload, ciphertext)?;
        body::decode(
            self.path,
            ciphertext,
            payload,
            &mut key.mask.outputs(block_id),
        );
        Ok(())
    }

    fn upd(
        &self,
        token: &Token,
        block_id: &[u8; 16],
        age: u16,
        ciphertext: &mut [u8],
        _rng: &mut Randomness,
    ) -> Result<u16, Error> {
        let age = next_age(age)?;
        Self::KIND.check_ciphertext(ciphertext)?;
        body::add_masks(self.path, ciphertext, &mut token.mask.outputs(block_id));
        Ok(age)
    }
}

impl Compact {
    /// Takes a store's PRF from its seed.
    pub fn new(store_seed: &[u8; 32]) -> Self {
        Self::on_path(VectorPath::best(), store_seed)
    }

    pub(crate) fn on_path(path: VectorPath, store_seed: &[u8; 32]) -> Self {
        Self {
            path,
            prf: RingPrf::on_path(path, store_seed),
        }
    }

    pub(crate) fn generate(&self, odd_epoch: bool, rng: &mut Randomness) -> Key {
        self.key(self.prf.key(rng), Bits::random(NONCE_BITS, rng), odd_epoch)
    }

    fn key(&self, key: RingKey, nonce: Bits, odd_epoch: bool) -> Key {
        let mask = self
            .prf
            .fix_f(&key, &nonce)
            .expect(SIZES_AGREE)
            .negated_if(odd_epoch);
        Key {
            key,
            nonce,
            odd_epoch,
            mask,
        }
    }

    pub(crate) fn token_between(&self, old: &Key, new: &Key) -> Token {
        let key_sum = self.prf.add_keys(&old.key, &new.key).expect(SIZES_AGREE);
        let nonces = old.nonce.almost_xor(&new.nonce).expect(SIZES_AGREE);
        self.token(key_sum, nonces, old.odd_epoch)
    }

    fn token(&self, key_sum: RingKey, nonces: Symbols, from_odd_epoch: bool) -> Token {
        let mask = self
            .prf
            .fix_f_prime(&key_sum, &nonces)
            .expect(SIZES_AGREE)
            .negated_if(!from_odd_epoch);
        Token {
            key_sum,
            nonces,
            mask,
        }
    }

    pub(crate) fn decode_key(&self, odd_epoch: bool, bytes: &[u8]) -> Result<Key, Error> {
        Self::KIND.check_key(bytes)?;
        let (key, nonce) = bytes.split_at(Spectrum::ENCODED_LEN);
        let key = Spectrum::decode(key).ok_or(Error::OutOfRange("key"))?;
        Ok(self.key(RingKey(key), Bits::from_bytes(nonce), odd_epoch))
    }

    pub(crate) fn decode_token(&self, from_odd_epoch: bool, bytes: &[u8]) -> Result<Token, Error> {
        Self::KIND.check_token(bytes)?;
        let (key_sum, nonces) = bytes.split_at(Spectrum::ENCODED_LEN);
        let parts = Spectrum::decode(key_sum).zip(Symbols::decode(nonces));
        let (key_sum, nonces) = parts.ok_or(Error::OutOfRange("token"))?;
        Ok(self.token(RingKey(key_sum), nonces, from_odd_epoch))
    }
}

impl Key {
    /// The key's one encoding.
    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(COMPACT_KEY_LEN));
        self.key.0.encode(&mut bytes);
        self.nonce.encode(&mut bytes);
        bytes
    }
}

impl Token {
    /// The token's one encoding.
    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(COMPACT_TOKEN_LEN));
        self.key_sum.0.encode(&mut bytes);
        self.nonces.encode(&mut bytes);
        bytes
    }
}
