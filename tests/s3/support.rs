//! A store that serves S3, and the hashes that clients state.

use std::io::Read;

use base64ct::{Base64, Encoding};
use md5::{Digest, Md5};

use crate::harness::{Scheme, Store, s3::S3};

pub use crate::harness::Method;
pub const GET: Method = Method::GET;
pub const HEAD: Method = Method::HEAD;
pub const PUT: Method = Method::PUT;
pub const POST: Method = Method::POST;
pub const DELETE: Method = Method::DELETE;

/// A running store with the bucket `box`, and a key that may write anything.
pub fn serving() -> (Store, S3) {
    serving_with("--block-size 64KiB")
}

pub fn serving_with(flags: &str) -> (Store, S3) {
    let mut store = Store::init(Scheme::OneWay);
    store.owner.flags = flags.into();
    let store = store.with_s3().started();
    let s3 = store.s3("--role write");
    s3.create_bucket("box").ok();
    (store, s3)
}

pub fn md5(bytes: &[u8]) -> [u8; 16] {
    Md5::digest(bytes).into()
}

pub fn etag(bytes: &[u8]) -> String {
    format!("\"{}\"", hex::encode(md5(bytes)))
}

pub fn base64(bytes: &[u8]) -> String {
    Base64::encode_string(bytes)
}

/// Computed bit by bit, as a check on the owner's fast one.
pub fn crc32(bytes: &[u8]) -> String {
    let step = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0xedb8_8320);
    let crc = bytes.iter().fold(u32::MAX, |crc, &byte| {
        (0..8).fold(crc ^ u32::from(byte), step)
    });
    base64(&(!crc).to_be_bytes())
}

/// Reads a connection until it has sent `end`, or has closed.
pub fn read_through(stream: &mut impl Read, end: &str) -> String {
    let (mut text, mut byte) = (Vec::new(), [0]);
    while !text.ends_with(end.as_bytes()) && stream.read_exact(&mut byte).is_ok() {
        text.push(byte[0]);
    }
    String::from_utf8(text).unwrap()
}

/// An origin that [`CORS_RULES`] allow.
pub const ORIGIN: &str = "https://app.example.org";
pub const CORS_RULES: &str = "<CORSConfiguration><CORSRule>\
    <AllowedOrigin>https://*.example.org</AllowedOrigin><AllowedMethod>PUT</AllowedMethod>\
    <AllowedHeader>*</AllowedHeader><ExposeHeader>ETag</ExposeHeader></CORSRule></CORSConfiguration>";
