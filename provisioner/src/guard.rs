//! A copy of this program that stands between it and a driver.
//!
//! A guard leads a process group of its own, and watches its standard input, which only the provisioner holds
//! open. However the provisioner ends, the pipe closes, and the guard acts: it ends the driver with everything
//! that the driver has spawned, or it runs a command that cleans up.

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode, ExitStatus, Stdio};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use rustix::process::{Signal, kill_current_process_group};

/// How long a driver has between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(1);
/// A fenced call is ended once it has had no byte for this long.
pub const FENCE: Duration = Duration::from_secs(8);

/// What a shell gives for a program that cannot be run, and adds to a signal's number.
const CANNOT_RUN: u8 = 127;
const SIGNALLED: i32 = 128;

#[derive(Clone, Copy, PartialEq)]
pub enum Duty {
    /// Runs the command until the pipe closes.
    Watch,
    /// The same, and only while bytes keep coming, which shows that the provisioner is still in charge.
    Fence,
    /// Runs the command once the pipe has closed, and other guards have done their work.
    CleanUp,
}

const FLAGS: [(Duty, &str); 3] = [(Duty::Watch, "--watch"), (Duty::Fence, "--fence"), (Duty::CleanUp, "--clean-up")];
/// This path still leads to the running program after an upgrade has replaced its file.
pub const OWN_PROGRAM: &str = "/proc/self/exe";
const NAME: &str = "wisedb-guard";

/// Add the guarded program and its arguments. A guard that ends its program dies of a signal itself.
pub fn command(duty: Duty) -> Command {
    let mut command = Command::new(OWN_PROGRAM);
    command.arg0(NAME).args(FLAGS.iter().filter(|(each, _)| *each == duty).map(|(_, flag)| flag));
    command.stdin(Stdio::piped()).process_group(0);
    command
}

pub fn run_if_asked() -> Option<ExitCode> {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let [name, flag, program, rest @ ..] = arguments.as_slice() else { return None };
    let &(duty, _) = FLAGS.iter().find(|(_, each)| name == NAME && flag == each)?;
    Some(guard(duty, Command::new(program).args(rest).stdin(Stdio::null())).unwrap_or_else(|error| {
        eprintln!("cannot run {}: {error}", program.display());
        ExitCode::from(CANNOT_RUN)
    }))
}

enum News {
    Byte,
    Closed,
    Exited(ExitStatus),
}

fn guard(duty: Duty, command: &mut Command) -> std::io::Result<ExitCode> {
    signal_hook::flag::register(signal_hook::consts::SIGTERM, Arc::default())?;
    if duty == Duty::CleanUp {
        std::io::stdin().read_to_end(&mut Vec::new())?;
        std::thread::sleep(2 * GRACE);
        return Err(command.exec());
    }
    let (mut child, (sender, news)) = (command.spawn()?, mpsc::channel());
    let exits = sender.clone();
    std::thread::spawn(move || child.wait().map(|status| exits.send(News::Exited(status)).is_ok()));
    std::thread::spawn(move || {
        while std::io::stdin().read_exact(&mut [0]).is_ok() {
            _ = sender.send(News::Byte);
        }
        _ = sender.send(News::Closed);
    });
    loop {
        match news.recv_timeout(if duty == Duty::Fence { FENCE } else { Duration::MAX }) {
            Ok(News::Byte) => {}
            Ok(News::Exited(status)) => {
                return Ok(ExitCode::from(status.code().unwrap_or(SIGNALLED + status.signal().unwrap_or(0)) as u8));
            }
            Ok(News::Closed) | Err(_) => break,
        }
    }
    kill_current_process_group(Signal::TERM)?;
    let until = Instant::now() + GRACE;
    while let Ok(News::Byte | News::Closed) = news.recv_timeout(until.saturating_duration_since(Instant::now())) {}
    kill_current_process_group(Signal::KILL)?;
    Ok(ExitCode::FAILURE)
}
