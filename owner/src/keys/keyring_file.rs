//! The keyring on disk: one file, sealed under the passphrase and replaced atomically.

use std::{
    fs::File,
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use keyroll_proto::{
    codec::{self, Envelope, FormatError},
    secret::Secret,
};
use keyroll_runtime::{crash, durable};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use tokio::sync::watch;
use zeroize::Zeroizing;

use super::{
    decode,
    error::{KeyError, Result},
    keyring::Keyring,
    passphrase::{Passphrase, Stretching},
    stored,
};
use crate::{directory::KEYRING_FILE, failure::joined};

const ENVELOPE: Envelope = Envelope {
    what: "keyring",
    magic: *b"KRKR",
    version: stored::VERSION,
};
const MAX_KEYRING_LEN: usize = 8 << 20;
const TAG_LEN: usize = 16;

#[derive(Serialize, Deserialize)]
struct Header {
    stretching: Stretching,
    nonce: [u8; NONCE_LEN],
}

impl Header {
    fn aad(&self, version: u16) -> Aad<Vec<u8>> {
        Aad::from(codec::encode(&(ENVELOPE.magic, version, self)))
    }
}

fn aes_gcm(key: &Secret) -> LessSafeKey {
    let key = UnboundKey::new(&AES_256_GCM, key.expose());
    LessSafeKey::new(key.expect("32 bytes are an AES-256 key"))
}

/// Keeps the stretched passphrase, so that saving costs no second Argon2id.
pub struct KeyringFile {
    path: PathBuf,
    stretching: Stretching,
    key: Secret,
    /// The format version that the file was found in.
    version: u16,
}

impl KeyringFile {
    /// Writes nothing until [`Self::save`].
    pub fn new(dir: &Path, passphrase: &Passphrase) -> Self {
        let stretching = Stretching::fresh();
        let key = stretching
            .stretch(passphrase)
            .expect("our own costs are valid");
        Self {
            path: dir.join(KEYRING_FILE),
            stretching,
            key,
            version: stored::VERSION,
        }
    }

    pub fn open(dir: &Path, passphrase: &Passphrase) -> Result<(Self, Keyring)> {
        let path = dir.join(KEYRING_FILE);
        let bytes = durable::read(&path, MAX_KEYRING_LEN)?;
        Self::unseal(path, &bytes, passphrase)
    }

    pub fn unseal(path: PathBuf, bytes: &[u8], passphrase: &Passphrase) -> Result<(Self, Keyring)> {
        let unusable = |problem| KeyError::Unusable {
            path: path.clone(),
            problem,
        };
        let (version, content) = ENVELOPE.versioned_content(bytes).map_err(unusable)?;
        let (header, sealed): (Header, _) =
            codec::decode_prefix(ENVELOPE.what, content).map_err(unusable)?;
        let key = header.stretching.stretch(passphrase);
        let key = key.ok_or_else(|| {
            unusable(FormatError::malformed(
                ENVELOPE.what,
                "its Argon2id costs are out of range",
            ))
        })?;
        let mut buffer = Zeroizing::new(sealed.to_vec());
        let content = aes_gcm(&key)
            .open_in_place(
                Nonce::assume_unique_for_key(header.nonce),
                header.aad(version),
                &mut buffer,
            )
            .map_err(|_| KeyError::WrongPassphrase)?;
        let keyring = decode::keyring(version, content).map_err(unusable)?;
        Ok((
            Self {
                path,
                stretching: header.stretching,
                key,
                version,
            },
            keyring,
        ))
    }

    /// Rewrites a keyring of an earlier format. From then on, earlier releases refuse the directory.
    pub fn migrate(&self, keyring: &Keyring) -> Result<()> {
        match self.version < stored::VERSION {
            true => self
                .save(keyring)
                .inspect(|()| crash::point("migrate.keyring-done")),
            false => Ok(()),
        }
    }

    pub fn save(&self, keyring: &Keyring) -> Result<()> {
        let header = Header {
            stretching: self.stretching,
            nonce: rand::random(),
        };
        let content = stored::encode_keyring(keyring);
        let bytes = ENVELOPE.wrap_with(&header, content.len() + TAG_LEN, |space| {
            let (sealed, tag_space) = space.split_at_mut(content.len());
            sealed.copy_from_slice(&content);
            let nonce = Nonce::assume_unique_for_key(header.nonce);
            let tag = aes_gcm(&self.key).seal_in_place_separate_tag(
                nonce,
                header.aad(stored::VERSION),
                sealed,
            );
            tag.map(|tag| tag_space.copy_from_slice(tag.as_ref()))
                .map_err(io::Error::other)
        })?;
        let previous = File::options().write(true).open(&self.path);
        durable::replace(&self.path, &bytes)?;
        if let Err(error) = previous.and_then(overwrite_if_unlinked)
            && error.kind() != io::ErrorKind::NotFound
        {
            tracing::warn!(%error, "could not overwrite the previous keyring's bytes");
        }
        Ok(())
    }

    fn opens_with(&self, passphrase: &Passphrase) -> bool {
        self.stretching
            .stretch(passphrase)
            .is_some_and(|key| key.expose().ct_eq(self.key.expose()).into())
    }
}

/// Takes the old keys off a disk that rewrites in place. A hard-linked backup is left alone.
fn overwrite_if_unlinked(mut file: File) -> io::Result<()> {
    let metadata = file.metadata()?;
    if metadata.nlink() == 0 {
        io::copy(&mut io::repeat(0).take(metadata.len()), &mut file)?;
        file.sync_data()?;
    }
    Ok(())
}

/// A running owner's keyring. A change is durable before anyone sees it.
pub struct SharedKeyring {
    /// `None` for keys that are only borrowed from a bundle, to read a backup.
    file: Mutex<Option<KeyringFile>>,
    current: watch::Sender<Arc<Keyring>>,
    key_changes: tokio::sync::Mutex<()>,
}

/// Held from deciding on a change of keys until both the host and the keyring have it. This lock
/// comes before all others.
pub type KeyChangeGuard<'a> = tokio::sync::MutexGuard<'a, ()>;

impl SharedKeyring {
    pub fn new(file: Option<KeyringFile>, keyring: Keyring) -> Arc<Self> {
        Arc::new(Self {
            file: Mutex::new(file),
            current: watch::Sender::new(Arc::new(keyring)),
            key_changes: Default::default(),
        })
    }

    pub fn get(&self) -> Arc<Keyring> {
        self.current.borrow().clone()
    }

    /// Tells of each change from now on.
    pub fn subscribe(&self) -> watch::Receiver<Arc<Keyring>> {
        self.current.subscribe()
    }

    pub async fn lock_key_changes(&self) -> KeyChangeGuard<'_> {
        self.key_changes.lock().await
    }

    /// Stores and then shows the changed keyring. If `change` fails, nothing has changed.
    pub async fn update<T, E>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Keyring) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<KeyError> + Send + 'static,
    {
        self.update_and_reseal(None, change).await
    }

    /// [`Self::update`], for a change that cannot fail.
    pub async fn edit<T: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Keyring) -> T + Send + 'static,
    ) -> Result<T> {
        self.update(|keyring| Ok(change(keyring))).await
    }

    /// Makes `change` and takes the new passphrase, if there is one, in the same atomic write.
    pub async fn update_and_reseal<T, E>(
        self: &Arc<Self>,
        passphrase: Option<Passphrase>,
        change: impl FnOnce(&mut Keyring) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<KeyError> + Send + 'static,
    {
        let shared = self.clone();
        let task = tokio::task::spawn_blocking(move || {
            let mut file = shared.file.lock();
            let mut keyring = Keyring::clone(&shared.get());
            let result = change(&mut keyring)?;
            keyring.forget_stale_bundle();
            if let Some(file) = file.as_mut() {
                let dir = file.path.parent().unwrap_or(Path::new(""));
                let resealed = passphrase.map(|passphrase| KeyringFile::new(dir, &passphrase));
                resealed.as_ref().unwrap_or(file).save(&keyring)?;
                if let Some(resealed) = resealed {
                    *file = resealed;
                }
            }
            shared.current.send_replace(Arc::new(keyring));
            Ok(result)
        });
        joined(task).await.map_err(KeyError::from)?
    }

    pub async fn opens_with(self: &Arc<Self>, passphrase: Passphrase) -> Result<bool> {
        let shared = self.clone();
        let opens = move || {
            let file = shared.file.lock();
            file.as_ref()
                .is_some_and(|file| file.opens_with(&passphrase))
        };
        Ok(joined(tokio::task::spawn_blocking(opens)).await?)
    }

    /// Records the credentials that have expired, so that no change of the clock revives them.
    pub async fn lapse_expired(self: &Arc<Self>) -> Result<()> {
        let keyring = self.get();
        let expired = keyring.grants().filter(|grant| grant.has_just_expired());
        let ids: Vec<_> = expired.map(|grant| grant.id.clone()).collect();
        match ids.is_empty() {
            true => Ok(()),
            false => self.edit(move |keyring| keyring.lapse(&ids)).await,
        }
    }
}
