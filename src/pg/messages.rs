//! Errors, warnings and notices, each with a SQLSTATE.

use pgrx::{PgLogLevel as Level, PgSqlErrorCode as Code, pg_sys};

use super::encoding::{printable, to_server};
use crate::problem::{Error, Fault};

pub fn prepare(error: &Error) -> pg_sys::ErrorData {
    let code = match error.fault {
        Fault::Invalid => Code::ERRCODE_INVALID_PARAMETER_VALUE,
        Fault::Missing => Code::ERRCODE_NULL_VALUE_NOT_ALLOWED,
        Fault::Unknown => Code::ERRCODE_UNDEFINED_OBJECT,
        Fault::Duplicate => Code::ERRCODE_DUPLICATE_OBJECT,
        Fault::BadFile => Code::ERRCODE_BAD_COPY_FILE_FORMAT,
        Fault::Limit => Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        Fault::Memory => Code::ERRCODE_OUT_OF_MEMORY,
        Fault::Damaged => Code::ERRCODE_DATA_EXCEPTION,
        Fault::Unsupported => Code::ERRCODE_FEATURE_NOT_SUPPORTED,
        Fault::Bug => Code::ERRCODE_EXTERNAL_ROUTINE_EXCEPTION,
        Fault::Cancelled => Code::ERRCODE_QUERY_CANCELED,
    };
    report(Level::ERROR, code, &error.message, &error.hint)
}

/// Goes around pgrx, which would catch the error and garble any text that is not UTF-8.
///
/// # Safety
/// This jumps over its callers, so they must hold nothing that needs dropping.
pub unsafe fn throw(mut error: pg_sys::ErrorData) {
    unsafe extern "C-unwind" {
        fn ThrowErrorData(error: *mut pg_sys::ErrorData);
    }
    // SAFETY: the data comes from `prepare`, and the caller vouches for the jump.
    unsafe { ThrowErrorData(&mut error) }
}

pub fn warn(message: &str, hint: &str) {
    send(Level::WARNING, Code::ERRCODE_WARNING, message, hint);
}

pub fn notice(message: &str) {
    remark(message, "");
}

/// A notice with a hint.
pub fn remark(message: &str, hint: &str) {
    send(Level::NOTICE, Code::ERRCODE_SUCCESSFUL_COMPLETION, message, hint);
}

fn report(level: Level, code: Code, message: &str, hint: &str) -> pg_sys::ErrorData {
    // SAFETY: copies a live C string into the current memory context.
    let copy = |text: &str| unsafe { pg_sys::pstrdup(to_server(&printable(text)).as_ptr()) };
    pg_sys::ErrorData {
        elevel: level as i32,
        sqlerrcode: code as i32,
        filename: c"wisedb".as_ptr(),
        message: copy(message),
        hint: if hint.is_empty() { std::ptr::null_mut() } else { copy(hint) },
        ..Default::default()
    }
}

fn send(level: Level, code: Code, message: &str, hint: &str) {
    // SAFETY: the data is complete, and below ERROR the call returns.
    unsafe { pg_sys::ThrowErrorData(&mut report(level, code, message, hint)) };
}
