//! The APIs: HTTP, credentials and each protocol's errors. Nothing below them names axum.

mod budgets;
mod certificate;
mod header;
mod listing;
mod logins;
pub mod native;
pub mod s3;
mod verdict;

pub use self::{
    budgets::Budgets,
    certificate::{CertificateError, OwnCertificate, Presented},
    logins::FailedLogins,
};
pub use verdict::verdict;
