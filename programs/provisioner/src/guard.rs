//! A copy of this program that stands between it and a driver.
//!
//! A guard leads a process group of its own, and watches its standard input, which only the provisioner holds
//! open. However the provisioner ends, the pipe closes, and the guard acts: it ends the driver with everything
//! that the driver has spawned, or it runs a command that cleans up.

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use rustix::process::{Signal, kill_current_process_group};
use rustix::time::{ClockId, clock_gettime};

/// How long a driver has between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(1);
/// How often a guard that is to clean up looks whether the others have gone.
const LOOK: Duration = Duration::from_millis(50);

/// What a shell gives for a program that cannot be run, and adds to a signal's number.
const CANNOT_RUN: u8 = 127;
const SIGNALLED: i32 = 128;

#[derive(Clone, Copy, PartialEq)]
pub enum Duty {
    /// Runs the command until the pipe closes.
    Watch,
    /// The same, and only until the last [`Deadline`] that has come through the pipe.
    Fence,
    /// Runs the command once the pipe has closed, and its provisioner's other guards have gone, with their drivers.
    CleanUp,
}

const FLAGS: [(Duty, &str); 3] = [(Duty::Watch, "--watch"), (Duty::Fence, "--fence"), (Duty::CleanUp, "--clean-up")];
/// This path still leads to the running program after an upgrade has replaced its file.
pub const OWN_PROGRAM: &str = "/proc/self/exe";
const NAME: &str = "wisedb-guard";

/// A time on the host's monotonic clock. Unlike an `Instant`, it can be passed to another process.
#[derive(Clone, Copy)]
pub struct Deadline(Duration);

fn now() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default()
}

impl Deadline {
    pub fn after(span: Duration) -> Self {
        Self(now() + span)
    }

    pub fn to_bytes(self) -> [u8; 16] {
        self.0.as_nanos().to_ne_bytes()
    }

    fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(Duration::from_nanos_u128(u128::from_ne_bytes(bytes)))
    }

    fn left(self) -> Duration {
        self.0.saturating_sub(now())
    }
}

/// Add the guarded program and its arguments. A guard that ends its program dies of a signal itself.
pub fn command(duty: Duty) -> Command {
    let mut command = Command::new(OWN_PROGRAM);
    command.arg0(NAME).args(FLAGS.iter().filter(|(each, _)| *each == duty).map(|(_, flag)| flag));
    command.arg(std::process::id().to_string()).stdin(Stdio::piped()).process_group(0);
    command
}

pub fn run_if_asked() -> Option<ExitCode> {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let [name, flag, owner, program, rest @ ..] = arguments.as_slice() else { return None };
    let &(duty, _) = FLAGS.iter().find(|(_, each)| name == NAME && flag == each)?;
    Some(guard(duty, &owner.to_string_lossy(), Command::new(program).args(rest).stdin(Stdio::null())).unwrap_or_else(
        |error| {
            eprintln!("cannot run {}: {error}", program.display());
            ExitCode::from(CANNOT_RUN)
        },
    ))
}

enum News {
    Until(Deadline),
    Closed,
    Exited(ExitStatus),
}

/// Whether any guard is still running a driver for the process with this id.
fn is_any_at_work(owner: &str) -> std::io::Result<bool> {
    let running = FLAGS.iter().filter(|(duty, _)| *duty != Duty::CleanUp);
    let beginnings: Vec<String> = running.map(|(_, flag)| format!("{NAME}\0{flag}\0{owner}\0")).collect();
    let mut lines =
        std::fs::read_dir("/proc")?.filter_map(|entry| std::fs::read(entry.ok()?.path().join("cmdline")).ok());
    Ok(lines.any(|line| beginnings.iter().any(|beginning| line.starts_with(beginning.as_bytes()))))
}

fn listen(sender: Sender<News>) {
    let mut bytes = [0; 16];
    while std::io::stdin().read_exact(&mut bytes).is_ok() {
        _ = sender.send(News::Until(Deadline::from_bytes(bytes)));
    }
    _ = sender.send(News::Closed);
}

/// The command's status, or `None` if it has to be ended.
fn await_exit(news: &Receiver<News>, mut fence: Option<Deadline>) -> Option<ExitStatus> {
    loop {
        match news.recv_timeout(fence.map_or(Duration::MAX, Deadline::left)).ok()? {
            News::Until(later) => fence = Some(later),
            News::Exited(status) => return Some(status),
            News::Closed => return None,
        }
    }
}

fn guard(duty: Duty, owner: &str, command: &mut Command) -> std::io::Result<ExitCode> {
    signal_hook::flag::register(signal_hook::consts::SIGTERM, Arc::default())?;
    if duty == Duty::CleanUp {
        std::io::stdin().read_to_end(&mut Vec::new())?;
        while is_any_at_work(owner)? {
            std::thread::sleep(LOOK);
        }
        return Err(command.exec());
    }
    let (sender, news) = mpsc::channel();
    let exits = sender.clone();
    std::thread::spawn(move || listen(sender));
    let mut fence = None;
    if duty == Duty::Fence {
        match news.recv() {
            Ok(News::Until(first)) if !first.left().is_zero() => fence = Some(first),
            _ => return die(),
        }
    }
    let mut child = command.spawn()?;
    std::thread::spawn(move || child.wait().map(|status| exits.send(News::Exited(status)).is_ok()));
    if let Some(status) = await_exit(&news, fence) {
        return Ok(ExitCode::from(status.code().unwrap_or(SIGNALLED + status.signal().unwrap_or(0)) as u8));
    }
    kill_current_process_group(Signal::TERM)?;
    let until = Instant::now() + GRACE;
    while let Ok(News::Until(_) | News::Closed) = news.recv_timeout(until.saturating_duration_since(Instant::now())) {}
    die()
}

fn die() -> std::io::Result<ExitCode> {
    kill_current_process_group(Signal::KILL)?;
    Ok(ExitCode::FAILURE)
}
