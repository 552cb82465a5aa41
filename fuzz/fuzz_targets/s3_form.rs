//! The body of a form that a browser posts, and its policy.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| keyroll_owner::s3_fuzzing::form(data));
