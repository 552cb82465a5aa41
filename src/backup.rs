//! Opens a backup, and sends its objects to an owner. The host's crate reads its blocks, and the
//! owner's crate opens them.

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use keyroll_host::{Archive, Error};
use keyroll_owner::{Backup, BackupError, BackupSource, UnlockedBackup};
use keyroll_proto::{
    bundle::SealedBundle,
    host_api::BlockState,
    ids::BlockName,
    problem::{Code, Problem},
};

use crate::{
    args::FromBackup,
    client::{self, Batched, Client, JOBS_AT_ONCE, Job, jobs},
    secrets,
    terminal::{
        output, progress,
        units::{count, time},
    },
};

struct Source(Archive);

fn problem(error: Error) -> Problem {
    match error {
        Error::Store(error) => error.into(),
        error => Problem::new(Code::Internal, error),
    }
}

impl BackupSource for Source {
    fn bundle(&self) -> SealedBundle {
        self.0.bundle()
    }

    fn list(&self, after: Option<BlockName>, limit: usize) -> Result<Vec<BlockState>, Problem> {
        self.0.list(after, limit).map_err(problem)
    }

    fn get(&self, name: BlockName) -> Result<Option<Vec<u8>>, Problem> {
        self.0.get(name).map_err(problem)
    }
}

pub struct Unlocked {
    pub backup: UnlockedBackup,
    /// Part of the source could not be read, so it may have blocks that it does not list.
    pub is_in_doubt: bool,
}

/// Opens the source and its keys, and says which they are.
pub async fn unlock(args: FromBackup) -> Result<Unlocked> {
    let kit = secrets::read_kit(&args.recovery_kit)?;
    let opened = tokio::task::spawn_blocking(move || Archive::open(&args.from)).await;
    let archive = match opened.context("cannot open the backup")? {
        Err(Error::InUse { dir }) => bail!(
            "{dir:?} is in use, as the directory of a running host is: stop the host, or make a \
             copy with `keyroll host backup`"
        ),
        archive => archive?,
    };
    let is_in_doubt = archive.is_in_doubt();
    let backup = UnlockedBackup::new(Source(archive), &kit)?;
    output::note(format_args!(
        "The backup has the keys of epoch {}, sealed {}.",
        backup.epoch(),
        time(backup.sealed_at())
    ));
    Ok(Unlocked {
        backup,
        is_in_doubt,
    })
}

/// Finds the backup's objects.
pub async fn read(backup: UnlockedBackup, allowed_failures: u32) -> Result<Backup> {
    let spinner = progress::spinner("Reading the backup");
    let on_heads = |opened| spinner.set_message(count(opened, "head"));
    Ok(backup.read(allowed_failures, on_heads).await?)
}

pub fn warn_of_failures(backup: &Backup) {
    if backup.failures() > 0 {
        output::warn(format_args!(
            "in the backup, {} passed the checksum and did not open, which takes intent or faulty \
             memory. A forger who finds out which learns a little of the backup's key: if the store \
             still has that key, run `keyroll rotate`",
            count(backup.failures().into(), "block")
        ));
    }
}

/// Sends objects of a backup to the owner, and is told what became of each.
pub trait Sender {
    type Object;
    type Small: Batched<Output = ()>;

    /// The object's name in the backup, and its size.
    fn source(object: &Self::Object) -> (&str, u64);
    /// The object as part of a batch.
    async fn small(&self, object: &Self::Object, content: Bytes) -> Result<Self::Small>;
    async fn send_alone(&self, object: &Self::Object) -> Result<()>;
    /// Passes on only an error that the other objects would meet too.
    fn note(&self, object: &Self::Object, result: Result<()>) -> Result<()>;
}

pub async fn send<S: Sender>(
    sender: &S,
    backup: &Backup,
    client: &Client,
    objects: Vec<S::Object>,
) -> Result<()> {
    let read_small = async |object: &S::Object| {
        let chunks: Vec<_> = backup
            .read(S::source(object).0)
            .await?
            .try_collect()
            .await?;
        sender.small(object, chunks.concat().into()).await
    };
    let send_batch = async |objects: Vec<S::Object>| {
        let (mut read, mut items) = (Vec::new(), Vec::new());
        for object in &objects {
            match read_small(object).await {
                Ok(item) => {
                    read.push(object);
                    items.push(item);
                }
                Err(error) => sender.note(object, Err(error))?,
            }
        }
        let mut outcome = Ok(());
        for (object, answer) in read.into_iter().zip(client.each(&items).await) {
            outcome = outcome.and(sender.note(object, answer.map_err(Into::into)));
        }
        outcome
    };
    let size_of = |object: &S::Object| match S::source(object) {
        (name, _) if backup.has_parts(name) => u64::MAX,
        (_, size) => size,
    };
    let jobs = stream::iter(jobs(objects, size_of)).map(Ok);
    let work = jobs.try_for_each_concurrent(JOBS_AT_ONCE, async |job| match job {
        Job::Batch(objects) => send_batch(objects).await,
        Job::Alone(object) => sender.note(&object, sender.send_alone(&object).await),
    });
    work.await
}

/// Whether the backup's other objects can still be sent after this error.
pub fn concerns_one_object(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(BackupError::Damaged(_)))
        || (error.downcast_ref()).is_some_and(client::Error::concerns_one_object)
}
