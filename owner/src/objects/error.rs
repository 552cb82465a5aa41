//! Why a request about an object failed.

use keyroll_proto::{
    codec::FormatError,
    problem::{Code, Problem},
};
use keyroll_runtime::text::printable;

use crate::{
    blocks::BlockError,
    catalog::CatalogError,
    failure::{Failure, Stopping},
    records::Fault,
};

pub type Result<T, E = ObjectError> = std::result::Result<T, E>;

/// Cloneable, because the changes that share a pack share its failure.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ObjectError {
    #[error(transparent)]
    Blocks(#[from] BlockError),
    #[error("no object is named \"{}\"", printable(.0))]
    NoSuchObject(String),
    #[error("no such upload is open: it was completed or aborted, or it has expired")]
    NoSuchUpload,
    #[error("the object kept changing while it was read: try again")]
    Replaced,
    #[error(
        "object \"{}\" is damaged: {fault}. Mend it from a backup with `keyroll repair`, or store it \
         again. If the host has the block back, run `keyroll verify --all`",
        printable(object)
    )]
    Damaged { object: String, fault: Fault },
    #[error("the host has lost a block of this upload: send it again")]
    UploadDamaged,
    /// What opens is our own writing, so only a newer keyroll can have made it so.
    #[error("cannot use an object on the host: {0}")]
    Undecodable(FormatError),
    /// A name, or what comes with it, is past a limit.
    #[error("{1}")]
    Invalid(Limit, String),
    #[error("an object may have at most {0}: split it")]
    TooLarge(String),
    /// The caller's own condition does not hold.
    #[error(transparent)]
    Refused(#[from] Problem),
}

/// What an [`ObjectError::Invalid`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    Name,
    Metadata,
    Tags,
    Parts,
}

impl Failure for ObjectError {
    fn code(&self) -> Code {
        match self {
            Self::Blocks(error) => error.code(),
            Self::NoSuchObject(_) | Self::NoSuchUpload => Code::NotFound,
            Self::Replaced => Code::Busy,
            Self::Damaged {
                fault: Fault::Unreadable,
                ..
            } => Code::Unreadable,
            Self::Damaged { .. } => Code::Damaged,
            Self::UploadDamaged => Code::HostFault,
            Self::Undecodable(_) => Code::Internal,
            Self::Invalid(..) => Code::BadRequest,
            Self::TooLarge(_) => Code::TooLarge,
            Self::Refused(problem) => problem.code,
        }
    }
}

impl From<CatalogError> for ObjectError {
    fn from(error: CatalogError) -> Self {
        Self::Blocks(error.into())
    }
}

impl From<Stopping> for ObjectError {
    fn from(error: Stopping) -> Self {
        Self::Blocks(error.into())
    }
}
