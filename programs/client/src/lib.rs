//! What wisedb's programs share: libpq in [`pq`], a lasting connection to the [`queue`], a [`session`] for one
//! query, its [`params`] and [`rights`], and the [`signals`] that end a program.

#![deny(unsafe_code)]

pub mod arguments;
pub mod fault;
pub mod params;
#[allow(unsafe_code)]
pub mod pq;
pub mod queue;
pub mod rights;
pub mod session;
pub mod signals;
pub mod text;

/// Like `eprintln!`, but it does not panic if the reader has gone, as `tee` has after a Ctrl-C.
#[macro_export]
macro_rules! log {
    ($($words:tt)*) => {{
        let line = format!($($words)*) + "\n";
        _ = std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes());
    }};
}
