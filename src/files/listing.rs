//! The objects of a tree as the store lists them, and which is current where two want one path.
//!
//! `put` and `sync` remove nothing unless they are told to. So after the directory `a` has become
//! a file, the store holds both `a` and the old `a/…`, and only one of them can be restored. The
//! side that is stored last carries a digest of the other side's ETags. While that digest fits,
//! it proves which side is current, whatever the owner's clock has done.

use std::{ops::Range, time::UNIX_EPOCH};

use keyroll_proto::{batch::Deletion, owner_api::ObjectInfo};

use super::attributes::Attributes;

/// An object in a listing. It is smaller than an `ObjectInfo`, since a tree may have millions.
#[derive(Clone, Debug)]
pub struct Listed {
    pub name: String,
    pub size: u64,
    pub etag: String,
    pub has_md5: bool,
    /// When it was stored, in seconds since 1970 on the owner's clock.
    pub stored_at: i64,
    pub attributes: Attributes,
}

impl From<ObjectInfo> for Listed {
    fn from(object: ObjectInfo) -> Self {
        let stored_at = humantime::parse_rfc3339(&object.modified).ok();
        let stored_at = stored_at.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Self {
            attributes: Attributes::of_object(&object),
            stored_at: stored_at.map_or(0, |since| since.as_secs() as i64),
            has_md5: object.md5.is_some(),
            name: object.name,
            size: object.size,
            etag: object.etag,
        }
    }
}

impl Listed {
    /// Removes this version, and spares one that is stored after the listing was made.
    pub fn deletion(&self) -> Deletion {
        Deletion {
            name: self.name.clone(),
            etag: Some(self.etag.clone()),
        }
    }
}

/// Objects in the order of their names.
pub struct Listing(Vec<Listed>);

/// A file and a directory with the same path, as positions in a listing.
pub struct Clash {
    /// The file's name.
    pub name: String,
    /// The side that is not current.
    pub outdated: Range<usize>,
    /// The other side was stored in its place. Otherwise it is merely the newer.
    pub is_superseded: bool,
}

impl Listing {
    pub fn new(mut objects: Vec<Listed>) -> Self {
        objects.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Self(objects)
    }

    pub fn objects(&self) -> &[Listed] {
        &self.0
    }

    pub fn into_objects(self) -> Vec<Listed> {
        self.0
    }

    pub fn find(&self, name: &str) -> Option<&Listed> {
        let first = self.0.get(self.first_from(name));
        first.filter(|object| object.name == name)
    }

    /// The objects that cannot be restored beside `name`: those below a file's name, or the file
    /// that has a directory's.
    pub fn rivals_of(&self, name: &str) -> &[Listed] {
        match name.strip_suffix('/') {
            Some(file) => self.find(file).map_or(&[], std::slice::from_ref),
            None => &self.0[self.below(name)],
        }
    }

    pub fn clashes(&self) -> impl Iterator<Item = Clash> {
        self.0.iter().enumerate().filter_map(|(position, file)| {
            // Whatever lies below a name follows it, among the names that start with it.
            let may_clash = self.0.get(position + 1)?.name.starts_with(&file.name);
            if file.name.ends_with('/') || !may_clash {
                return None;
            }
            let below = self.below(&file.name);
            let directory = &self.0[below.clone()];
            let supersedes =
                |object: &Listed, others| object.attributes.supersedes == Some(digest(others));
            let by_file = supersedes(file, directory);
            let by_directory = supersedes(directory.first()?, std::slice::from_ref(file));
            let file_is_newer = directory.iter().all(|old| old.stored_at < file.stored_at);
            Some(Clash {
                name: file.name.clone(),
                outdated: match by_file || (!by_directory && file_is_newer) {
                    true => below,
                    false => position..position + 1,
                },
                is_superseded: by_file || by_directory,
            })
        })
    }

    fn first_from(&self, name: &str) -> usize {
        self.0.partition_point(|object| object.name.as_str() < name)
    }

    fn below(&self, name: &str) -> Range<usize> {
        let prefix = format!("{name}/");
        let start = self.first_from(&prefix);
        let rest = self.0[start..].iter();
        start..start + rest.take_while(|o| o.name.starts_with(&prefix)).count()
    }
}

/// Stands for just these versions of these objects.
pub fn digest(objects: &[Listed]) -> u64 {
    let mut hasher = blake3::Hasher::new();
    for object in objects {
        hasher.update(object.etag.as_bytes());
    }
    let mut start = [0; 8];
    hasher.finalize_xof().fill(&mut start);
    u64::from_le_bytes(start)
}
