//! Errors, warnings and notices, each with a SQLSTATE.

use pgrx::{PgLogLevel as Level, PgSqlErrorCode as Code, pg_sys};

use super::datum::to_server;
use crate::problem::{Error, Fault};

pub fn raise(error: &Error) -> ! {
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
        Fault::WrongState => Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        Fault::Denied => Code::ERRCODE_INSUFFICIENT_PRIVILEGE,
        Fault::Bug => Code::ERRCODE_EXTERNAL_ROUTINE_EXCEPTION,
        Fault::Cancelled => Code::ERRCODE_QUERY_CANCELED,
    };
    send(Level::ERROR, code, &error.message, &error.hint);
    unreachable!("an ERROR does not return")
}

pub fn warn(message: &str, hint: &str) {
    send(Level::WARNING, Code::ERRCODE_WARNING, message, hint);
}

pub fn notice(message: &str) {
    send(Level::NOTICE, Code::ERRCODE_SUCCESSFUL_COMPLETION, message, "");
}

fn send(level: Level, code: Code, message: &str, hint: &str) {
    let (message, hint) = (to_server(message), to_server(hint));
    let mut data = pg_sys::ErrorData {
        elevel: level as i32,
        sqlerrcode: code as i32,
        filename: c"wisedb".as_ptr(),
        message: message.as_ptr().cast_mut(),
        hint: if hint.is_empty() { std::ptr::null_mut() } else { hint.as_ptr().cast_mut() },
        ..Default::default()
    };
    // SAFETY: the strings outlive the call, which copies them; an ERROR unwinds as a Rust panic.
    unsafe { pg_sys::ThrowErrorData(&mut data) };
}
