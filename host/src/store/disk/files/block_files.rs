//! A folder of bodies, each a plain file that is named by its block's id.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use keyroll_proto::{
    ids::{BlockKind, BlockName},
    limits::MAX_BLOCK_LEN,
};
use keyroll_runtime::durable::{self, at};
use rustix::{buffer::spare_capacity, io::retry_on_intr};

use crate::store::Result;
use crate::store::disk::base::{DeletePermit, Fetched, QUARANTINE, private_file};

const FOLDERS: [(BlockKind, &str); 2] = [(BlockKind::Head, "heads"), (BlockKind::Data, "blocks")];

pub struct Files {
    dir: PathBuf,
}

impl Files {
    pub fn new(dir: &Path) -> Self {
        Self { dir: dir.into() }
    }

    pub fn quarantine(host_dir: &Path) -> Self {
        Self::new(&host_dir.join(QUARANTINE))
    }

    /// Also needed at a start: tools that copy a directory may leave out its empty folders.
    pub fn create_folders(&self) -> io::Result<()> {
        (FOLDERS.iter()).try_for_each(|(_, folder)| durable::create_dir(&self.dir.join(folder)))
    }

    /// The folders that exist.
    pub fn folders(&self) -> io::Result<Vec<(BlockKind, PathBuf)>> {
        let names = match durable::is_listed(&self.dir)? {
            true => durable::list(&self.dir)?,
            false => Vec::new(),
        };
        let present = FOLDERS.iter().filter(|it| names.contains(&it.1.into()));
        Ok((present.map(|(kind, folder)| (*kind, self.dir.join(folder)))).collect())
    }

    fn folder(&self, kind: BlockKind) -> PathBuf {
        self.dir.join(FOLDERS[usize::from(u8::from(kind))].1)
    }

    pub fn path(&self, name: BlockName) -> PathBuf {
        self.folder(name.kind).join(name.id.to_string())
    }

    /// A file that is too long for a block is cut short.
    pub fn read(&self, name: BlockName, body: &mut Vec<u8>) -> Fetched {
        let path = self.path(name);
        let read = File::open(&path).and_then(|file| {
            let len = file.metadata()?.len().min(MAX_BLOCK_LEN as u64) as usize;
            // Reads into spare capacity, which need not be zeroed first.
            body.clear();
            body.reserve_exact(len);
            while body.len() < len {
                match retry_on_intr(|| rustix::io::read(&file, spare_capacity(body)))? {
                    0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                    _ => body.truncate(len),
                }
            }
            Ok(())
        });
        Fetched::of(read.map_err(at("read", &path)))
    }

    /// The file's length, if it exists.
    pub fn len(&self, name: BlockName) -> io::Result<Option<u32>> {
        let path = self.path(name);
        match fs::metadata(&path) {
            Ok(file) => Ok(Some(file.len().try_into().unwrap_or(u32::MAX))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(at("read", &path)(error)),
        }
    }

    /// Writes a body that no record names yet, and starts it on its way to the disk.
    pub fn write(&self, name: BlockName, body: &[u8]) -> io::Result<Unsynced> {
        let path = self.path(name);
        let mut file = private_file()
            .truncate(true)
            .open(&path)
            .map_err(at("create", &path))?;
        file.write_all(body).map_err(at("write", &path))?;
        // Only a hint: Linux answers it by starting to write, so that the disk works while the
        // next body is computed.
        #[cfg(target_os = "linux")]
        let _ = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed);
        Ok(Unsynced { file, path })
    }

    pub fn write_durably(&self, name: BlockName, body: &[u8]) -> io::Result<()> {
        self.write(name, body)?.sync()?;
        self.sync_entries(&[name])
    }

    /// Makes durable a file that a killed process wrote, or that someone put here.
    pub fn sync(&self, name: BlockName) -> io::Result<()> {
        let path = self.path(name);
        let file = File::open(&path).map_err(at("open", &path))?;
        Unsynced { file, path }.sync()?;
        self.sync_entries(&[name])
    }

    /// Makes all folder entries durable.
    pub fn sync_folders(&self) -> io::Result<()> {
        (self.folders()?.iter()).try_for_each(|(_, folder)| durable::sync_dir(folder))
    }

    /// Makes the folder entries of `names` durable.
    pub fn sync_entries(&self, names: &[BlockName]) -> io::Result<()> {
        FOLDERS
            .into_iter()
            .filter(|&(kind, _)| names.iter().any(|name| name.kind == kind))
            .try_for_each(|(kind, _)| durable::sync_dir(&self.folder(kind)))
    }

    /// Moves a file durably, unread, in place of any that `target` has.
    pub fn move_to(&self, name: BlockName, target: &Self) -> io::Result<()> {
        let path = self.path(name);
        fs::rename(&path, target.path(name)).map_err(at("move", &path))?;
        target.sync_entries(&[name])?;
        self.sync_entries(&[name])
    }

    pub fn remove(&self, name: BlockName, _: DeletePermit) -> io::Result<()> {
        let path = self.path(name);
        fs::remove_file(&path).map_err(at("remove", &path))
    }

    /// Removes a file if there is one, and tells whether there was. If that fails or is lost, the
    /// next start or the end of the next rotation removes it.
    pub fn discard(&self, name: BlockName, proof: DeletePermit) -> bool {
        let removed = self.remove(name, proof).inspect_err(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                tracing::warn!("a file that is no longer needed stays for now: {error}");
            }
        });
        removed.is_ok()
    }

    /// Visits every file that is named like a block.
    pub fn for_each(&self, mut visit: impl FnMut(BlockName) -> Result<()>) -> Result<()> {
        for (kind, folder) in self.folders()? {
            for entry in fs::read_dir(&folder).map_err(at("list", &folder))? {
                let file_name = entry.map_err(at("list", &folder))?.file_name();
                if let Some(Ok(id)) = file_name.to_str().map(str::parse) {
                    visit(BlockName { kind, id })?;
                }
            }
        }
        Ok(())
    }
}

/// A file whose bytes may not have reached the disk.
pub struct Unsynced {
    file: File,
    path: PathBuf,
}

impl Unsynced {
    pub fn sync(self) -> io::Result<()> {
        self.file.sync_data().map_err(at("sync", &self.path))
    }
}
