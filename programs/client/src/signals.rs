//! SIGTERM and SIGINT. The first asks a program to drain, and the second to stop.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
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

/// Has a closed terminal count as a first signal, unless the program was told to ignore that, as by nohup.
pub fn drain_on_hang_up() -> std::io::Result<()> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    if ignored.is_none_or(|mask| mask >> (SIGHUP - 1) & 1 == 0) {
        let mut signals = Signals::new([SIGHUP])?;
        std::thread::spawn(move || {
            for _ in signals.forever() {
                RECEIVED.fetch_max(1, SeqCst);
            }
        });
    }
    Ok(())
}
