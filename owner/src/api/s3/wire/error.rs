//! S3's errors: a code that clients act on, and a message that names the cause.

use std::fmt::Display;

use axum::{
    http::StatusCode,
    response::{IntoResponse, Response},
};
use keyroll_proto::problem::{Code, Problem};

use super::document::{Document, Xml};
use crate::{
    failure::Failure,
    objects::{Limit, ObjectError},
};

pub type Result<T, E = S3Error> = std::result::Result<T, E>;

macro_rules! error_codes {
    ($($status:literal: $($name:ident)*;)*) => {
        /// A variant's name is the code that a client gets.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum ErrorCode {
            $($($name,)*)*
        }

        impl ErrorCode {
            pub fn status(self) -> StatusCode {
                let status = match self { $($(Self::$name)|* => $status,)* };
                StatusCode::from_u16(status).expect("each status has three digits")
            }
        }
    };
}

error_codes! {
    400: AuthorizationHeaderMalformed AuthorizationQueryParametersError BadDigest BadRequest
        EntityTooLarge EntityTooSmall IncompleteBody InvalidArgument InvalidBucketName InvalidDigest
        InvalidPart InvalidPartOrder InvalidPolicyDocument InvalidRequest InvalidTag InvalidURI
        KeyTooLongError MalformedPOSTRequest MalformedTrailerError MalformedXML
        MaxMessageLengthExceeded MaxPostPreDataLengthExceededError MetadataTooLarge
        RequestHeaderSectionTooLarge RequestTimeout XAmzContentSHA256Mismatch;
    403: AccessDenied AccessForbidden InvalidAccessKeyId RequestTimeTooSkewed SignatureDoesNotMatch;
    404: NoSuchBucket NoSuchCORSConfiguration NoSuchKey NoSuchTagSet NoSuchUpload;
    409: BucketNotEmpty;
    411: MissingContentLength;
    412: PreconditionFailed;
    416: InvalidRange;
    429: TooManyRequests;
    500: InternalError;
    501: NotImplemented;
    503: ServiceUnavailable SlowDown;
    507: InsufficientStorage;
}

impl ErrorCode {
    pub fn because(self, message: impl Display) -> S3Error {
        S3Error {
            code: self,
            message: message.to_string(),
            nameless: None,
        }
    }

    /// Fails with this code unless `holds`.
    pub fn unless(self, holds: bool, message: impl Display) -> Result<()> {
        if holds {
            Ok(())
        } else {
            Err(self.because(message))
        }
    }

    /// What the audit log calls it, if it is a refusal of access.
    pub fn refusal(self) -> Option<Code> {
        match self {
            Self::AccessDenied => Some(Code::Forbidden),
            Self::InvalidAccessKeyId | Self::RequestTimeTooSkewed | Self::SignatureDoesNotMatch => {
                Some(Code::Unauthorized)
            }
            Self::TooManyRequests => Some(Code::TooManyRequests),
            _ => None,
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct S3Error {
    pub code: ErrorCode,
    pub message: String,
    /// What the log gets in place of a message that holds an object's name.
    nameless: Option<&'static str>,
}

impl S3Error {
    pub fn logged_as(self, cause: &'static str) -> Self {
        Self {
            nameless: Some(cause),
            ..self
        }
    }

    /// Logs a refusal or a failure with its cause. An ordinary answer, such as that there is no such
    /// key, is neither.
    pub fn log(&self, operation: &str) {
        let (code, cause) = (self.code, self.nameless.unwrap_or(&self.message));
        match code.status().as_u16() {
            404 | 412 | 416 => tracing::debug!(operation, ?code, "answered with an error"),
            _ => tracing::info!(operation, ?code, cause, "refused an S3 request"),
        }
    }

    pub fn document(&self, request_id: &str) -> Document {
        self.document_with(request_id, |_| {})
    }

    /// `details` adds the elements that only this code has.
    pub fn document_with(&self, request_id: &str, details: impl FnOnce(&mut Xml)) -> Document {
        Document::without_namespace("Error", |xml| {
            xml.text("Code", format_args!("{:?}", self.code));
            xml.text("Message", &self.message);
            details(xml);
            xml.text("RequestId", request_id);
        })
    }

    pub fn response(&self, request_id: &str) -> Response {
        (self.code.status(), self.document(request_id)).into_response()
    }
}

pub fn not_implemented(what: impl Display) -> S3Error {
    ErrorCode::NotImplemented.because(format_args!("keyroll does not implement {what}"))
}

/// A refusal by the HTTP server, or by one of this API's own conditions.
impl From<&Problem> for S3Error {
    fn from(problem: &Problem) -> Self {
        let code = match problem.code {
            Code::BadRequest => ErrorCode::InvalidRequest,
            Code::Unauthorized => ErrorCode::AccessDenied,
            Code::Timeout => ErrorCode::RequestTimeout,
            Code::PreconditionFailed => ErrorCode::PreconditionFailed,
            Code::TooLarge => ErrorCode::RequestHeaderSectionTooLarge,
            other => of_failure(other),
        };
        code.because(problem)
    }
}

/// A failure of the store is never the client's fault, and above all never "no such key".
fn of_failure(code: Code) -> ErrorCode {
    match code {
        Code::Busy => ErrorCode::SlowDown,
        Code::HostUnavailable | Code::Unreadable => ErrorCode::ServiceUnavailable,
        Code::DiskFull => ErrorCode::InsufficientStorage,
        _ => ErrorCode::InternalError,
    }
}

impl From<ObjectError> for S3Error {
    fn from(error: ObjectError) -> Self {
        let code = match &error {
            ObjectError::Refused(problem) => return problem.into(),
            ObjectError::NoSuchObject(_) => ErrorCode::NoSuchKey,
            ObjectError::NoSuchUpload => ErrorCode::NoSuchUpload,
            ObjectError::Invalid(Limit::Name, _) => ErrorCode::KeyTooLongError,
            ObjectError::Invalid(Limit::Metadata, _) => ErrorCode::MetadataTooLarge,
            ObjectError::Invalid(Limit::Tags, _) => ErrorCode::InvalidTag,
            ObjectError::Invalid(Limit::Parts, _) => ErrorCode::InvalidArgument,
            ObjectError::TooLarge(_) => ErrorCode::EntityTooLarge,
            ObjectError::Damaged { .. } => {
                let failure = of_failure(error.code()).because(error);
                return failure.logged_as("the object is damaged: see `keyroll status`");
            }
            other => of_failure(other.code()),
        };
        code.because(error)
    }
}
