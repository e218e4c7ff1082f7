//! SIGTERM and SIGINT. The first asks a program to drain, and the second to stop.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

static RECEIVED: AtomicU32 = AtomicU32::new(0);

pub fn is_draining() -> bool {
    RECEIVED.load(SeqCst) >= 1
}

pub fn is_stopping() -> bool {
    RECEIVED.load(SeqCst) >= 2
}

/// Calls `hear` on a thread of its own after each signal, with the number of them so far.
pub fn watch(hear: impl Fn(u32) + Send + 'static) -> std::io::Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT])?;
    std::thread::spawn(move || {
        for _ in signals.forever() {
            hear(RECEIVED.fetch_add(1, SeqCst) + 1);
        }
    });
    Ok(())
}
