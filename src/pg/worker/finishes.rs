//! Lets a session sleep until some query has finished, for `wisedb.wait`.
//!
//! A transaction that ends a query counts that in shared memory once it has committed, and wakes the sleepers.

use std::cell::{Cell, UnsafeCell};
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use pgrx::{PgSqlErrorCode, pg_sys};

use super::commit::AtCommit;
use super::registry;
use crate::pg::datum::now;
use crate::pg::isolation::attempt_if;
use crate::problem::{Micros, SECOND};

/// COMMIT PREPARED, a delete and a standby's replay wake nobody, so no sleep is longer than this.
const LONGEST_SLEEP: Micros = 2 * SECOND;

#[repr(C)]
struct Finishes {
    count: AtomicI64,
    sleepers: UnsafeCell<pg_sys::ConditionVariable>,
}

thread_local! {
    static SHARED: Cell<Option<&'static Finishes>> = const { Cell::new(None) };
}

fn shared() -> &'static Finishes {
    // SAFETY: zeros are a valid count, and the condition variable is set up before anyone else sees it.
    unsafe {
        registry::shared(c"wisedb finishes 1", |new: &Finishes| pg_sys::ConditionVariableInit(new.sleepers.get()))
    }
}

/// `None` if the server has no shared memory to spare.
fn attach() -> Option<&'static Finishes> {
    if SHARED.get().is_none() {
        SHARED.set(attempt_if(|code| code == PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY, shared).ok());
    }
    SHARED.get()
}

pub fn announce_at_commit() {
    static ANNOUNCEMENT: AtCommit = AtCommit::new(announce);
    if attach().is_some() {
        ANNOUNCEMENT.request();
    }
}

fn announce() {
    if let Some(finishes) = SHARED.get() {
        finishes.count.fetch_add(1, SeqCst);
        // SAFETY: the variable is in shared memory, and has its own lock.
        unsafe { pg_sys::ConditionVariableBroadcast(finishes.sleepers.get()) };
    }
}

/// Sleeps for up to `most`, or until the count is no longer `seen`. Returns the count.
pub fn sleep(seen: Option<i64>, most: Micros) -> i64 {
    let until = now() + most.min(LONGEST_SLEEP);
    let Some(finishes) = attach() else {
        // SAFETY: only sleeps.
        unsafe { pg_sys::pg_usleep(most.clamp(0, LONGEST_SLEEP / 10)) };
        return 0;
    };
    // SAFETY: the sleep is cancelled here, or after an error by the abort of the transaction.
    unsafe {
        pg_sys::ConditionVariablePrepareToSleep(finishes.sleepers.get());
        while Some(finishes.count.load(SeqCst)) == seen && now() < until {
            let millis = (until - now()) * 1000 / SECOND + 1;
            pg_sys::ConditionVariableTimedSleep(finishes.sleepers.get(), millis.max(0), pg_sys::PG_WAIT_EXTENSION);
        }
        pg_sys::ConditionVariableCancelSleep();
    }
    finishes.count.load(SeqCst)
}
