//! The worker as a process: starting, waking, waiting, and staying out of the way.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, Datum, Oid};

use super::cycle::Worker;
use super::registry::{self, Slot};
use crate::pg::call::check_for_interrupts;
use crate::pg::datum::now;
use crate::pg::messages;
use crate::problem::{Micros, SECOND};

/// Catches what sends no wake-up: COMMIT PREPARED, expired leases, and DROP DATABASE.
pub const POLL: Micros = SECOND / 2;
/// The worker rests after a cycle, so that under load arrivals gather into cheaper batches and
/// the inserting sessions keep their share of the processor.
const LONGEST_REST: Micros = SECOND / 200;
const DATABASE_CATALOG: u32 = 1262;

/// Settings that a database's owner must not be able to choose for the worker. Its statements all
/// follow indexes, and their kept plans must not be those of a table that was once empty.
const FIXED_SETTINGS: [(&CStr, &CStr); 13] = [
    (c"search_path", c"pg_catalog, pg_temp"),
    (c"role", c"none"),
    (c"default_transaction_isolation", c"read committed"),
    (c"default_transaction_read_only", c"off"),
    (c"synchronous_commit", c"off"),
    (c"jit", c"off"),
    (c"pg_stat_statements.track", c"none"),
    (c"session_replication_role", c"origin"),
    (c"plan_cache_mode", c"force_generic_plan"),
    (c"enable_seqscan", c"off"),
    (c"enable_bitmapscan", c"off"),
    (c"enable_hashjoin", c"off"),
    (c"enable_mergejoin", c"off"),
];

unsafe extern "C" {
    fn die(signal: c_int);
    fn SignalHandlerForConfigReload(signal: c_int);
}

pub fn this_database() -> u32 {
    // SAFETY: set once, when the backend connects.
    unsafe { pg_sys::MyDatabaseId.to_u32() }
}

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

pub fn ensure_started() -> bool {
    // SAFETY: reads shared state only.
    if unsafe { pg_sys::RecoveryInProgress() } {
        return false;
    }
    launch(this_database()) || {
        warn_of_no_slot();
        false
    }
}

static HAS_NEWS: AtomicBool = AtomicBool::new(false);

/// Waking the worker any earlier would show it nothing.
pub fn wake_at_commit() {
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

pub fn register_launcher() {
    // SAFETY: a static worker may be registered while libraries are being preloaded.
    unsafe {
        if pg_sys::process_shared_preload_libraries_in_progress {
            pg_sys::RegisterBackgroundWorker(&mut description("wisedb launcher", "wisedb_launcher_main", 0));
        }
    }
}

fn handle_signals() {
    // SAFETY: these are PostgreSQL's own handlers, which only set flags and the latch.
    unsafe {
        libc::signal(libc::SIGTERM, die as *const () as libc::sighandler_t);
        libc::signal(libc::SIGHUP, SignalHandlerForConfigReload as *const () as libc::sighandler_t);
        pg_sys::BackgroundWorkerUnblockSignals();
    }
}

/// Returns at a wake-up or after `timeout`. Exits with the postmaster, or when told to.
fn wait(timeout: Micros) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    // SAFETY: the usual latch loop, on this process's own latch and outside any transaction.
    unsafe {
        pg_sys::WaitLatch(
            pg_sys::MyLatch,
            events as i32,
            (timeout.clamp(0, POLL) + 999) / 1000,
            pg_sys::PG_WAIT_EXTENSION,
        );
        pg_sys::ResetLatch(pg_sys::MyLatch);
        check_for_interrupts();
        if (&raw const pg_sys::ConfigReloadPending).read_volatile() != 0 {
            (&raw mut pg_sys::ConfigReloadPending).write_volatile(0);
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
    }
}

/// An error in `task` ends the process, which the postmaster then restarts.
fn in_transaction<T>(task: impl FnOnce() -> T) -> T {
    // SAFETY: each call is paired, and the worker is in no other transaction.
    unsafe {
        pg_sys::SetCurrentStatementStartTimestamp();
        pg_sys::StartTransactionCommand();
        let result = with_new_snapshot(task);
        pg_sys::CommitTransactionCommand();
        result
    }
}

/// Read-only queries in `task` see all that is committed by now.
pub fn with_new_snapshot<T>(task: impl FnOnce() -> T) -> T {
    // SAFETY: pushed and popped within a transaction.
    unsafe {
        pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        let result = task();
        pg_sys::PopActiveSnapshot();
        result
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

#[pg_guard]
extern "C-unwind" fn vacate_slot(_code: c_int, database: Datum) {
    registry::find(database.value() as u32).into_iter().for_each(Slot::vacate);
}

/// Returning ends the worker for good; exiting with 1 has it restarted.
#[pg_guard]
#[unsafe(no_mangle)]
pub extern "C-unwind" fn wisedb_worker_main(argument: Datum) {
    let database = argument.value() as u32;
    // SAFETY: a worker with shared memory access has a shared latch from its start.
    let Some(slot) = registry::claim(database, unsafe { &raw mut (*pg_sys::MyProc).procLatch }) else { return };
    // SAFETY: the callback lives as long as the process.
    unsafe { pg_sys::before_shmem_exit(Some(vacate_slot), argument) };
    handle_signals();
    // Connecting to a dropped database is fatal, and would otherwise be retried for ever.
    if slot.failed_connects.fetch_add(1, SeqCst) >= 2 && slot.retire(slot.wakes()) {
        return;
    }
    // SAFETY: connects once, and then sets settings whose names and values are constants.
    unsafe {
        pg_sys::BackgroundWorkerInitializeConnectionByOid(Oid::from_u32(database), Oid::INVALID, 0);
        for (name, value) in FIXED_SETTINGS {
            pg_sys::SetConfigOption(
                name.as_ptr(),
                value.as_ptr(),
                pg_sys::GucContext::PGC_SUSET,
                pg_sys::GucSource::PGC_S_OVERRIDE,
            );
        }
    }
    slot.failed_connects.store(0, SeqCst);
    serve(slot);
}

fn serve(slot: &Slot) {
    let mut worker: Option<(Oid, Worker)> = None;
    loop {
        let (wakes, began) = (slot.wakes(), now());
        let next = in_transaction(|| {
            leave_if_database_is_wanted();
            let extension = extension()?;
            if !lock_tables() {
                return Some(now() + POLL / 5);
            }
            let (_, worker) = match worker.take().filter(|(known, _)| *known == extension) {
                Some(known) => worker.insert(known),
                None => worker.insert((extension, Worker::default())),
            };
            Some(worker.cycle())
        });
        slot.mark_seen();
        // SAFETY: outside a transaction, as it must be. Autovacuum goes by these statistics.
        unsafe { pg_sys::pgstat_report_stat(false) };
        match next {
            Some(next) => {
                if next > now() {
                    std::thread::sleep(Duration::from_micros((2 * (now() - began)).clamp(0, LONGEST_REST) as u64));
                }
                wait(next - now());
            }
            None if slot.retire(wakes) => return,
            None => {}
        }
    }
}

fn extension() -> Option<Oid> {
    // SAFETY: a catalog look-up inside a transaction.
    Some(unsafe { pg_sys::get_extension_oid(c"wisedb".as_ptr(), true) }).filter(|&oid| oid != Oid::INVALID)
}

/// Dropping, renaming or copying a database locks it, and then waits for its sessions to leave.
fn leave_if_database_is_wanted() {
    let tag = pg_sys::LOCKTAG {
        locktag_field2: DATABASE_CATALOG,
        locktag_field3: this_database(),
        locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        ..Default::default()
    };
    // SAFETY: the lock lasts until the transaction ends, and exiting ends that.
    unsafe {
        if pg_sys::LockAcquire(&tag, pg_sys::RowExclusiveLock as i32, false, true)
            == pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
        {
            pg_sys::proc_exit(1);
        }
    }
}

/// Takes all of a cycle's table locks or skips the cycle, so that the worker never waits for a
/// table while it holds another, and never deadlocks with DROP EXTENSION.
fn lock_tables() -> bool {
    let (read, write) = (pg_sys::AccessShareLock, pg_sys::RowExclusiveLock);
    // SAFETY: catalog look-ups and locks inside a transaction.
    unsafe {
        let schema = pg_sys::get_namespace_oid(c"wisedb".as_ptr(), true);
        [(c"queue", write), (c"vms", write), (c"_changes", write), (c"models", read), (c"vms_id_seq", write)]
            .into_iter()
            .all(|(name, mode)| {
                let table = pg_sys::get_relname_relid(name.as_ptr(), schema);
                table != Oid::INVALID
                    && pg_sys::ConditionalLockRelationOid(table, mode as i32)
                    && pg_sys::get_relname_relid(name.as_ptr(), schema) == table
            })
    }
}
