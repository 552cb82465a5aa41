//! Why a block could not be read, written or deleted. What is wrong with a block is no error.

use keyroll_proto::{limits::FAILURE_BUDGET, problem::Code};

use crate::{
    catalog::CatalogError,
    failure::{Failure, RECOVER, Stopping},
    host::HostError,
    keys::KeyError,
};

pub type Result<T, E = BlockError> = std::result::Result<T, E>;

/// Cloneable, because the requests that share a call share its failure.
#[derive(Clone, Debug, thiserror::Error)]
pub enum BlockError {
    #[error(transparent)]
    Host(#[from] HostError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error(transparent)]
    Keys(#[from] KeyError),
    #[error(transparent)]
    Stopping(#[from] Stopping),
    #[error(
        "this owner is an outdated copy: the host has seen changes that it does not know, so it \
         will not write, collect or rotate. Use the current owner, or {RECOVER}"
    )]
    Outdated,
    #[error(
        "another copy of this owner has taken over the store, so this one is an outdated copy, and \
         will not write, collect or rotate. Stop it and use the other one, or {RECOVER}"
    )]
    Superseded,
    #[error(
        "the host is at epoch {host} and this owner at {owner}, so the host is an older backup: \
         serve the current one, or {RECOVER}"
    )]
    HostBehind { host: u64, owner: u64 },
    #[error(
        "the host has gone back: it lacks changes that it had acknowledged, as a restored backup \
         would. No key changes until an admin has chosen. To get the store as the host has it, \
         {RECOVER}. To keep it as this owner has it, run `keyroll reconcile`"
    )]
    HostWentBack,
    #[error(
        "the host runs an earlier release, which cannot take this owner's keys: upgrade the host, \
         then run this again"
    )]
    HostTooOld,
    #[error(
        "a rotation has yet to give the host its new key, and writes wait for that: `keyroll \
         status` says what holds it up"
    )]
    AwaitingNewKey,
    #[error(
        "the host is tampering: {FAILURE_BUDGET} blocks under the key of epoch {epoch} passed their \
         checksums and did not open, so nothing more is opened under it. Secure the host, then run \
         `keyroll rotate`"
    )]
    Tampering { epoch: u64 },
    #[error(
        "the host is tampering: {0} blocks in the life of this store have passed their checksums \
         and failed to open, which is the ceiling, so nothing more is opened. Each failure can show \
         the host a little of a key, and about 130 may be enough to work out the rest. Move to a host that you can rely \
         on, then run `keyroll rotate --allow-failures N` with a higher ceiling"
    )]
    FailureCeiling(u32),
}

impl Failure for HostError {
    fn code(&self) -> Code {
        HostError::code(self)
    }
}

impl Failure for BlockError {
    fn code(&self) -> Code {
        match self {
            Self::Host(error) => error.code(),
            Self::Catalog(error) => error.code(),
            Self::Keys(error) => error.code(),
            Self::Stopping(_) => Code::Busy,
            Self::Outdated | Self::Superseded => Code::OutdatedOwner,
            Self::HostBehind { .. } | Self::HostTooOld => Code::HostFault,
            Self::AwaitingNewKey => Code::HostUnavailable,
            Self::HostWentBack => Code::HostWentBack,
            Self::Tampering { .. } | Self::FailureCeiling(_) => Code::Tampering,
        }
    }
}
