//! libpq, with waits that can be interrupted. All `unsafe` code is in this module.
//!
//! The wrappers on crates.io block in their calls, or cannot tell a full buffer from an error. An executor
//! must be able to give up any wait at once, so it uses libpq's non-blocking calls directly.

mod connection;
mod dial;
mod meter;
mod reply;
mod settings;
mod strings;

pub use connection::{Connection, wait_for_any};
pub use dial::Server;
pub use meter::Meter;
pub use reply::{Column, Reply, Status};
pub use settings::{Settings, pair};
