//! Makes a new store's keys, and all that its kit, host and owner start with.

use std::path::Path;

use keyroll_crypto::SchemeKind;
use keyroll_proto::{
    host_api::Genesis,
    ids::{StoreId, StoreSpec, Suite},
    secret::SecretText,
    tls::{ApiCertificate, HostIdentity},
};
use keyroll_runtime::{durable, lock::DirLock, ownership};

use super::error::Result;
use crate::{
    audit::{AuditLog, Event},
    catalog::Catalog,
    directory::{self, DirectoryError},
    keys::{
        KeySet, Keyring, KeyringFile, Kit, Passphrase,
        bundle::{self, Findings},
    },
};

/// A store that is only in memory so far.
pub struct NewStore {
    pub(crate) kit: Kit,
    pub(crate) keyring: Keyring,
    host_identity: HostIdentity,
    genesis: Genesis,
}

impl NewStore {
    /// `api_names` are host names or addresses for the API's certificate, besides the loopback ones.
    pub fn generate(scheme: SchemeKind, api_names: &[String]) -> Result<Self> {
        let spec = StoreSpec {
            id: StoreId::random(),
            suite: Suite(scheme.latest()),
            seed: rand::random(),
        };
        let kit = Kit::generate(spec.id, Vec::new());
        let mut keyring = Keyring::new(
            KeySet::generate(spec),
            kit.public(),
            ApiCertificate::generate(api_names)?,
        );
        keyring.bundled = Some(keyring.bundled_in(0));
        let genesis = Genesis {
            spec,
            key: keyring.keys.newest().name,
            owner: keyring.identity.pin(),
            kit: keyring.kit.pin,
            bundle: bundle::seal(&keyring, Findings::default(), 0)?,
        };
        Ok(Self {
            host_identity: kit.enroll_host()?,
            kit,
            keyring,
            genesis,
        })
    }

    pub fn kit_text(&self) -> SecretText {
        self.kit.to_text()
    }

    pub fn host_identity(&self) -> &HostIdentity {
        &self.host_identity
    }

    pub fn genesis(&self) -> &Genesis {
        &self.genesis
    }

    /// Fills an empty directory, and leaves it empty if that fails.
    pub fn write_owner(&self, dir: &Path, host_url: &str, passphrase: &Passphrase) -> Result<()> {
        let host_url = directory::parse_host_url(host_url)?;
        durable::create_dir(dir)?;
        let _lock = DirLock::acquire(dir)?;
        if !directory::entries(dir)?.is_empty() {
            return Err(DirectoryError::NotEmpty(dir.into()).into());
        }
        ownership::make_private(dir)?;
        write_files(dir, &host_url, &self.keyring, passphrase)
            .map(|_| AuditLog::record_offline(dir, Event::StoreCreated))
            .inspect_err(|_| drop(directory::clear(dir)))
    }
}

/// The settings come last, since they are what makes a directory an owner's.
pub(super) fn write_files(
    dir: &Path,
    host_url: &str,
    keyring: &Keyring,
    passphrase: &Passphrase,
) -> Result<KeyringFile> {
    let file = KeyringFile::new(dir, passphrase);
    file.save(keyring)?;
    Catalog::create(dir, keyring.keys.spec().id)?;
    directory::publish_certificate(dir, &keyring.api_certificate)?;
    directory::remember_host_url(dir, host_url)?;
    Ok(file)
}
