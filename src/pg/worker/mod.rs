//! The background worker: one for each database, started by whatever first needs it.

mod background;
mod cycle;
mod duty;
mod fleets;
mod launch;
mod live;
mod process;
mod registry;
mod rows;
mod sweep;
mod trust;
mod writes;

pub use launch::preload;

use super::call::Call;
use super::datum::Time;
use crate::problem::Result;

export!(wake as "wisedb_wake", describe as "wisedb_worker", flush_at_commit as "wisedb_flush_at_commit");

fn wake(call: &mut Call) -> Result<()> {
    call.returns(launch::ensure_started(call.arg(0, "has_news")?));
    Ok(())
}

fn flush_at_commit(call: &mut Call) -> Result<()> {
    // SAFETY: sets a flag that lasts until the transaction ends.
    unsafe { pgrx::pg_sys::ForceSyncCommit() };
    call.returns(true);
    Ok(())
}

fn describe(call: &mut Call) -> Result<()> {
    let slot = if registry::is_available() { registry::find(background::this_database()) } else { None };
    let worker = slot.and_then(|slot| slot.worker());
    call.rows().put(&[&worker.map(|(pid, _)| pid), &worker.map(|(_, seen_at)| Time(seen_at))]);
    Ok(())
}
