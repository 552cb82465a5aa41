//! Runs the binary, and keeps the ports of its daemons.

use std::{
    env,
    ffi::{OsStr, OsString},
    fs::{self, File},
    net::SocketAddr,
    os::unix::process::ExitStatusExt,
    path::Path,
    process::{Child, Command, ExitStatus, Stdio},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};
use serde::de::DeserializeOwned;
use tempfile::NamedTempFile;
use tokio::net::TcpSocket;

use super::{PATIENCE, wait_for, wait_up_to};

/// A port that stays ours while its daemon is down, so that no test ever reaches a stranger.
///
/// The socket is bound and never listens. Linux lets a daemon listen beside it.
pub struct Port(TcpSocket);

impl Port {
    pub fn reserve() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        Self(socket)
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    pub fn url(&self) -> String {
        format!("https://{}", self.address())
    }
}

/// A command line, with none of the developer's environment.
pub struct Keyroll(Command);

impl Keyroll {
    /// `wrapper` is a program with its arguments, to run the binary under, or nothing.
    pub fn new(dir: &Path, wrapper: &[OsString], words: &str) -> Self {
        let binary = env::var_os("KEYROLL_TEST_BINARY").map_or_else(
            || crate::build_folder().join("keyroll").into(),
            |path| fs::canonicalize(path).unwrap().into_os_string(),
        );
        let line = [wrapper, &[binary]].concat();
        let mut command = Command::new(&line[0]);
        command.args(&line[1..]).args(words.split_whitespace());
        command.current_dir(dir).stdin(Stdio::null()).env_clear();
        command.envs(env::var_os("PATH").map(|path| ("PATH", path)));
        Self(command)
    }

    pub fn arg(mut self, word: impl AsRef<OsStr>) -> Self {
        self.0.arg(word);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.0.env(name, value);
        self
    }

    pub fn stdin(mut self, source: impl Into<Stdio>) -> Self {
        self.0.stdin(source);
        self
    }

    pub fn spawn(mut self) -> Process {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        self.0.stdout(stdout.reopen().unwrap());
        self.0.stderr(stderr.reopen().unwrap());
        Process {
            child: self.0.spawn().unwrap(),
            line: format!("{:?}", self.0.get_args().collect::<Vec<_>>()),
            stdout,
            stderr,
        }
    }

    #[track_caller]
    pub fn run(self) -> Output {
        self.spawn().wait()
    }

    /// Starts a daemon, which ends with this process at the latest. The error is its refusal.
    #[track_caller]
    pub fn serve(self) -> Result<Process, Output> {
        let mut daemon = self.arg("--stop-with-stdin").stdin(Stdio::piped()).spawn();
        let listening = wait_for("a daemon to listen or to end", || {
            let said = fs::read_to_string(&daemon.stdout).unwrap();
            match said.starts_with("listening on https://") {
                true => Some(true),
                false => daemon.has_ended().then_some(false),
            }
        });
        match listening {
            true => Ok(daemon),
            false => Err(daemon.wait()),
        }
    }
}

/// Killed when dropped.
pub struct Process {
    child: Child,
    line: String,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn signal(&mut self, signal: Signal) {
        // Until it is reaped, the id cannot pass to another process.
        if !self.has_ended() {
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    pub fn stdin(&mut self) -> File {
        std::os::fd::OwnedFd::from(self.child.stdin.take().unwrap()).into()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into_owned()
    }

    /// What follows `label` in one of the process's files in `/proc`.
    pub fn proc_line(&self, file: &str, label: &str) -> Vec<String> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.child.id())).unwrap();
        let line = text.lines().find_map(|line| line.strip_prefix(label));
        line.unwrap().split_whitespace().map(Into::into).collect()
    }

    pub fn peak_memory(&self) -> usize {
        self.proc_line("status", "VmHWM:")[0]
            .parse::<usize>()
            .unwrap()
            << 10
    }

    #[track_caller]
    pub fn wait(self) -> Output {
        self.wait_up_to(PATIENCE)
    }

    #[track_caller]
    pub fn wait_up_to(mut self, patience: Duration) -> Output {
        let status = wait_up_to(patience, &self.line, || self.child.try_wait().unwrap());
        let output = Output {
            status,
            line: self.line.clone(),
            stdout: fs::read(&self.stdout).unwrap(),
            stderr: self.stderr(),
        };
        let is_bug =
            |line: &str| line.contains("panicked at") && !line.contains("KEYROLL_PANIC_AT");
        assert!(!output.stderr.lines().any(is_bug), "{output}");
        output
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.line, tail(&self.stderr()));
        }
    }
}

pub struct Output {
    pub status: ExitStatus,
    pub stdout: Vec<u8>,
    pub stderr: String,
    line: String,
}

impl Output {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.status.code(), Some(code), "{self}");
        self
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0)
    }

    /// Checks the words on standard error.
    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(self.stderr.contains(words), "no {words:?} in {self}");
        self
    }

    #[track_caller]
    pub fn fails_with(self, words: &str) -> Self {
        self.exits(1).says(words)
    }

    pub fn was_killed(&self) -> bool {
        self.status.signal() == Some(Signal::KILL.as_raw())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    #[track_caller]
    pub fn json<T: DeserializeOwned>(&self) -> T {
        match serde_json::from_slice(&self.stdout) {
            Ok(value) => value,
            Err(error) => panic!("{error} in {self}"),
        }
    }
}

impl std::fmt::Display for Output {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (stdout, stderr) = (tail(&self.text()), tail(&self.stderr));
        write!(f, "{}, {}\n{stdout}\n{stderr}", self.line, self.status)
    }
}

fn tail(text: &str) -> String {
    text[text.floor_char_boundary(text.len().saturating_sub(3000))..].to_owned()
}
