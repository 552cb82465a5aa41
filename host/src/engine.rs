//! Opens a host's store, in its directory or in a bucket, once it is sure that this is the right one.

use std::{path::Path, sync::Arc};

use keyroll_runtime::lock::DirLock;

use crate::{
    Error, Options, directory,
    state::State,
    store::{
        Store, Watermarks,
        disk::DiskStore,
        s3::{BucketAccess, Prefix, S3Store},
    },
};

#[derive(Clone)]
pub enum Engine {
    Disk(Arc<DiskStore>),
    /// The lock keeps two hosts from sharing one identity by mistake.
    Bucket(Arc<S3Store>, #[expect(dead_code)] Arc<DirLock>),
}

impl Engine {
    pub fn open(dir: &Path, lock: DirLock, options: &Options) -> Result<Self, Error> {
        match &options.bucket {
            None => Ok(Self::Disk(
                DiskStore::open(dir, lock, options.settings())?.into(),
            )),
            Some(access) => open_bucket(dir, lock, access),
        }
    }

    pub fn store(&self) -> Arc<dyn Store> {
        match self {
            Self::Disk(store) => store.clone(),
            Self::Bucket(store, _) => store.clone(),
        }
    }

    pub fn close(self) {
        match self {
            Self::Disk(store) => DiskStore::close(store),
            Self::Bucket(store, _) => store.close(),
        }
    }
}

/// What a bucket host's directory still holds of a store.
struct Local {
    state: Arc<State>,
    watermarks: Watermarks,
    /// As `init` leaves it, so that its state is all there is to move.
    is_bare: bool,
}

fn open_bucket(dir: &Path, mut lock: DirLock, access: &BucketAccess) -> Result<Engine, Error> {
    let expected = directory::store_of(dir)?.ok_or_else(|| Error::NoStoreId {
        dir: dir.to_owned(),
    })?;
    let mut prefix = Prefix::look(access)?;
    let url = prefix.url();
    let require_ours = |prefix: &Prefix| match prefix.store() {
        Some((state, _)) if state.spec.id != expected => Err(Error::OtherStoreInBucket {
            url: url.clone(),
            found: state.spec.id,
            expected,
        }),
        Some(_) if prefix.is_unfinished() => Err(Error::CopyUnfinished(url.to_string())),
        None if !prefix.is_empty() => Err(Error::PrefixNotEmpty(url.clone())),
        _ => Ok(()),
    };
    require_ours(&prefix)?;

    let mut local = None;
    if DiskStore::peek(dir)?.is_some() && !directory::is_being_copied(dir)? {
        local = Some(read_local(dir, lock)?);
        lock = directory::lock(dir)?;
    }
    let dir = dir.to_owned();
    if prefix.is_empty() {
        match &local {
            Some(local) if local.is_bare => prefix.create(&local.state, local.watermarks, false)?,
            Some(_) => return Err(Error::NotCopied { dir, url }),
            None => return Err(Error::NoStoreInBucket(url)),
        }
        require_ours(&prefix)?;
    }
    if let Some((local, (state, watermarks))) = local.as_ref().zip(prefix.store())
        && (local.state.key.epoch > state.key.epoch
            || local.watermarks.sequence > watermarks.sequence)
    {
        return Err(Error::BucketBehind { dir, url });
    }
    prefix.require_features()?;
    match local {
        Some(local) if local.is_bare => {
            directory::name_store(&dir, expected)?;
            DiskStore::remove(&dir)?;
        }
        Some(_) => tracing::warn!(
            "{dir:?} still holds a copy of the store, which no rotation reaches: once `keyroll \
             verify --all` passes, remove all of it but identity.pem"
        ),
        None => {}
    }
    Ok(Engine::Bucket(prefix.open()?.into(), lock.into()))
}

fn read_local(dir: &Path, lock: DirLock) -> Result<Local, Error> {
    let store = DiskStore::open_to_read(dir, lock)?;
    let usage = store.usage()?;
    Ok(Local {
        is_bare: store.is_bare()?,
        state: usage.state,
        watermarks: usage.watermarks,
    })
}
