//! The private decoders, for the fuzz targets. What decodes must have no second encoding.

use std::sync::LazyLock;

use base64ct::{Base64Unpadded, Encoding};
use keyroll_proto::{
    bundle::SealedBundle,
    codec::{self, Envelope},
    ids::{BlockId, BlockKind, BlockName, StoreId},
    tls,
};

use crate::{
    NewStore,
    api::native::range::{self, Selection},
    catalog::{BlockRecord, ObjectRecord, PartRecord, UploadRecord},
    clock::Timestamp,
    keys::{
        KeyringFile, Kit, Passphrase, PastRotation, RotationPlan,
        bundle::{self, Bundle, Findings},
        decode, stored,
    },
    records::{
        Attributes, BlockRef, Content, ContentId, Damage, Description, Digests, Entry, Head, Index,
    },
};

/// Argon2id's memory in KiB, which follows the magic and the version.
const MEMORY_FIELD: std::ops::Range<usize> = 6..10;

pub fn keyring_file(data: &[u8]) {
    let memory = data
        .get(MEMORY_FIELD)
        .map(|field| u32::from_le_bytes(field.try_into().unwrap()));
    // These costs are allowed, and too slow to fuzz.
    if !matches!(memory, Some(65..=0x2_0000)) {
        assert!(
            KeyringFile::unseal("keyring".into(), data, &Passphrase::new("p").unwrap()).is_err()
        );
    }
}

pub fn keyring_content(data: &[u8]) {
    let current = decode::keyring(stored::VERSION, data);
    let current = current.inspect(|keyring| assert_eq!(*stored::encode_keyring(keyring), data));
    let earlier = |version| decode::keyring(version, data);
    let Ok(mut keyring) = current.or_else(|_| earlier(2)).or_else(|_| earlier(1)) else {
        return;
    };
    keyring
        .history
        .iter()
        .map(PastRotation::record)
        .for_each(drop);
    keyring.grants().for_each(|grant| drop(grant.info()));
    tls::api_server(&keyring.api_certificate).ok();
    bundle::seal(&keyring, Findings::default(), 1).ok();
    keyring.keys.prepare();
    keyring.keys.token().unwrap();
}

pub fn kit_text(text: &str) {
    if let Ok(kit) = Kit::parse(text) {
        assert_eq!(
            Kit::parse(kit.to_text().expose()).unwrap().public().pin,
            kit.public().pin
        );
    }
}

pub fn kit_record(data: &[u8]) {
    kit_text(&format!(
        "BEGIN KEYROLL RECOVERY KIT {} END KEYROLL RECOVERY KIT",
        Base64Unpadded::encode_string(data)
    ));
}

pub fn sealed_bundle(data: Vec<u8>) {
    static KIT: LazyLock<Kit> = LazyLock::new(|| Kit::generate(StoreId([1; 16]), Vec::new()));
    assert!(bundle::open(&SealedBundle(data.into()), &KIT).is_err());
}

pub fn bundle_content(data: &[u8]) {
    if let Ok(bundle) = decode::bundle(stored::VERSION, data) {
        assert_eq!(codec::encode(&bundle), data);
        bundle.sealed_at.rfc3339();
    }
    decode::bundle(2, data).ok();
    decode::bundle(1, data).ok();
}

pub fn range(header: &str, size: u64) {
    if let Selection::Part(part) = range::select(header, size) {
        assert!(part.start < part.end && part.end <= size);
    }
}

pub fn records(data: &[u8]) {
    // An older head is written back in format 3, and compact integers have several encodings.
    if let Ok(head) = Head::decode(data, BlockId([1; 16])) {
        assert!(!data.starts_with(&[3, 0]) || head.encode() == data);
    }
    codec::decode_compact::<ObjectRecord>("record", data).ok();
    codec::decode_compact::<UploadRecord>("record", data).ok();
    codec::decode_compact::<PartRecord>("record", data).ok();
    codec::decode_compact::<Digests>("digests", data).ok();
    let again = [
        Index::decode(data).map(|index| index.encode()),
        codec::decode::<BlockRecord>("record", data).map(|record| codec::encode(&record)),
        codec::decode::<Damage>("record", data).map(|record| codec::encode(&record)),
    ];
    again
        .into_iter()
        .flatten()
        .for_each(|again| assert_eq!(again, data));
}

/// Valid inputs, each with the name of its target.
pub fn seeds(store: &NewStore) -> Vec<(&'static str, Vec<u8>)> {
    let mut keyring = store.keyring.clone();
    keyring.prepare(RotationPlan::by("local"));
    let bundle = Bundle {
        sealed_at: Timestamp::now(),
        keys: keyring.keys.clone(),
        history: Vec::new(),
        findings: Findings::default(),
        credentials: keyring.credentials_for_bundle(),
    };
    let cheap_file = Envelope {
        what: "keyring",
        magic: *b"KRKR",
        version: stored::VERSION,
    }
    .wrap(&([8u32, 1, 1], [0u8; 28], [0u8; 32]));
    let kit = store.kit.to_text();
    let letters: String = kit
        .expose()
        .lines()
        .skip_while(|line| !line.starts_with('-'))
        .filter(|line| !line.starts_with('-'))
        .collect();
    let block = BlockRef {
        name: BlockName::random(BlockKind::Data),
        len: 9,
        written: 1,
        digest: [3; 32],
    };
    let description = Description {
        etag: [2; 16],
        modified: Timestamp::now(),
        clock_had_reached: None,
        attributes: Attributes {
            metadata: vec![("k".into(), "v".into())],
            ..Attributes::default()
        },
    };
    let head = Head(vec![Entry {
        content_id: ContentId::random(),
        digests: Digests::default(),
        parts: Vec::new(),
        sequence: 1,
        name: "name".into(),
        description,
        size: 9,
        content: Content::Blocks(vec![block]),
    }]);
    vec![
        ("keyring", cheap_file),
        ("keyring", stored::encode_keyring(&keyring).to_vec()),
        ("kit", kit.expose().into()),
        ("kit", Base64Unpadded::decode_vec(&letters).unwrap()),
        ("bundle", store.genesis().bundle.0.to_vec()),
        ("bundle", codec::encode(&bundle)),
        ("records", head.encode()),
        ("records", Index(vec![block]).encode()),
    ]
}
