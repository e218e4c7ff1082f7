//! The programs' log, which is their standard error.

/// Like `eprintln!`, but it does not panic if the reader has gone, as `tee` has after a Ctrl-C.
#[macro_export]
macro_rules! log {
    ($($words:tt)*) => {{
        let line = format!($($words)*) + "\n";
        _ = std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes());
    }};
}
