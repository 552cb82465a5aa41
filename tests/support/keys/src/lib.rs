//! The owner's side, as far as tests need it: real keys, tokens and blocks.

use bytes::Bytes;
use keyroll_crypto::{EpochKey, PublicParams, SchemeKind};
use keyroll_proto::{
    block::{Block, Header},
    bundle::{BundleHeader, SealedBundle},
    host_api::{Begin, Finish, Genesis},
    ids::{BlockKind, BlockName, KeyId, KeyRef, StoreId, StoreSpec, Suite},
    tls::{Authority, Identity},
    token::{EncodedToken, TokenHeader},
};
use rand::Rng;

/// Payloads that make blocks below and above the default inline limit.
pub const SMALL: usize = 700;
pub const LARGE: usize = 70_000;

pub struct Keys {
    pub spec: StoreSpec,
    pub params: PublicParams,
    pub authority: Authority,
    pub owner: Identity,
    pub kit: Identity,
    /// The newest key, after the one before it.
    epochs: Vec<(KeyRef, EpochKey)>,
    revision: u64,
}

/// A block as it was first written.
#[derive(Clone)]
pub struct Sample {
    pub name: BlockName,
    pub header: Header,
    pub payload: Vec<u8>,
    pub bytes: Bytes,
}

impl Keys {
    pub fn new(scheme: SchemeKind) -> Self {
        let spec = StoreSpec {
            id: StoreId::random(),
            suite: Suite(scheme),
            seed: rand::random(),
        };
        let mut keys = Self {
            spec,
            params: spec.params(),
            authority: Authority::random(),
            owner: Identity::random(),
            kit: Identity::random(),
            epochs: Vec::new(),
            revision: 0,
        };
        keys.add_epoch();
        keys
    }

    fn add_epoch(&mut self) {
        let epoch = self.epochs.last().map_or(0, |(key, _)| key.epoch + 1);
        let id = KeyId::random();
        self.epochs.retain(|(key, _)| key.epoch + 1 == epoch);
        let key = EpochKey::generate(&self.params, epoch);
        self.epochs.push((KeyRef { epoch, id }, key));
    }

    pub fn key(&self) -> KeyRef {
        self.epochs.last().unwrap().0
    }

    pub fn bundle(&mut self) -> SealedBundle {
        self.revision += 1;
        let header = BundleHeader {
            store: self.spec.id,
            key: self.key(),
            revision: self.revision,
        };
        SealedBundle::new(&header, &rand::random::<[u8; 32]>())
    }

    pub fn genesis(&mut self) -> Genesis {
        Genesis {
            spec: self.spec,
            key: self.key(),
            owner: self.owner.pin(),
            kit: self.kit.pin(),
            bundle: self.bundle(),
        }
    }

    /// Moves on to a new key and a new identity.
    pub fn begin(&mut self) -> Begin {
        self.add_epoch();
        self.owner = Identity::random();
        self.reissue()
    }

    /// Another token between the two newest keys.
    pub fn reissue(&mut self) -> Begin {
        let [(from, old), (to, new)] = self.epochs.last_chunk().unwrap();
        let header = TokenHeader {
            suite: self.spec.suite,
            store: self.spec.id,
            from: *from,
            to: *to,
        };
        Begin {
            token: EncodedToken::new(&header, &old.token_to(new).unwrap()),
            bundle: self.bundle(),
            owner: self.owner.pin(),
            kit: self.kit.pin(),
        }
    }

    pub fn finish(&mut self) -> Finish {
        Finish {
            key: self.key(),
            bundle: self.bundle(),
        }
    }

    pub fn block(&self, kind: BlockKind, len: usize) -> Sample {
        let (key, secret) = self.epochs.last().unwrap();
        let name = BlockName::random(kind);
        let mut payload = vec![0; len];
        rand::rng().fill_bytes(&mut payload);
        let header = Header {
            suite: self.spec.suite,
            key: *key,
            name,
            payload_len: len as u32,
            age: 0,
        };
        let bytes = header.encode_with(|space| secret.enc(&name.id.0, &payload, space));
        Sample {
            name,
            header,
            payload,
            bytes: bytes.unwrap().into(),
        }
    }

    /// Heads and data blocks, small and large, in the order of their names.
    pub fn mix(&self, of_each: usize) -> Vec<Sample> {
        let mut samples = Vec::new();
        for kind in [BlockKind::Head, BlockKind::Data] {
            for len in [SMALL, LARGE] {
                samples.extend((0..of_each).map(|_| self.block(kind, len)));
            }
        }
        samples.sort_by_key(|sample| sample.name);
        samples
    }

    /// Asserts that `bytes` open to the sample under the newest key, with one update per epoch.
    #[track_caller]
    pub fn assert_current(&self, sample: &Sample, bytes: &[u8]) {
        let (key, secret) = self.epochs.last().unwrap();
        let block = Block::decode(bytes, self.spec.scheme()).unwrap();
        assert_eq!((block.header.name, block.header.key), (sample.name, *key));
        assert_eq!(block.header.written_epoch(), sample.header.key.epoch);
        let mut payload = vec![0; sample.payload.len()];
        let id = &sample.name.id.0;
        secret.dec(id, block.ciphertext, &mut payload).unwrap();
        assert!(payload == sample.payload, "{} is spoiled", sample.name);
    }
}

pub fn names(samples: &[Sample]) -> Vec<BlockName> {
    samples.iter().map(|sample| sample.name).collect()
}
