//! Opens the catalog's file, and commits concurrent changes together so that they share a sync.

use std::{
    fs::File,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
        mpsc,
    },
    thread::JoinHandle,
};

use keyroll_proto::{
    codec::{self, Envelope},
    ids::StoreId,
};
use keyroll_runtime::{crash, durable};
use parking_lot::{Mutex, RwLock};
use redb::{CompactionMode, Database, ReadableDatabase, TableDefinition};
use tokio::sync::oneshot;

use super::{
    error::{CatalogError, Result},
    file::CatalogFile,
    schema::FORMAT,
    table::{Change, Raw, Snapshot, View},
};
use crate::{directory::CATALOG_FILE, failure::Stopping};

const ENVELOPE: Envelope = Envelope {
    what: "catalog",
    magic: *b"KRCT",
    version: 3,
};
const RECORDS: TableDefinition<Raw, Raw> = TableDefinition::new("keyroll");
const CACHE_BYTES: usize = 32 << 20;
/// A catalog is compacted if it has this many bytes for each object and block, beyond the first.
const SPARSE_ROW_LEN: u64 = 1 << 10;
const UNCOMPACTED_LEN: u64 = 8 << 20;
const MAX_CHANGES_PER_COMMIT: usize = 512;

type Apply = Box<dyn FnOnce(&mut Change<'_>) -> Result<()> + Send>;
type Job = (Apply, oneshot::Sender<Result<()>>);

struct Shared {
    dir: PathBuf,
    /// Locked for writing only to replace it after a failure.
    open: RwLock<OpenDatabase>,
    /// Held for a commit, and for opening the file again.
    write_turn: Mutex<()>,
    sequence: AtomicU64,
    /// What the next commit stores as [`super::schema::HostSyncState::confirmed`].
    confirmed: AtomicU64,
}

pub struct Catalog {
    shared: Arc<Shared>,
    writer: Option<(mpsc::Sender<Job>, JoinHandle<()>)>,
}

struct OpenDatabase {
    /// The last durable commit, which is what readers see. redb's own newest may be void.
    durable: Mutex<Arc<Snapshot>>,
    database: Database,
    file: CatalogFile,
}

impl OpenDatabase {
    /// It succeeds on a disk that takes no writes, and can then be read.
    fn open(dir: &Path, predecessor: Option<&CatalogFile>) -> Result<Self> {
        let file = CatalogFile::open(&dir.join(CATALOG_FILE), predecessor)?;
        let mut builder = Database::builder();
        // Without the check, redb may panic on a file that has been damaged at rest, or lose rows.
        builder
            .set_cache_size(CACHE_BYTES)
            .set_check_integrity_on_open(true);
        let database = builder.create_with_backend(file.clone());
        let database = database.map_err(CatalogError::storage)?;
        Ok(Self {
            durable: Mutex::new(Arc::new(snapshot(&database)?)),
            database,
            file,
        })
    }

    fn view(&self) -> Arc<Snapshot> {
        self.durable.lock().clone()
    }

    /// A commit that fails has no effect, unless the process ends before the disk lets it be undone.
    fn commit<T>(&self, apply: impl FnOnce(&mut Change<'_>) -> Result<T>) -> Result<T> {
        self.file.ensure_synced()?;
        let result = commit(&self.database, apply);
        if let Err(error) = self.file.ensure_synced() {
            // If this fails too, it is repeated before the next commit.
            self.file.roll_back().ok();
            return Err(error);
        }
        let result = result?;
        *self.durable.lock() = Arc::new(snapshot(&self.database)?);
        Ok(result)
    }

    /// Gives back the room of removed rows. Each step is a commit, so a crash or a full disk only ends it.
    fn compacted_if_sparse(self, dir: &Path) -> Result<Self> {
        let totals = self.view().totals()?;
        let rows = totals.objects.saturating_add(totals.blocks);
        let metadata = std::fs::metadata(dir.join(CATALOG_FILE));
        let len = metadata.map_err(CatalogError::storage)?.len();
        if len.saturating_sub(UNCOMPACTED_LEN) / SPARSE_ROW_LEN <= rows || !self.file.is_writable()
        {
            return Ok(self);
        }
        tracing::info!("the catalog is being compacted");
        let mut database = self.database;
        drop(self.durable);
        if let Err(error) = database.compact(CompactionMode::Maximum) {
            tracing::warn!("the catalog keeps its size: {error}");
        }
        drop(database);
        Self::open(dir, Some(&self.file))
    }
}

fn snapshot(database: &Database) -> Result<Snapshot> {
    let transaction = database.begin_read().map_err(CatalogError::storage)?;
    let table = transaction.open_table(RECORDS);
    table.map(View).map_err(CatalogError::storage)
}

fn commit<T>(database: &Database, apply: impl FnOnce(&mut Change<'_>) -> Result<T>) -> Result<T> {
    let transaction = database.begin_write().map_err(CatalogError::storage)?;
    let table = transaction.open_table(RECORDS);
    let result = apply(&mut View(table.map_err(CatalogError::storage)?))?;
    transaction.commit().map_err(CatalogError::storage)?;
    Ok(result)
}

fn stamp(change: &mut Change<'_>, store: StoreId) -> Result<()> {
    change.put(FORMAT, &(), &ENVELOPE.wrap(&store))
}

/// The format version of a catalog of `store`.
fn version_of(view: &Snapshot, store: StoreId) -> Result<u16> {
    let format = view.get(FORMAT, &())?.unwrap_or_default();
    let (version, content) = ENVELOPE
        .versioned_content(&format)
        .map_err(CatalogError::unusable)?;
    match codec::decode::<StoreId>(ENVELOPE.what, content) {
        Ok(found) if found == store => Ok(version),
        _ => Err(CatalogError::unusable(
            "it belongs to another store than the keyring",
        )),
    }
}

fn migrate(database: &OpenDatabase, store: StoreId, from: u16) -> Result<()> {
    tracing::info!("the catalog is being migrated to format 3");
    let step = |change: &mut Change<'_>| {
        change.migrate_some_objects()?;
        change.has_format_1_rows()
    };
    let mut more = from == 1;
    while more {
        more = database.commit(step)?;
        crash::point("migrate.objects-moved");
    }
    database.commit(|change| {
        change.split_sync_state()?;
        if from == 1 {
            change.migrate_counters()?;
        }
        stamp(change, store)
    })?;
    crash::point("migrate.catalog-done");
    Ok(())
}

impl Catalog {
    pub fn create(dir: &Path, store: StoreId) -> Result<()> {
        let path = dir.join(CATALOG_FILE);
        let mut options = File::options();
        options.read(true).write(true).create_new(true).mode(0o600);
        let made = options.open(&path).map_err(durable::at("create", &path));
        made.map_err(CatalogError::storage)?;
        let database = Database::create(&path).map_err(CatalogError::storage)?;
        commit(&database, |change| stamp(change, store))?;
        database.close().map_err(CatalogError::storage)?;
        durable::sync_dir(dir).map_err(CatalogError::storage)
    }

    /// Migrates a catalog of an earlier format.
    pub fn open(dir: &Path, store: StoreId) -> Result<Self> {
        let database = OpenDatabase::open(dir, None)?;
        let version = version_of(&database.view(), store)?;
        if version < ENVELOPE.version {
            migrate(&database, store, version)?;
        }
        let database = database.compacted_if_sparse(dir)?;
        let view = database.view();
        let shared = Arc::new(Shared {
            dir: dir.into(),
            sequence: view.totals()?.sequence.into(),
            confirmed: view.sync_state()?.confirmed.into(),
            open: RwLock::new(database),
            write_turn: Mutex::default(),
        });
        let (jobs, queue) = mpsc::channel();
        let for_writer = shared.clone();
        let thread = std::thread::Builder::new()
            .name("catalog".into())
            .spawn(move || for_writer.write_all(&queue))
            .map_err(CatalogError::storage)?;
        let writer = Some((jobs, thread));
        Ok(Self { shared, writer })
    }

    /// Commits each change in its caller, so that no thread decides the order of a test's events.
    #[cfg(test)]
    pub fn without_thread(mut self) -> Self {
        self.writer = None;
        self
    }

    /// The last durable sequence number.
    pub fn sequence(&self) -> u64 {
        self.shared.sequence.load(SeqCst)
    }

    /// The sequence number of the last change of heads that the host has been seen to hold.
    pub fn confirmed(&self) -> u64 {
        self.shared.confirmed.load(SeqCst)
    }

    /// Raises that number. It becomes durable with the next commit, and so costs no sync.
    pub fn confirm(&self, sequence: u64) {
        self.shared.confirmed.fetch_max(sequence, SeqCst);
    }

    /// Lowers it, for an admin who accepts a host that has gone back.
    pub fn forget_confirmed(&self) {
        self.shared.confirmed.store(0, SeqCst);
    }

    /// Queries the last durable commit. It goes on working while the disk takes no writes.
    pub fn read<T>(&self, query: impl FnOnce(&Snapshot) -> Result<T>) -> Result<T> {
        let is_broken = || self.shared.open.read().file.is_broken();
        if is_broken() {
            let _turn = self.shared.write_turn.lock();
            if is_broken() {
                self.shared.reopen()?;
            }
        }
        let open = self.shared.open.read();
        query(&open.view())
    }

    /// Queues `change` at once, whether or not the result is awaited, and resolves when it is durable.
    /// An error from `change` fails all that share its commit, so it is for storage faults only.
    pub fn write<F>(&self, change: F) -> impl Future<Output = Result<()>> + use<F>
    where
        F: FnOnce(&mut Change<'_>) -> Result<()> + Send + 'static,
    {
        let (done, outcome) = oneshot::channel();
        let job: Job = (Box::new(change), done);
        match &self.writer {
            Some((jobs, _)) => drop(jobs.send(job)),
            None => self.shared.write_together([job]),
        }
        async move { outcome.await.unwrap_or(Err(Stopping.into())) }
    }
}

impl Shared {
    /// Checks the whole file, while readers go on with the old handle. The caller has the write turn.
    fn reopen(&self) -> Result<()> {
        let file = self.open.read().file.clone();
        let reopened = OpenDatabase::open(&self.dir, Some(&file))?;
        let sequence = reopened.view().totals()?.sequence;
        self.sequence.store(sequence, SeqCst);
        *self.open.write() = reopened;
        Ok(())
    }

    fn commit(&self, apply: impl FnOnce(&mut Change<'_>) -> Result<()>) -> Result<()> {
        let _turn = self.write_turn.lock();
        let file = self.open.read().file.clone();
        if !file.is_writable() {
            // While the disk still fails, these two say so at far less cost than reopening.
            file.roll_back()?;
            file.ensure_room(&self.dir)?;
            self.reopen()?;
        }
        let sequence = self.open.read().commit(|change| {
            apply(change)?;
            Ok(change.totals()?.sequence)
        })?;
        self.sequence.store(sequence, SeqCst);
        Ok(())
    }

    fn write_all(&self, queue: &mpsc::Receiver<Job>) {
        while let Ok(first) = queue.recv() {
            let others = queue.try_iter().take(MAX_CHANGES_PER_COMMIT);
            self.write_together(std::iter::once(first).chain(others));
        }
    }

    fn write_together(&self, jobs: impl IntoIterator<Item = Job>) {
        let (changes, waiters): (Vec<_>, Vec<_>) = jobs.into_iter().unzip();
        let apply_all = |change: &mut Change<'_>| {
            changes.into_iter().try_for_each(|apply| apply(change))?;
            let confirmed = self.confirmed.load(SeqCst);
            change.update_sync_state(|sync_state| sync_state.confirmed = confirmed)
        };
        let result = self.commit(apply_all);
        for waiter in waiters {
            waiter.send(result.clone()).ok();
        }
    }
}

impl Drop for Catalog {
    fn drop(&mut self) {
        if let Some((jobs, thread)) = self.writer.take() {
            drop(jobs);
            thread.join().ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use keyroll_proto::ids::{BlockKind, BlockName};

    use super::*;

    #[tokio::test]
    async fn a_catalog_that_is_mostly_empty_shrinks_when_it_is_opened() {
        let (dir, store) = (tempfile::tempdir().unwrap(), StoreId::random());
        let len = || dir.path().join(CATALOG_FILE).metadata().unwrap().len();
        Catalog::create(dir.path(), store).unwrap();
        let catalog = Catalog::open(dir.path(), store).unwrap();
        // Rows that stay are spread among many long ones that go.
        let padding = |n: u8| crate::catalog::table::Table::<u64, String>::new(200 + n % 2);
        let kept = [BlockName::random(BlockKind::Head)];
        let fill = move |change: &mut Change<'_>| {
            for n in 0..4000 {
                change.put(padding(0), &n, &"x".repeat(3000))?;
                change.put(padding(1), &n, &"x".repeat(3))?;
            }
            change.reserve(&kept)
        };
        catalog.write(fill).await.unwrap();
        let thin = move |change: &mut Change<'_>| {
            (0..4000).try_for_each(|n| change.take(padding(0), &n).map(drop))
        };
        catalog.write(thin).await.unwrap();
        drop(catalog);
        assert!(len() > UNCOMPACTED_LEN, "{}", len());

        let catalog = Catalog::open(dir.path(), store).unwrap();
        assert!(len() < UNCOMPACTED_LEN / 4, "{}", len());
        assert_eq!(catalog.read(|view| view.journal()).unwrap(), kept);
    }
}
