//! The two ends of a copy, and the checks that keep it from harming either.

use std::{
    fs::File,
    path::{Path, PathBuf},
    sync::Arc,
};

use keyroll_proto::{host_api::Settle, ids::BlockName};
use keyroll_runtime::{
    crash,
    durable::{self, at},
};

use crate::{
    Error, Options, Place,
    directory::{self, COPY_MARKER, IDENTITY_FILE},
    place,
    state::State,
    store::{
        CopiedBlock, Store, Watermarks,
        disk::DiskStore,
        s3::{BucketAccess, Prefix, S3Store},
    },
};

/// A store that is open at either end of a copy.
enum End {
    Disk(Box<DiskStore>, PathBuf),
    Bucket(Box<S3Store>),
}

/// The store that is copied, with its state when the copy began.
pub struct Source {
    end: End,
    pub state: Arc<State>,
    watermarks: Watermarks,
    /// A bucket cannot be locked, so this shows afterwards whether it was left alone.
    revision: Option<u64>,
}

/// What became of a block that an earlier run has copied, and that the source does not list.
pub enum Fate {
    /// The source has a record of its delete.
    Deleted,
    /// Nobody has deleted it, so the target may hold its last copy.
    Lost,
    /// The source has been in use. But a bucket keeps no record of deletes, and a directory may
    /// have been restored from a backup.
    Unknown,
}

/// The unfinished copy.
pub struct Target {
    end: End,
}

impl End {
    fn store(&self) -> &dyn Store {
        match self {
            Self::Disk(store, _) => &**store,
            Self::Bucket(store) => &**store,
        }
    }

    fn revision(&self) -> Result<Option<u64>, Error> {
        Ok(match self {
            Self::Disk(..) => None,
            Self::Bucket(store) => Some(store.revision()?),
        })
    }
}

impl Source {
    pub fn open(place: &Place) -> Result<Self, Error> {
        let end = match place {
            Place::Directory(dir) => {
                let store = directory::open_to_read(dir)?;
                if let Some(doubt) = store.doubts().into_iter().next() {
                    return Err(std::io::Error::other(doubt).into());
                }
                End::Disk(store.into(), dir.clone())
            }
            Place::Bucket(access) => End::Bucket(place::open_bucket_to_read(access)?.into()),
        };
        let revision = end.revision()?;
        let usage = end.store().usage()?;
        if usage.state.rotation.is_some() {
            return Err(Error::CopyInRotation);
        }
        Ok(Self {
            end,
            state: usage.state,
            watermarks: usage.watermarks,
            revision,
        })
    }

    pub fn store(&self) -> &dyn Store {
        self.end.store()
    }

    pub fn require_unchanged(&self) -> Result<(), Error> {
        match self.end.revision()? == self.revision {
            true => Ok(()),
            false => Err(Error::SourceChanged),
        }
    }

    /// A new copy notes the source's sequence number, so that a later run can tell whether the
    /// owner has changed the source since.
    fn first_watermarks(&self) -> Watermarks {
        Watermarks {
            fence: 0,
            ..self.watermarks
        }
    }

    /// `since` are the source's watermarks when the first run began.
    pub fn fate_of(&self, name: BlockName, since: Watermarks) -> Result<Fate, Error> {
        if self.watermarks.sequence <= since.sequence || self.store().get(name)?.is_some() {
            return Ok(Fate::Lost);
        }
        Ok(match &self.end {
            End::Disk(store, _) if store.was_deleted(name)? => Fate::Deleted,
            _ => Fate::Unknown,
        })
    }

    /// Whether an unfinished copy with this state can be taken up.
    fn require_start_of(
        &self,
        name: String,
        state: &State,
        watermarks: Watermarks,
    ) -> Result<(), Error> {
        let same_key = (state.spec, state.key) == (self.state.spec, self.state.key);
        match same_key && watermarks.sequence <= self.watermarks.sequence {
            true => Ok(()),
            false => Err(Error::OtherCopy(name)),
        }
    }
}

impl Target {
    pub fn open(place: &Place, source: &Source) -> Result<Self, Error> {
        match place {
            Place::Directory(dir) => Self::in_directory(dir, source),
            Place::Bucket(access) => Self::in_bucket(access, source),
        }
    }

    fn in_bucket(access: &BucketAccess, source: &Source) -> Result<Self, Error> {
        let mut prefix = Prefix::look(access)?;
        let name = prefix.url().to_string();
        if prefix.is_empty() {
            prefix.create(&source.state, source.first_watermarks(), true)?;
        }
        match prefix.store() {
            None => return Err(Error::PrefixNotEmpty(prefix.url())),
            Some(_) if !prefix.is_unfinished() => return Err(Error::TargetHasStore(name)),
            Some((state, watermarks)) => source.require_start_of(name, state, watermarks)?,
        }
        prefix.claim()?;
        let end = End::Bucket(prefix.open()?.into());
        Ok(Self { end })
    }

    fn in_directory(dir: &Path, source: &Source) -> Result<Self, Error> {
        let name = format!("{dir:?}");
        if let End::Disk(_, source_dir) = &source.end
            && directory::lies_within(dir, source_dir)?
        {
            let target = dir.to_owned();
            return Err(Error::TargetInside { target });
        }
        durable::create_dir(dir)?;
        let lock = directory::lock(dir)?;
        if !directory::is_being_copied(dir)? {
            if DiskStore::peek(dir)?.is_some() {
                return Err(Error::TargetHasStore(name));
            }
            directory::require_only(dir, IDENTITY_FILE)?;
            directory::require_no_other_store(dir, source.state.spec.id)?;
            keyroll_runtime::ownership::make_private(dir)?;
            // With no temporary file, which a crash would leave in an unmarked directory.
            let marker = dir.join(COPY_MARKER);
            File::create(&marker).map_err(at("create", &marker))?;
            durable::sync_dir(dir)?;
            crash::point("host.copy.marked");
        }
        if DiskStore::peek(dir)?.is_none() {
            DiskStore::remove(dir)?;
            DiskStore::create(dir, &source.state, source.first_watermarks())?;
        }
        let store = DiskStore::open(dir, lock, Options::default().settings())?;
        let usage = store.usage()?;
        source.require_start_of(name, &usage.state, usage.watermarks)?;
        let end = End::Disk(store.into(), dir.to_owned());
        Ok(Self { end })
    }

    pub fn store(&self) -> &dyn Store {
        self.end.store()
    }

    /// A later run to the same prefix takes it over, and hosts may be serving it by now.
    fn require_ours(&self) -> Result<(), Error> {
        Ok(self.store().refresh()?)
    }

    pub fn delete(&self, names: Vec<BlockName>) -> Result<(), Error> {
        if names.is_empty() {
            return Ok(());
        }
        self.require_ours()?;
        let settle = Settle {
            sequence: 0,
            fence: false,
            delete: names,
        };
        Ok(self.store().settle(&settle, &|_, _| Ok(()))?)
    }

    /// Stores `blocks`, of which the target has other bytes for those that are `replaced`.
    pub fn write(&self, blocks: &[CopiedBlock], replaced: Vec<BlockName>) -> Result<(), Error> {
        // A bucket replaces them by itself. There, a delete could land after a later run's write.
        if let End::Disk(..) = self.end {
            self.delete(replaced)?;
        }
        self.require_ours()?;
        Ok(self.store().import(blocks)?)
    }

    pub fn finish(self, source: &Source) -> Result<(), Error> {
        match &self.end {
            End::Bucket(store) => Ok(store.finish_copy(&source.state, source.watermarks)?),
            End::Disk(store, dir) => {
                store.change(&|_| Ok(State::clone(&source.state)))?;
                let Watermarks { sequence, fence } = source.watermarks;
                for (sequence, fence) in [(fence, true), (sequence, false)] {
                    let settle = Settle {
                        sequence,
                        fence,
                        delete: Vec::new(),
                    };
                    store.settle(&settle, &|_, _| Ok(()))?;
                }
                crash::point("host.copy.settled");
                Ok(durable::remove(&dir.join(COPY_MARKER))?)
            }
        }
    }
}
