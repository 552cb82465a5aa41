//! Presigned URLs of signature version 2.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    keyroll_owner::s3_fuzzing::signature_v2(data);
});
