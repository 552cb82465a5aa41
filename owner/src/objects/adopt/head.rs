//! Enters a head that was found on the host in the catalog, with its objects and their blocks.
//!
//! Nothing is dropped here but a second copy of an entry. A version that cannot have its name is
//! kept under another, in `lost+found/`.

use keyroll_proto::{host_api::BlockState, limits::MAX_NAME_LEN};

use crate::{
    blocks::{Allowance, Reading},
    catalog::{CatalogError, Change, ObjectRecord},
    keys::KeySet,
    objects::{
        Objects,
        error::{ObjectError, Result},
        object::record_of,
        round::is_loose,
    },
    records::{BlockRef, ContentId, Entry, Fault, Head, shown_name},
};

pub const LOST_AND_FOUND: &str = "lost+found/";

/// A head that opened.
pub struct FoundHead {
    pub block: BlockRef,
    is_loose: bool,
    /// The epoch in which a sweep left it behind.
    stranded_in: Option<u64>,
    /// The objects that are to get names.
    objects: Vec<(String, ObjectRecord)>,
    /// How many entries it holds, wanted or not.
    entries: usize,
}

/// Who gets a name that two versions have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Precedence {
    Newest,
    /// The one that the catalog has now.
    Incumbent,
}

/// What became of a head's entries.
#[derive(Default)]
pub struct Adopted {
    pub objects: u64,
    /// The names under which versions were set aside.
    pub set_aside: Vec<String>,
}

/// Opens a head that the catalog need not know.
pub async fn open_head(
    objects: &Objects,
    state: BlockState,
    allowance: Allowance,
) -> Result<Reading<(FoundHead, Vec<Entry>)>> {
    let reading = objects.blocks.read_unlisted(state.name, allowance);
    let opened = match reading.await?.sound() {
        Ok(opened) => opened,
        Err(fault) => return Ok(fault.into()),
    };
    let Head(entries) =
        Head::decode(&opened.plaintext, state.name.id).map_err(ObjectError::Undecodable)?;
    let left_behind = state.quarantined || opened.key.epoch < objects.keyring.get().epoch();
    let head = FoundHead {
        block: opened.block,
        is_loose: is_loose(&entries, opened.block.len),
        stranded_in: left_behind.then_some(opened.key.epoch),
        objects: Vec::new(),
        entries: entries.len(),
    };
    Ok(Reading::Sound((head, entries)))
}

/// The name under which a version is kept when another has its own.
fn name_aside(content_id: ContentId, name: &str) -> String {
    let mut aside = format!("{LOST_AND_FOUND}{content_id}/{}", shown_name(name));
    aside.truncate(aside.floor_char_boundary(MAX_NAME_LEN));
    aside
}

impl FoundHead {
    /// Has an entry adopted with the head. `blocks` counts its data and index blocks.
    pub fn want(&mut self, keys: &KeySet, entry: &Entry, blocks: u64) {
        let record = record_of(entry, blocks, &self.block, keys);
        self.objects.push((entry.name.clone(), record));
    }

    pub fn wanted(&self) -> usize {
        self.objects.len()
    }

    /// The blocks of its wanted entries must be on record already.
    pub fn adopt(
        self,
        change: &mut Change<'_>,
        precedence: Precedence,
        current: u64,
    ) -> Result<Adopted, CatalogError> {
        let (mut adopted, mut named, mut unchanged) = (Adopted::default(), Vec::new(), 0);
        for (name, mut object) in self.objects {
            let (sequence, date) = (object.sequence, object.description.modified.0);
            change.advance_sequence(sequence)?;
            change.update_counters(|it| it.latest_date = it.latest_date.max(date))?;
            if let Some(given) = choose_name(change, &name, &mut object, precedence, &mut adopted)?
            {
                unchanged += usize::from(given == name && object.sequence == sequence);
                named.push((given, object));
            }
        }
        adopted.objects = named.len() as u64;
        let name = self.block.name;
        change.claim(name)?;
        change.publish(self.block, named, self.is_loose)?;
        if unchanged < self.entries {
            change.mark_stale(name.id)?;
        }
        if self.stranded_in.is_some() {
            change.mark_damaged(name, Fault::Stranded, current, self.stranded_in)?;
        }
        Ok(adopted)
    }
}

/// The name that an entry gets, or `None` if the catalog has as good a copy of it.
fn choose_name(
    change: &mut Change<'_>,
    name: &str,
    object: &mut ObjectRecord,
    precedence: Precedence,
    adopted: &mut Adopted,
) -> Result<Option<String>, CatalogError> {
    if change
        .name_of(object.content_id)?
        .is_some_and(|own| own != name)
    {
        return Ok(None);
    }
    let Some(rival) = change.object(name)? else {
        return Ok(Some(name.into()));
    };
    let is_newer = precedence == Precedence::Newest && object.sequence > rival.sequence;
    if rival.content_id == object.content_id {
        // A crash in a repacking, or in a change of attributes, leaves an entry in two heads.
        let is_better = is_newer || change.fault_in_head(&rival)?.is_some();
        if !is_newer {
            (object.sequence, object.description) = (rival.sequence, rival.description);
        }
        return Ok(is_better.then(|| name.into()));
    }
    if is_newer {
        let aside = name_aside(rival.content_id, name);
        change.rename(name, &aside)?;
        adopted.set_aside.push(aside);
        return Ok(Some(name.into()));
    }
    let aside = name_aside(object.content_id, name);
    if change.object(&aside)?.is_some() {
        return Ok(None);
    }
    adopted.set_aside.push(aside.clone());
    Ok(Some(aside))
}
