//! What any background process needs: signals, waiting and transactions.

use std::ffi::c_int;
use std::panic::AssertUnwindSafe;

use pgrx::bgworkers::BackgroundWorker;
use pgrx::pg_sys;

use crate::pg::call::check_for_interrupts;
use crate::problem::{Micros, SECOND};

/// Catches what sends no wake-up: COMMIT PREPARED, expired leases, and DROP DATABASE.
pub const POLL: Micros = SECOND / 2;
pub const DATABASE_CATALOG: u32 = 1262;

pub fn this_database() -> u32 {
    // SAFETY: set once, when the backend connects.
    unsafe { pg_sys::MyDatabaseId.to_u32() }
}

unsafe extern "C" {
    fn die(signal: c_int);
    fn SignalHandlerForConfigReload(signal: c_int);
}

/// pgrx's handler for SIGTERM only sets a flag of its own, which would not end a statement that waits for a lock.
pub fn handle_signals() {
    // SAFETY: these are PostgreSQL's own handlers, which only set flags and the latch.
    unsafe {
        libc::signal(libc::SIGTERM, die as *const () as libc::sighandler_t);
        libc::signal(libc::SIGHUP, SignalHandlerForConfigReload as *const () as libc::sighandler_t);
        pg_sys::BackgroundWorkerUnblockSignals();
    }
}

/// Returns at a wake-up or after `timeout`. Exits with the postmaster, or when told to.
pub fn wait(timeout: Micros) {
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
pub fn in_transaction<T>(task: impl FnOnce() -> T) -> T {
    BackgroundWorker::transaction(AssertUnwindSafe(task))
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
