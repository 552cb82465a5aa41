//! Opens a store that is only to be read, whichever engine keeps it.

use std::path::PathBuf;

use crate::{
    Error, directory,
    store::{
        Store,
        s3::{BucketAccess, Prefix, S3Store},
    },
};

/// Where a store lies.
#[derive(Clone, Debug)]
pub enum Place {
    Directory(PathBuf),
    Bucket(BucketAccess),
}

impl Place {
    pub(crate) fn open_to_read(&self) -> Result<Box<dyn Store>, Error> {
        Ok(match self {
            Self::Directory(dir) => Box::new(directory::open_to_read(dir)?),
            Self::Bucket(access) => Box::new(open_bucket_to_read(access)?),
        })
    }
}

/// Opens a whole store of any format with reads and listings alone. Each write on it fails.
pub fn open_bucket_to_read(access: &BucketAccess) -> Result<S3Store, Error> {
    let prefix = Prefix::look(access)?;
    let url = prefix.url();
    match prefix.store() {
        None => Err(Error::NoStoreInBucket(url)),
        Some(_) if prefix.is_unfinished() => Err(Error::CopyUnfinished(url.to_string())),
        Some(_) => Ok(prefix.open()?),
    }
}
