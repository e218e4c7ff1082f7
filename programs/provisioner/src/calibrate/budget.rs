//! Ending a wait when the time for it is spent.

use std::time::Instant;

use wisedb_client::fault::{Fault, Result};
use wisedb_client::signals;

/// Fails past this time, or after a signal.
pub fn until(deadline: Instant) -> impl Fn() -> Result<()> {
    move || match () {
        () if signals::is_draining() => Err(Fault::lasting("interrupted, so nothing was recorded")),
        () if Instant::now() >= deadline => Err(Fault::lasting("the budget ran out; raise --budget")),
        () => Ok(()),
    }
}
