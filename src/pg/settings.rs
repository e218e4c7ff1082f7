//! The `wisedb.*` settings.

use std::ffi::CStr;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

static MAX_THREADS: GucSetting<i32> = GucSetting::<i32>::new(0);

pub fn define() {
    let integer = |name: &'static CStr, what: &'static CStr, setting, (least, most), context, flags| {
        GucRegistry::define_int_guc(name, what, c"", setting, least, most, context, flags);
    };
    integer(
        c"wisedb.max_threads",
        c"Most threads that one call may compute on; 0 means one for each core.",
        &MAX_THREADS,
        (0, 256),
        GucContext::Userset,
        GucFlags::default(),
    );
}

pub fn threads() -> usize {
    static CORES: std::sync::LazyLock<usize> = std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    match MAX_THREADS.get() {
        0 => *CORES,
        most => (most as usize).min(*CORES),
    }
}
