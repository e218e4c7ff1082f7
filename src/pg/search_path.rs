//! The caller's `search_path`, from inside a function that has set its own for safety.

use pgrx::pg_sys;

use super::call::Call;
use super::encoding::from_server;
use crate::problem::Result;

export!(outer_search_path as "wisedb_outer_search_path");

#[cfg(any(feature = "pg14", feature = "pg15"))]
fn setting() -> *mut pg_sys::config_generic {
    // SAFETY: the array has this many settings, each with a name.
    unsafe {
        let all = std::slice::from_raw_parts(pg_sys::get_guc_variables(), pg_sys::GetNumConfigOptions() as usize);
        *all.iter().find(|&&each| std::ffi::CStr::from_ptr((*each).name) == c"search_path").expect("it is built in")
    }
}

#[cfg(not(any(feature = "pg14", feature = "pg15")))]
fn setting() -> *mut pg_sys::config_generic {
    // SAFETY: looks up a built-in setting.
    unsafe { pg_sys::find_option(c"search_path".as_ptr(), false, false, pg_sys::PGERROR as i32) }
}

/// A function's SET clause pushes the value that it replaces onto the setting's stack.
fn outer_search_path(call: &mut Call) -> Result<()> {
    // SAFETY: the setting is a string that is never NULL, and its stack lasts until the function returns.
    let path = unsafe { (*setting()).stack.as_ref().map(|top| from_server(top.prior.val.stringval)) };
    call.returns(path);
    Ok(())
}
