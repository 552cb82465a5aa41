//! Keeps sled from turning a failing disk into lost data, or into a panic.
//!
//! As it opens, sled 0.34.7 takes a failed read for the end of its log, and overwrites all that
//! follows. It returns no error, and tells of its reads only through the `log` crate. So this
//! listens there, and unwinds out of sled after a failed read and before the first write.

use std::{
    cell::Cell,
    panic,
    sync::{
        LazyLock, Mutex, Once,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use log::{LevelFilter, Metadata, Record};

use crate::{store::Result, sync::lock};

const TARGET: &str = "sled::pagecache::iterator";
/// The starts of sled's messages: the number of segments, a segment's header has been read, all
/// headers have been tried, and a segment has not been read.
const SEGMENTS_COUNTED: &str = "file len: ";
const HEADER_READ: &str = "SA scanned header ";
const HEADERS_TRIED: &str = "ordering before clearing tears";
const SEGMENT_FAILED: &str = "unable to load new segment: ";

static IS_INSTALLED: LazyLock<bool> = LazyLock::new(|| log::set_logger(&Listener).is_ok());
/// One database opens at a time, since sled's own threads read the headers.
static OPENING: Mutex<()> = Mutex::new(());
static HEADERS_UNREAD: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static HAS_READ_ALL_HEADERS: Cell<bool> = const { Cell::new(false) };
    static IS_CONTAINED: Cell<bool> = const { Cell::new(false) };
}

struct Listener;

/// Why a call of sled did not return.
pub enum Stopped {
    ByDisk(String),
    ByDamage,
}

impl log::Log for Listener {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target() == TARGET
    }

    fn log(&self, record: &Record) {
        // A message without arguments is none of ours, and comes once for each entry of the log.
        if !self.enabled(record.metadata()) || record.args().as_str().is_some() {
            return;
        }
        let message = record.args().to_string();
        let stop = |reason: &str| {
            let reason = format!("a read of its log failed ({reason}), and nothing was changed");
            panic::resume_unwind(Box::new(Stopped::ByDisk(reason)))
        };
        if message.starts_with(SEGMENTS_COUNTED) {
            let segments = message.rsplit(' ').next().and_then(|it| it.parse().ok());
            HEADERS_UNREAD.store(segments.unwrap_or(u64::MAX), SeqCst);
        } else if message.starts_with(HEADER_READ) {
            HEADERS_UNREAD.fetch_sub(1, SeqCst);
        } else if message.starts_with(HEADERS_TRIED) {
            match HEADERS_UNREAD.load(SeqCst) {
                0 => HAS_READ_ALL_HEADERS.set(true),
                _ => stop("a segment's header"),
            }
        } else if message.starts_with(SEGMENT_FAILED)
            && let Some(error) = system_error_in(&message)
        {
            stop(error);
        }
    }

    fn flush(&self) {}
}

/// The outer error is a read that failed, or a panic as [`contain`] reports it.
pub fn open(config: &sled::Config) -> Result<sled::Result<sled::Db>, Stopped> {
    let deaf = || Stopped::ByDisk("this build of keyroll cannot watch sled's reads".into());
    if !*IS_INSTALLED || log::STATIC_MAX_LEVEL < LevelFilter::Trace {
        return Err(deaf());
    }
    let _opening = lock(&OPENING);
    HAS_READ_ALL_HEADERS.set(false);
    log::set_max_level(LevelFilter::Trace);
    let opened = contain(|| config.open());
    log::set_max_level(LevelFilter::Off);
    match opened {
        // Already the first, empty database shows whether sled still speaks as it did.
        Ok(Ok(_)) if !HAS_READ_ALL_HEADERS.get() => Err(deaf()),
        opened => opened,
    }
}

/// Catches sled's panics, unprinted. It asserts what damage can make untrue, and that its last sync
/// succeeds.
pub fn contain<T>(work: impl FnOnce() -> T) -> Result<T, Stopped> {
    static QUIET_HOOK: Once = Once::new();
    QUIET_HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !IS_CONTAINED.get() {
                print(panic);
            }
        }));
    });
    let was_contained = IS_CONTAINED.replace(true);
    let outcome = panic::catch_unwind(panic::AssertUnwindSafe(work));
    IS_CONTAINED.set(was_contained);
    outcome.map_err(|payload| {
        let message = payload.downcast_ref::<String>();
        match message.and_then(|message| system_error_in(message)) {
            Some(error) => Stopped::ByDisk(error.into()),
            None => payload.downcast().map_or(Stopped::ByDamage, |it| *it),
        }
    })
}

/// The words of an error of the system, in a message that has its `Debug` form.
fn system_error_in(message: &str) -> Option<&str> {
    message.split_once("Os { code: ")?.1.split('"').nth(1)
}
