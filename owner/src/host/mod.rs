//! The owner's side of the host API: one method for each call. Nothing that comes back is trusted.
//!
//! A call passes through `client` (its encoding), `retry` (how long it may wait), `failover` (which
//! host), `transport` (which identity), `link` (one attempt), `lanes` (its turn) and `pool` (a
//! connection).

mod call;
mod client;
mod error;
mod failover;
mod lanes;
mod link;
mod pool;
mod progress;
mod retry;
mod roster;
#[cfg(test)]
mod tests;
mod transport;

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use keyroll_proto::{
    bundle::SealedBundle,
    host_api::{
        Begin, BlockState, Claim, Finish, Guard, NameRange, RotationInfo, Settle, StoreInfo,
    },
    ids::{BlockName, Pin},
    tls::{HostTrust, Identity},
    token::TokenDigest,
};

pub use self::{
    client::HttpHost,
    error::{HostError, Result},
    retry::{Outages, Retry},
};

/// What the host says to a request for a block. A block that it cannot read is an error instead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fetched {
    Bytes(Bytes),
    Absent,
    /// The host itself says that the block is damaged.
    Damaged,
    /// The host offers more bytes than the block can have.
    TooLong,
}

/// The host of a store, or several hosts on one bucket. `host_api` describes each call.
#[async_trait]
pub trait Host: Send + Sync {
    /// One URL, or several with commas between them.
    fn url(&self) -> &str;

    /// Those of several hosts that failed their last call.
    fn hosts_down(&self) -> Vec<String>;

    /// The hosts that have proved themselves to this process.
    fn hosts_seen(&self) -> Vec<Pin>;

    /// Replaces the identities on offer. While a rotation is pending, the host may know either of two.
    fn use_identities(&self, identities: &[(&Identity, &HostTrust)]) -> Result<()>;

    async fn info(&self) -> Result<StoreInfo>;

    /// [`Self::info`] for a caller that would rather hear of trouble than wait it out.
    async fn probe(&self) -> Result<StoreInfo>;

    /// `read` is the store as the claimant has read it.
    async fn claim(&self, read: Guard, claim: &Claim) -> Result<()>;

    async fn bundle(&self) -> Result<SealedBundle>;

    async fn set_bundle(&self, guard: Guard, bundle: SealedBundle) -> Result<()>;

    async fn set_owner(&self, owner: Pin) -> Result<()>;

    /// Stores blocks. `on_doubt` is called for each attempt that failed or was dropped, since such
    /// a write may still reach the host later, even if this call succeeds.
    ///
    /// `shrinks` says that the blocks replace larger ones, so that a full host may use its reserve.
    async fn put(
        &self,
        guard: Guard,
        blocks: &[Bytes],
        stamp: u64,
        shrinks: bool,
        on_doubt: &(dyn Fn() + Sync),
    ) -> Result<()>;

    /// The stored bytes of a block that should have at most `max_len`.
    async fn fetch(&self, name: BlockName, max_len: usize) -> Result<Fetched>;

    /// A host with terms first checks that it has the blocks in `stored`.
    async fn settle(&self, guard: Guard, settle: &Settle, stored: &[BlockName]) -> Result<()>;

    async fn list(&self, after: Option<BlockName>, limit: usize) -> Result<Vec<BlockState>>;

    async fn locate(&self, names: &[BlockName]) -> Result<Vec<Option<BlockState>>>;

    async fn digests(&self, ranges: &[NameRange]) -> Result<Vec<[u8; 32]>>;

    async fn begin(&self, guard: Guard, begin: &Begin) -> Result<()>;

    /// The update of one block by each host that answers. An empty one could not be made.
    async fn trial(&self, token: TokenDigest, name: BlockName) -> Result<Vec<Bytes>>;

    async fn sweep(&self, guard: Guard, token: TokenDigest) -> Result<()>;

    /// Orders the sweep to quarantine the blocks that it cannot read, rather than wait for them.
    async fn set_aside(&self, guard: Guard, token: TokenDigest) -> Result<()>;

    async fn follow(&self, wait: Duration) -> Result<Option<RotationInfo>>;

    async fn finish(&self, guard: Guard, finish: &Finish) -> Result<()>;
}

/// Makes a host's words safe to log and to show.
pub fn quoted(text: &str) -> String {
    keyroll_runtime::text::printable(&text[..text.floor_char_boundary(500)]).into_owned()
}
