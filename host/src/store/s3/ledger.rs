//! The object `ledger`: which ranges of names a sweep has yet to do, and which host has which.
//!
//! Ids are uniformly random, so a range's width tells its number of blocks without a listing.
//! Servers limit the rate of writes to neighbouring keys, so the ids of a large store are cut into
//! stripes, and each lease comes from another stripe than the one before.

use std::{collections::HashSet, ops::Range, time::Duration};

use bytes::Bytes;
use keyroll_proto::{
    codec::Envelope,
    ids::{BlockKind, BlockName, KeyRef},
    limits::{MAX_SWEEP_LEASES, SWEEP_HEARTBEAT},
};
use serde::{Deserialize, Serialize};

use super::layout::{KINDS, older_envelope};
use crate::store::Count;

const ENVELOPE: Envelope = Envelope {
    what: "sweep's ledger",
    magic: *b"KRSL",
    version: 2,
};

/// A name's kind, then the first 64 bits of its id.
pub type Position = u128;
/// The positions of one kind.
pub const SPAN: Position = 1 << 64;
const END: Position = 2 * SPAN;
/// Hosts beat less often as they get more, so that together they write about this often.
const WRITES_PER_HEARTBEAT: u32 = 4;
const MIN_LEASE_BLOCKS: u64 = 4;
const MIN_STRIPE_BLOCKS: u64 = 1024;
/// For each kind: one for each value of an id's first byte.
const MAX_STRIPES: u64 = 256;

pub fn position(name: BlockName) -> Position {
    SPAN * name.kind as Position + (u128::from_be_bytes(name.id.0) >> 64)
}

pub fn kind_at(position: Position) -> BlockKind {
    KINDS[usize::from(position >= SPAN)]
}

/// The progress of one sweep. Whatever is neither unleased nor leased is done.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ledger {
    /// The key that the sweep leads to.
    pub key: KeyRef,
    /// Grows with each write, so that no ETag ever comes back.
    pub revision: u64,
    /// Of heads and of data. It sizes leases and shows progress, and decides nothing.
    estimate: [Count; 2],
    pub done: Count,
    /// The next lease is cut from the first of these.
    unleased: Vec<Range<Position>>,
    pub leases: Vec<Lease>,
}

/// A host's claim to a range within one kind, up to but without `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub start: Position,
    pub end: Position,
    pub id: u64,
    pub holder: u64,
    /// Its holder raises it for as long as it works.
    pub beat: u64,
}

/// The two versions differ only in how they give what is unleased.
#[derive(Serialize, Deserialize)]
struct Stored<Unleased> {
    key: KeyRef,
    revision: u64,
    estimate: [Count; 2],
    done: Count,
    unleased: Unleased,
    leases: Vec<Lease>,
}

/// Everything from one position on is unleased.
type StoredV1 = Stored<Position>;
type StoredV2 = Stored<Vec<Range<Position>>>;

impl StoredV1 {
    fn upgrade(self) -> Option<StoredV2> {
        let frontier = Some(self.unleased).filter(|&frontier| frontier <= END)?;
        let rest = [frontier..SPAN, frontier.max(SPAN)..END];
        Some(Stored {
            key: self.key,
            revision: self.revision,
            estimate: self.estimate,
            done: self.done,
            unleased: rest.into_iter().filter(|it| !it.is_empty()).collect(),
            leases: self.leases,
        })
    }
}

/// The stripes of one kind, in the order 0, 1/2, 1/4, 3/4, 1/8 and so on.
fn stripes(kind: BlockKind, blocks: u64) -> impl Iterator<Item = Range<Position>> {
    let count = 1u64 << (blocks / MIN_STRIPE_BLOCKS).clamp(1, MAX_STRIPES).ilog2();
    (0..count).map(move |index| {
        let start = SPAN * kind as Position + Position::from(index.reverse_bits());
        start..start + SPAN / Position::from(count)
    })
}

impl Ledger {
    pub fn new(key: KeyRef, estimate: [Count; 2]) -> Self {
        let mut ledger = Self {
            key,
            revision: 0,
            estimate,
            done: Count::default(),
            unleased: Vec::new(),
            leases: Vec::new(),
        };
        ledger.start_over();
        ledger
    }

    pub fn start_over(&mut self) {
        let of_kind = |kind| stripes(kind, self.estimate[kind as usize].blocks);
        self.unleased = KINDS.into_iter().flat_map(of_kind).collect();
        self.done = Count::default();
    }

    /// Has the sweep visit one block again.
    pub fn revisit(&mut self, name: BlockName) {
        self.unleased.push(position(name)..position(name) + 1);
    }

    pub fn encode(&self) -> Bytes {
        let stored = StoredV2 {
            key: self.key,
            revision: self.revision,
            estimate: self.estimate,
            done: self.done,
            unleased: self.unleased.clone(),
            leases: self.leases.clone(),
        };
        ENVELOPE.wrap(&stored).into()
    }

    /// `None` for a damaged one, which costs only a fresh sweep.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let stored: StoredV2 = match older_envelope(ENVELOPE, bytes) {
            Some(older) => older.unwrap::<StoredV1>(bytes).ok()?.upgrade()?,
            None => ENVELOPE.unwrap(bytes).ok()?,
        };
        let leased = stored.leases.iter().map(|lease| lease.start..lease.end);
        let fits =
            |Range { start, end }| start < end && end <= END && kind_at(start) == kind_at(end - 1);
        let all_fit = leased.chain(stored.unleased.iter().cloned()).all(fits);
        all_fit.then_some(Self {
            key: stored.key,
            revision: stored.revision,
            estimate: stored.estimate,
            done: stored.done,
            unleased: stored.unleased,
            leases: stored.leases,
        })
    }

    pub fn is_complete(&self) -> bool {
        self.unleased.is_empty() && self.leases.is_empty()
    }

    /// At least one block until the sweep is complete, whatever the estimate.
    pub fn left(&self) -> Count {
        let ([heads, data], done) = (self.estimate, self.done);
        let left = |a: u64, b, done| a.saturating_add(b).saturating_sub(done).max(1);
        match self.is_complete() {
            true => Count::default(),
            false => Count {
                blocks: left(heads.blocks, data.blocks, done.blocks),
                bytes: left(heads.bytes, data.bytes, done.bytes),
            },
        }
    }

    fn hosts_besides(&self, host: Option<u64>) -> u32 {
        let holders: HashSet<_> = self.leases.iter().map(|lease| lease.holder).collect();
        let others = holders.into_iter().filter(|&it| Some(it) != host);
        others.count() as u32
    }

    pub fn heartbeat(&self) -> Duration {
        SWEEP_HEARTBEAT.max(SWEEP_HEARTBEAT * self.hosts_besides(None) / WRITES_PER_HEARTBEAT)
    }

    /// The kind of the next lease, if anything is unleased.
    pub fn next_kind(&self) -> Option<BlockKind> {
        self.unleased.first().map(|range| kind_at(range.start))
    }

    /// Leases about `blocks` blocks, and fewer near the end, so that hosts end together.
    pub fn lease_next(&mut self, host: u64, blocks: u64) -> Option<Lease> {
        let kind = (self.next_kind()).filter(|_| self.leases.len() < MAX_SWEEP_LEASES)?;
        let is_of_kind = |range: &&Range<Position>| kind_at(range.start) == kind;
        let of_kind = self.unleased.iter().take_while(is_of_kind);
        let last_of_kind = of_kind.clone().count() - 1;
        let room: Position = of_kind.map(|range| range.end - range.start).sum();
        let per_block = SPAN / Position::from(self.estimate[kind as usize].blocks.max(1));
        let fair = match self.hosts_besides(Some(host)) {
            0 => room,
            others => room / (2 * Position::from(others + 1)),
        };
        let width = (per_block * Position::from(blocks))
            .min(fair)
            .max(per_block * Position::from(MIN_LEASE_BLOCKS));
        let stripe = self.unleased.remove(0);
        let end = stripe.end.min(stripe.start + width);
        if end < stripe.end {
            self.unleased.insert(last_of_kind, end..stripe.end);
        }
        let lease = Lease {
            start: stripe.start,
            end,
            id: rand::random(),
            holder: host,
            beat: 0,
        };
        self.leases.push(lease);
        Some(lease)
    }

    pub fn complete(&mut self, id: u64, count: Count) {
        if let Some(index) = self.leases.iter().position(|lease| lease.id == id) {
            self.leases.remove(index);
            self.done.blocks = self.done.blocks.saturating_add(count.blocks);
            self.done.bytes = self.done.bytes.saturating_add(count.bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use keyroll_proto::ids::KeyId;

    use super::*;

    const KEY: KeyRef = KeyRef {
        epoch: 1,
        id: KeyId([1; 16]),
    };

    fn ledger_of(heads: u64, data: u64) -> Ledger {
        Ledger::new(KEY, [heads, data].map(|blocks| Count { blocks, bytes: 0 }))
    }

    /// Leases all that is left, and asserts that this is each position from `start` on, once.
    fn assert_leases_all_from(mut ledger: Ledger, start: Position) {
        let mut leases = Vec::new();
        while let Some(lease) = ledger.lease_next(1, 700) {
            assert!(!ledger.is_complete());
            ledger = Ledger::decode(&ledger.encode()).unwrap();
            ledger.complete(lease.id, Count::default());
            leases.push(lease);
        }
        assert!(ledger.is_complete());
        leases.sort_by_key(|lease| lease.start);
        let follow = |at, lease: &Lease| (lease.start == at).then_some(lease.end);
        assert_eq!(leases.iter().try_fold(start, follow), Some(END));
    }

    #[test]
    fn leases_cover_each_position_once() {
        for (heads, data) in [(0, 0), (3, 5000), (40_000, 1)] {
            assert_leases_all_from(ledger_of(heads, data), 0);
        }
    }

    #[test]
    fn leases_that_never_end_hold_up_further_ones() {
        let mut ledger = ledger_of(1_000_000_000, 0);
        let first = ledger.lease_next(1, 10).unwrap();
        ledger.leases.resize(MAX_SWEEP_LEASES, first);
        assert_eq!(ledger.lease_next(1, 10), None);
        ledger.complete(first.id, Count::default());
        assert!(ledger.lease_next(1, 10).is_some());
    }

    #[test]
    fn a_hundred_hosts_work_under_a_hundred_prefixes() {
        let mut ledger = ledger_of(1_000_000_000, 0);
        for _ in 0..4 {
            let first_byte = |host| ledger.lease_next(host, 8000).unwrap().start >> 56;
            let first_bytes = HashSet::<_>::from_iter((0..100).map(first_byte));
            assert_eq!(first_bytes.len(), 100);
            let first_digits = HashSet::<_>::from_iter(first_bytes.iter().map(|byte| byte >> 4));
            assert_eq!(first_digits.len(), 16);
        }
    }

    #[test]
    fn a_ledger_of_format_1_goes_on_from_its_frontier() {
        let v1 = Envelope {
            version: 1,
            ..ENVELOPE
        };
        let stored = |frontier: Position| v1.wrap(&(KEY, 7u64, [2000u64; 6], frontier, 0u64));
        for frontier in [0, 5 << 60, SPAN, SPAN + 9, END] {
            assert_leases_all_from(Ledger::decode(&stored(frontier)).unwrap(), frontier);
        }
        assert_eq!(Ledger::decode(&stored(END + 1)), None);
    }
}
