//! Turns a file, a pipe or a command's output into an upload that ends only if all of it was read.

use std::{
    ffi::OsString,
    fs::{self, File, Metadata},
    io::{self, Read},
    os::{
        fd::{AsFd, OwnedFd},
        unix::{ffi::OsStringExt, fs::MetadataExt},
    },
    path::Path,
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, UNIX_EPOCH},
};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use indicatif::ProgressBar;
use keyroll_proto::{
    limits::{IDLE_TIMEOUT, MAX_BATCHED_OBJECT_LEN},
    owner_api::COMPUTE_HEADER,
};
use reqwest::header::{CONTENT_LENGTH, HeaderMap, HeaderValue};
use tokio::sync::mpsc;

use super::{Content, SmallObject};
use crate::files::{
    attributes::Attributes,
    own,
    tally::{Cause, Skipped},
    walk::{Entry, Kind},
};

const CHUNK_LEN: usize = 1 << 20;
/// The longest that a kernel keeps stamping writes with one and the same time.
const CLOCK_TICK: Duration = Duration::from_millis(20);

pub struct Upload {
    pub headers: HeaderMap,
    pub content: Content,
}

impl Upload {
    pub fn of_stdin(bar: &ProgressBar) -> io::Result<Self> {
        let file = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        Self::of_reader(Reader::new(file)?, HeaderMap::new(), bar)
    }

    /// The output of a program, which is whole only if the program succeeds.
    pub fn of_command(words: &[OsString], bar: &ProgressBar) -> io::Result<Self> {
        let (program, args) = words.split_first().ok_or(io::ErrorKind::InvalidInput)?;
        let started = Command::new(program)
            .args(args)
            .stdout(Stdio::piped())
            .spawn();
        let program = program.to_string_lossy().into_owned();
        let mut child =
            started.map_err(|error| io::Error::other(format!("cannot run {program}: {error}")))?;
        let output = child.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?;
        let mut reader = Reader::new(OwnedFd::from(output).into())?;
        reader.producer = Some(Producer { program, child });
        Self::of_reader(reader, HeaderMap::new(), bar)
    }

    /// What the user named: links are followed, and pipes and devices are read.
    pub fn of_path(path: &Path, bar: &ProgressBar) -> io::Result<Self> {
        Self::of_file(Reader::new(File::open(path)?)?, None, bar)
    }

    /// A regular file that a walk has found.
    pub fn of_entry(entry: &Entry, bar: &ProgressBar) -> io::Result<Self> {
        let (reader, _) = Reader::of_entry(entry)?;
        Self::of_file(reader, entry.attributes.supersedes, bar)
    }

    /// Asks the owner to work out the object's MD5.
    pub fn with_md5(mut self, is_wanted: bool) -> Self {
        if is_wanted {
            self.headers
                .insert(COMPUTE_HEADER, HeaderValue::from_static("md5"));
        }
        self
    }

    fn of_file(reader: Reader, supersedes: Option<u64>, bar: &ProgressBar) -> io::Result<Self> {
        let mut headers = HeaderMap::new();
        if let Some(metadata) = &reader.before {
            let attributes = Attributes::of(metadata);
            headers = Attributes {
                supersedes,
                ..attributes
            }
            .to_headers();
            // The files of /proc claim less than they hold, and go without a length.
            if metadata.len() >= CHUNK_LEN as u64 {
                headers.insert(CONTENT_LENGTH, metadata.len().into());
            }
        }
        Self::of_reader(reader, headers, bar)
    }

    fn of_reader(
        mut reader: Reader,
        mut headers: HeaderMap,
        bar: &ProgressBar,
    ) -> io::Result<Self> {
        // No request is open yet, so a producer may take as long as it likes over this chunk.
        let first = reader.chunk()?;
        if reader.ended {
            bar.inc(first.len() as u64);
            headers.remove(CONTENT_LENGTH);
            let content = Content::whole(first);
            return Ok(Self { headers, content });
        }
        let (rest, bar) = (reader.read_ahead()?, bar.downgrade());
        let chunks = one_behind(first, rest, IDLE_TIMEOUT / 4).inspect_ok(move |chunk| {
            if let Some(bar) = bar.upgrade() {
                bar.inc(chunk.len() as u64);
            }
        });
        let content = Content::streamed(chunks);
        Ok(Self { headers, content })
    }
}

/// Reads all of an entry. `None` if it is a file that has grown too large for a batch.
pub fn read_small(entry: &Entry) -> Result<Option<SmallObject>, Skipped> {
    let path = &entry.path;
    let read = || -> io::Result<(Attributes, Bytes)> {
        match entry.kind {
            Kind::Dir | Kind::ImpliedDir => Ok((entry.attributes, Bytes::new())),
            // A link that was swapped since the walk has a new ctime, so the next sync sends it.
            Kind::Link => {
                let target = fs::read_link(path)?.into_os_string();
                Ok((entry.attributes, target.into_vec().into()))
            }
            Kind::File => {
                let (mut reader, attributes) = Reader::of_entry(entry)?;
                Ok((attributes, reader.chunk()?))
            }
        }
    };
    let (mut attributes, content) = read().map_err(|error| entry.skipped(error))?;
    if entry.kind == Kind::File
        && let Some(reason) = own::by_content(path, &content)
    {
        return Err(Skipped::because(Cause::Rule, path.display(), reason));
    }
    attributes.supersedes = entry.attributes.supersedes;
    Ok(
        (content.len() <= MAX_BATCHED_OBJECT_LEN).then(|| SmallObject {
            name: entry.name.clone(),
            attributes,
            content,
        }),
    )
}

/// Passes a chunk on only when the next has been read; an empty one is the clean end.
///
/// So the last bytes are never sent for a source that failed. And while a producer stalls, the
/// chunk in hand goes out a byte at each `pause`, which keeps the owner from timing out.
fn one_behind(
    first: Bytes,
    rest: mpsc::Receiver<io::Result<Bytes>>,
    pause: Duration,
) -> impl Stream<Item = io::Result<Bytes>> {
    stream::try_unfold((first, rest), move |(mut held, mut rest)| async move {
        while !held.is_empty() {
            match tokio::time::timeout(pause, rest.recv()).await {
                Ok(Some(next)) => return Ok(Some((held, (next?, rest)))),
                Ok(None) => return Err(io::Error::other("the source failed")),
                Err(_) if held.len() > 1 => return Ok(Some((held.split_to(1), (held, rest)))),
                Err(_) => {}
            }
        }
        Ok(None)
    })
}

/// The program whose output is being read.
struct Producer {
    program: String,
    child: Child,
}

impl Producer {
    fn succeeds(mut self) -> io::Result<()> {
        let (program, status) = (self.program, self.child.wait()?);
        match status.success() {
            true => Ok(()),
            false => Err(io::Error::other(format!(
                "{program} failed ({status}), so the store keeps what it had"
            ))),
        }
    }
}

struct Reader {
    file: File,
    /// For a regular file, its state before the first read.
    before: Option<Metadata>,
    producer: Option<Producer>,
    ended: bool,
}

impl Reader {
    fn new(file: File) -> io::Result<Self> {
        let before = Some(file.metadata()?).filter(Metadata::is_file);
        // A write in the same tick as the one before it would not show in the file's times.
        let age = before.as_ref().and_then(|before| {
            let changed = Duration::new(before.ctime().try_into().ok()?, before.ctime_nsec() as _);
            UNIX_EPOCH.checked_add(changed)?.elapsed().ok()
        });
        if let Some(rest_of_tick) = age.and_then(|age| CLOCK_TICK.checked_sub(age)) {
            thread::sleep(rest_of_tick);
        }
        Ok(Self {
            file,
            before,
            producer: None,
            ended: false,
        })
    }

    fn of_entry(entry: &Entry) -> io::Result<(Self, Attributes)> {
        let reader = Self::new(entry.open()?)?;
        let attributes = Attributes::of(reader.before.as_ref().ok_or_else(changed)?);
        Ok((reader, attributes))
    }

    /// A full chunk, or less at the end, or nothing after it.
    fn chunk(&mut self) -> io::Result<Bytes> {
        if self.ended {
            return Ok(Bytes::new());
        }
        let expected = self.before.as_ref().map_or(u64::MAX, Metadata::len);
        let mut chunk = Vec::with_capacity(expected.min(CHUNK_LEN as u64) as usize);
        (&self.file)
            .take(CHUNK_LEN as u64)
            .read_to_end(&mut chunk)?;
        self.ended = chunk.len() < CHUNK_LEN;
        if let Some(producer) = self.producer.take_if(|_| self.ended) {
            producer.succeeds()?;
        }
        match &self.before {
            Some(before) if version(before) != version(&self.file.metadata()?) => Err(changed()),
            _ => Ok(chunk.into()),
        }
    }

    /// Reads the rest on a thread of its own, since a read from a pipe cannot be cancelled.
    fn read_ahead(mut self) -> io::Result<mpsc::Receiver<io::Result<Bytes>>> {
        let (sender, receiver) = mpsc::channel(1);
        thread::Builder::new().spawn(move || {
            loop {
                let chunk = self.chunk();
                let has_more = chunk.as_ref().is_ok_and(|chunk| !chunk.is_empty());
                if sender.blocking_send(chunk).is_err() || !has_more {
                    break;
                }
            }
        })?;
        Ok(receiver)
    }
}

fn version(file: &Metadata) -> impl PartialEq + use<> {
    let modified = (file.mtime(), file.mtime_nsec());
    (file.len(), modified, file.ctime(), file.ctime_nsec())
}

fn changed() -> io::Error {
    io::Error::other("it changed while it was read")
}

#[cfg(test)]
mod tests {
    use std::{os::unix::fs::FileExt, pin::pin};

    use super::*;

    /// The bytes that an upload sends if `meddle` runs after its first read, and its failure.
    async fn sent(len: usize, meddle: impl FnOnce(&File)) -> (usize, Option<String>) {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(&vec![1; len], 0).unwrap();
        let mut reader = Reader::new(file.try_clone().unwrap()).unwrap();
        let first = reader.chunk().unwrap();
        meddle(&file);

        let rest = reader.read_ahead().unwrap();
        let mut chunks = pin!(one_behind(first, rest, IDLE_TIMEOUT));
        let mut sent = 0;
        loop {
            match chunks.try_next().await {
                Ok(Some(chunk)) => sent += chunk.len(),
                Ok(None) => return (sent, None),
                Err(error) => return (sent, Some(error.to_string())),
            }
        }
    }

    #[tokio::test]
    async fn an_unchanged_file_is_sent_whole() {
        for len in [CHUNK_LEN, CHUNK_LEN + 1, 3 * CHUNK_LEN] {
            assert_eq!(sent(len, |_| {}).await, (len, None));
        }
    }

    #[tokio::test]
    async fn a_file_that_changes_never_reaches_its_end() {
        let changes: [fn(&File); 3] = [
            |file| file.write_all_at(b"x", 0).unwrap(),
            |file| file.set_len(5).unwrap(),
            |file| file.set_len(1 << 22).unwrap(),
        ];
        for change in changes {
            let failure = Some(changed().to_string());
            assert_eq!(sent(CHUNK_LEN, change).await, (0, failure));
        }
    }

    #[tokio::test]
    async fn a_stalled_source_trickles_all_but_its_last_byte() {
        let (sender, rest) = mpsc::channel(1);
        let mut chunks = pin!(one_behind("abc".into(), rest, Duration::from_millis(1)));
        assert_eq!(chunks.try_next().await.unwrap().unwrap(), "a");
        assert_eq!(chunks.try_next().await.unwrap().unwrap(), "b");
        drop(sender);
        assert!(chunks.try_next().await.is_err());
    }
}
