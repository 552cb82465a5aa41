//! Names, and the heads that hold their entries.

use std::ops::Bound::{self, Excluded, Included};

use keyroll_proto::ids::BlockId;

use super::{
    error::Result,
    schema::*,
    table::{Change, Readable, View, after},
};
use crate::clock::Timestamp;
use crate::records::{BlockRef, ContentId, bucket_of_settings, settings_name};

/// One line of a listing.
pub enum Listed<T> {
    Object(String, T),
    /// Stands for all names that start with it. It ends in the delimiter.
    Prefix(String),
}

impl<T> Listed<T> {
    pub fn name(&self) -> &str {
        match self {
            Self::Object(name, _) | Self::Prefix(name) => name,
        }
    }
}

/// The start of `name` up to and including the first `delimiter` after `prefix`.
fn common_prefix<'a>(name: &'a str, prefix: &str, delimiter: &str) -> Option<&'a str> {
    let rest = name
        .strip_prefix(prefix)
        .filter(|_| !delimiter.is_empty())?;
    Some(&name[..prefix.len() + rest.find(delimiter)? + delimiter.len()])
}

/// A key above all that start with `prefix`, and below all later ones: UTF-8 has no byte 255.
fn past(prefix: &str) -> Bound<Vec<u8>> {
    Excluded([prefix.as_bytes(), &[u8::MAX]].concat())
}

/// What a name adds to the count of objects, in which a bucket's settings are not.
fn objects_in(name: &str) -> u64 {
    bucket_of_settings(name).is_none().into()
}

impl<T: Readable> View<T> {
    pub fn object(&self, name: &str) -> Result<Option<ObjectRecord>> {
        self.get(OBJECTS, &name.to_owned())
    }

    pub fn buckets_with_settings(&self, prefix: &str) -> Result<Vec<(String, Timestamp)>> {
        let mut buckets = Vec::new();
        for row in self.scan_raw(OBJECTS, Included(settings_name(prefix).into()))? {
            let (name, record) = row?;
            match bucket_of_settings(&name) {
                Some(bucket) if bucket.starts_with(prefix) => {
                    buckets.push((bucket.into(), record.description.modified))
                }
                Some(_) => break,
                None => {}
            }
        }
        Ok(buckets)
    }

    /// Up to `limit` lines of objects after `last`. With a delimiter, each common prefix costs one seek.
    pub fn list(
        &self,
        prefix: &str,
        delimiter: &str,
        last: Option<&str>,
        limit: usize,
    ) -> Result<Vec<Listed<ObjectRecord>>> {
        let mut start = match last.filter(|last| *last >= prefix) {
            Some(last) => {
                common_prefix(last, prefix, delimiter).map_or(Excluded(last.into()), past)
            }
            None => Included(prefix.into()),
        };
        let mut lines = Vec::new();
        'seek: while lines.len() < limit {
            for row in self.scan_raw(OBJECTS, start)?.take(limit - lines.len()) {
                let (name, record) = row?;
                if !name.starts_with(prefix) || bucket_of_settings(&name).is_some() {
                    break;
                }
                if let Some(common) = common_prefix(&name, prefix, delimiter) {
                    start = past(common);
                    lines.push(Listed::Prefix(common.into()));
                    continue 'seek;
                }
                lines.push(Listed::Object(name, record));
            }
            break;
        }
        Ok(lines)
    }

    /// The name of a version that has data blocks.
    pub fn name_of(&self, content_id: ContentId) -> Result<Option<String>> {
        self.get(NAMES, &content_id)
    }

    pub fn head(&self, id: BlockId) -> Result<Option<BlockRecord>> {
        self.block(head_name(id))
    }

    pub fn members(&self, head: BlockId) -> Result<Vec<String>> {
        let members = self.get(MEMBERS, &head)?;
        Ok(members.map(Members::names).unwrap_or_default())
    }

    pub fn loose_heads(&self, last: Option<BlockId>, limit: usize) -> Result<Vec<BlockId>> {
        self.keys(LOOSE, after(last.as_ref()), limit)
    }

    pub fn stale_heads(&self, last: Option<BlockId>, limit: usize) -> Result<Vec<BlockId>> {
        self.keys(STALE, after(last.as_ref()), limit)
    }
}

impl Change<'_> {
    /// Records a head, and gives each of its objects its name. Whatever had those names loses them.
    pub fn publish(
        &mut self,
        head: BlockRef,
        objects: Vec<(String, ObjectRecord)>,
        loose: bool,
    ) -> Result<()> {
        let names: Vec<_> = objects.iter().map(|(name, _)| name.clone()).collect();
        self.unpublish(&names)?;
        let id = head.name.id;
        self.add_block(Holder::of_head(id), head)?;
        self.put(MEMBERS, &id, &Members::new(names))?;
        self.update_totals(|totals| totals.blocks += 1)?;
        if loose {
            self.put(LOOSE, &id, &())?;
        }
        if objects.is_empty() {
            return self.discard_head(id);
        }
        let mut objects = objects.iter();
        objects.try_for_each(|(name, object)| self.add_object(name, object))
    }

    /// Gives a vacant name to an object whose head, if it has one, lists that name already.
    pub fn add_object(&mut self, name: &str, object: &ObjectRecord) -> Result<()> {
        if object.blocks > 0 {
            self.take(UNNAMED, &object.content_id)?;
            self.put(NAMES, &object.content_id, &name.to_owned())?;
        }
        self.put(OBJECTS, &name.to_owned(), object)?;
        self.update_totals(|totals| {
            totals.objects += objects_in(name);
            totals.blocks += object.blocks;
            totals.bytes += object.size;
        })
    }

    /// Takes names from their versions, whose data then outlasts only its readers. A head that is
    /// left with no member is garbage, and one that keeps some is stale.
    pub fn unpublish(&mut self, names: &[String]) -> Result<()> {
        let mut left = std::collections::BTreeMap::<_, std::collections::BTreeSet<_>>::new();
        for name in names {
            if let Some(head) = self.remove_object(name)?.and_then(|object| object.head) {
                left.entry(head).or_default().insert(name);
            }
        }
        for (head, gone) in left {
            let mut members = self.members(head)?;
            members.retain(|name| !gone.contains(name));
            match members.is_empty() {
                true => self.discard_head(head)?,
                false => {
                    self.put(MEMBERS, &head, &Members::new(members))?;
                    self.mark_stale(head)?;
                }
            }
        }
        Ok(())
    }

    /// Gives an object another name, in the catalog alone until its head is written again.
    pub fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        self.unpublish(&[to.to_owned()])?;
        let Some(object) = self.remove_object(from)? else {
            return Ok(());
        };
        if let Some(head) = object.head {
            let renamed = |name: String| if name == from { to.to_owned() } else { name };
            let members = self.members(head)?.into_iter().map(renamed).collect();
            self.put(MEMBERS, &head, &Members::new(members))?;
            self.mark_stale(head)?;
        }
        self.add_object(to, &object)
    }

    pub fn mark_stale(&mut self, head: BlockId) -> Result<()> {
        match self.get(MEMBERS, &head)? {
            Some(_) => self.put(STALE, &head, &()),
            None => Ok(()),
        }
    }

    pub(super) fn remove_object(&mut self, name: &str) -> Result<Option<ObjectRecord>> {
        let Some(object) = self.take(OBJECTS, &name.to_owned())? else {
            return Ok(None);
        };
        if self.take(NAMES, &object.content_id)?.is_some() {
            self.put(UNNAMED, &object.content_id, &())?;
        }
        self.update_totals(|totals| {
            totals.objects = totals.objects.saturating_sub(objects_in(name));
            totals.blocks = totals.blocks.saturating_sub(object.blocks);
            totals.bytes = totals.bytes.saturating_sub(object.size);
        })?;
        Ok(Some(object))
    }

    fn discard_head(&mut self, head: BlockId) -> Result<()> {
        self.take(MEMBERS, &head)?;
        self.take(LOOSE, &head)?;
        self.take(STALE, &head)?;
        self.update_totals(|totals| totals.blocks = totals.blocks.saturating_sub(1))?;
        self.discard_block(head_name(head))
    }
}
