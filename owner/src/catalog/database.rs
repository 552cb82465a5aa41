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
use parking_lot::RwLock;
use redb::{CompactionMode, Database, ReadableDatabase, TableDefinition};
use tokio::sync::oneshot;

use super::{
    error::{CatalogError, Result},
    schema::FORMAT,
    table::{Change, Raw, Snapshot, View},
};
use crate::{directory::CATALOG_FILE, failure::Stopping};

const ENVELOPE: Envelope = Envelope {
    what: "catalog",
    magic: *b"KRCT",
    version: 2,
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
    path: PathBuf,
    /// Empty after a failure that reopening has not mended yet.
    database: RwLock<Option<Database>>,
    sequence: AtomicU64,
    /// What the next commit stores as [`super::schema::HostSyncState::confirmed`].
    confirmed: AtomicU64,
}

pub struct Catalog {
    shared: Arc<Shared>,
    writer: Option<(mpsc::Sender<Job>, JoinHandle<()>)>,
}

fn open(path: &Path) -> Result<Database> {
    let mut builder = Database::builder();
    // Without the check, redb may panic on a file that has been damaged at rest, or lose rows.
    builder
        .set_cache_size(CACHE_BYTES)
        .set_check_integrity_on_open(true);
    builder.open(path).map_err(CatalogError::storage)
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
fn version_of(database: &Database, store: StoreId) -> Result<u16> {
    let format = snapshot(database)?.get(FORMAT, &())?.unwrap_or_default();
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

fn migrate(database: &Database, store: StoreId) -> Result<()> {
    tracing::info!("the catalog is being migrated to format 2");
    let step = |change: &mut Change<'_>| {
        change.migrate_some_objects()?;
        change.has_format_1_rows()
    };
    loop {
        let more = commit(database, step)?;
        crash::point("migrate.objects-moved");
        if !more {
            break;
        }
    }
    commit(database, |change| {
        change.migrate_counters()?;
        stamp(change, store)
    })?;
    crash::point("migrate.catalog-done");
    Ok(())
}

/// Gives back the room of removed rows. Each step is a commit, so a crash or a full disk only ends it.
fn compact_if_sparse(database: &mut Database, path: &Path) -> Result<()> {
    let totals = snapshot(database)?.totals()?;
    let rows = totals.objects.saturating_add(totals.blocks);
    let len = std::fs::metadata(path)
        .map_err(CatalogError::storage)?
        .len();
    if len.saturating_sub(UNCOMPACTED_LEN) / SPARSE_ROW_LEN > rows {
        tracing::info!("the catalog is being compacted");
        if let Err(error) = database.compact(CompactionMode::Maximum) {
            tracing::warn!("the catalog keeps its size: {error}");
        }
    }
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
        let path = dir.join(CATALOG_FILE);
        let mut database = open(&path)?;
        if version_of(&database, store)? < ENVELOPE.version {
            migrate(&database, store)?;
        }
        compact_if_sparse(&mut database, &path)?;
        let view = snapshot(&database)?;
        let shared = Arc::new(Shared {
            path,
            sequence: view.totals()?.sequence.into(),
            confirmed: view.sync_state()?.confirmed.into(),
            database: RwLock::new(Some(database)),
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

    pub fn read<T>(&self, query: impl FnOnce(&Snapshot) -> Result<T>) -> Result<T> {
        self.shared
            .with_database(|database| query(&snapshot(database)?))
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
    fn with_database<T>(&self, work: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
        if self.database.read().is_none() {
            let mut slot = self.database.write();
            if slot.is_none() {
                let database = open(&self.path)?;
                self.sequence
                    .store(snapshot(&database)?.totals()?.sequence, SeqCst);
                *slot = Some(database);
            }
        }
        let database = self.database.read();
        let failed = || CatalogError::unusable("a write to it has just failed");
        work(database.as_ref().ok_or_else(failed)?)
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
            change.update_sync_state(|sync_state| sync_state.confirmed = confirmed)?;
            Ok(change.totals()?.sequence)
        };
        let result = self.with_database(|database| commit(database, apply_all));
        match &result {
            Ok(sequence) => self.sequence.store(*sequence, SeqCst),
            // After an I/O error redb refuses everything until it is opened again.
            Err(_) => *self.database.write() = None,
        }
        for waiter in waiters {
            waiter.send(result.clone().map(drop)).ok();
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
