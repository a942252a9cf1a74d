//! Any bytes, read as each thing that a vault stores.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| vault::fuzz(bytes));
