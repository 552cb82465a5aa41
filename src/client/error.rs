//! What can go wrong between a command and the owner, in words that name the next step.

use std::{error::Error as StdError, io, path::PathBuf, time::Duration};

use keyroll_proto::{
    problem::{Code, Problem},
    tls::{HandshakeFailure, handshake_failure},
};
use reqwest::StatusCode;

use super::{Client, Place, connect};

/// How long no byte may move, and how long a transfer waits for a busy owner. It is longer than
/// the owner spends on a silent host by default.
pub const SILENCE_LIMIT: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Refused(Problem),
    #[error("no owner is running in {0}: start one with `keyroll owner serve`")]
    NotRunning(PathBuf),
    #[error("cannot reach the owner at {place}: {cause}")]
    Unreachable { place: String, cause: String },
    #[error("lost the connection to the owner at {place}: {cause}; is it still running?")]
    Disconnected { place: String, cause: String },
    #[error(
        "nothing has moved to or from the owner at {0} for {secs} seconds",
        secs = SILENCE_LIMIT.as_secs()
    )]
    Silent(String),
    #[error("the reply from {place} is not one of a keyroll owner: {cause}")]
    Malformed { place: String, cause: String },
    /// An error page that the owner did not write. A reverse proxy is the usual author.
    #[error("{}", explain_status(place, *status))]
    Foreign { place: String, status: StatusCode },
    /// The file or the command that an upload reads has failed, so the upload was broken off.
    #[error("{0}")]
    Source(String),
}

impl Error {
    pub fn code(&self) -> Option<Code> {
        match self {
            Self::Refused(problem) => Some(problem.code),
            _ => None,
        }
    }

    /// The HTTP status of a refusal, whether the owner or a proxy made it.
    pub(super) fn status(&self) -> Option<u16> {
        match self {
            Self::Refused(problem) => Some(problem.status),
            Self::Foreign { status, .. } => Some(status.as_u16()),
            _ => None,
        }
    }

    /// Whether other objects may still succeed, so that a tree should go on.
    pub fn concerns_one_object(&self) -> bool {
        use Code::*;
        match self {
            Self::Refused(problem) => matches!(
                problem.code,
                BadRequest | NotFound | PreconditionFailed | TooLarge | Damaged | Unreadable
            ),
            Self::Foreign { status, .. } => matches!(status.as_u16(), 413 | 414),
            Self::Source(_) => true,
            _ => false,
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Source(error.to_string())
    }
}

fn explain_status(place: &str, status: StatusCode) -> String {
    let (what, advice) = match status.as_u16() {
        413 => (
            "refuses an upload of this size",
            "raise its limit; in nginx, set `client_max_body_size 0`",
        ),
        414 => ("refuses a name of this length", "raise its limit for URLs"),
        429 | 503 => ("takes no requests now", "try again later"),
        502 => (
            "got no answer from the owner",
            "check that `keyroll owner serve` is running, and that the proxy speaks HTTPS to its port",
        ),
        504 => (
            "gave up waiting for the owner",
            "check that the owner is running; in nginx, `proxy_read_timeout` allows more time",
        ),
        _ => {
            return format!(
                "the reply from {place} is not one of a keyroll owner: HTTP status {status}"
            );
        }
    };
    format!("a proxy at {place} {what} (HTTP status {status}): {advice}")
}

impl Client {
    pub(super) fn malformed(&self, cause: impl ToString) -> Error {
        Error::Malformed {
            place: self.place(),
            cause: cause.to_string(),
        }
    }

    pub(super) fn disconnected(&self, cause: impl ToString) -> Error {
        Error::Disconnected {
            place: self.place(),
            cause: cause.to_string(),
        }
    }

    pub(super) fn explain(&self, error: reqwest::Error) -> Error {
        use io::ErrorKind::{
            BrokenPipe, ConnectionRefused, ConnectionReset, NotFound, PermissionDenied, WouldBlock,
        };

        let mut root: &(dyn StdError + 'static) = &error;
        while let Some(source) = root.source() {
            root = source;
        }
        let handshake = handshake_failure(&error);
        let kind = root.downcast_ref().map(io::Error::kind);
        // A server under load may drop a new connection, or have no room in its queue for one.
        let was_dropped = self.waiting.has_succeeded()
            && matches!(kind, Some(BrokenPipe | ConnectionReset | WouldBlock));
        if (!error.is_connect() || was_dropped) && handshake.is_none() {
            return self.disconnected(root);
        }
        let advice = match (&self.place, kind, handshake) {
            (Place::Socket { dir, .. }, Some(NotFound | ConnectionRefused), _) => {
                return Error::NotRunning(dir.clone());
            }
            (Place::Socket { .. }, Some(PermissionDenied), _) => {
                "run this as the owner's user, or use --url and a token"
            }
            (_, _, Some(HandshakeFailure::UntrustedServer)) => {
                "--ca-cert must be the owner's current api-cert.pem, or the CA that signed its \
                 --tls-cert, and the URL must use a name in that certificate"
            }
            (_, _, Some(_)) => "is this the port of the owner's API?",
            _ => "check the address, and that `keyroll owner serve` is running",
        };
        let mut cause = format!("{root}; {advice}");
        if let Place::Url(url) = &self.place
            && let Some(name) = connect::proxy_variable(url)
        {
            cause += &format!(". {name} is set: to avoid that proxy, add the owner to NO_PROXY");
        }
        Error::Unreachable {
            place: self.place(),
            cause,
        }
    }
}
