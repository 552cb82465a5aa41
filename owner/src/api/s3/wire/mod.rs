//! S3's formats, and the checks on them. Nothing here reaches the store.

pub mod checksum;
pub mod chunks;
pub mod conditions;
pub mod cors;
pub mod document;
pub mod element;
pub mod error;
pub mod form;
pub mod headers;
pub mod multipart;
pub mod payload;
pub mod policy;
pub mod presigned;
pub mod signature;
pub mod signature_v2;
pub mod target;
