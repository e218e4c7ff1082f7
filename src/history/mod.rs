//! What wisedb would have saved on queries that have already run.

pub mod log;
