//! Streams a range of one version of an object. No byte leaves before its block is authenticated.

use std::{collections::VecDeque, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use tokio::{sync::mpsc, task::JoinHandle, time::Instant};

use super::{
    error::{ObjectError, Result},
    heads::Heads,
    object::Object,
};
use crate::{
    blocks::{Allowance, Blocks, Lease, Memory, ReadMode, Retry, Room, Window},
    catalog::{Catalog, CatalogError},
    failure::{Stopping, joined},
    records::{Content, Fault, PartSummary},
};

/// What hides a near host's time to read a block.
const BLOCKS_AHEAD: usize = 6;
/// Unless a block is lent, chunks are copies, so that a slow client keeps only this much alive.
const CHUNK_LEN: usize = 32 << 10;

type Chunks = mpsc::Sender<Result<Bytes>>;

/// An open object. Its data blocks stay readable even if its name is overwritten or deleted.
pub struct Reader {
    heads: Arc<Heads>,
    catalog: Arc<Catalog>,
    blocks: Arc<Blocks>,
    object: Object,
    _lease: Option<Lease>,
}

/// A block on its way, and the offset in the object at which it starts.
struct Fetch {
    start: u64,
    task: JoinHandle<(Result<Vec<u8>>, Room, Duration)>,
}

/// A block that a connection holds.
struct Lent(
    Vec<u8>,
    #[expect(dead_code, reason = "it is given back on drop")] Room,
);

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Reader {
    pub(super) fn open(
        heads: Arc<Heads>,
        catalog: Arc<Catalog>,
        blocks: Arc<Blocks>,
        name: &str,
    ) -> Result<Self> {
        let current = || {
            heads
                .stat(name)?
                .ok_or_else(|| ObjectError::NoSuchObject(name.to_owned()))
        };
        let (mut object, mut lease) = (current()?, None::<Lease>);
        // A lease protects the version only if it still has its name afterwards.
        while object.blocks > 0 && lease.as_ref().map(Lease::content_id) != Some(object.content_id)
        {
            lease = Some(blocks.lease(object.content_id));
            object = current()?;
        }
        Ok(Self {
            heads,
            catalog,
            blocks,
            object,
            _lease: lease,
        })
    }

    pub fn object(&self) -> &Object {
        &self.object
    }

    /// The bytes that [`Self::stream`] holds until its client has taken them. An object with data
    /// blocks gives those up by itself when others need the room.
    pub fn held_len(&self) -> usize {
        match self.object.blocks {
            0 => self.object.size as usize,
            _ => 0,
        }
    }

    /// The parts that it was uploaded in. There are none if it came whole, or if it was repaired
    /// after its head had been lost.
    pub async fn parts(&self) -> Result<Vec<PartSummary>> {
        match self.object.digests.parts {
            0 => Ok(Vec::new()),
            _ => Ok(self.heads.entry(&self.object).await?.parts),
        }
    }

    /// Fails if the first block does. [`ObjectError::Replaced`] asks the caller to open the name
    /// again. `range` must lie within the object.
    pub async fn stream(
        self,
        range: Range<u64>,
    ) -> Result<impl Stream<Item = Result<Bytes>> + Send + use<>> {
        if self.object.blocks == 0 || self.object.head.is_none() {
            let bytes = self
                .read_inline()
                .await?
                .slice(range.start as usize..range.end as usize);
            return Ok(stream::iter([Ok(bytes)]).left_stream());
        }
        let (chunks, mut received) = mpsc::channel(1);
        let mut left = range.end - range.start;
        tokio::spawn(async move {
            if let Err(error) = Arc::new(self).send(range, &chunks).await {
                chunks.send(Err(error)).await.ok();
            }
        });
        let first = received.recv().await.transpose()?;
        let chunks = stream::iter(first.map(Ok))
            .chain(stream::poll_fn(move |context| received.poll_recv(context)));
        // If the task dies, the stream must not look complete.
        let counted = chunks
            .map(Some)
            .chain(stream::iter([None]))
            .filter_map(move |chunk| {
                if let Some(Ok(bytes)) = &chunk {
                    left -= bytes.len() as u64;
                }
                std::future::ready(chunk.or((left > 0).then_some(Err(Stopping.into()))))
            });
        Ok(counted.right_stream())
    }

    fn damaged(&self, fault: Fault) -> ObjectError {
        let object = self.object.name.clone();
        ObjectError::Damaged { object, fault }
    }

    async fn read_inline(&self) -> Result<Bytes> {
        let _room = match self.object.size as usize > Memory::FREE_BYTES {
            true => Some(self.blocks.memory().acquire().await),
            false => None,
        };
        match self.heads.entry(&self.object).await?.content {
            Content::Inline(bytes) if bytes.len() as u64 == self.object.size => Ok(bytes),
            _ => Err(CatalogError::unusable("an object's record does not fit its head").into()),
        }
    }

    /// Starts on the block that holds `offset`, and moves `offset` past it.
    fn fetch(self: &Arc<Self>, offset: &mut u64, room: Room, retry: Retry) -> Result<Fetch> {
        let extent = self
            .catalog
            .read(|view| view.extent_at(self.object.content_id, *offset))?;
        let (start, record) = extent.ok_or_else(|| self.damaged(Fault::Missing))?;
        *offset = start + u64::from(record.block.len);
        let this = self.clone();
        let task = tokio::spawn(async move {
            let started = Instant::now();
            let read = async {
                let mode = ReadMode::new(Allowance::Ordinary, retry);
                let reading = this.blocks.read(&record, mode).await?.sound();
                Ok(reading.map_err(|fault| this.damaged(fault))?.plaintext)
            };
            (read.await, room, started.elapsed())
        });
        Ok(Fetch { start, task })
    }

    async fn send(self: Arc<Self>, range: Range<u64>, chunks: &Chunks) -> Result<()> {
        let (memory, end) = (self.blocks.memory(), range.end);
        let mut window = Window::new(BLOCKS_AHEAD, self.blocks.link().round_trip());
        let (mut ahead, mut sent, mut requested) = (ReadAhead::default(), range.start, range.start);
        // Blocks that are read ahead for a client that lost its last one would be dropped too.
        let mut keeps_up = true;
        while sent < end {
            let next = match ahead.0.pop_front() {
                Some(next) => next,
                None if chunks.reserve().await.is_err() => break,
                None => {
                    let retry = if sent == range.start {
                        Retry::Never
                    } else {
                        Retry::UntilTimeout
                    };
                    self.fetch(&mut requested, memory.acquire().await, retry)?
                }
            };
            while keeps_up
                && requested < end
                && ahead.0.len() + 1 < window.size()
                && let Some(room) = memory.try_acquire()
                && let Ok(fetch) = self.fetch(&mut requested, room, Retry::UntilTimeout)
            {
                ahead.0.push_back(fetch);
            }
            let (plaintext, _room, took) = joined(next.task).await?;
            let (plaintext, since) = (plaintext?, Instant::now());
            window.observe(took);
            let mut wanted = (sent - next.start) as usize
                ..(end - next.start).min(plaintext.len() as u64) as usize;
            let (block, is_lent) = match memory.try_lend() {
                Some(loan) => (Bytes::from_owner(Lent(plaintext, loan)), true),
                None => (Bytes::from(plaintext), false),
            };
            keeps_up = true;
            while !wanted.is_empty() {
                let slot = tokio::select! {
                    biased;
                    slot = chunks.reserve() => slot,
                    () = memory.wanted_back(since) => {
                        // The rest is fetched again when the client is ready for it.
                        (ahead, requested) = (ReadAhead::default(), sent);
                        keeps_up = false;
                        break;
                    }
                };
                let Ok(slot) = slot else { return Ok(()) };
                let chunk = match is_lent {
                    true => block.slice(wanted.clone()),
                    false => Bytes::copy_from_slice(
                        &block[wanted.start..][..wanted.len().min(CHUNK_LEN)],
                    ),
                };
                wanted.start += chunk.len();
                sent += chunk.len() as u64;
                slot.send(Ok(chunk));
            }
        }
        Ok(())
    }
}

/// Fetches that stop when nobody wants them any more, even if they are waiting for the host.
#[derive(Default)]
struct ReadAhead(VecDeque<Fetch>);

impl Drop for ReadAhead {
    fn drop(&mut self) {
        self.0.iter().for_each(|fetch| fetch.task.abort());
    }
}
