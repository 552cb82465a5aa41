//! Named points at which a test can kill the process. A release build has none.
//!
//! `KEYROLL_CRASH_AT=name[:n]` sends SIGKILL at the nth hit of a point, by default the first.
//! `KEYROLL_PANIC_AT=name` panics at each hit of a point.
//! `KEYROLL_CRASH_LOG=file` appends the name of each point hit, so that a test can find them all.

#[cfg(debug_assertions)]
pub use armed::point;

#[cfg(not(debug_assertions))]
#[inline(always)]
pub fn point(_name: &str) {}

#[cfg(debug_assertions)]
mod armed {
    use std::{
        env,
        fs::File,
        io::Write,
        sync::{LazyLock, Mutex, PoisonError},
    };

    use rustix::process::{Signal, getpid, kill_process};

    struct Plan {
        /// The fatal point, and the hits of it that remain.
        target: Option<(String, u64)>,
        panics_at: Option<String>,
        log: Option<File>,
    }

    static PLAN: LazyLock<Mutex<Plan>> = LazyLock::new(|| {
        let append_to = |path| File::options().create(true).append(true).open(path).ok();
        Mutex::new(Plan {
            target: env::var("KEYROLL_CRASH_AT").ok().map(parse_target),
            panics_at: env::var("KEYROLL_PANIC_AT").ok(),
            log: env::var_os("KEYROLL_CRASH_LOG").and_then(append_to),
        })
    });

    fn parse_target(text: String) -> (String, u64) {
        text.rsplit_once(':')
            .and_then(|(name, hits)| Some((name.to_owned(), hits.parse().ok()?)))
            .unwrap_or((text, 1))
    }

    /// Marks the moment after a durable step.
    pub fn point(name: &str) {
        let mut plan = PLAN.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(log) = &mut plan.log {
            let _ = log.write_all(format!("{name}\n").as_bytes());
        }
        assert!(plan.panics_at.as_deref() != Some(name), "KEYROLL_PANIC_AT");
        if let Some((_, hits_left)) = plan.target.as_mut().filter(|(target, _)| target == name) {
            *hits_left = hits_left.saturating_sub(1);
            if *hits_left == 0 {
                let _ = kill_process(getpid(), Signal::KILL);
                std::process::abort();
            }
        }
    }
}
