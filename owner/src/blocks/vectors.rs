//! Holds the code to the test vectors in `docs/design/formats/vectors.md`.
//!
//! A separate program computed them from the specification. Stored data depends on every one.

use aws_lc_rs::{aead, hmac};
use hpke::{Deserializable, Kem, Serializable, kem::XWing};
use keyroll_crypto::SchemeKind;
use keyroll_proto::{
    block::Block,
    bundle::{BundleHeader, SealedBundle},
    codec,
    ids::{BlockId, BlockKind, BlockName, KeyId, KeyRef, StoreId, StoreSpec, Suite},
};

use super::cipher;
use crate::{
    clock::Timestamp,
    keys::{KeySet, Kit, bundle},
    records::*,
};

const PAGE: &str = include_str!("../../../docs/design/formats/vectors.md");
const STORE: StoreId = StoreId([1; 16]);
const NAME: BlockName = BlockName {
    kind: BlockKind::Data,
    id: BlockId([3; 16]),
};

/// The hexadecimal digits after `label`, with those of the indented lines that follow.
fn documented(label: &str) -> Vec<u8> {
    let (_, rest) = PAGE.split_once(&format!("\n{label}:")).expect(label);
    let lines = rest.lines().take_while(|line| line.starts_with(' '));
    hex::decode(lines.map(str::trim).collect::<String>()).unwrap()
}

#[track_caller]
fn assert_documented(label: &str, bytes: impl AsRef<[u8]>) {
    assert_eq!(
        hex::encode(bytes),
        hex::encode(documented(label)),
        "{label}"
    );
}

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|i| (i % 251) as u8).collect()
}

fn key_of(epoch: u64) -> KeyRef {
    let id = KeyId([4; 16]);
    KeyRef { epoch, id }
}

fn key_set(scheme: SchemeKind, epoch: u64, key: &[u8], roots: &[(u64, [u8; 32])]) -> KeySet {
    let spec = StoreSpec {
        id: STORE,
        suite: Suite(scheme),
        seed: [7; 32],
    };
    let stored = codec::encode(&(spec, epoch, vec![(key_of(epoch), key)], roots, 0u64));
    codec::decode("keys", &stored).unwrap()
}

fn set_2_keys() -> KeySet {
    let key = (0..1024).map(|i| (136 + i % 5 + i / 5 % 5 * 16) as u8);
    let roots = [(1, [2; 32]), (3, [5; 32])];
    key_set(SchemeKind::OneWay2, 3, &Vec::from_iter(key), &roots)
}

fn seal_compact() -> (BlockRef, bytes::Bytes) {
    let keys = key_set(SchemeKind::Compact, 0, &pattern(11_280), &[(0, [2; 32])]);
    cipher::seal(&keys, NAME, b"keyroll".to_vec()).unwrap()
}

/// `message` and its tag.
fn seal_with(
    algorithm: &'static aead::Algorithm,
    key: &[u8],
    nonce: &[u8],
    aad: &[u8],
    message: &[u8],
) -> Vec<u8> {
    let key = aead::LessSafeKey::new(aead::UnboundKey::new(algorithm, key).unwrap());
    let nonce = aead::Nonce::try_assume_unique_for_key(nonce).unwrap();
    let mut sealed = message.to_vec();
    key.seal_in_place_append_tag(nonce, aead::Aad::from(aad), &mut sealed)
        .unwrap();
    sealed
}

#[test]
fn a_compact_block_is_written_as_documented() {
    let (reference, block) = seal_compact();
    assert_documented("compact block", block);
    assert_documented("digest", reference.digest);

    let key = documented("block key");
    let sealed = seal_with(&aead::AES_256_GCM, &key, &[0; 12], &[], b"keyroll");
    assert_eq!(blake3::hash(&sealed), reference.digest);
    assert_documented("sealed payload", sealed);
}

#[test]
fn the_documented_block_of_set_2_opens() {
    let [header, body, checksum] = ["set 2 header", "set 2 body", "set 2 checksum"].map(documented);
    let bytes = [header, pattern(16_384), body, checksum].concat();
    let (keys, block) = (
        set_2_keys(),
        Block::decode(&bytes, SchemeKind::OneWay2).unwrap(),
    );
    let (key, root) = cipher::keys_for(&keys, &block).unwrap();
    let (reference, plaintext) = cipher::open(key, root, STORE, &block).unwrap();
    assert_eq!((reference.written, &plaintext[..]), (1, &b"keyroll"[..]));
    assert_documented("digest", reference.digest);
}

fn entry(version: u8, sequence: u64, name: &str, etag: u8, time: u64, content: Content) -> Entry {
    Entry {
        content_id: ContentId([version; 16]),
        sequence,
        name: name.into(),
        description: Description {
            etag: [etag; 16],
            modified: Timestamp(time),
            clock_had_reached: None,
            attributes: Attributes::default(),
        },
        digests: Digests::default(),
        parts: Vec::new(),
        size: 0,
        content,
    }
}

#[test]
fn heads_of_formats_1_and_2_and_an_index_are_as_documented() {
    let (reference, _) = seal_compact();
    let mut only = entry(8, 5, "a", 6, 1000, Content::Blocks(vec![reference]));
    only.size = 7;
    only.description.attributes.content_type = "t/p".into();
    only.description.attributes.metadata = vec![("k".into(), "v".into())];
    let head = Head(vec![only]);
    assert_eq!(
        Head::decode(&documented("head"), BlockId([0; 16])).as_ref(),
        Ok(&head)
    );
    assert_eq!(
        Head::decode(&documented("format 1 head"), BlockId([8; 16])),
        Ok(head)
    );
    assert_documented("index", Index(vec![reference]).encode());
}

#[test]
fn a_pack_of_format_2_is_read_as_documented() {
    let mut first = entry(9, 6, "b", 10, 2000, Content::Inline("hi".into()));
    first.size = 2;
    first.description.clock_had_reached = Some(Timestamp(3000));
    first.description.attributes.headers = vec![("expires".into(), "0".into())];
    first.description.attributes.tags = vec![("t".into(), "u".into())];
    first.digests = Digests {
        md5: Some([11; 16]),
        checksum: Some(Checksum {
            algorithm: ChecksumAlgorithm::Crc32c,
            value: vec![12; 4],
            composite: true,
        }),
        parts: 1,
    };
    first.parts = vec![PartSummary {
        number: 2,
        size: 2,
        checksum: vec![13; 4],
    }];
    let second = entry(14, 6, "c/", 15, 2000, Content::Inline("".into()));
    assert_eq!(
        Head::decode(&documented("pack"), BlockId([0; 16])),
        Ok(Head(vec![first, second]))
    );
}

#[test]
fn a_head_with_a_buckets_settings_is_written_as_documented() {
    let mut object = entry(9, 6, "c/", 10, 2000, Content::Inline("".into()));
    object.digests.checksum = Some(Checksum {
        algorithm: ChecksumAlgorithm::XxHash3,
        value: vec![12; 8],
        composite: false,
    });
    let name = settings_name("c");
    let mut settings = entry(14, 7, &name, 15, 2000, Content::Inline("".into()));
    let values = BucketSettings {
        cors: Some(vec![CorsRule {
            origins: vec!["*".into()],
            methods: vec!["GET".into()],
            ..Default::default()
        }]),
        encryption: Some(Default::default()),
    };
    settings.description.attributes = values.to_attributes();
    let head = Head(vec![object, settings]);
    assert_documented("format 3 head", head.encode());
    assert_eq!(Head::decode(&head.encode(), BlockId([0; 16])), Ok(head));
}

#[test]
fn the_documented_kit_gives_the_documented_keys() {
    let kit = Kit::parse(PAGE.split_once("```pem").unwrap().1).unwrap();
    assert_eq!(kit.store(), STORE);
    let public = kit.public();
    assert_documented("identity pin", public.pin.0);
    assert_documented("authority pin", public.trust.authority.0);

    let stored = codec::encode(&public);
    let (_pins, _hosts, public_key, bundle_key): ([[u8; 32]; 2], u64, &[u8], [u8; 32]) =
        codec::decode("kit", &stored).unwrap();
    assert_documented("public key hash", blake3::hash(public_key).as_bytes());
    assert_eq!(bundle_key, [0x12; 32]);

    let (private_key, derived) = XWing::derive_keypair(&[0x11; 32]);
    assert_eq!(&derived.to_bytes()[..], public_key);
    assert_documented("X-Wing key", private_key.to_bytes());
    let encapsulation = Deserializable::from_bytes(&pattern(1120)).unwrap();
    let shared = XWing::decap(&private_key, None, &encapsulation).unwrap();
    assert_documented("shared secret", &shared.0[..]);
}

#[test]
fn the_documented_bundle_opens() {
    // In format 2, three empty lists and two counts of 0 follow the keys.
    let plaintext = codec::encode(&(Timestamp(1000), set_2_keys(), [0u64; 3], [0u32; 2]));
    assert_documented("plaintext hash", blake3::hash(&plaintext).as_bytes());

    let header = BundleHeader {
        store: STORE,
        key: key_of(3),
        revision: 9,
    };
    let aad = codec::encode(&header);
    let [key, nonce] = ["HPKE key", "HPKE nonce"].map(documented);
    let ciphertext = seal_with(&aead::CHACHA20_POLY1305, &key, &nonce, &aad, &plaintext);
    assert_documented("bundle tag", &ciphertext[plaintext.len()..]);
    let sealed = [pattern(1120), ciphertext].concat();
    let mac_key = hmac::Key::new(hmac::HMAC_SHA256, &[0x12; 32]);
    let mac = hmac::sign(&mac_key, &[&aad[..], &sealed].concat());
    assert_documented("bundle MAC", mac);
    let envelope = codec::Envelope {
        what: "key bundle",
        magic: *b"KRBN",
        version: 2,
    };
    let sealed = SealedBundle(
        envelope
            .wrap_tail(&header, &[&sealed[..], mac.as_ref()].concat())
            .into(),
    );
    assert_documented("bundle checksum", sealed.0.last_chunk::<8>().unwrap());

    let kit = Kit::parse(PAGE.split_once("```pem").unwrap().1).unwrap();
    let opened = bundle::open(&sealed, &kit).unwrap();
    assert!(plaintext.starts_with(&codec::encode(&(opened.sealed_at, opened.keys))));
    assert!(opened.history.is_empty() && opened.credentials.is_none());
}
