//! Runs the engine on its own thread, so that the backend stays free to answer a cancel.

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::{messages, settings};
use crate::problem::{Control, Error, Fault, Result};

const POLL: Duration = Duration::from_millis(20);
const PROGRESS_EVERY: Duration = Duration::from_secs(1);

/// Cancels its computation when dropped, as happens when an interrupt unwinds the backend.
pub struct Running(pub Arc<Control>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

/// Starts a thread that no signal is delivered to. It must never call PostgreSQL.
pub fn spawn<T: Send + 'static>(task: impl FnOnce() -> T + Send + 'static) -> Result<JoinHandle<T>> {
    // SAFETY: both sets are initialised before use, and this thread's mask is put back.
    let spawned = unsafe {
        let (mut all, mut before) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
        let spawned = std::thread::Builder::new().name("wisedb".into()).stack_size(8 << 20).spawn(task);
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, std::ptr::null_mut());
        spawned
    };
    spawned.map_err(|error| {
        Error::new(
            Fault::Memory,
            format!("could not start a thread: {error}"),
            "Check the server's limits on memory and processes.",
        )
    })
}

/// The task owns its data, so a cancelled one is left to wind down by itself. Stages that the
/// task announces are reported as notices.
pub fn compute<T: Send + 'static>(task: impl FnOnce(&Control) -> Result<T> + Send + 'static) -> Result<T> {
    let running = Running(Arc::new(Control::new(settings::threads())));
    let (control, (sender, receiver)) = (running.0.clone(), mpsc::channel());
    let thread = spawn(move || drop(sender.send(task(&control))))?;
    let mut reported = Instant::now();
    loop {
        match receiver.recv_timeout(POLL) {
            Ok(result) => return result,
            Err(mpsc::RecvTimeoutError::Timeout) => super::call::check_for_interrupts(),
            Err(mpsc::RecvTimeoutError::Disconnected) => return Err(failure(thread.join().err())),
        }
        let progress = running.0.progress();
        if reported.elapsed() >= PROGRESS_EVERY && !progress.stage.is_empty() {
            reported = Instant::now();
            messages::notice(&match progress.total {
                0 => progress.stage.to_string(),
                total => format!("{}: {} of {total}", progress.stage, progress.done),
            });
        }
    }
}

fn failure(panic: Option<Box<dyn std::any::Any + Send>>) -> Error {
    let text = panic
        .as_ref()
        .and_then(|panic| panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied()));
    Error::new(
        Fault::Bug,
        format!("the planner failed: {}", text.unwrap_or("no reason given")),
        "Nothing was stored. This is a bug in wisedb; please report it with the statement that caused it.",
    )
}
