//! Starting and waking workers, from a session or from the launcher.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use pgrx::bgworkers::{BackgroundWorker, BackgroundWorkerBuilder};
use pgrx::pg_guard;
use pgrx::pg_sys::{self, Datum, Oid};

use super::background::{DATABASE_CATALOG, POLL, handle_signals, in_transaction, this_database, wait};
use super::commit::AtCommit;
use super::duty::{self, OffDuty};
use super::registry;
use crate::pg::messages;
use crate::problem::SECOND;

fn description(name: &str, function: &str) -> BackgroundWorkerBuilder {
    BackgroundWorkerBuilder::new(name)
        .set_library("wisedb")
        .set_function(function)
        .enable_spi_access()
        .set_restart_time(Some(Duration::from_secs(1)))
}

fn launch(database: u32) -> bool {
    registry::ensure(database, || {
        description("wisedb worker", "wisedb_worker_main").set_argument(Some(database.into())).load_dynamic().is_ok()
    })
}

fn warn_of_no_slot() {
    messages::warn(
        "the wisedb worker could not start, as no background worker slot is free",
        "Raise max_worker_processes. Queued rows are kept, and the next insert or wisedb.start_worker() tries again.",
    );
}

/// Neither a standby nor the private server of pg_upgrade may be written to.
fn may_have_worker() -> bool {
    // SAFETY: reads process and shared state only.
    unsafe { !pg_sys::IsBinaryUpgrade && !pg_sys::RecoveryInProgress() }
}

/// Starts the worker if need be. With news, it is woken when this transaction commits.
pub fn ensure_started(has_news: bool) -> bool {
    static IS_CURRENT: AtomicBool = AtomicBool::new(false);
    if !may_have_worker() {
        return false;
    }
    if !IS_CURRENT.load(SeqCst) && duty::is_outdated() {
        OffDuty::Outdated.announce();
    } else {
        IS_CURRENT.store(true, SeqCst);
    }
    if !registry::is_available() {
        messages::warn(
            "the wisedb worker could not start, as the server has no spare shared memory left",
            "Add wisedb to shared_preload_libraries and restart the server. Queued rows are kept.",
        );
        return false;
    }
    if has_news {
        WAKE_UP.request();
    }
    launch(this_database()) || {
        warn_of_no_slot();
        false
    }
}

static WAKE_UP: AtCommit = AtCommit::new(|| {
    if let Some(slot) = registry::find(this_database()) {
        slot.wake();
    }
    // A worker started before the extension was committed has seen nothing and may have left.
    launch(this_database());
});

/// Reserves shared memory and registers the launcher, if the library is being preloaded.
pub fn preload() {
    // SAFETY: both are set before any library is loaded.
    if unsafe { pg_sys::process_shared_preload_libraries_in_progress && !pg_sys::IsBinaryUpgrade } {
        registry::reserve();
        description("wisedb launcher", "wisedb_launcher_main").load();
    }
}

/// Gives each database a worker in turn, once the server accepts writes. Those without the
/// extension leave at once.
#[pg_guard]
#[unsafe(no_mangle)]
pub extern "C-unwind" fn wisedb_launcher_main(_argument: Datum) {
    handle_signals();
    BackgroundWorker::connect_worker_to_spi(None, None);
    // SAFETY: with no database it reads only a shared catalog, inside a transaction.
    let databases = unsafe {
        in_transaction(|| {
            let catalog = pg_sys::table_open(Oid::from_u32(DATABASE_CATALOG), pg_sys::AccessShareLock as i32);
            let scan = pg_sys::table_beginscan_catalog(catalog, 0, std::ptr::null_mut());
            let tuples = std::iter::from_fn(|| {
                Some(pg_sys::heap_getnext(scan, pg_sys::ScanDirection::ForwardScanDirection))
                    .filter(|tuple| !tuple.is_null())
            });
            let rows = tuples.map(|tuple| &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_database>(tuple));
            let databases: Vec<u32> =
                rows.filter(|row| row.datallowconn && !row.datistemplate).map(|row| row.oid.to_u32()).collect();
            pg_sys::heap_endscan(scan);
            pg_sys::table_close(catalog, pg_sys::AccessShareLock as i32);
            databases
        })
    };
    for database in databases {
        let mut has_warned = false;
        while !launch(database) {
            if !std::mem::replace(&mut has_warned, true) {
                warn_of_no_slot();
            }
            wait(POLL);
        }
        wait(SECOND / 20);
    }
}
