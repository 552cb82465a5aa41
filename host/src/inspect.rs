//! All that a host can tell about the data that it keeps.

use std::collections::BTreeSet;

use keyroll_proto::{
    block::HEADER_LEN,
    host_api::{BlockState, RotationInfo, SweepPhase},
    ids::{BlockKind, BlockName},
    limits::MAX_BLOCKS_PER_CALL,
};
use serde::{Deserialize, Serialize};

use crate::{
    Error, Faults, place,
    store::{Fault, Store, StoreError, s3::BucketAccess},
    sweep,
    sync::blocking,
};

const SAMPLE_BLOCKS_OF_EACH_KIND: u64 = 4;
const SAMPLE_BYTES: usize = 16;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Inspection {
    pub store: String,
    pub scheme: String,
    pub epoch: u64,
    pub key_id: String,
    pub sequence: u64,
    pub heads: u64,
    pub data_blocks: u64,
    /// Counted among the heads and data blocks too.
    pub quarantined: u64,
    pub bytes: u64,
    pub oldest_age: u16,
    pub bundle_bytes: u64,
    pub rotation: Option<InspectedRotation>,
    pub sample: Vec<InspectedBlock>,
    /// Every block is looked for, and only those of the sample are read.
    pub faults: Faults,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InspectedRotation {
    pub from_epoch: u64,
    pub to_epoch: u64,
    /// `awaiting_trial`, `sweeping` or `swept`.
    pub phase: String,
    pub blocks_done: u64,
    pub blocks_total: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InspectedBlock {
    pub id: String,
    /// `head` or `data`.
    pub kind: String,
    pub epoch: u64,
    pub age: u16,
    pub bytes: u64,
    /// The start of the ciphertext, in hexadecimal.
    pub first_bytes: String,
}

/// Describes the store in a bucket, reading the start of each block and changing nothing.
pub async fn inspect_bucket(access: BucketAccess) -> Result<Inspection, Error> {
    blocking(move || Ok(Inspection::of(&place::open_bucket_to_read(&access)?)?)).await
}

impl Inspection {
    pub(crate) fn of(store: &dyn Store) -> Result<Self, StoreError> {
        let usage = store.usage()?;
        let state = &usage.state;
        let mut inspection = Self {
            store: state.spec.id.to_string(),
            scheme: state.spec.scheme().to_string(),
            epoch: state.key.epoch,
            key_id: state.key.id.to_string(),
            sequence: usage.watermarks.sequence,
            bundle_bytes: state.bundle.0.len() as u64,
            rotation: sweep::progress(&usage, None).map(InspectedRotation::new),
            ..Self::default()
        };
        let (mut after, mut sample) = (None, Vec::new());
        loop {
            let page = store.list(after, MAX_BLOCKS_PER_CALL)?;
            let Some(last) = page.last() else { break };
            sample.extend(page.iter().filter(|block| inspection.count(block)));
            // A bucket's listing shows that each block is there. A disk's records do not.
            if store.bucket().is_none() {
                inspection.look_for(store, after, &page)?;
            }
            after = Some(last.name);
        }
        for block in sample {
            inspection.show(store, block)?;
        }
        inspection.faults.problems.extend(store.doubts());
        Ok(inspection)
    }

    /// Returns whether the block belongs in the sample.
    fn count(&mut self, block: &BlockState) -> bool {
        self.quarantined += u64::from(block.quarantined);
        self.bytes += u64::from(block.stored_len);
        self.oldest_age = self.oldest_age.max(block.age);
        let of_its_kind = match block.name.kind {
            BlockKind::Head => &mut self.heads,
            BlockKind::Data => &mut self.data_blocks,
        };
        *of_its_kind += 1;
        *of_its_kind <= SAMPLE_BLOCKS_OF_EACH_KIND
    }

    /// Notes the blocks whose bytes are not there, in the page that follows `after`.
    fn look_for(
        &mut self,
        store: &dyn Store,
        after: Option<BlockName>,
        page: &[BlockState],
    ) -> Result<(), StoreError> {
        let mut absent = BTreeSet::new();
        for &BlockState { name, .. } in page {
            match store.locate(&[name]) {
                Ok(found) => absent.extend((found == [None]).then_some(name)),
                Err(StoreError::Unreadable { reason, .. }) => {
                    self.faults.note(name, &Fault::Unreadable(reason));
                }
                Err(error) => return Err(error),
            }
        }
        if !absent.is_empty() {
            // A running host may have deleted some since it listed them.
            for block in store.list(after, 2 * MAX_BLOCKS_PER_CALL)? {
                if absent.contains(&block.name) {
                    self.faults.note(block.name, &Fault::Missing);
                }
            }
        }
        Ok(())
    }

    fn show(&mut self, store: &dyn Store, block: BlockState) -> Result<(), StoreError> {
        match store.get(block.name) {
            Ok(Some(bytes)) => self.sample.push(InspectedBlock::new(block, &bytes)),
            // One that could not even be located has been counted.
            Err(StoreError::Unreadable { name, reason })
                if store.bucket().is_some() || store.locate(&[name]).is_ok() =>
            {
                self.faults.note(name, &Fault::Unreadable(reason));
            }
            Ok(None) | Err(StoreError::Unreadable { .. }) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

impl InspectedRotation {
    fn new(rotation: RotationInfo) -> Self {
        let phase = match rotation.phase {
            SweepPhase::AwaitingTrial => "awaiting_trial",
            SweepPhase::Sweeping | SweepPhase::Stalled { .. } => "sweeping",
            SweepPhase::Swept => "swept",
        };
        Self {
            from_epoch: rotation.from.epoch,
            to_epoch: rotation.to.epoch,
            phase: phase.to_owned(),
            blocks_done: rotation.blocks_done,
            blocks_total: rotation.blocks_total,
        }
    }
}

impl InspectedBlock {
    fn new(block: BlockState, bytes: &[u8]) -> Self {
        let kind = match block.name.kind {
            BlockKind::Head => "head",
            BlockKind::Data => "data",
        };
        let first_bytes = bytes.iter().skip(HEADER_LEN).take(SAMPLE_BYTES);
        Self {
            id: block.name.id.to_string(),
            kind: kind.to_owned(),
            epoch: block.epoch,
            age: block.age,
            bytes: block.stored_len.into(),
            first_bytes: first_bytes.map(|byte| format!("{byte:02x}")).collect(),
        }
    }
}
