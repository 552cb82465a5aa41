//! Who is calling, and what they may do.

use std::sync::Arc;

use axum::{
    extract::FromRequestParts,
    http::{header::AUTHORIZATION, request::Parts},
};
use keyroll_proto::{limits::MAX_FAILED_LOGINS, owner_api::Role, problem::Code};
use keyroll_runtime::{
    http::{Account, Budget, Peer, RequestId},
    text::printable,
};

use super::{
    Api,
    error::{Refusal, Result},
};
use crate::{
    audit::{Event, Origin},
    jobs::Jobs,
    keys::{ApiToken, Grant},
    objects::{Condition, Object, ObjectError, Objects},
};

/// An authenticated request. Handlers reach the store only by naming the role that they need.
#[derive(Clone)]
pub struct Caller {
    api: Arc<Api>,
    /// `None` on the Unix socket.
    token: Option<Grant>,
    origin: Origin,
    account: Option<Account>,
}

fn bearer(parts: &Parts) -> Option<&str> {
    let header = parts.headers.get(AUTHORIZATION)?.to_str().ok()?;
    let (scheme, token) = header.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// Who sent a request, as the history and the audit log name them. It admits nobody.
pub(super) fn origin(parts: &Parts, api: &Api) -> Origin {
    let (actor, address) = match parts.extensions.get() {
        Some(Peer::Local) => (Some("local".into()), None),
        Some(Peer::Remote { address, .. }) => {
            let tokens = &api.jobs.keyring().get().api_tokens;
            let record = bearer(parts).and_then(|token| ApiToken::find(tokens, token));
            let actor = record.map(|record| format!("token {}", record.grant.id));
            (actor, Some(address.ip().to_canonical()))
        }
        None => (None, None),
    };
    Origin {
        actor,
        address,
        request: parts.extensions.get().map(|RequestId(id)| id.clone()),
    }
}

impl FromRequestParts<Arc<Api>> for Caller {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let address = match parts.extensions.get() {
            Some(Peer::Local) => {
                return Ok(Self {
                    api: api.clone(),
                    token: None,
                    account: parts.extensions.get().cloned(),
                    origin: origin(parts, api),
                });
            }
            Some(Peer::Remote { address, .. }) => address.ip(),
            None => return Err(Refusal::new(Code::Internal, "the request has no peer")),
        };
        // A request without a token guesses nothing, so it is no failed login.
        let Some(token) = bearer(parts) else {
            let detail = "this request needs an API token: send `Authorization: Bearer TOKEN`, \
                with one from `keyroll token create`";
            return Err(Refusal::new(Code::Unauthorized, detail));
        };
        let keyring = api.jobs.keyring().get();
        let detail = match ApiToken::find(&keyring.api_tokens, token) {
            Some(record) if !record.grant.has_expired() => {
                return Ok(Self {
                    api: api.clone(),
                    token: Some(record.grant.clone()),
                    account: parts.extensions.get().cloned(),
                    origin: origin(parts, api),
                });
            }
            Some(_) => {
                // On record before the refusal, so that a clock that goes back cannot revive it.
                if let Err(error) = api.jobs.keyring().lapse_expired().await {
                    tracing::warn!("a token's expiry is not on record yet: {error}");
                }
                "this API token has expired: get a new one from `keyroll token create`"
            }
            None => "this API token is unknown or revoked: get one from `keyroll token create`",
        };
        Err(match api.failed_logins.count(address) {
            ..=MAX_FAILED_LOGINS => Refusal::new(Code::Unauthorized, detail),
            _ => Refusal::new(
                Code::TooManyRequests,
                format!("too many failed logins from this address; {detail}"),
            ),
        })
    }
}

impl Caller {
    /// A thief can keep a request open past a revocation, so long ones ask again before they act.
    pub fn check_in_force(&self) -> Result<()> {
        match &self.token {
            Some(token)
                if !self
                    .api
                    .jobs
                    .keyring()
                    .get()
                    .api_tokens
                    .iter()
                    .any(|it| it.grant.id == token.id) =>
            {
                Err(Refusal::new(
                    Code::Unauthorized,
                    "this API token was revoked during the request",
                ))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn api(&self, needed: Role) -> Result<&Arc<Api>> {
        self.check_in_force()?;
        match &self.token {
            Some(token) if token.role < needed => {
                let detail = format!(
                    "this needs the role {needed}, and the API token has the role {}: get another from `keyroll token create --role {needed}`",
                    token.role
                );
                Err(Refusal::new(Code::Forbidden, detail))
            }
            _ => Ok(&self.api),
        }
    }

    pub fn jobs(&self, needed: Role) -> Result<&Arc<Jobs>> {
        Ok(&self.api(needed)?.jobs)
    }

    /// Waits for memory for a body that is read whole. It is kept until the reply has been sent.
    pub async fn reserve_body(&self, needed: Role, len: usize) -> Result<()> {
        self.reserve(&self.api(needed)?.budgets.bodies, len).await
    }

    /// The same for a reply that is made whole.
    pub async fn reserve_reply(&self, needed: Role, len: usize) -> Result<()> {
        self.reserve(&self.api(needed)?.budgets.replies, len).await
    }

    async fn reserve(&self, budget: &Budget, len: usize) -> Result<()> {
        let account = self.account.as_ref();
        let account =
            account.ok_or_else(|| Refusal::new(Code::Internal, "the request has no account"))?;
        account.reserve(budget, &self.label(), len).await?;
        self.check_in_force()
    }

    /// For the objects whose names start with `name`.
    pub fn objects_for(&self, needed: Role, name: &str) -> Result<&Objects> {
        self.check_reach(name)?;
        Ok(self.jobs(needed)?.objects())
    }

    pub fn check_reach(&self, name: &str) -> Result<()> {
        match self.prefix() {
            prefix if name.starts_with(prefix) => Ok(()),
            prefix => Err(Refusal::new(
                Code::Forbidden,
                format!(
                    "this API token is held to names that start with \"{}\"",
                    printable(prefix)
                ),
            )),
        }
    }

    /// A condition for a change, which also fails if the token is revoked before the change is made.
    pub fn while_in_force(
        &self,
        holds: impl Fn(Option<&Object>) -> Result<()> + Send + Sync + 'static,
    ) -> Condition {
        let caller = self.clone();
        Arc::new(move |now| {
            caller
                .check_in_force()
                .and_then(|()| holds(now))
                .map_err(|it| ObjectError::Refused(it.0))
        })
    }

    /// For what a stolen admin token must not be able to do.
    pub fn local_jobs(&self) -> Result<&Arc<Jobs>> {
        match self.token {
            None => Ok(&self.api.jobs),
            Some(_) => Err(Refusal::new(
                Code::Forbidden,
                "this works only on the owner's machine, with --dir or KEYROLL_DIR",
            )),
        }
    }

    pub fn prefix(&self) -> &str {
        self.token
            .as_ref()
            .and_then(|token| token.prefix.as_deref())
            .unwrap_or("")
    }

    pub fn api_token_id(&self) -> Option<String> {
        self.token.as_ref().map(|token| token.id.clone())
    }

    /// The caller, as the history names it.
    pub fn label(&self) -> String {
        self.api_token_id()
            .map_or("local".into(), |id| format!("token {id}"))
    }

    /// Writes what the caller has done to the audit log.
    pub async fn record(&self, event: Event) {
        self.api.audit.record(self.origin.clone(), event).await;
    }
}
