//! The encoding is strict, and the envelope tells foreign, newer and damaged records apart.

use super::in_version_2;
use crate::{
    bundle::{BundleHeader, SealedBundle},
    codec::{self, Envelope, FormatError},
    ids::{BlockName, KeyId, KeyRef, StoreId},
    limits::MAX_BUNDLE_LEN,
    problem::{Code, Problem},
};

const NOTE: Envelope = Envelope {
    what: "note",
    magic: *b"TEST",
    version: 1,
};

#[test]
fn integers_are_little_endian_and_of_fixed_width() {
    let bytes = codec::encode(&(1u16, 2u32, Some(true), vec![7u8]));
    assert_eq!(hex::encode(bytes), "0100020000000101010000000000000007");
}

#[test]
fn the_checksum_is_crc_64_nvme() {
    let check_value = 0xae8b_1486_0a79_9888_u64;
    assert_eq!(codec::checksum(b"123456789"), check_value.to_le_bytes());
}

#[test]
fn each_value_has_one_encoding() {
    assert_eq!(codec::decode("flag", &[1]), Ok(true));
    assert!(codec::decode::<bool>("flag", &[2]).is_err());
    assert!(codec::decode::<Option<u8>>("option", &[2, 0]).is_err());
    let trailing = codec::decode::<bool>("flag", &[1, 0, 0]).unwrap_err();
    assert_eq!(
        trailing.to_string(),
        "the flag is malformed: 2 bytes follow its end"
    );
}

#[test]
fn a_claimed_length_is_not_allocated() {
    for claimed in [1 << 40, u64::MAX] {
        let bytes = claimed.to_le_bytes();
        assert!(codec::decode::<Vec<BlockName>>("list", &bytes).is_err());
        assert!(codec::decode::<String>("text", &bytes).is_err());
        assert!(codec::decode::<bytes::Bytes>("bytes", &bytes).is_err());
    }
}

#[test]
fn every_flipped_bit_and_every_cut_is_refused() {
    let record = NOTE.wrap(&(7u64, "text"));
    assert_eq!(NOTE.unwrap(&record), Ok((7u64, "text")));
    for bit in 0..record.len() * 8 {
        let mut flipped = record.clone();
        flipped[bit / 8] ^= 1 << (bit % 8);
        assert!(NOTE.content(&flipped).is_err(), "bit {bit}");
    }
    for len in 0..record.len() {
        assert!(NOTE.content(&record[..len]).is_err(), "{len} bytes");
    }
}

#[test]
fn foreign_newer_and_damaged_records_get_different_errors() {
    let error = |bytes: &[u8]| NOTE.content(bytes).unwrap_err().to_string();
    assert_eq!(error(b"some other file"), "this is not a keyroll note");
    let mut record = NOTE.wrap(&7u64);
    assert_eq!(
        error(&in_version_2(&record)),
        "the note is in format version 2, and this keyroll reads up to version 1: upgrade keyroll"
    );
    record[6] ^= 1;
    assert_eq!(error(&record), "the note is damaged: its checksum fails");
    record[4] = 2;
    assert!(error(&record).ends_with("(or it is damaged, since its checksum fails too)"));
    record[4] = 0;
    codec::reseal(&mut record);
    assert!(error(&record).ends_with("there is no version 0"));
}

#[test]
fn a_bundle_keeps_its_header_and_is_bounded() {
    let header = BundleHeader {
        store: StoreId::random(),
        key: KeyRef {
            epoch: 3,
            id: KeyId::random(),
        },
        revision: 9,
    };
    let bundle = SealedBundle::new(&header, b"sealed");
    assert_eq!(bundle.decode(), Ok((header, &b"sealed"[..])));

    let in_version = |version| {
        let mut bytes = bundle.0.to_vec();
        bytes[4] = version;
        crate::codec::reseal(&mut bytes);
        SealedBundle(bytes.into())
    };
    assert_eq!(in_version(1).decode(), bundle.decode());
    assert_eq!([in_version(1).version(), bundle.version()], [Ok(1), Ok(3)]);
    let message = in_version(4).decode().unwrap_err().to_string();
    assert!(message.starts_with("the key bundle is in format version 4"));

    let huge = SealedBundle::new(&header, &vec![0; MAX_BUNDLE_LEN]);
    let too_large = FormatError::malformed("key bundle", "it is too large");
    assert_eq!(huge.decode().unwrap_err(), too_large);
}

#[test]
fn a_problem_with_a_newer_code_still_decodes() {
    let json = r#"{"title":"Gone","status":410,"code":"not_yet_invented","detail":"why"}"#;
    let problem: Problem = serde_json::from_str(json).unwrap();
    assert_eq!((problem.code, problem.status), (Code::Internal, 410));
}
