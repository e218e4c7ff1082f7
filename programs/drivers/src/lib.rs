//! The drivers that come with the provisioner, and what they have in common.

#![forbid(unsafe_code)]

mod command;
mod environment;
pub mod failure;
pub mod local;
mod protocol;
pub mod rds;

pub use environment::variable;
pub use protocol::{Driver, VmId, main};
