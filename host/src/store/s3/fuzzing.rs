//! The decoders of a bucket's objects, for the fuzz targets.

use std::sync::Arc;

use keyroll_proto::{
    host_api::Genesis,
    ids::{BlockKind, BlockName, BucketId},
};

use super::{
    error::Refusal,
    http::is_whole_listing,
    layout::{Marker, Placeholder},
    ledger::Ledger,
    read::claimed_header,
    record::StateRecord,
};
use crate::{
    state::State,
    store::{Count, Watermarks},
};

/// What decodes must survive being used, and being written and read again.
pub fn objects(data: &[u8]) {
    if let Ok(record) = StateRecord::decode(data) {
        let written = record.encode();
        assert_eq!(StateRecord::decode(&written).unwrap().encode(), written);
    }
    if let Some(mut ledger) = Ledger::decode(data) {
        let _ = (ledger.left(), ledger.heartbeat());
        if let Some(lease) = ledger.lease_next(1, 1 << 24) {
            ledger.complete(lease.id, ledger.done);
        }
        assert_eq!(Ledger::decode(&ledger.encode()).as_ref(), Some(&ledger));
        ledger.start_over();
        assert_eq!(Ledger::decode(&ledger.encode()), Some(ledger));
    }
    if let Some(marker) = Marker::decode(data) {
        assert_eq!(Marker::decode(&marker.encode()), Some(marker));
    }
    let _ = (Placeholder::decode(data), claimed_header(data));
    let _ = is_whole_listing(&String::from_utf8_lossy(data));
    let cleaned = String::from_utf8(Refusal::body(503, data)).unwrap();
    assert_eq!(Refusal::within(&cleaned).unwrap().status, 503);
}

/// One object of each kind.
pub fn seeds(genesis: &Genesis) -> [Vec<u8>; 4] {
    let name = BlockName::random(BlockKind::Head);
    let record = StateRecord {
        id: BucketId::random(),
        revision: 1,
        unfinished: false,
        watermarks: Watermarks::default(),
        deleting: [name.id].into(),
        recovered_owners: vec![genesis.owner],
        proposed_owner: Some(genesis.kit),
        state: Arc::new(State::new(genesis).unwrap()),
    };
    let (blocks, bytes) = (3000, 1 << 30);
    let mut ledger = Ledger::new(genesis.key, [Count { blocks, bytes }; 2]);
    ledger.lease_next(1, 16);
    let marker = Marker {
        epoch: 1,
        age: 1,
        set_aside: Some(1),
    };
    let placeholder = Placeholder::fresh(1);
    [
        record.encode(),
        ledger.encode(),
        marker.encode(),
        placeholder,
    ]
    .map(Into::into)
}
