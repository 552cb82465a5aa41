//! The routes that store, fetch, list and delete blocks.

use std::sync::Arc;

use axum::{
    body::Body,
    extract::{Path, Query},
    routing::{MethodRouter, get},
};
use bytes::Bytes;
use keyroll_proto::{
    block::{self, Block},
    codec,
    host_api::{BlockState, List, NameRange, RangeDigest, Settle},
    ids::{BlockId, BlockKind, BlockName},
    limits::{MAX_BLOCK_LEN, MAX_BLOCKS_PER_CALL, MAX_HOST_MESSAGE_LEN, MAX_RANGES_PER_CALL},
    problem::{Code, Problem},
};
use serde::Deserialize;

use super::{Api, Call, Result, bad_request, require_at_most};
use crate::store::{Admit, NewBlock, Store, StoreError};

/// Room for the most names that a call may have. A longer request is refused unread.
pub const MAX_NAMES_LEN: usize = MAX_BLOCKS_PER_CALL * BlockName::LEN + 1024;
/// Room for the states of as many blocks.
const MAX_STATES_LEN: usize = MAX_BLOCKS_PER_CALL * 40;
/// More than an owner puts in a range, so that one page is enough.
const DIGEST_PAGE_LEN: usize = 384;

#[derive(Deserialize)]
pub struct PutQuery {
    stamp: u64,
    /// The blocks replace larger ones, so they may use the reserve.
    #[serde(default)]
    shrinks: bool,
}

/// `GET`, `PUT` and `DELETE` for one block of this kind.
pub fn single(kind: BlockKind) -> MethodRouter<Arc<Api>> {
    let name = move |Path(id): Path<String>| {
        let id = id.parse().map_err(bad_request)?;
        Ok::<_, Problem>(BlockName { kind, id })
    };
    get(move |call: Call, id| async move { fetch(call, name(id)?).await })
        .put(move |call: Call, id, Query(query), body| async move {
            let name = name(id)?;
            let block = call.bytes(body, MAX_BLOCK_LEN).await?;
            put(call, vec![block], query, Some(name)).await
        })
        .delete(move |call: Call, id| async move {
            let settle = Settle {
                sequence: 0,
                fence: false,
                delete: vec![name(id)?],
            };
            apply(call, settle, Vec::new()).await
        })
}

async fn fetch(call: Call, name: BlockName) -> Result<Bytes> {
    call.reply(MAX_BLOCK_LEN, move |call| {
        let absent = || Problem::new(Code::NotFound, format!("the host does not have {name}"));
        Ok(call.api.store.get(name)?.ok_or_else(absent)?)
    })
    .await
}

pub async fn put_batch(call: Call, Query(query): Query<PutQuery>, body: Body) -> Result<()> {
    let batch = call.bytes(body, MAX_HOST_MESSAGE_LEN).await?;
    let blocks = block::split_batch(batch).map_err(bad_request)?;
    put(call, blocks, query, None).await
}

async fn put(
    call: Call,
    blocks: Vec<Bytes>,
    query: PutQuery,
    route: Option<BlockName>,
) -> Result<()> {
    let PutQuery { stamp, shrinks } = query;
    call.write(move |call| {
        let scheme = call.state()?.spec.scheme();
        let check = |bytes: Bytes| {
            let header = Block::decode(&bytes, scheme).map_err(bad_request)?.header;
            let (name, age) = (header.name, header.age);
            match route {
                Some(route) if route != name => Err(bad_request(format!("{name} is not {route}"))),
                _ if age > 0 => Err(bad_request(format!("{name} is not new: its age is {age}"))),
                _ => Ok(NewBlock { header, bytes }),
            }
        };
        let blocks: Vec<_> = blocks.into_iter().map(check).collect::<Result<_, _>>()?;
        let admit: Admit = &|state, watermarks| {
            call.admit(state, watermarks)?;
            if stamp < watermarks.fence {
                let detail = format!("the stamp {stamp} is below the fence {}", watermarks.fence);
                return Err(Problem::new(Code::Fenced, detail));
            }
            (blocks.iter()).try_for_each(|block| {
                state.require_key("a block", block.header.key)?;
                state.require_suite("a block", block.header.suite)
            })
        };
        match shrinks {
            true => call.api.store.put_shrinking(&blocks, admit),
            false => call.api.store.put(&blocks, admit),
        }
    })
    .await
}

pub async fn settle(call: Call, body: Body) -> Result<()> {
    let request = call.bytes(body, 2 * MAX_NAMES_LEN).await?;
    let (settle, rest): (Settle, _) =
        codec::decode_prefix("request", &request).map_err(bad_request)?;
    require_at_most("blocks", settle.delete.len(), MAX_BLOCKS_PER_CALL)?;
    let stored = match rest {
        [] => Vec::new(),
        rest => codec::decode("request", rest).map_err(bad_request)?,
    };
    apply(call, settle, stored).await
}

async fn apply(call: Call, settle: Settle, stored: Vec<BlockName>) -> Result<()> {
    call.write(move |call| {
        call.require_stored(&stored)?;
        let admit: Admit = &|state, watermarks| call.admit(state, watermarks);
        call.api.store.settle(&settle, admit)
    })
    .await
}

pub async fn list(call: Call, body: Body) -> Result<Bytes> {
    let (List { after, limit }, _) = call.message(body, MAX_NAMES_LEN).await?;
    if limit == 0 {
        // An empty page would read as the end of the store.
        return Err(bad_request("a page's limit is at least 1").into());
    }
    let limit = MAX_BLOCKS_PER_CALL.min(limit as usize);
    call.reply(MAX_STATES_LEN, move |call| {
        Ok(codec::encode(&call.api.store.list(after, limit)?))
    })
    .await
}

pub async fn locate(call: Call, body: Body) -> Result<Bytes> {
    let (names, _): (Vec<BlockName>, _) = call.message(body, MAX_NAMES_LEN).await?;
    require_at_most("blocks", names.len(), MAX_BLOCKS_PER_CALL)?;
    call.reply(MAX_STATES_LEN, move |call| {
        Ok(codec::encode(&call.api.store.locate(&names)?))
    })
    .await
}

pub async fn digests(call: Call, body: Body) -> Result<Vec<u8>> {
    let (ranges, _): (Vec<NameRange>, _) = call.message(body, MAX_NAMES_LEN).await?;
    require_at_most("ranges", ranges.len(), MAX_RANGES_PER_CALL)?;
    call.read(move |call| {
        let digests = ranges.iter().map(|range| digest(&*call.api.store, range));
        Ok(codec::encode(&digests.collect::<Result<Vec<_>, _>>()?))
    })
    .await
}

fn digest(store: &dyn Store, range: &NameRange) -> Result<[u8; 32], StoreError> {
    let mut digest = RangeDigest::default();
    let mut after = predecessor(range.first);
    while after < Some(range.last) {
        let page = store.list_through(after, range.last, DIGEST_PAGE_LEN)?;
        let Some(last) = page.last() else { break };
        after = Some(last.name);
        let epoch = store.state().key.epoch;
        let is_swept = |it: &&BlockState| it.epoch == epoch && it.age > 0 && !it.quarantined;
        (page.iter().filter(is_swept)).for_each(|block| digest.add(block.name));
    }
    Ok(digest.finish())
}

/// The name just before `name`, whether or not a block has it.
pub fn predecessor(name: BlockName) -> Option<BlockName> {
    let (kind, id) = match (name.kind, u128::from_be_bytes(name.id.0).checked_sub(1)) {
        (kind, Some(id)) => (kind, id),
        (BlockKind::Data, None) => (BlockKind::Head, u128::MAX),
        (BlockKind::Head, None) => return None,
    };
    let id = BlockId(id.to_be_bytes());
    Some(BlockName { kind, id })
}
