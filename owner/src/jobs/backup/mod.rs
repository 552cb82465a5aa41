//! Reads the objects of a backup with the kit alone: a recovery into a scratch catalog, which
//! writes nothing to its source.

mod error;
mod host;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use keyroll_proto::{
    ids::{BlockId, StoreId},
    owner_api::ObjectInfo,
    repair::Part,
    restore::RestoreHead,
    tls::ApiCertificate,
};

use self::host::BackupHost;
pub use self::{error::BackupError, host::BackupSource};
use super::context::{Jobs, Tuning};
use crate::{
    blocks::Allowance,
    catalog::Catalog,
    keys::{
        KeyError, Keyring, Kit, SharedKeyring,
        bundle::{self, Findings},
    },
    objects::{LOST_AND_FOUND, Listed, Object},
    records::{Damage, Fault, PartSummary},
};

type Result<T> = std::result::Result<T, BackupError>;

const PAGE_LEN: usize = 4096;
/// A source has made its own attempts by the time that it fails.
const HOST_TIMEOUT: Duration = Duration::from_secs(2);

/// A backup whose keys are open, and whose blocks have not been looked at.
pub struct UnlockedBackup {
    source: Arc<dyn BackupSource>,
    keyring: Keyring,
    findings: Findings,
    sealed_at: String,
}

/// A backup whose objects can be listed and read.
pub struct Backup {
    jobs: Arc<Jobs>,
    host: Arc<BackupHost>,
    set_aside: Vec<String>,
    unclaimed: Unclaimed,
}

/// Counts of the blocks that belong to no object that could be found.
#[derive(Clone, Copy, Debug, Default)]
pub struct Unclaimed {
    /// Each held the names of some objects, and did not open.
    pub heads: u64,
    /// They are those of a lost head, or of an upload that had not finished.
    pub data_blocks: u64,
}

impl UnlockedBackup {
    pub fn new(source: impl BackupSource, kit: &Kit) -> Result<Self> {
        let sealed = source.bundle();
        let backup = sealed.decode().map_err(BackupError::unusable)?.0.store;
        if backup != kit.store() {
            let kit = kit.store();
            return Err(BackupError::OtherStore { backup, kit });
        }
        let bundle = bundle::open(&sealed, kit)?;
        let certificate = ApiCertificate::generate(&[]).map_err(KeyError::from)?;
        Ok(Self {
            source: Arc::new(source),
            keyring: Keyring::new(bundle.keys, kit.public(), certificate),
            findings: bundle.findings,
            sealed_at: bundle.sealed_at.rfc3339(),
        })
    }

    pub fn store(&self) -> StoreId {
        self.keyring.keys.spec().id
    }

    pub fn epoch(&self) -> u64 {
        self.keyring.epoch()
    }

    /// When its keys were last written, which may be long before its objects were.
    pub fn sealed_at(&self) -> &str {
        &self.sealed_at
    }

    /// Opens every head. Reading stops for good once `allowed_failures` blocks have failed to open.
    /// The store's own counts play no part, so that a spent key still gives up its sound objects.
    pub async fn read(self, allowed_failures: u32, on_heads: impl Fn(u64)) -> Result<Backup> {
        let catalog = scratch_catalog(self.store())?;
        let host = Arc::new(BackupHost::open(self.source).await?);
        let tuning = Tuning {
            host_patience: HOST_TIMEOUT,
            ..Tuning::default()
        };
        let keyring = SharedKeyring::new(None, self.keyring);
        let jobs = Jobs::open(keyring, catalog, host.clone(), tuning)?;
        let budget = jobs.blocks.budget();
        budget.limit_only_the_total(allowed_failures);

        // A mark says which old keys a block may be under. Its verdict was on another copy.
        let fault = Fault::Stranded;
        let marks = self.findings.damage.into_iter();
        let marks = marks.map(|(name, damage)| (name, Damage { fault, ..damage }));
        let found = jobs
            .objects
            .rebuild(marks.collect(), Allowance::Ordinary, on_heads)
            .await?;
        Ok(Backup {
            jobs,
            host,
            set_aside: found.set_aside,
            unclaimed: Unclaimed {
                heads: found.lost_heads,
                data_blocks: found.lost_data_blocks,
            },
        })
    }
}

/// It will hold names, so its file is unlinked while it is still empty.
fn scratch_catalog(store: StoreId) -> Result<Catalog> {
    let dir = tempfile::tempdir().map_err(|error| BackupError::Scratch(error.to_string()))?;
    Catalog::create(dir.path(), store)?;
    let catalog = Catalog::open(dir.path(), store)?;
    let removed = dir.close();
    removed.map_err(|error| BackupError::Scratch(error.to_string()))?;
    Ok(catalog)
}

/// The name that a version had before it was set aside, or its own.
fn original_name(name: &str) -> &str {
    let aside = name.strip_prefix(LOST_AND_FOUND);
    let aside = aside.and_then(|rest| rest.split_once('/'));
    aside.map_or(name, |(_, original)| original)
}

impl Backup {
    /// Visits the objects whose names start with `prefix`, or did before they were set aside.
    pub fn each_object(&self, prefix: &str, mut visit: impl FnMut(ObjectInfo)) -> Result<()> {
        self.each_below(prefix, &mut visit)?;
        self.each_below(LOST_AND_FOUND, |object| {
            let name = object.name.as_str();
            if !name.starts_with(prefix) && original_name(name).starts_with(prefix) {
                visit(object);
            }
        })
    }

    fn each_below(&self, prefix: &str, mut visit: impl FnMut(ObjectInfo)) -> Result<()> {
        let mut last = None;
        loop {
            let page = (self.jobs.objects).list(prefix, "", last.as_deref(), PAGE_LEN)?;
            last = page.last().map(|line| line.name().to_owned());
            if last.is_none() {
                return Ok(());
            }
            for line in page {
                if let Listed::Object(_, object) = line
                    && object.head().is_some()
                {
                    visit(object.into());
                }
            }
        }
    }

    /// The first of the older versions that lay beside newer ones, by the names that they got.
    pub fn set_aside(&self) -> &[String] {
        &self.set_aside
    }

    pub fn unclaimed(&self) -> Unclaimed {
        self.unclaimed
    }

    /// The blocks that have passed their checksums and failed to open so far.
    pub fn failures(&self) -> u32 {
        self.jobs.blocks.budget().lifetime_failures()
    }

    /// Whether an owner has changed the source since it was listed, so that objects may be missed.
    pub async fn has_changed(&self) -> Result<bool> {
        Ok(self.host.has_changed().await?)
    }

    /// A key to sort by. Reading objects in that order opens each pack once.
    pub fn place_of(&self, name: &str) -> Option<BlockId> {
        self.stat(name)?.head()
    }

    pub fn has_parts(&self, name: &str) -> bool {
        self.stat(name).is_some_and(|it| it.digests.parts > 0)
    }

    /// An error shows when the object is read.
    fn stat(&self, name: &str) -> Option<Object> {
        self.jobs.objects.stat(name).ok().flatten()
    }

    pub async fn parts(&self, name: &str) -> Result<Vec<Part>> {
        let part = |part: PartSummary| Part {
            number: part.number,
            size: part.size,
            checksum: hex::encode(part.checksum),
        };
        let parts = self.jobs.objects.open(name)?.parts().await?;
        Ok(parts.into_iter().map(part).collect())
    }

    /// All that describes an object, for an owner to store it with.
    pub async fn describe(&self, name: &str) -> Result<RestoreHead> {
        let object = self.jobs.objects.open(name)?.object().clone();
        let parts = match object.digests.parts {
            0 => Vec::new(),
            _ => self.parts(name).await?,
        };
        Ok(super::restore::describe(object, parts))
    }

    /// An object's bytes. None comes before its block is authenticated.
    pub async fn read(
        &self,
        name: &str,
    ) -> Result<impl Stream<Item = Result<Bytes>> + Send + use<>> {
        let reader = self.jobs.objects.open(name)?;
        let size = reader.object().size;
        Ok(reader.stream(0..size).await?.map_err(BackupError::from))
    }
}
