//! Strings on their way to libpq and back.

use std::ffi::{CStr, CString, c_char};

use crate::fault::{Fault, Result};

pub fn c_string(bytes: &[u8]) -> Result<CString> {
    CString::new(bytes).map_err(|_| Fault::lasting("text cannot hold a zero byte"))
}

/// # Safety
/// `text` must be null or a C string.
pub unsafe fn read_text(text: *const c_char) -> Option<String> {
    // SAFETY: the caller's promise.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned())
}

/// A fault of the connection itself, as libpq describes it.
pub fn broken(message: Option<String>) -> Fault {
    Fault::passing(message.unwrap_or_default().split_whitespace().collect::<Vec<_>>().join(" "))
}
