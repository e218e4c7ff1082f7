//! Whom a session acts for. Usually that is its own role, but an executor's sessions act for submitters.

use std::cell::Cell;
use std::ptr::null;

use pgrx::pg_sys::{self, Datum, Oid};

use super::call::Call;
use super::encoding::to_server;
use crate::problem::{Error, Fault, Result};

export!(caller as "wisedb_caller", confine as "wisedb_confine");

thread_local! {
    /// The submitter, while rows are being stored for one.
    static DELIVERING_FOR: Cell<Option<Oid>> = const { Cell::new(None) };
    /// The submitter whose query this session runs on a standby. Unlike a setting, no SQL can take it back.
    static CONFINED_TO: Cell<Option<Oid>> = const { Cell::new(None) };
}

fn is_standby() -> bool {
    // SAFETY: reads shared state only.
    unsafe { pg_sys::RecoveryInProgress() }
}

/// wisedb's definer functions and row security act for this role. A submitter's SQL must not pass for the executor there.
fn caller(call: &mut Call) -> Result<()> {
    // SAFETY: reads a variable of this process.
    let is_parallel_worker = unsafe { pg_sys::ParallelWorkerNumber } >= 0;
    if is_parallel_worker || (CONFINED_TO.get().is_some() && !is_standby()) {
        let hint = "Do not mark a function that reads the queue PARALLEL SAFE. After a promotion, connect again.";
        return Err(Error::new(Fault::Unsupported, "this process cannot tell whose rows it may see", hint));
    }
    // SAFETY: looks up a role, and makes a `name` of it in the caller's memory.
    call.returns_datum(unsafe {
        let role = DELIVERING_FOR.get().or(CONFINED_TO.get()).unwrap_or_else(|| pg_sys::GetOuterUserId());
        let name = pg_sys::palloc0(size_of::<pg_sys::NameData>()).cast();
        pg_sys::namestrcpy(name, pg_sys::GetUserNameFromId(role, false));
        Datum::from(name)
    });
    Ok(())
}

/// Only roles that see every row may call this, and only where nothing can be written, so it takes rights and gives none.
fn confine(call: &mut Call) -> Result<()> {
    let submitter: String = call.arg(0, "submitter")?;
    let is_confined_now = is_standby() && CONFINED_TO.get().is_none();
    if is_confined_now {
        // SAFETY: a catalog look-up. With a role that is gone, the caller cannot be named, and so sees nothing.
        CONFINED_TO.set(Some(unsafe { pg_sys::get_role_oid(to_server(&submitter).as_ptr(), true) }));
    }
    call.returns(is_confined_now);
    Ok(())
}

/// Runs `task` with a submitter's rights, in the sandbox that PostgreSQL uses for a table owner's code in VACUUM.
pub fn as_submitter(role: Oid, task: impl FnOnce()) {
    struct Restore(Option<Oid>);
    impl Drop for Restore {
        fn drop(&mut self) {
            DELIVERING_FOR.set(self.0);
        }
    }
    let _restore = Restore(DELIVERING_FOR.replace(Some(role)));
    let (mut user, mut context) = (Oid::INVALID, 0);
    // SAFETY: the user and the settings are put back here, or after an error by the abort of the transaction.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut user, &mut context);
        let sandbox = pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION;
        pg_sys::SetUserIdAndSecContext(role, context | sandbox as i32);
        let level = pg_sys::NewGUCNestLevel();
        // Triggers expect the database's usual path, not the bare one of a definer function.
        let (settable, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
        let action = pg_sys::GucAction::GUC_ACTION_SAVE;
        pg_sys::set_config_option(c"search_path".as_ptr(), null(), settable, source, action, true, 0, false);
        task();
        pg_sys::AtEOXact_GUC(false, level);
        pg_sys::SetUserIdAndSecContext(user, context);
    }
}
