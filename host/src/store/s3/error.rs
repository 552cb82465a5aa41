//! What can go wrong with a bucket, in words that name the next step.

use std::{error::Error, iter};

use keyroll_proto::codec::FormatError;
use keyroll_runtime::text::printable;

const MAX_CODE_LEN: usize = 64;
const MAX_REASON_LEN: usize = 300;

/// Why a bucket cannot be used. Each message follows the bucket's URL.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BucketError {
    #[error("{0}")]
    Setting(String),
    #[error(
        "there are no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or for an EC2 \
         instance's role AWS_EC2_METADATA_DISABLED=false"
    )]
    NoCredentials,
    #[error(
        "the server refuses the credentials ({0}): check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY \
         and AWS_SESSION_TOKEN"
    )]
    Credentials(String),
    #[error(
        "the server denies a request to {act} ({code}): check the credentials, and that they may \
         list, get, put and delete below this prefix"
    )]
    Denied { act: String, code: String },
    #[error("the bucket does not exist: create it, or check its name and AWS_ENDPOINT_URL")]
    NoBucket,
    #[error("the bucket is in another region: set AWS_REGION to that one")]
    Region,
    #[error("this machine's clock is too far from the server's: set it right")]
    Clock,
    #[error("cannot reach the server ({0}): check AWS_ENDPOINT_URL, AWS_CA_BUNDLE and the network")]
    Unreachable(String),
    #[error("a request to {act} failed ({reason}): see the server's log, and try again")]
    Failed { act: String, reason: String },
    #[error("the server lists {0}, and then says that it is not found: see the server's log")]
    Withheld(String),
    #[error("the server lacks {0}, without which hosts would lose data: use another server")]
    Lacks(&'static str),
    #[error(
        "the bucket keeps old versions of objects, so old ciphertext and tokens would outlive a \
         rotation: use a bucket without versioning, or suspend it, delete the old versions \
         after the next rotation, and let a lifecycle rule remove delete markers"
    )]
    Versioned,
    #[error("other hosts keep changing {0}: try again")]
    Contended(&'static str),
    #[error("its object `state` is unusable ({0}): restore the prefix from a backup")]
    State(FormatError),
    #[error("{0}")]
    NewerFormat(FormatError),
    #[error("its store is gone, or has been replaced: check the bucket, then restart the host")]
    Replaced,
    #[error("it was opened only to be read")]
    ReadOnly,
    #[error("the host is stopping")]
    Stopping,
}

impl BucketError {
    /// Whether other objects may still read after a read has failed like this.
    pub(super) fn may_concern_one_object(&self) -> bool {
        matches!(
            self,
            Self::Failed { .. } | Self::Denied { .. } | Self::Unreachable(_)
        )
    }

    pub(super) fn of_state(error: FormatError) -> Self {
        match error {
            FormatError::Newer { intact: true, .. } => Self::NewerFormat(error),
            _ => Self::State(error),
        }
    }

    pub(super) fn of(act: &str, error: &object_store::Error) -> Self {
        let act = act.to_owned();
        let mut causes = iter::successors(Some(error as &dyn Error), |&error| error.source());
        if let Some(NoAnswer(reason)) = causes.find_map(|cause| cause.downcast_ref()) {
            return Self::Unreachable(short(reason));
        }
        let text = error.to_string();
        let Some(Refusal { status, code }) = Refusal::within(&text) else {
            let reason = short(&text);
            return Self::Failed { act, reason };
        };
        match (status, code.as_str()) {
            (_, "NoSuchBucket") => Self::NoBucket,
            (_, "RequestTimeTooSkewed") => Self::Clock,
            (301 | 307, _) | (_, "AuthorizationHeaderMalformed") => Self::Region,
            (
                _,
                "InvalidAccessKeyId" | "SignatureDoesNotMatch" | "ExpiredToken" | "InvalidToken",
            ) => Self::Credentials(code),
            (401 | 403, _) if code != "InvalidObjectState" => Self::Denied { act, code },
            _ => {
                let reason = format!("{status} {code}").trim_end().to_owned();
                Self::Failed { act, reason }
            }
        }
    }
}

/// A request that got no answer, with the root cause.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NoAnswer(pub String);

/// An answer that was not a success. Its body is dropped, since it can repeat a session token.
pub struct Refusal {
    pub status: u16,
    pub code: String,
}

impl Refusal {
    const MARK: &str = "<refusal>";

    /// `object_store` passes on a status and a body only as part of an error's text.
    pub fn within(text: &str) -> Option<Self> {
        let mut words = text.split(Self::MARK).nth(1)?.split(' ');
        Some(Self {
            status: words.next()?.parse().ok()?,
            code: words.next()?.into(),
        })
    }

    pub fn body(status: u16, original: &[u8]) -> Vec<u8> {
        let original = String::from_utf8_lossy(original);
        let code = original.split_once("<Code>").map_or("", |(_, rest)| rest);
        let code = code.chars().take_while(char::is_ascii_alphanumeric);
        let code: String = code.take(MAX_CODE_LEN).collect();
        format!("{0}{status} {code}{0}", Self::MARK).into_bytes()
    }
}

fn short(text: &str) -> String {
    printable(&text[..text.floor_char_boundary(MAX_REASON_LEN)]).into_owned()
}
