//! Uploads in parts that are still open. They hold their parts' blocks as a name would.

use std::ops::Bound::{Excluded, Included};

use super::{
    error::Result,
    schema::*,
    table::{Change, Readable, View},
};

pub(super) fn key(name: &str, id: UploadId) -> UploadKey {
    let name = name.to_owned();
    UploadKey { name, id }
}

impl<T: Readable> View<T> {
    pub fn upload(&self, name: &str, id: UploadId) -> Result<Option<UploadRecord>> {
        self.get(UPLOADS, &key(name, id))
    }

    /// The open uploads after `last` whose names start with `prefix`, by name and then by age.
    pub fn uploads(
        &self,
        prefix: &str,
        last: Option<(&str, UploadId)>,
        limit: usize,
    ) -> Result<Vec<(String, UploadId, UploadRecord)>> {
        let start = match last.filter(|(name, _)| *name >= prefix) {
            Some((name, id)) => Excluded(key(name, id)),
            None => Included(key(prefix, [0; 16])),
        };
        let mut uploads = Vec::new();
        for row in self.scan(UPLOADS, start.as_ref())?.take(limit) {
            let (UploadKey { name, id }, upload) = row?;
            if !name.starts_with(prefix) {
                break;
            }
            uploads.push((name, id, upload));
        }
        Ok(uploads)
    }

    /// An upload's parts with numbers above `last`.
    pub fn parts(&self, id: UploadId, last: u32, limit: usize) -> Result<Vec<(u32, PartRecord)>> {
        let mut parts = Vec::new();
        for row in self.scan(PARTS, Excluded(&(id, last.into())))?.take(limit) {
            let ((upload, number), part) = row?;
            if upload != id {
                break;
            }
            parts.push((number as u32, part));
        }
        Ok(parts)
    }
}

impl Change<'_> {
    pub fn open_upload(&mut self, name: &str, id: UploadId, upload: &UploadRecord) -> Result<()> {
        self.advance_sequence(0)?;
        self.put(UPLOADS, &key(name, id), upload)
    }

    /// Adds or replaces a part of an open upload.
    pub fn add_part(
        &mut self,
        name: &str,
        id: UploadId,
        number: u32,
        part: &PartRecord,
    ) -> Result<()> {
        let Some(mut upload) = self.upload(name, id)? else {
            return Ok(());
        };
        upload.touched = part.modified;
        self.put(UPLOADS, &key(name, id), &upload)?;
        if let Some(replaced) = self.take(PARTS, &(id, number.into()))? {
            self.put(UNNAMED, &replaced.content_id, &())?;
        }
        self.take(UNNAMED, &part.content_id)?;
        self.put(PARTS, &(id, number.into()), part)?;
        self.note_change(0)
    }

    /// Ends an upload. The blocks that its parts still hold are collected.
    pub fn close_upload(&mut self, name: &str, id: UploadId) -> Result<()> {
        self.advance_sequence(0)?;
        self.take(UPLOADS, &key(name, id))?;
        for (number, part) in self.parts(id, 0, usize::MAX)? {
            self.take(PARTS, &(id, number.into()))?;
            self.put(UNNAMED, &part.content_id, &())?;
        }
        Ok(())
    }
}
