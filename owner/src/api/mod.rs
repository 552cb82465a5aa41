//! The APIs: HTTP, credentials and each protocol's errors. Nothing below them names axum.

mod certificate;
mod header;
mod logins;
pub mod native;
pub mod s3;
mod verdict;

pub use self::certificate::{CertificateError, OwnCertificate, Presented};
use self::logins::FailedLogins;
pub use verdict::verdict;
