//! Typed tables inside one ordered map of bytes: a key is its table's tag, then its own bytes.

use std::{marker::PhantomData, ops::Bound};

use keyroll_proto::{
    codec,
    ids::{BlockId, BlockName, KeyId},
};
use redb::ReadableTable;
use serde::{Serialize, de::DeserializeOwned};

use super::error::{CatalogError, Result};
use crate::records::ContentId;

pub type Raw = &'static [u8];

/// Either kind of transaction.
pub trait Readable: ReadableTable<Raw, Raw> {}

impl<T: ReadableTable<Raw, Raw>> Readable for T {}

/// Where a scan goes on after `key`, or starts if there is none.
pub fn after<K>(key: Option<&K>) -> Bound<&K> {
    key.map_or(Bound::Unbounded, Bound::Excluded)
}

/// Keys sort as their bytes do.
pub trait Key: Sized {
    fn write(&self, to: &mut Vec<u8>);
    fn read(bytes: &[u8]) -> Option<Self>;
}

macro_rules! key {
    ($type:ty, |$key:ident| $write:expr, |$bytes:ident| $read:expr) => {
        impl Key for $type {
            fn write(&self, to: &mut Vec<u8>) {
                let $key = self;
                to.extend_from_slice(&$write[..]);
            }

            fn read($bytes: &[u8]) -> Option<Self> {
                $read
            }
        }
    };
}

key!((), |_unit| [], |bytes| bytes.is_empty().then_some(()));
key!(u64, |number| number.to_be_bytes(), |bytes| bytes
    .try_into()
    .ok()
    .map(u64::from_be_bytes));
key!(String, |text| text.as_bytes(), |bytes| String::from_utf8(
    bytes.to_vec()
)
.ok());
key!(BlockId, |id| id.0, |bytes| bytes
    .try_into()
    .ok()
    .map(BlockId));
key!(KeyId, |id| id.0, |bytes| bytes.try_into().ok().map(KeyId));
key!([u8; 16], |id| id, |bytes| bytes.try_into().ok());
key!(ContentId, |id| id.0, |bytes| bytes
    .try_into()
    .ok()
    .map(ContentId));
key!(BlockName, |name| name.to_bytes(), |bytes| {
    BlockName::from_bytes(bytes)
});

/// The first half is an id of 16 bytes.
impl<I: Key, K: Key> Key for (I, K) {
    fn write(&self, to: &mut Vec<u8>) {
        self.0.write(to);
        self.1.write(to);
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        let (id, rest) = bytes.split_at_checked(16)?;
        Some((I::read(id)?, K::read(rest)?))
    }
}

pub struct Table<K, V> {
    tag: u8,
    /// Whether its values are in the compact encoding, for tables with a row for each object.
    compact: bool,
    types: PhantomData<(K, V)>,
}

impl<K: Key, V: DeserializeOwned> Table<K, V> {
    pub const fn new(tag: u8) -> Self {
        Self {
            tag,
            compact: false,
            types: PhantomData,
        }
    }

    pub const fn compact(tag: u8) -> Self {
        Self {
            tag,
            compact: true,
            types: PhantomData,
        }
    }

    fn raw_key(&self, key: &K) -> Vec<u8> {
        let mut bytes = vec![self.tag];
        key.write(&mut bytes);
        bytes
    }

    fn row(&self, key: &[u8], value: &[u8]) -> Result<(K, V)> {
        let key = key.get(1..).and_then(K::read);
        let key = key.ok_or_else(|| CatalogError::unusable("a key is malformed"))?;
        Ok((key, self.value(value)?))
    }

    fn value(&self, bytes: &[u8]) -> Result<V> {
        let value = match self.compact {
            true => codec::decode_compact("record", bytes),
            false => codec::decode("record", bytes),
        };
        value.map_err(CatalogError::unusable)
    }

    fn encode(&self, value: &impl Serialize) -> Vec<u8> {
        match self.compact {
            true => codec::encode_compact(value),
            false => codec::encode(value),
        }
    }
}

/// The catalog as one transaction sees it.
pub struct View<T>(pub(super) T);
pub type Snapshot = View<redb::ReadOnlyTable<Raw, Raw>>;
pub type Change<'txn> = View<redb::Table<'txn, Raw, Raw>>;

impl<T: Readable> View<T> {
    pub(super) fn get<K: Key, V: DeserializeOwned>(
        &self,
        table: Table<K, V>,
        key: &K,
    ) -> Result<Option<V>> {
        let found = self
            .0
            .get(&table.raw_key(key)[..])
            .map_err(CatalogError::storage)?;
        found.map(|value| table.value(value.value())).transpose()
    }

    /// The rows from `start` to the table's end.
    pub(super) fn scan<'a, K: Key, V: DeserializeOwned>(
        &'a self,
        table: Table<K, V>,
        start: Bound<&K>,
    ) -> Result<impl Iterator<Item = Result<(K, V)>> + use<'a, T, K, V>> {
        let start = start.map(|key| table.raw_key(key).split_off(1));
        self.scan_raw(table, start)
    }

    /// [`Self::scan`], from the bytes of a key that need not be one.
    pub(super) fn scan_raw<'a, K: Key, V: DeserializeOwned>(
        &'a self,
        table: Table<K, V>,
        start: Bound<Vec<u8>>,
    ) -> Result<impl Iterator<Item = Result<(K, V)>> + use<'a, T, K, V>> {
        let start = match start.map(|key| [&[table.tag], &key[..]].concat()) {
            Bound::Unbounded => Bound::Included(vec![table.tag]),
            bound => bound,
        };
        let end = [table.tag + 1];
        let rows = self
            .0
            .range((start.as_ref().map(Vec::as_slice), Bound::Excluded(&end[..])));
        Ok(rows.map_err(CatalogError::storage)?.map(move |row| {
            let (key, value) = row.map_err(CatalogError::storage)?;
            table.row(key.value(), value.value())
        }))
    }

    /// The last row from `first` to `last`.
    pub(super) fn last_in<K: Key, V: DeserializeOwned>(
        &self,
        table: Table<K, V>,
        first: &K,
        last: &K,
    ) -> Result<Option<(K, V)>> {
        let (first, last) = (table.raw_key(first), table.raw_key(last));
        let mut rows = self
            .0
            .range(&first[..]..=&last[..])
            .map_err(CatalogError::storage)?;
        let row = rows
            .next_back()
            .transpose()
            .map_err(CatalogError::storage)?;
        row.map(|(key, value)| table.row(key.value(), value.value()))
            .transpose()
    }

    pub(super) fn keys<K: Key, V: DeserializeOwned>(
        &self,
        table: Table<K, V>,
        start: Bound<&K>,
        limit: usize,
    ) -> Result<Vec<K>> {
        self.scan(table, start)?
            .take(limit)
            .map(|row| Ok(row?.0))
            .collect()
    }
}

impl Change<'_> {
    pub(super) fn put<K: Key, V: Serialize + DeserializeOwned>(
        &mut self,
        table: Table<K, V>,
        key: &K,
        value: &V,
    ) -> Result<()> {
        self.0
            .insert(&table.raw_key(key)[..], &table.encode(value)[..])
            .map_err(CatalogError::storage)?;
        Ok(())
    }

    pub(super) fn take<K: Key, V: DeserializeOwned>(
        &mut self,
        table: Table<K, V>,
        key: &K,
    ) -> Result<Option<V>> {
        let found = self
            .0
            .remove(&table.raw_key(key)[..])
            .map_err(CatalogError::storage)?;
        found.map(|value| table.value(value.value())).transpose()
    }
}
