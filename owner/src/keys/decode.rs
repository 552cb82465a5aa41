//! Reads the contents of a keyring or a bundle of any format.

use keyroll_proto::codec::{self, FormatError};

use super::{
    keyring::Keyring,
    legacy::{BundleV1, BundleV2, KeyringV1, KeyringV2},
    stored::{Bundle, KeyringV3},
};

pub fn keyring(version: u16, content: &[u8]) -> Result<Keyring, FormatError> {
    let what = "keyring";
    let stored: KeyringV3 = match version {
        1 => KeyringV2::from(codec::decode::<KeyringV1>(what, content)?).into(),
        2 => codec::decode::<KeyringV2>(what, content)?.into(),
        _ => codec::decode(what, content)?,
    };
    if stored.pending.is_some() != stored.keys.is_rotating() {
        let reason = "its keys do not fit its rotation";
        return Err(FormatError::malformed(what, reason));
    }
    Ok(Keyring {
        keys: stored.keys,
        identity: stored.identity,
        kit: stored.kit,
        api_certificate: stored.api_certificate,
        api_tokens: stored.api_tokens,
        s3_keys: stored.s3_keys,
        pending: stored.pending,
        queued: stored.queued,
        history: stored.history,
        bundled: stored.bundled,
    })
}

pub fn bundle(version: u16, content: &[u8]) -> Result<Bundle, FormatError> {
    let what = "key bundle";
    Ok(match version {
        1 => BundleV2::from(codec::decode::<BundleV1>(what, content)?).into(),
        2 => codec::decode::<BundleV2>(what, content)?.into(),
        _ => codec::decode(what, content)?,
    })
}
