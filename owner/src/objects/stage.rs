//! Writes the data of a new version, which no name shows until it is published.

use std::{collections::VecDeque, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::Stream;
use keyroll_proto::limits::MAX_OBJECT_LEN;
use tokio::{task::JoinHandle, time::Instant};

use super::{
    error::{ObjectError, Result},
    pieces::{Piece, Pieces},
};
use crate::{
    blocks::{Blocks, Lease, Room, Window, WriteMode},
    catalog::INDEX_POSITIONS,
    failure::joined,
    records::{BlockRef, Content, ContentId, Index},
};

/// What keeps a near host's disk busy.
const BLOCKS_IN_FLIGHT: usize = 16;

/// The bytes of a new version. If it is dropped unpublished, its blocks are collected.
pub struct Staged {
    content_id: ContentId,
    size: u64,
    content: Content,
    blocks: u64,
    _lease: Option<Lease>,
    _room: Option<Room>,
}

impl Staged {
    /// For bytes that are in memory already, and that an entry can hold.
    pub fn small(bytes: Bytes) -> Result<Self> {
        if bytes.len() > Content::MAX_INLINE_LEN {
            let limit = Content::MAX_INLINE_LEN;
            return Err(ObjectError::TooLarge(format!("{limit} bytes in a batch")));
        }
        Ok(Self::inline(bytes, None))
    }

    fn inline(bytes: Bytes, room: Option<Room>) -> Self {
        Self {
            content_id: ContentId::random(),
            size: bytes.len() as u64,
            content: Content::Inline(bytes),
            blocks: 0,
            _lease: None,
            _room: room,
        }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn content_id(&self) -> ContentId {
        self.content_id
    }

    pub(super) fn content(&self) -> &Content {
        &self.content
    }

    pub(super) fn blocks(&self) -> u64 {
        self.blocks
    }
}

/// The bytes of one part of an upload: data blocks, with no index.
pub struct StagedPart {
    pub(super) lease: Lease,
    size: u64,
}

impl StagedPart {
    pub fn size(&self) -> u64 {
        self.size
    }
}

pub async fn stage<E: From<ObjectError>>(
    blocks: &Arc<Blocks>,
    block_size: usize,
    source: impl Stream<Item = Result<Bytes, E>>,
) -> Result<Staged, E> {
    blocks.ensure_writable().await.map_err(ObjectError::from)?;
    let source = pin!(source);
    let mut pieces = Pieces::new(source, block_size);
    let first = pieces.next(blocks.memory()).await?;
    if first.last && first.bytes.len() <= Content::MAX_INLINE_LEN {
        let mut bytes = first.bytes;
        bytes.shrink_to_fit();
        return Ok(Staged::inline(bytes.into(), first.room));
    }
    let mut manifest = Manifest::new(blocks);
    let lease = manifest.lease.clone();
    write_data(blocks, &lease, first, pieces, Some(&mut manifest)).await?;
    Ok(manifest.finish().await?)
}

pub async fn stage_part<E: From<ObjectError>>(
    blocks: &Arc<Blocks>,
    block_size: usize,
    source: impl Stream<Item = Result<Bytes, E>>,
) -> Result<StagedPart, E> {
    blocks.ensure_writable().await.map_err(ObjectError::from)?;
    let source = pin!(source);
    let mut pieces = Pieces::new(source, block_size);
    let first = pieces.next(blocks.memory()).await?;
    let lease = blocks.lease(ContentId::random());
    let size = write_data(blocks, &lease, first, pieces, None).await?;
    Ok(StagedPart { lease, size })
}

/// Writes each piece as a block, several at a time, and returns their total length.
async fn write_data<E: From<ObjectError>>(
    blocks: &Arc<Blocks>,
    lease: &Lease,
    mut piece: Piece,
    mut pieces: Pieces<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    mut manifest: Option<&mut Manifest<'_>>,
) -> Result<u64, E> {
    let mut window = Window::new(BLOCKS_IN_FLIGHT, blocks.link().round_trip());
    // Tasks of their own, so that a client that stalls holds up no rotation.
    let mut in_flight = VecDeque::<JoinHandle<Result<(BlockRef, Duration)>>>::new();
    let mut size = 0;
    loop {
        let (last, offset) = (piece.last, size);
        size += piece.bytes.len() as u64;
        check_size(size)?;
        if size > offset {
            let room = match piece.room {
                Some(room) => room,
                None => blocks.memory().acquire().await,
            };
            let write = write_block(blocks.clone(), lease.clone(), offset, piece.bytes);
            in_flight.push_back(tokio::spawn(async move {
                let (_room, started) = (room, Instant::now());
                Ok((write.await?, started.elapsed()))
            }));
        }
        loop {
            let must_wait = last || in_flight.len() >= window.size();
            let Some(task) = in_flight.pop_front_if(|task| must_wait || task.is_finished()) else {
                break;
            };
            let (block, took) = joined(task).await.map_err(ObjectError::from)??;
            window.observe(took);
            if let Some(manifest) = &mut manifest {
                manifest.add(block).await?;
            }
        }
        if last {
            return Ok(size);
        }
        piece = pieces.next(blocks.memory()).await?;
    }
}

fn check_size(size: u64) -> Result<()> {
    match size <= MAX_OBJECT_LEN {
        true => Ok(()),
        false => Err(ObjectError::TooLarge(format!("{MAX_OBJECT_LEN} bytes"))),
    }
}

async fn write_block(
    blocks: Arc<Blocks>,
    lease: Lease,
    position: u64,
    plaintext: Vec<u8>,
) -> Result<BlockRef> {
    let content_id = lease.content_id();
    let written = blocks.write(WriteMode::Data, vec![plaintext], move |change, written| {
        change.add_extent(content_id, position, written[0])
    });
    Ok(written.await?[0])
}

/// The list of a new version's data blocks. It writes index blocks as the list grows.
pub struct Manifest<'a> {
    blocks: &'a Arc<Blocks>,
    lease: Lease,
    unindexed: Vec<BlockRef>,
    indexes: Vec<BlockRef>,
    size: u64,
    count: u64,
}

impl<'a> Manifest<'a> {
    pub fn new(blocks: &'a Arc<Blocks>) -> Self {
        Self {
            blocks,
            lease: blocks.lease(ContentId::random()),
            unindexed: Vec::new(),
            indexes: Vec::new(),
            size: 0,
            count: 0,
        }
    }

    pub async fn add(&mut self, block: BlockRef) -> Result<()> {
        if self.unindexed.len() == Index::MAX_BLOCKS {
            self.write_index().await?;
        }
        self.size += u64::from(block.len);
        self.count += 1;
        self.unindexed.push(block);
        check_size(self.size)
    }

    async fn write_index(&mut self) -> Result<()> {
        if self.indexes.len() == Content::MAX_INDEXES {
            let most = Content::MAX_INDEXES * Index::MAX_BLOCKS;
            return Err(ObjectError::TooLarge(format!("{most} blocks")));
        }
        let index = Index(std::mem::take(&mut self.unindexed));
        let position = INDEX_POSITIONS + self.indexes.len() as u64;
        let write = write_block(
            self.blocks.clone(),
            self.lease.clone(),
            position,
            index.encode(),
        );
        self.indexes.push(write.await?);
        self.count += 1;
        Ok(())
    }

    pub async fn finish(mut self) -> Result<Staged> {
        let content = if self.count == 0 {
            Content::Inline(Bytes::new())
        } else if self.indexes.is_empty() && self.unindexed.len() <= Content::MAX_BLOCKS {
            Content::Blocks(self.unindexed)
        } else {
            self.write_index().await?;
            Content::Indexes(self.indexes)
        };
        Ok(Staged {
            content_id: self.lease.content_id(),
            size: self.size,
            content,
            blocks: self.count,
            _lease: Some(self.lease),
            _room: None,
        })
    }
}
