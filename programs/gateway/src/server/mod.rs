//! Being a server's client: reaching it, logging in, and running statements of the gateway's own.

pub mod address;
pub mod batch;
pub mod login;
