//! Any bytes, read as an S3 service's reply, as a file of profiles, and as an address.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| s3::fuzz(bytes));
