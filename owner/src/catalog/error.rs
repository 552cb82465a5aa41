//! Why the catalog could not be read or changed.

use keyroll_proto::problem::Code;

use crate::failure::{Failure, RECOVER, Stopping};

pub type Result<T, E = CatalogError> = std::result::Result<T, E>;

/// Cloneable, because the changes that share a commit share its failure.
#[derive(Clone, Debug, thiserror::Error)]
pub enum CatalogError {
    #[error("the owner's disk is full: make room on it")]
    DiskFull,
    #[error("cannot write to the catalog: {0}. Check the owner's disk")]
    Unwritable(String),
    #[error("cannot use the catalog: {0}. If it is damaged or lost, {RECOVER}")]
    Unusable(String),
    #[error(transparent)]
    Stopping(#[from] Stopping),
}

impl CatalogError {
    pub fn unusable(reason: impl ToString) -> Self {
        Self::Unusable(reason.to_string())
    }

    pub(super) fn unwritable(error: std::io::Error) -> Self {
        match error.code() {
            Code::DiskFull => Self::DiskFull,
            _ => Self::Unwritable(error.to_string()),
        }
    }

    pub(super) fn storage(error: impl Into<redb::Error>) -> Self {
        match error.into() {
            redb::Error::Io(error) if error.code() == Code::DiskFull => Self::DiskFull,
            error => Self::unusable(error),
        }
    }
}

impl Failure for CatalogError {
    fn code(&self) -> Code {
        match self {
            Self::DiskFull => Code::DiskFull,
            Self::Unwritable(_) | Self::Unusable(_) => Code::Internal,
            Self::Stopping(_) => Code::Busy,
        }
    }
}
