//! What an operator may choose about a running host.

use std::num::NonZeroUsize;

use crate::store::{
    disk::{BlocksIn, Settings},
    s3::BucketAccess,
};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Where the store lies, if not in the host's directory.
    pub bucket: Option<BucketAccess>,
    /// Blocks that a sweep updates at one time. By default, one for each core.
    pub threads: Option<NonZeroUsize>,
    /// Stored bytes that a sweep updates in a second. `None` and 0 set no limit.
    pub sweep_bytes_per_second: Option<u64>,
    pub blocks_in: BlocksIn,
    /// The longest new block that joins the shared file. Longer ones are files of their own.
    pub inline_limit: usize,
    /// Free room on the disk that neither new blocks nor a sweep may use.
    pub reserve_bytes: u64,
    /// Where to serve metrics and health checks, without TLS.
    pub metrics_listen: Option<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            bucket: None,
            threads: None,
            sweep_bytes_per_second: None,
            blocks_in: BlocksIn::Files,
            inline_limit: 64 << 10,
            reserve_bytes: 64 << 20,
            metrics_listen: None,
        }
    }
}

impl Options {
    pub(crate) fn settings(&self) -> Settings {
        Settings {
            blocks_in: self.blocks_in,
            inline_limit: self.inline_limit,
            reserve_bytes: self.reserve_bytes,
        }
    }
}
