//! The folder of one epoch, and the order in which blocks enter it.

use std::{io, ops::Range, path::Path};

use keyroll_proto::ids::BlockName;
use keyroll_runtime::{crash, durable};

use crate::store::disk::{
    base::{Access, DeletePermit, Place, Proof, Record, epoch_folder},
    files::{Appender, Entry, Files, InlineFiles, Journal, Segment, Unsynced},
    sled_db::{self, Database, Provenance, Values},
    space::Space,
};
use crate::store::{Result, StoreError, Watermarks, state_codec::Format};

/// Bounds the file descriptors of one batch.
const MAX_UNSYNCED_FILES: usize = 16;

pub struct Epoch {
    pub database: Database,
    pub journal: Journal,
    pub files: Files,
    pub inline: InlineFiles,
    pub appender: Appender,
    pub values: Values,
}

impl Epoch {
    fn new(folder: &Path, database: Database) -> Self {
        Self {
            database,
            journal: Journal::new(folder),
            files: Files::new(folder),
            inline: InlineFiles::new(folder),
            appender: Appender::new(folder),
            values: Values::new(folder),
        }
    }

    /// Makes a durable, empty epoch where there is none.
    pub fn create(dir: &Path, epoch: u64, watermarks: Watermarks) -> Result<Self> {
        let folder = epoch_folder(dir, epoch);
        let epoch = Self::new(&folder, sled_db::create_records(&folder)?);
        epoch.files.create_folders()?;
        durable::create_empty(&epoch.inline.path(Segment::default()))?;
        if watermarks != Watermarks::default() {
            epoch.journal.append(&[Entry::Watermarks(watermarks)])?;
        }
        epoch.database.set_watermarks(watermarks)?;
        epoch.database.sync()?;
        crash::point("host.epoch.created");
        Ok(epoch)
    }

    pub fn open(
        dir: &Path,
        epoch: u64,
        access: Access,
        format: Format,
    ) -> Result<(Self, Provenance)> {
        let folder = epoch_folder(dir, epoch);
        if !durable::is_listed(&folder)? || durable::list(&folder)?.is_empty() {
            return Err(StoreError::Damaged {
                path: folder,
                reason: "it is missing or empty".into(),
            });
        }
        // The last step of a migration starts the journal.
        let may_be_format_1 = format == Format::V1 || !Journal::new(&folder).exists()?;
        let (database, provenance) = sled_db::open_records(&folder, access, may_be_format_1)?;
        let epoch = Self {
            values: Values::open(&folder, access)?,
            ..Self::new(&folder, database)
        };
        if access == Access::ReadWrite {
            epoch.files.create_folders()?;
        }
        Ok((epoch, provenance))
    }

    pub fn batch<'a>(&'a self, space: &'a Space) -> Batch<'a> {
        Batch {
            epoch: self,
            space,
            records: Vec::new(),
            files: Vec::new(),
            inline: Vec::new(),
            values: Vec::new(),
            unsynced: Vec::new(),
        }
    }
}

/// Blocks on their way in: bodies first, and records once the bodies are safe.
pub struct Batch<'a> {
    epoch: &'a Epoch,
    space: &'a Space,
    records: Vec<(BlockName, Record)>,
    /// The files to take back if no record comes to name them.
    files: Vec<BlockName>,
    /// The same for inline bodies, and for those in sled.
    inline: Vec<Range<u64>>,
    values: Vec<BlockName>,
    unsynced: Vec<Unsynced>,
}

/// A batch whose bodies will be there after any crash that leaves its records.
pub struct Staged<'a>(Batch<'a>);

/// A batch whose records are durable too, so that its blocks' earlier bodies may go.
pub struct Committed(Vec<(BlockName, Record)>);

impl Proof for Committed {}

impl Committed {
    pub fn records(&self) -> impl Iterator<Item = Record> {
        self.0.iter().map(|&(_, record)| record)
    }
}

impl<'a> Batch<'a> {
    /// Adds a block that the epoch does not have, or a new place for an inline one.
    pub fn add(&mut self, name: BlockName, mut record: Record, body: &[u8]) -> Result<()> {
        match record.place {
            Place::Inline { .. } => {
                let extent = self.epoch.appender.append(body)?;
                let offset = extent.offset;
                (record.place, record.len) = (Place::Inline { offset }, extent.len);
                self.inline.push(extent.range());
            }
            Place::File => {
                if self.unsynced.len() == MAX_UNSYNCED_FILES {
                    self.sync_files()?;
                }
                self.files.push(name);
                self.unsynced.push(self.epoch.files.write(name, body)?);
            }
            Place::Sled => {
                self.values.push(name);
                self.epoch.values.write(name, body)?;
            }
            Place::Quarantine | Place::LeftInline { .. } => {}
        }
        self.records.push((name, record));
        Ok(())
    }

    /// Adds a block whose body is elsewhere, or lost.
    pub fn add_record(&mut self, name: BlockName, record: Record) {
        self.records.push((name, record));
    }

    fn sync_files(&mut self) -> io::Result<()> {
        self.unsynced.drain(..).try_for_each(Unsynced::sync)
    }

    pub fn stage(mut self) -> Result<Staged<'a>> {
        self.sync_files()?;
        self.epoch.files.sync_entries(&self.files)?;
        if !self.inline.is_empty() {
            let synced = self.epoch.appender.sync();
            synced.map_err(|error| self.epoch.database.halt(error))?;
        }
        if !self.values.is_empty() {
            self.epoch.values.sync()?;
        }
        Ok(Staged(self))
    }
}

impl Staged<'_> {
    pub fn commit(mut self) -> Result<Committed> {
        let Batch { epoch, space, .. } = self.0;
        if !self.0.records.is_empty() {
            space.require_floor()?;
        }
        self.0.files.clear();
        self.0.inline.clear();
        self.0.values.clear();
        for &(name, record) in &self.0.records {
            // Half a batch would put the store's totals out of step with its records.
            let inserted = epoch.database.insert_record(name, record);
            inserted.map_err(|error| epoch.database.halt(error))?;
        }
        epoch.database.sync()?;
        Ok(Committed(std::mem::take(&mut self.0.records)))
    }
}

/// A batch may take back the bodies that it wrote itself, until it begins to write their records.
impl Proof for Batch<'_> {}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        let proof = DeletePermit::from_proof(self);
        for &name in &self.files {
            self.epoch.files.discard(name, proof);
        }
        if let Err(error) =
            (self.values.iter()).try_for_each(|&name| self.epoch.values.remove(name, proof))
        {
            tracing::warn!("{error}");
        }
        // A file that came back after a power cut would be taken for a block that lost its record.
        let synced = self.epoch.files.sync_entries(&self.files);
        if let Err(error) = synced.and(self.epoch.inline.erase(&self.inline, proof)) {
            tracing::warn!("{error}");
        }
    }
}
