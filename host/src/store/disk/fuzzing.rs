//! The private decoders, for the fuzz targets. What decodes must have no second encoding.

use keyroll_proto::{host_api::Genesis, token::EncodedToken};

use super::base::Record;
use crate::{state::State, store::state_codec};

pub fn records(data: &[u8]) {
    if let Ok(record) = Record::decode(data) {
        assert_eq!(record.encode(), data);
    }
    // The approval of another token is dropped, so only a state without a rotation comes back as it was.
    if let Ok(state) = state_codec::decode(data, EncodedToken::from_bytes(Vec::new()))
        && state.rotation.is_none()
        && state_codec::format_of(data) == state_codec::Format::V3
    {
        assert_eq!(state_codec::encode(&state), data);
    }
}

pub fn state_of(genesis: &Genesis) -> Vec<u8> {
    state_codec::encode(&State::new(genesis).unwrap())
}
