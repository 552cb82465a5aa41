//! A refused request, as the problem document that its client gets.

use std::fmt::Display;

use axum::response::{IntoResponse, Response};
use keyroll_proto::{
    batch::BatchError,
    problem::{Code, Problem},
};
use keyroll_runtime::http::ApiError;

use crate::failure::Failure;

pub type Result<T, E = Refusal> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Refusal(pub Problem);

impl Refusal {
    pub fn new(code: Code, detail: impl Display) -> Self {
        Self(Problem::new(code, detail))
    }
}

pub fn bad_request(detail: impl Display) -> Refusal {
    Refusal::new(Code::BadRequest, detail)
}

impl<E: Failure> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self(error.problem())
    }
}

impl From<ApiError> for Refusal {
    fn from(error: ApiError) -> Self {
        Self(error.0)
    }
}

impl From<BatchError> for Refusal {
    fn from(error: BatchError) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        if self.0.status >= 500 {
            tracing::warn!("{self}");
        }
        ApiError(self.0).into_response()
    }
}
