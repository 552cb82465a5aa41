//! Presents a backup to the layers below as a host that answers reads and refuses all else.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use keyroll_proto::{
    bundle::SealedBundle,
    host_api::{
        Begin, BlockState, Claim, Finish, Guard, NameRange, RotationInfo, Settle, StoreInfo,
    },
    ids::{BlockKind, BlockName, Pin},
    limits::MAX_BLOCKS_PER_CALL,
    problem::{Code, Problem},
    tls::{HostTrust, Identity},
    token::TokenDigest,
};

use crate::{
    failure::{Failure, joined},
    host::{Fetched, Host, HostError, Result},
};

/// Where a backup's blocks lie. Its calls may block, and nothing that they return is trusted.
pub trait BackupSource: Send + Sync + 'static {
    fn bundle(&self) -> SealedBundle;

    /// The blocks after `after`, in the order of their names. An empty page is the end.
    fn list(&self, after: Option<BlockName>, limit: usize) -> Result<Vec<BlockState>, Problem>;

    /// A block's stored bytes. An error about this block alone has the code `unreadable`.
    fn get(&self, name: BlockName) -> Result<Option<Vec<u8>>, Problem>;
}

pub struct BackupHost {
    source: Arc<dyn BackupSource>,
    /// In the order of names. One listing costs a bucket far less than a question for each block.
    blocks: Vec<BlockState>,
}

async fn ask<T: Send + 'static>(
    source: &Arc<dyn BackupSource>,
    call: impl FnOnce(&dyn BackupSource) -> Result<T, Problem> + Send + 'static,
) -> Result<T> {
    let source = source.clone();
    let answer = joined(tokio::task::spawn_blocking(move || call(&*source))).await;
    let answer = answer.map_err(|stopping| stopping.problem()).flatten();
    answer.map_err(HostError::Refused)
}

/// The blocks of `kind` and of the kinds before it.
async fn list_through(source: &Arc<dyn BackupSource>, kind: BlockKind) -> Result<Vec<BlockState>> {
    let mut blocks = Vec::<BlockState>::new();
    loop {
        let last = blocks.last().map(|block| block.name);
        let mut page = ask(source, move |it| it.list(last, MAX_BLOCKS_PER_CALL)).await?;
        let names = last.into_iter().chain(page.iter().map(|block| block.name));
        if !names.is_sorted_by(|a, b| a < b) {
            return Err(refusal("its list of blocks is out of order"));
        }
        page.retain(|block| block.name.kind <= kind);
        if page.is_empty() {
            return Ok(blocks);
        }
        let room = blocks.try_reserve(page.len());
        room.map_err(|_| refusal("its list of blocks does not fit into memory"))?;
        blocks.extend(page);
    }
}

fn refusal(detail: &str) -> HostError {
    HostError::Refused(Problem::new(Code::Conflict, detail))
}

fn not_served<T>() -> Result<T> {
    Err(refusal("a backup is only read"))
}

impl BackupHost {
    pub async fn open(source: Arc<dyn BackupSource>) -> Result<Self> {
        let blocks = list_through(&source, BlockKind::Data).await?;
        Ok(Self { source, blocks })
    }

    /// Whether the source has other heads now than when it was opened.
    pub async fn has_changed(&self) -> Result<bool> {
        let now = list_through(&self.source, BlockKind::Head).await?;
        let before = self.blocks.iter().map(|block| block.name);
        let before = before.take_while(|name| name.kind == BlockKind::Head);
        Ok(!before.eq(now.iter().map(|block| block.name)))
    }
}

#[async_trait]
impl Host for BackupHost {
    async fn fetch(&self, name: BlockName, max_len: usize) -> Result<Fetched> {
        let read = ask(&self.source, move |source| source.get(name)).await;
        Ok(match read? {
            None => Fetched::Absent,
            Some(bytes) if bytes.len() > max_len => Fetched::TooLong,
            Some(bytes) => Fetched::Bytes(bytes.into()),
        })
    }

    async fn list(&self, after: Option<BlockName>, limit: usize) -> Result<Vec<BlockState>> {
        let start = (self.blocks).partition_point(|block| Some(block.name) <= after);
        Ok(self.blocks[start..].iter().take(limit).copied().collect())
    }

    async fn locate(&self, names: &[BlockName]) -> Result<Vec<Option<BlockState>>> {
        let state = |name: &BlockName| {
            let found = self.blocks.binary_search_by_key(name, |block| block.name);
            found.ok().map(|position| self.blocks[position])
        };
        Ok(names.iter().map(state).collect())
    }

    async fn bundle(&self) -> Result<SealedBundle> {
        Ok(self.source.bundle())
    }

    fn url(&self) -> &str {
        "the backup"
    }

    fn hosts_down(&self) -> Vec<String> {
        Vec::new()
    }

    fn hosts_seen(&self) -> Vec<Pin> {
        Vec::new()
    }

    fn use_identities(&self, _: &[(&Identity, &HostTrust)]) -> Result<()> {
        not_served()
    }

    async fn info(&self) -> Result<StoreInfo> {
        not_served()
    }

    async fn probe(&self) -> Result<StoreInfo> {
        not_served()
    }

    async fn claim(&self, _: Guard, _: &Claim) -> Result<()> {
        not_served()
    }

    async fn set_bundle(&self, _: Guard, _: SealedBundle) -> Result<()> {
        not_served()
    }

    async fn set_owner(&self, _: Pin) -> Result<()> {
        not_served()
    }

    async fn put(
        &self,
        _: Guard,
        _: &[Bytes],
        _: u64,
        _: bool,
        _: &(dyn Fn() + Sync),
    ) -> Result<()> {
        not_served()
    }

    async fn settle(&self, _: Guard, _: &Settle, _: &[BlockName]) -> Result<()> {
        not_served()
    }

    async fn digests(&self, _: &[NameRange]) -> Result<Vec<[u8; 32]>> {
        not_served()
    }

    async fn begin(&self, _: Guard, _: &Begin) -> Result<()> {
        not_served()
    }

    async fn trial(&self, _: TokenDigest, _: BlockName) -> Result<Vec<Bytes>> {
        not_served()
    }

    async fn sweep(&self, _: Guard, _: TokenDigest) -> Result<()> {
        not_served()
    }

    async fn set_aside(&self, _: Guard, _: TokenDigest) -> Result<()> {
        not_served()
    }

    async fn follow(&self, _: Duration) -> Result<Option<RotationInfo>> {
        not_served()
    }

    async fn finish(&self, _: Guard, _: &Finish) -> Result<()> {
        not_served()
    }
}
