//! Why a job has stopped.

use std::{fmt::Display, io};

use keyroll_proto::{
    problem::{Code, Problem},
    tls::TlsError,
};
use keyroll_runtime::lock::LockError;

use crate::{
    blocks::BlockError,
    catalog::CatalogError,
    directory::DirectoryError,
    failure::{Failure, Stopping},
    host::HostError,
    keys::KeyError,
    objects::ObjectError,
};

pub type Result<T, E = JobError> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum JobError {
    #[error(transparent)]
    Blocks(#[from] BlockError),
    #[error(transparent)]
    Objects(ObjectError),
    #[error(transparent)]
    Directory(#[from] DirectoryError),
    #[error(
        "{0} heads passed their checksums and did not open, so the host is tampering or its hardware \
         is faulty. Recover from a backup of the host. Or secure the host and run this again with a \
         higher --allow-failures: each failure can show the host a little of the key, and a few \
         hundred may show it all"
    )]
    RecoverySpoiled(u32),
    #[error(
        "the host's trial updates are wrong, with a fresh token too, so the sweep has not started and \
         no block has changed. Check the host's hardware and version, then run `keyroll rotate` again"
    )]
    TrialFailed,
    #[error(
        "the host reported a sweep that it has not done: blocks are still under the old key. Both \
         keys are kept. Check the host, then run `keyroll rotate` again"
    )]
    SweepIncomplete,
    /// The job cannot be done as things stand.
    #[error(transparent)]
    Refused(Problem),
}

impl JobError {
    pub(super) fn refused(code: Code, detail: impl Display) -> Self {
        Self::Refused(Problem::new(code, detail))
    }

    pub(super) fn host_fault(reason: impl ToString) -> Self {
        HostError::Fault(reason.to_string()).into()
    }
}

impl Failure for JobError {
    fn code(&self) -> Code {
        match self {
            Self::Blocks(error) => error.code(),
            Self::Objects(error) => error.code(),
            Self::Directory(error) => error.code(),

            Self::RecoverySpoiled(_) => Code::Tampering,
            Self::TrialFailed | Self::SweepIncomplete => Code::HostFault,
            Self::Refused(problem) => problem.code,
        }
    }
}

impl From<ObjectError> for JobError {
    fn from(error: ObjectError) -> Self {
        match error {
            ObjectError::Blocks(error) => Self::Blocks(error),
            error => Self::Objects(error),
        }
    }
}

/// Lets `?` lift an error from two layers down.
macro_rules! from_via {
    ($($source:ty => $via:ty),*) => {$(
        impl From<$source> for JobError {
            fn from(error: $source) -> Self {
                <$via>::from(error).into()
            }
        }
    )*};
}

from_via!(
    CatalogError => BlockError,
    HostError => BlockError,
    KeyError => BlockError,
    Stopping => BlockError,
    TlsError => KeyError,
    keyroll_crypto::Error => KeyError,
    io::Error => DirectoryError,
    LockError => DirectoryError
);
