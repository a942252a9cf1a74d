//! Any bytes, read as a request to the page's server.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| web::fuzz(bytes));
