//! The demo's thief: copies the keyring before a rotation, and tries it on the host afterwards.

use std::path::Path;

use bytes::Bytes;
use keyroll_proto::{
    block::{Block, HEADER_LEN},
    codec::CHECKSUM_LEN,
    ids::BlockName,
    limits::{MAX_BLOCK_LEN, MAX_BLOCKS_PER_CALL},
};
use serde::Serialize;

use super::error::{JobError, Result};
use crate::{
    blocks::{bytes_of, cipher},
    directory,
    host::{Host, HostError, HttpHost},
    keys::{KeySet, Keyring, KeyringFile, Passphrase},
};

const MAX_COPIED_BYTES: usize = 128 << 20;

/// It opens blocks outside the failure budget, so it is for throw-away stores only.
pub struct SimulatedTheft {
    stolen: Keyring,
    copies: Vec<(BlockName, Bytes)>,
    opened: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct TheftReport {
    pub blocks: u64,
    pub old_key_opened_before: u64,
    pub new_key_opened_after: u64,
    pub old_key_opened_after: u64,
    pub old_key_and_token_opened_after: u64,
    pub bytes_compared: u64,
    pub bytes_changed: u64,
    pub old_identity_refused: bool,
}

/// Tries the newest of `keys` whatever key the block names, as a thief would.
fn opens(keys: &KeySet, block: &Block<'_>) -> bool {
    let root = keys.root(block.header.written_epoch());
    root.is_some_and(|root| cipher::open(&keys.newest().key, root, keys.spec().id, block).is_some())
}

async fn fetch(host: &HttpHost, name: BlockName) -> Result<Bytes> {
    bytes_of(host.fetch(name, MAX_BLOCK_LEN).await?).map_err(JobError::host_fault)
}

impl SimulatedTheft {
    pub async fn before_rotation(dir: &Path, passphrase: &Passphrase) -> Result<Self> {
        let (_, stolen) = KeyringFile::open(dir, passphrase)?;
        let host = HttpHost::for_owner(&directory::host_url(dir)?, &stolen.identities())?;
        let (mut copies, mut opened, mut room) = (Vec::new(), 0, MAX_COPIED_BYTES);
        for state in host.list(None, MAX_BLOCKS_PER_CALL).await? {
            let bytes = fetch(&host, state.name).await?;
            let Some(left) = room.checked_sub(bytes.len()) else {
                break;
            };
            room = left;
            let block = cipher::check(&bytes, stolen.keys.spec().scheme(), state.name)
                .map_err(JobError::host_fault)?;
            opened += u64::from(opens(&stolen.keys, &block));
            copies.push((state.name, bytes));
        }
        Ok(Self {
            stolen,
            copies,
            opened,
        })
    }

    pub async fn after_rotation(self, dir: &Path, passphrase: &Passphrase) -> Result<TheftReport> {
        let (url, (_, current)) = (
            directory::host_url(dir)?,
            KeyringFile::open(dir, passphrase)?,
        );
        let (old, new) = (&self.stolen.keys, &current.keys);
        // The real token has been destroyed, so the thief gets another between the same two keys.
        let token = new
            .token_from(old.newest())?
            .decode(new.params())
            .map_err(JobError::host_fault)?;
        let as_thief = HttpHost::for_owner(&url, &self.stolen.identities())?
            .info()
            .await;
        let mut report = TheftReport {
            blocks: self.copies.len() as u64,
            old_key_opened_before: self.opened,
            old_identity_refused: matches!(as_thief, Err(HostError::IdentityRefused { .. })),
            ..TheftReport::default()
        };
        let host = HttpHost::for_owner(&url, &current.identities())?;
        for (name, before) in self.copies {
            let after = fetch(&host, name).await?;
            let block =
                cipher::check(&after, new.spec().scheme(), name).map_err(JobError::host_fault)?;
            report.bytes_compared += after.len() as u64;
            report.bytes_changed +=
                before.iter().zip(&after).filter(|(a, b)| a != b).count() as u64;
            report.new_key_opened_after += u64::from(opens(new, &block));
            let alone = opens(old, &block);
            report.old_key_opened_after += u64::from(alone);

            let mut applied = after[HEADER_LEN..after.len() - CHECKSUM_LEN].to_vec();
            token
                .update()
                .upd(&name.id.0, block.header.age, &mut applied)?;
            report.old_key_and_token_opened_after += u64::from(
                alone
                    || opens(
                        old,
                        &Block {
                            ciphertext: &applied,
                            ..block
                        },
                    ),
            );
        }
        Ok(report)
    }
}
