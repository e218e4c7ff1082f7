//! Starting and waking workers, from a session or from the launcher.

use std::ffi::{c_char, c_void};
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use pgrx::pg_guard;
use pgrx::pg_sys::{self, Datum, Oid};

use super::background::{DATABASE_CATALOG, POLL, handle_signals, in_transaction, this_database, wait};
use super::duty::{self, OffDuty};
use super::registry::{self, Slot};
use crate::pg::messages;
use crate::problem::SECOND;

fn description(name: &str, function: &str, database: u32) -> pg_sys::BackgroundWorker {
    fn fill(field: &mut [c_char], text: &str) {
        field.iter_mut().zip(text.bytes()).for_each(|(slot, byte)| *slot = byte as c_char);
    }
    let mut worker = pg_sys::BackgroundWorker {
        bgw_flags: (pg_sys::BGWORKER_SHMEM_ACCESS | pg_sys::BGWORKER_BACKEND_DATABASE_CONNECTION) as i32,
        bgw_start_time: pg_sys::BgWorkerStartTime::BgWorkerStart_RecoveryFinished,
        bgw_restart_time: 1,
        bgw_main_arg: Datum::from(database),
        ..Default::default()
    };
    fill(&mut worker.bgw_name, name);
    fill(&mut worker.bgw_type, name);
    fill(&mut worker.bgw_library_name, "wisedb");
    fill(&mut worker.bgw_function_name, function);
    worker
}

fn launch(database: u32) -> bool {
    registry::ensure(database, || {
        // SAFETY: the description is complete, and is copied.
        unsafe {
            pg_sys::RegisterDynamicBackgroundWorker(
                &mut description("wisedb worker", "wisedb_worker_main", database),
                std::ptr::null_mut(),
            )
        }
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
        wake_at_commit();
    }
    launch(this_database()) || {
        warn_of_no_slot();
        false
    }
}

static HAS_NEWS: AtomicBool = AtomicBool::new(false);

/// Waking the worker any earlier would show it nothing.
fn wake_at_commit() {
    static REGISTER: Once = Once::new();
    // SAFETY: the callback lives as long as the process.
    REGISTER.call_once(|| unsafe { pg_sys::RegisterXactCallback(Some(after_transaction), std::ptr::null_mut()) });
    HAS_NEWS.store(true, SeqCst);
}

#[pg_guard]
extern "C-unwind" fn after_transaction(event: pg_sys::XactEvent::Type, _argument: *mut c_void) {
    use pg_sys::XactEvent::{XACT_EVENT_ABORT, XACT_EVENT_COMMIT, XACT_EVENT_PREPARE};
    if [XACT_EVENT_ABORT, XACT_EVENT_COMMIT, XACT_EVENT_PREPARE].contains(&event)
        && HAS_NEWS.swap(false, SeqCst)
        && event == XACT_EVENT_COMMIT
    {
        // A worker started before the extension was committed has seen nothing and may have left.
        registry::find(this_database()).into_iter().for_each(Slot::wake);
        launch(this_database());
    }
}

/// Reserves shared memory and registers the launcher, if the library is being preloaded.
pub fn preload() {
    // SAFETY: a static worker may be registered while libraries are being preloaded.
    unsafe {
        if pg_sys::process_shared_preload_libraries_in_progress && !pg_sys::IsBinaryUpgrade {
            registry::reserve();
            pg_sys::RegisterBackgroundWorker(&mut description("wisedb launcher", "wisedb_launcher_main", 0));
        }
    }
}

/// Gives each database a worker in turn, once the server accepts writes. Those without the
/// extension leave at once.
#[pg_guard]
#[unsafe(no_mangle)]
pub extern "C-unwind" fn wisedb_launcher_main(_argument: Datum) {
    handle_signals();
    // SAFETY: connects to no database, and so reads only a shared catalog, inside a transaction.
    let databases = unsafe {
        pg_sys::BackgroundWorkerInitializeConnection(std::ptr::null(), std::ptr::null(), 0);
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
