//! SIGTERM and SIGINT. The first asks the executor to drain, and the second to stop.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// After the second signal, this long is left for stopping queries and giving them back.
const LAST_WORDS: Duration = Duration::from_secs(2);

static RECEIVED: AtomicU32 = AtomicU32::new(0);

pub fn is_draining() -> bool {
    RECEIVED.load(SeqCst) >= 1
}

pub fn is_stopping() -> bool {
    RECEIVED.load(SeqCst) >= 2
}

/// The process ends soon after a second signal, whatever its other threads are waiting for.
pub fn watch(wake: impl Fn() + Send + 'static) -> std::io::Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT])?;
    std::thread::spawn(move || {
        for (_, news) in signals.forever().zip(["draining", "stopping"]).take(2) {
            RECEIVED.fetch_add(1, SeqCst);
            eprintln!("{news}");
            wake();
        }
        std::thread::sleep(LAST_WORDS);
        eprintln!("error: stopped without an answer from the servers");
        std::process::exit(1);
    });
    Ok(())
}
