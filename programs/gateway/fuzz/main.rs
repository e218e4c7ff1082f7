//! The coverage-guided fuzzer that `make fuzz` runs.

#![no_main]

mod exercise;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| exercise::exercise(bytes));
