//! libpq, with waits that can be interrupted. All `unsafe` code is in this module.
//!
//! The wrappers on crates.io block in their calls, or cannot tell a full buffer from an error. An executor
//! must be able to give up any wait at once, so it uses libpq's non-blocking calls directly.

mod connection;
mod dial;
mod meter;
mod reply;
mod settings;

use std::ffi::{CStr, CString, c_char};

pub use connection::{Connection, wait_for_any};
pub use dial::Server;
pub use meter::Meter;
pub use reply::{Column, Reply, Status};
pub use settings::{Settings, pair};

use crate::fault::{Fault, Result};

fn c_string(bytes: &[u8]) -> Result<CString> {
    CString::new(bytes).map_err(|_| Fault::lasting("text cannot hold a zero byte"))
}

/// # Safety
/// `text` must be null or a C string.
unsafe fn read_text(text: *const c_char) -> Option<String> {
    // SAFETY: the caller's promise.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned())
}
