//! What can go wrong in a call to the host, each with its cause and the next step.

use keyroll_proto::{
    problem::{Code, Problem},
    tls::TlsError,
};

pub type Result<T, E = HostError> = std::result::Result<T, E>;

const STALLED: &str = "it did not answer in time";
const NOT_CONNECTED: &str = "it did not take a connection in time";

#[derive(Clone, Debug, thiserror::Error)]
pub enum HostError {
    #[error("cannot reach the host at {url}: {reason}. Check that `keyroll host serve` runs there")]
    Unavailable { url: String, reason: String },
    #[error(
        "the host at {url} refused this owner's identity: this is an outdated copy of the owner, or the host is an older backup. Use the current owner, or run `keyroll recover` with the recovery kit and a new directory"
    )]
    IdentityRefused { url: String },
    #[error("the host at {url} refused this kit: it has been replaced, so use the current one")]
    KitRefused { url: String },
    #[error(
        "the server at {url} is not a host of this store: {reason}. Check the URL and the kit, or give the host an identity with `keyroll host enroll`"
    )]
    Untrusted { url: String, reason: &'static str },
    #[error("the host broke the protocol: {0}. Check its log and its version")]
    Fault(String),
    #[error("the host broke the protocol: its reply is too long. Check its log and its version")]
    ReplyTooLong,
    #[error("the host answered: {}", .0.detail)]
    Refused(Problem),
    #[error(
        "the hosts at {0} and {1} serve different copies of the store: start every host with the same --store"
    )]
    HostsDiffer(String, String),
    #[error("cannot set up TLS: {0}")]
    Tls(String),
}

impl HostError {
    /// The code that the owner's own clients get for it.
    pub fn code(&self) -> Code {
        match self {
            Self::Unavailable { .. } => Code::HostUnavailable,
            Self::Refused(problem) => match problem.code {
                Code::DiskFull | Code::Unreadable => problem.code,
                Code::Busy | Code::Internal | Code::Timeout => Code::HostUnavailable,
                // The next attempt starts with a check, which finds the cause.
                _ if self.is_guard_refusal() => Code::HostUnavailable,
                _ => Code::HostFault,
            },
            Self::IdentityRefused { .. }
            | Self::KitRefused { .. }
            | Self::Untrusted { .. }
            | Self::Fault(_)
            | Self::ReplyTooLong
            | Self::HostsDiffer(..) => Code::HostFault,
            Self::Tls(_) => Code::Internal,
        }
    }

    /// Whether waiting can mend it.
    pub fn is_passing(&self) -> bool {
        matches!(
            self.code(),
            Code::HostUnavailable | Code::Unreadable | Code::DiskFull
        )
    }

    /// Whether the host refused the call with `code`.
    pub fn is_refusal(&self, code: Code) -> bool {
        matches!(self, Self::Refused(problem) if problem.code == code)
    }

    /// Whether the store was not as the call expected. Every host would refuse it again.
    pub fn is_guard_refusal(&self) -> bool {
        let codes = [Code::Fenced, Code::OutdatedOwner, Code::HostWentBack];
        codes.into_iter().any(|code| self.is_refusal(code))
    }

    /// A call made no progress for its whole time-out.
    pub(super) fn stalled(url: &str) -> Self {
        Self::unavailable(url, STALLED)
    }

    pub(super) fn not_connected(url: &str) -> Self {
        Self::unavailable(url, NOT_CONNECTED)
    }

    /// Whether the same call may succeed a moment later. A stall has used up the caller's time, and
    /// a refused guard needs a new check.
    pub(super) fn is_retryable(&self) -> bool {
        matches!(self.code(), Code::HostUnavailable | Code::Unreadable)
            && !self.is_guard_refusal()
            && !matches!(self, Self::Unavailable { reason, .. } if reason == STALLED)
    }

    /// Whether a call stalled, or could not connect in time.
    pub(super) fn is_timeout(&self) -> bool {
        matches!(self, Self::Unavailable { reason, .. } if reason == STALLED || reason == NOT_CONNECTED)
    }

    pub(super) fn unavailable(url: &str, reason: impl Into<String>) -> Self {
        Self::Unavailable {
            url: url.to_owned(),
            reason: reason.into(),
        }
    }
}

impl From<TlsError> for HostError {
    fn from(error: TlsError) -> Self {
        Self::Tls(error.to_string())
    }
}
