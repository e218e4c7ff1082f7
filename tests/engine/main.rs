//! Tests of the engine alone: `cargo test --no-default-features`.

mod advice;
mod allotment;
mod cases;
mod faults;
mod fuzz;
mod history;
mod jobs;
mod judge;
mod learning;
mod log_runs;
mod log_saved_again;
mod log_wrappers;
mod logs;
mod nightly;
mod online;
mod online_slots;
mod paper;
mod pipelines;
mod readers;
mod reasons;
mod rhythms;
mod search;
mod simplex;
mod slots;
mod spreadsheet;
mod uncertain;
