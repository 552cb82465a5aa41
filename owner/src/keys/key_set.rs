//! The epoch keys and roots that the stored blocks need.

use std::collections::BTreeMap;

use keyroll_crypto::{EpochKey, PublicParams, SchemeKind};
use keyroll_proto::{
    ids::{KeyId, KeyRef, StoreSpec, Suite},
    secret, secret_type,
    token::{EncodedToken, TokenHeader},
};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error as _};

use super::error::Result;
use crate::records::Needed;

secret_type! {
    /// Keys the inner layer of the blocks that were written in one epoch.
    pub Root
}

/// An epoch key, with the name by which the host and the blocks know it.
#[derive(Clone)]
pub struct NamedKey {
    pub name: KeyRef,
    pub key: EpochKey,
}

#[derive(Clone)]
pub struct KeySet {
    /// Its suite is that of the newest key.
    spec: StoreSpec,
    params: PublicParams,
    /// The keys of earlier epochs are of parameter set 1, whatever the newest key is of.
    upgraded_in: u64,
    /// The key of the last epoch whose rotation has ended.
    current: NamedKey,
    /// The key that a rotation is moving the store to.
    next: Option<NamedKey>,
    /// Older keys, kept for damaged blocks.
    retained: Vec<NamedKey>,
    roots: BTreeMap<u64, Root>,
}

impl NamedKey {
    fn generate(params: &PublicParams, epoch: u64) -> Self {
        Self {
            name: KeyRef {
                epoch,
                id: KeyId::random(),
            },
            key: EpochKey::generate(params, epoch),
        }
    }
}

impl KeySet {
    pub fn generate(spec: StoreSpec) -> Self {
        let params = spec.params();
        let current = NamedKey::generate(&params, 0);
        Self {
            spec,
            params,
            upgraded_in: 0,
            current,
            next: None,
            retained: Vec::new(),
            roots: [(0, Root::random())].into(),
        }
    }

    pub fn spec(&self) -> StoreSpec {
        self.spec
    }

    pub fn params(&self) -> &PublicParams {
        &self.params
    }

    /// The first epoch that has nothing to do with set 1 of `one-way`, whose capsules leak keys.
    pub fn end_of_set_1(&self) -> u64 {
        match self.spec.scheme() {
            SchemeKind::OneWay => u64::MAX,
            _ => self.upgraded_in,
        }
    }

    pub fn current(&self) -> &NamedKey {
        &self.current
    }

    /// The key for new blocks.
    pub fn newest(&self) -> &NamedKey {
        self.next.as_ref().unwrap_or(&self.current)
    }

    pub fn is_rotating(&self) -> bool {
        self.next.is_some()
    }

    pub fn retained_count(&self) -> usize {
        self.retained.len()
    }

    fn all(&self) -> impl Iterator<Item = &NamedKey> {
        self.retained
            .iter()
            .chain([&self.current])
            .chain(&self.next)
    }

    pub fn names(&self) -> impl Iterator<Item = KeyRef> {
        self.all().map(|held| held.name)
    }

    pub fn key(&self, name: KeyRef) -> Option<&EpochKey> {
        self.all()
            .find(|held| held.name == name)
            .map(|held| &held.key)
    }

    /// Whether it holds the key that the rotation to `epoch` led from.
    pub(super) fn has_key_before(&self, epoch: u64) -> bool {
        self.names().any(|name| name.epoch + 1 == epoch)
    }

    pub fn root(&self, epoch: u64) -> Option<&Root> {
        self.roots.get(&epoch)
    }

    /// Adds the next epoch's key and root, unless a rotation has them already. The key is of the
    /// latest parameter set, so a rotation is also the upgrade.
    pub fn prepare(&mut self) {
        let epoch = self.current.name.epoch + 1;
        let latest = self.spec.scheme().latest();
        if self.next.is_none() && latest != self.spec.scheme() {
            (self.spec.suite, self.upgraded_in) = (Suite(latest), epoch);
            self.params = self.spec.params();
        }
        self.next
            .get_or_insert_with(|| NamedKey::generate(&self.params, epoch));
        self.roots.entry(epoch).or_insert_with(Root::random);
    }

    /// A fresh token from the current key to the newest.
    pub fn token(&self) -> Result<EncodedToken> {
        self.token_from(&self.current)
    }

    pub fn token_from(&self, from: &NamedKey) -> Result<EncodedToken> {
        let to = self.newest();
        let header = TokenHeader {
            suite: self.spec.suite,
            store: self.spec.id,
            from: from.name,
            to: to.name,
        };
        Ok(EncodedToken::new(&header, &from.key.token_to(&to.key)?))
    }

    /// Makes the newest key the current one. The old one stays until [`Self::keep_only`].
    pub fn advance(&mut self) {
        if let Some(next) = self.next.take() {
            self.retained
                .push(std::mem::replace(&mut self.current, next));
        }
    }

    /// Drops the retained keys that no block needs. Returns whether any went.
    pub(super) fn release_keys(&mut self, needed: &Needed) -> bool {
        let before = self.retained.len();
        self.retained
            .retain(|held| needed.keys.contains(&held.name.epoch));
        self.retained.len() < before
    }

    /// Also drops the roots of past epochs that nothing needs. Only the end of a rotation does so:
    /// until then a backup of this epoch may be put back, with heads that were repacked since.
    pub fn keep_only(&mut self, needed: &Needed) {
        self.release_keys(needed);
        let current = self.current.name.epoch;
        self.roots.retain(|epoch, _| {
            *epoch >= current
                || needed
                    .roots
                    .as_ref()
                    .is_none_or(|roots| roots.contains(epoch))
        });
    }
}

#[derive(Serialize, Deserialize)]
struct StoredRoot(u64, #[serde(with = "secret::stored")] Root);

#[derive(Serialize, Deserialize)]
struct StoredKeys<'a> {
    spec: StoreSpec,
    current_epoch: u64,
    /// Both lists ascend by epoch.
    #[serde(borrow)]
    keys: Vec<(KeyRef, &'a [u8])>,
    roots: Vec<StoredRoot>,
}

/// Format 2 is format 1 followed by the epoch of the upgrade.
impl Serialize for KeySet {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let keys: Vec<_> = self
            .all()
            .map(|held| (held.name, held.key.to_bytes()))
            .collect();
        let stored = StoredKeys {
            spec: self.spec,
            current_epoch: self.current.name.epoch,
            keys: keys
                .iter()
                .map(|(name, bytes)| (*name, &bytes[..]))
                .collect(),
            roots: self
                .roots
                .iter()
                .map(|(&epoch, root)| StoredRoot(epoch, root.clone()))
                .collect(),
        };
        (stored, self.upgraded_in).serialize(to)
    }
}

impl<'de> Deserialize<'de> for KeySet {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let (stored, upgraded_in) = <(StoredKeys, u64)>::deserialize(from)?;
        stored.into_set(upgraded_in).map_err(D::Error::custom)
    }
}

/// A key set that is read from format 1.
pub struct KeySetV1(pub KeySet);

impl<'de> Deserialize<'de> for KeySetV1 {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let set = StoredKeys::deserialize(from)?.into_set(0);
        set.map(Self).map_err(D::Error::custom)
    }
}

impl StoredKeys<'_> {
    fn into_set(self, upgraded_in: u64) -> Result<KeySet, String> {
        let Self {
            spec,
            current_epoch,
            keys,
            roots,
        } = self;
        let ordered =
            keys.is_sorted_by(|a, b| a.0.epoch < b.0.epoch) && roots.is_sorted_by(|a, b| a.0 < b.0);
        let invalid = || "its keys do not fit together".to_owned();
        if !ordered || current_epoch > u64::MAX / 2 {
            return Err(invalid());
        }
        let params = spec.params();
        let set_1 = params.in_set_of(SchemeKind::OneWay);
        let mut retained = Vec::new();
        for (name, bytes) in keys {
            let params = match name.epoch < upgraded_in {
                true => set_1.as_ref().ok_or_else(invalid)?,
                false => &params,
            };
            let key = EpochKey::from_bytes(params, name.epoch, bytes);
            let key = key.map_err(|error| error.to_string())?;
            retained.push(NamedKey { name, key });
        }
        let next = retained.pop_if(|held| held.name.epoch == current_epoch + 1);
        let current = retained.pop_if(|held| held.name.epoch == current_epoch);
        let roots = roots
            .into_iter()
            .map(|StoredRoot(epoch, root)| (epoch, root));
        let set = KeySet {
            spec,
            params,
            upgraded_in,
            current: current.ok_or_else(invalid)?,
            next,
            retained,
            roots: roots.collect(),
        };
        let newest = set.newest().name.epoch;
        match set.root(newest).is_some() && upgraded_in <= newest {
            true => Ok(set),
            false => Err(invalid()),
        }
    }
}
