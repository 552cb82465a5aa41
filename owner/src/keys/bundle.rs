//! Seals the store's keys to the recovery kit, for the host to keep, and opens them again.

use aws_lc_rs::hmac;
use hpke::{
    Deserializable, OpModeR, OpModeS, Serializable, aead::ChaCha20Poly1305, kdf::HkdfSha256,
    kem::XWing,
};
use keyroll_proto::{
    bundle::{BundleHeader, SealedBundle},
    codec::{self, FormatError},
    limits::MAX_BUNDLE_LEN,
};
use zeroize::Zeroizing;

pub use super::stored::{Bundle, Findings};
use super::{
    decode,
    error::{KeyError, Result},
    keyring::Keyring,
    kit::{BundleKey, Kit},
    stored,
};
use crate::clock::Timestamp;

const ENCAPSULATION_LEN: usize = 1120;
const MAC_LEN: usize = 32;
/// The envelope, the header, the encapsulation, the tag and the MAC take less than 2 KiB.
const MAX_CONTENT_LEN: usize = MAX_BUNDLE_LEN - (2 << 10);

/// HPKE's context. It names the format, so a bundle cannot be passed off as one of another.
fn info(version: u16) -> Vec<u8> {
    format!("keyroll {version} bundle").into()
}

fn mac_key(key: &BundleKey) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, key.as_ref().expose())
}

/// The most credentials that a store can have fit beside the longest history. Should they ever
/// not, as with a certificate for thousands of names, they give way: the keys must reach the host.
pub fn seal(keyring: &Keyring, findings: Findings, revision: u64) -> Result<SealedBundle> {
    let kit = keyring.newest_kit();
    let header = BundleHeader {
        store: keyring.keys.spec().id,
        key: keyring.keys.newest().name,
        revision,
    };
    let aad = codec::encode(&header);
    let mut bundle = Bundle {
        sealed_at: Timestamp::now(),
        keys: keyring.keys.clone(),
        history: keyring.history.clone(),
        findings,
        credentials: keyring.credentials_for_bundle(),
    };
    if codec::encoded_len(&bundle) > MAX_CONTENT_LEN {
        tracing::warn!(
            "the key bundle has no room for credentials, so a recovery cannot keep them"
        );
        bundle.credentials = None;
    }
    let (encapsulation, ciphertext) = Deserializable::from_bytes(&kit.encryption_key)
        .and_then(|recipient| {
            let content = codec::encode_secret(&bundle);
            hpke::single_shot_seal::<ChaCha20Poly1305, HkdfSha256, XWing>(
                &OpModeS::Base,
                &recipient,
                &info(stored::VERSION),
                &content,
                &aad,
            )
        })
        .map_err(|error| {
            std::io::Error::other(format!("cannot seal a bundle to the kit: {error}"))
        })?;
    let mut sealed = [&encapsulation.to_bytes()[..], &ciphertext].concat();
    let mac = hmac::sign(&mac_key(&kit.bundle_key), &[&aad[..], &sealed].concat());
    sealed.extend(mac.as_ref());
    Ok(SealedBundle::new(&header, &sealed))
}

pub fn open(bundle: &SealedBundle, kit: &Kit) -> Result<Bundle> {
    let unusable = |problem: FormatError| KeyError::Unusable {
        path: "the host's copy of the keys".into(),
        problem,
    };
    let (header, sealed) = bundle.decode().map_err(unusable)?;
    let version = bundle.version().map_err(unusable)?;
    let aad = codec::encode(&header);
    let content = (|| {
        let (sealed, mac) = sealed.split_last_chunk::<MAC_LEN>()?;
        hmac::verify(
            &mac_key(kit.bundle_key()),
            &[&aad[..], sealed].concat(),
            mac,
        )
        .ok()?;
        let (encapsulation, ciphertext) = sealed.split_at_checked(ENCAPSULATION_LEN)?;
        let encapsulation = Deserializable::from_bytes(encapsulation).ok()?;
        let (secret, _) = kit.key_pair();
        hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, XWing>(
            &OpModeR::Base,
            &secret,
            &encapsulation,
            &info(version),
            ciphertext,
            &aad,
        )
        .ok()
    })();
    let content = Zeroizing::new(content.ok_or(KeyError::BundleNotForKit)?);
    decode::bundle(version, &content).map_err(unusable)
}
