//! Why a host cannot be created, started, copied or inspected.

use std::{io, path::PathBuf};

use keyroll_proto::{codec::FormatError, ids::StoreId, tls::TlsError};

use crate::store::{StoreError, s3::BucketUrl};

/// Each message is complete: it gives the cause and the next step.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{dir:?} is not empty, and keyroll never overwrites: name a new or an empty directory")]
    NotEmpty { dir: PathBuf },
    #[error(
        "{dir:?} holds no store: name the directory that `keyroll init --host-dir` made, or a \
         backup of it that ran to its end. For a store in a bucket, `host serve` and `inspect` take \
         --store, and `host copy` makes a backup"
    )]
    NoStore { dir: PathBuf },
    #[error(
        "{dir:?} belongs to store {found}, not to store {expected}: use that store's kit or data, \
         or another directory"
    )]
    OtherStore {
        dir: PathBuf,
        found: StoreId,
        expected: StoreId,
    },
    #[error("{dir:?} is in use by another keyroll process: stop that one, or wait for its end")]
    InUse { dir: PathBuf },
    #[error("{path:?} is missing: give this host an identity with `keyroll host enroll`")]
    NoIdentity { path: PathBuf },
    #[error("{path:?} is unusable ({reason}): replace it with `keyroll host enroll`")]
    BadIdentity { path: PathBuf, reason: TlsError },
    #[error("{target:?} lies inside the host's directory: put the copy somewhere else")]
    TargetInside { target: PathBuf },
    #[error(
        "{dir:?} does not say which store it belongs to: give it an identity with `keyroll host \
         enroll`"
    )]
    NoStoreId { dir: PathBuf },
    #[error(
        "{url} holds store {found}, and this host belongs to store {expected}: correct the \
         prefix, or enroll the host with that store's kit"
    )]
    OtherStoreInBucket {
        url: BucketUrl,
        found: StoreId,
        expected: StoreId,
    },
    #[error(
        "{0} holds no store: check the bucket and the prefix. A new store gets there when a host \
         starts on the directory that `keyroll init` made, and a used one with `keyroll host copy`"
    )]
    NoStoreInBucket(BucketUrl),
    #[error("{0} holds objects, but no store, and keyroll never overwrites: name an empty prefix")]
    PrefixNotEmpty(BucketUrl),
    #[error("{url} is empty, and the store's data is in {dir:?}: move it with `keyroll host copy`")]
    NotCopied { dir: PathBuf, url: BucketUrl },
    #[error(
        "the store in {dir:?} has changes that {url} lacks: serve it without --store, or copy it \
         to an empty prefix with `keyroll host copy`"
    )]
    BucketBehind { dir: PathBuf, url: BucketUrl },
    #[error("{0} holds an unfinished copy: run the same `keyroll host copy` again")]
    CopyUnfinished(String),
    #[error("{0} holds a whole store already, and keyroll never overwrites: name an empty place")]
    TargetHasStore(String),
    #[error(
        "{0} holds an unfinished copy of another store, or from before a rotation: empty it, or \
         name another place"
    )]
    OtherCopy(String),
    #[error("another `keyroll host copy` has taken over {0}, or it was removed: let that one end")]
    CopyTakenOver(String),
    #[error("a rotation is under way in the source: finish it with `keyroll rotate`, then copy")]
    CopyInRotation,
    #[error(
        "the source has changed during the copy: stop the owner, and run the same command again \
         to copy the difference"
    )]
    SourceChanged,
    #[error(
        "the copy is not finished, since {0}. Mend the source and run the same command again, or \
         add --skip-unreadable to finish without such blocks"
    )]
    SourceUnreadable(StoreError),
    #[error(
        "the copy is not finished: an earlier run copied {0}, and nothing shows whether the source \
         has deleted or lost it since. If `keyroll verify --all` passes on the source, add \
         --drop-missing to remove such blocks from the copy"
    )]
    SourceLacks(keyroll_proto::ids::BlockName),
    #[error("the running host stopped answering ({0}): see its log, and try again")]
    HostGone(io::Error),
    #[error("the running host answered: {0}")]
    HostRefused(String),
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Io(#[from] io::Error),
}
