//! Containing an error, so that what one row makes go wrong harms no other.

use std::panic::AssertUnwindSafe;

use pgrx::pg_sys::panic::CaughtError;
use pgrx::{PgSqlErrorCode as Code, PgTryBuilder, pg_sys};

/// Whether an error says something about the server's state, and nothing about the data.
fn is_circumstantial(code: Code) -> bool {
    let kind = |code: Code| code as i32 & 0xFFF;
    let kinds = [
        Code::ERRCODE_TRANSACTION_ROLLBACK,
        Code::ERRCODE_INSUFFICIENT_RESOURCES,
        Code::ERRCODE_OPERATOR_INTERVENTION,
        Code::ERRCODE_SYSTEM_ERROR,
    ];
    code == Code::ERRCODE_LOCK_NOT_AVAILABLE || kinds.map(kind).contains(&kind(code))
}

/// Runs `task` in a subtransaction. An error or panic whose code `is_caught` undoes it, and gives its message.
pub fn attempt_if<T>(is_caught: fn(Code) -> bool, task: impl FnOnce() -> T) -> Result<T, String> {
    // SAFETY: the subtransaction is ended on every path, and the caller's memory context and
    // resource owner are put back, as in PL/pgSQL's exception blocks.
    unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::MemoryContextSwitchTo(context);
        let outcome =
            PgTryBuilder::new(AssertUnwindSafe(|| Ok(task()))).catch_others(|caught| Err(Box::new(caught))).execute();
        match outcome {
            Ok(_) => pg_sys::ReleaseCurrentSubTransaction(),
            Err(_) => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        }
        pg_sys::MemoryContextSwitchTo(context);
        pg_sys::CurrentResourceOwner = owner;
        outcome.map_err(|caught| {
            let (CaughtError::PostgresError(report)
            | CaughtError::ErrorReport(report)
            | CaughtError::RustPanic { ereport: report, .. }) = *caught;
            if !is_caught(report.sql_error_code()) {
                // PostgreSQL's own record of the error is flushed by now, so it is raised anew.
                CaughtError::ErrorReport(report).rethrow();
            }
            report.message().to_string()
        })
    }
}

/// As [`attempt_if`], for every error that the data could have caused.
pub fn attempt<T>(task: impl FnOnce() -> T) -> Result<T, String> {
    attempt_if(|code| !is_circumstantial(code), task)
}

/// Writes all the items at once if it can, and otherwise by halves until the ones at fault stand
/// alone. Returns those, each with its error.
pub fn write_what_can_be<'a, T>(items: &'a [T], write: &mut impl FnMut(&[T])) -> Vec<(&'a T, String)> {
    if items.is_empty() {
        return Vec::new();
    }
    match (attempt(|| write(items)), items) {
        (Ok(()), _) => Vec::new(),
        (Err(error), [item]) => vec![(item, error)],
        (Err(_), _) => {
            let (first, second) = items.split_at(items.len() / 2);
            let mut failures = write_what_can_be(first, write);
            failures.extend(write_what_can_be(second, write));
            failures
        }
    }
}
