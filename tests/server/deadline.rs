//! Waits that end. A test blocks only through these, so a thread that it joins cannot keep it waiting either.

use std::io::{Read, Seek};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::processes::Process;

/// How long any one wait may take. It is there to end a hang, and says nothing about speed.
pub const PATIENCE: Duration = Duration::from_secs(5 * 60);

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting for: {what}");
        std::thread::sleep(Duration::from_millis(15));
    }
}

/// `None` if the limit passed, and `interrupt` had to end the wait.
fn within<T>(limit: Duration, wait: impl FnOnce() -> T, interrupt: impl FnOnce() + Send) -> Option<T> {
    std::thread::scope(|scope| {
        let (waiting, ended) = channel::<()>();
        let watchdog = scope.spawn(move || {
            let is_late = ended.recv_timeout(limit) == Err(RecvTimeoutError::Timeout);
            if is_late {
                interrupt();
            }
            is_late
        });
        let outcome = catch_unwind(AssertUnwindSafe(wait));
        drop(waiting);
        let is_late = watchdog.join().unwrap();
        (!is_late).then(|| outcome.unwrap_or_else(|panic| resume_unwind(panic)))
    })
}

/// `None` if the limit passed, and the command was killed with all that it had started.
pub fn output_within(limit: Duration, command: &mut Command) -> Option<Output> {
    // Files, since a pipe would stay open for as long as any daemon that the command left behind.
    let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
    command.stdin(Stdio::null()).stdout(stdout.try_clone().unwrap()).stderr(stderr.try_clone().unwrap());
    let mut child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let process = Process::find(child.id());
    let kill = || {
        if let Some(process) = process {
            process.kill_with_descendants();
        }
    };
    let status = within(limit, || child.wait().unwrap(), kill)?;
    let [stdout, stderr] = [stdout, stderr].map(|mut file| {
        let mut bytes = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
        bytes
    });
    Some(Output { status, stdout, stderr })
}

/// In place of [`Command::output`].
#[track_caller]
pub fn output(command: &mut Command) -> Output {
    let Some(output) = output_within(PATIENCE, command) else { panic!("gave up waiting for: {command:?}") };
    output
}

/// A server that the tests started, as the one way to interrupt a call of the `postgres` crate is to end it. A
/// `statement_timeout` would not do: tests change it, expect its error, and freeze backends.
pub struct Server {
    postmaster: Option<Process>,
    pub patience: Duration,
}

impl Server {
    /// The one that listens in this folder now.
    pub fn at(folder: &Path) -> Self {
        let postmaster = || {
            let mut lock = folder.join(".s.PGSQL.5432").canonicalize().ok()?;
            lock.as_mut_os_string().push(".lock");
            Process::find(std::fs::read_to_string(lock).ok()?.lines().next()?.parse().ok()?)
        };
        Self { postmaster: postmaster(), patience: PATIENCE }
    }

    #[track_caller]
    pub fn answer<T>(&self, what: &str, call: impl FnOnce() -> T) -> T {
        // An immediate shutdown, which kills any backend that does not heed it.
        let shut_down = || {
            if let Some(postmaster) = &self.postmaster {
                postmaster.signal(Signal::QUIT);
                postmaster.signal(Signal::CONT);
            }
        };
        let Some(answer) = within(self.patience, call, shut_down) else { panic!("gave up waiting for: {what}") };
        answer
    }
}

#[test]
fn a_command_that_is_late_is_killed_with_its_children() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new("sh");
    command.args(["-c", "sleep infinity & echo $! > draft; mv draft pid; wait"]).current_dir(folder.path());
    // A slow machine needs a longer limit before the child has been started at all.
    let mut limit = Duration::from_millis(50);
    eventually("the command to start its child", || {
        limit *= 2;
        assert!(output_within(limit, &mut command).is_none());
        folder.path().join("pid").exists()
    });
    let child = std::fs::read_to_string(folder.path().join("pid")).unwrap().trim().parse().unwrap();
    eventually("the child to end", || Process::find(child).is_none());
}
