//! Ends a daemon at its first panic.
//!
//! Tokio ends only the task that panicked. That task may have served a queue, or left shared state
//! half changed, and the daemon would go on looking ready. Every step is safe against a crash, so
//! the way back to a known state is to exit and be started again.

use std::{cell::Cell, future::poll_fn, panic, pin::pin};

/// What Rust exits with when the main thread panics.
const EXIT_CODE: i32 = 101;

thread_local! {
    static IS_EXPECTED: Cell<bool> = const { Cell::new(false) };
}

/// From now on, a panic in any thread is logged and ends the process, without unwinding.
pub fn exit_on_panic() {
    panic::set_hook(Box::new(|panic| {
        let place = panic
            .location()
            .map(ToString::to_string)
            .unwrap_or_default();
        let message = panic.payload_as_str().unwrap_or_default();
        if IS_EXPECTED.get() {
            return tracing::warn!("a library gave up at {place}: {message:?}");
        }
        tracing::error!(
            "keyroll panicked at {place}: {message:?}. This is a bug, so the daemon exits: start it \
             again, and report this line"
        );
        std::process::exit(EXIT_CODE);
    }));
}

/// Runs a library's `work`, which is known to panic at some input and shares no state with the
/// caller. Returns `None` if it did. Call it inside the runtime.
pub async fn contained<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> Option<T> {
    struct Restore(bool);

    impl Drop for Restore {
        fn drop(&mut self) {
            IS_EXPECTED.set(self.0);
        }
    }

    let task = tokio::spawn(async move {
        let mut work = pin!(work);
        poll_fn(|context| {
            let _restore = Restore(IS_EXPECTED.replace(true));
            work.as_mut().poll(context)
        })
        .await
    });
    task.await.ok()
}

#[cfg(test)]
mod tests {
    use std::{env, process::Command};

    use super::*;

    const IS_CHILD: &str = "KEYROLL_TEST_PANICS";

    /// The hook is the whole process's, so the test runs itself in a child.
    #[tokio::test]
    async fn only_a_contained_panic_is_survived() {
        if env::var_os(IS_CHILD).is_some() {
            exit_on_panic();
            let outcome: Option<()> = contained(async { panic!("expected") }).await;
            println!("contained: {outcome:?}");
            tokio::spawn(async { panic!("unexpected") }).await.ok();
            return;
        }
        let output = Command::new(env::current_exe().unwrap())
            .args(["only_a_contained_panic_is_survived", "--nocapture"])
            .env(IS_CHILD, "1")
            .output()
            .unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains("contained: None"));
        assert_eq!(output.status.code(), Some(EXIT_CODE));
    }
}
