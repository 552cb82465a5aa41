//! Who has signed a request, and which names their key reaches.

use std::{net::IpAddr, sync::Arc, time::SystemTime};

use axum::http::request::Parts;
use keyroll_proto::{
    limits::MAX_FAILED_LOGINS,
    owner_api::Role,
    problem::{Code, Problem},
};
use keyroll_runtime::text::printable;

use super::{
    S3Api,
    wire::{
        conditions::Conditions,
        error::{ErrorCode::*, Result, S3Error},
        signature::{Claim, Verified},
        target::Query,
    },
};
use crate::{
    keys::{Grant, SharedKeyring},
    objects::{Condition, ObjectError},
};

/// The holder of an S3 key, who has signed a request with it.
#[derive(Clone)]
pub struct Caller {
    keyring: Arc<SharedKeyring>,
    grant: Grant,
    /// The region that the client believes this store to be in.
    pub region: String,
}

impl Caller {
    /// Reads nothing but the request's line and headers.
    pub fn authenticate(
        api: &S3Api,
        request: &Parts,
        query: &Query,
        address: Option<IpAddr>,
    ) -> Result<(Self, Verified)> {
        let claim = Claim::read(&request.headers, query)?;
        let keyring = api.keyring.get();
        let failed = |error: S3Error| {
            let is_guess = matches!(error.code, InvalidAccessKeyId | SignatureDoesNotMatch);
            match address
                .filter(|_| is_guess)
                .map(|address| api.failed_logins.count(address))
            {
                Some(count) if count > MAX_FAILED_LOGINS => TooManyRequests.because(format_args!(
                    "too many failed logins from this address; {error}"
                )),
                _ => error,
            }
        };
        let unknown = || {
            failed(InvalidAccessKeyId.because(
                "this access key is unknown or revoked: get one from `keyroll s3-key create`",
            ))
        };
        let key = keyring
            .s3_keys
            .iter()
            .find(|key| key.grant.id == claim.key_id)
            .ok_or_else(unknown)?;
        let verified = claim
            .verify(request, query, &key.secret(), SystemTime::now())
            .map_err(failed)?;
        InvalidAccessKeyId.unless(
            !key.grant.has_expired(),
            "this access key has expired: get a new one from `keyroll s3-key create`",
        )?;
        let caller = Self {
            keyring: api.keyring.clone(),
            grant: key.grant.clone(),
            region: claim.region.into(),
        };
        Ok((caller, verified))
    }

    /// The caller, as the audit log names it.
    pub fn label(&self) -> String {
        format!("s3-key {}", self.grant.id)
    }

    /// A thief can keep a request open past a revocation, so long ones ask again before they act.
    pub fn check_in_force(&self) -> Result<(), ObjectError> {
        match self
            .keyring
            .get()
            .s3_keys
            .iter()
            .any(|key| key.grant.id == self.grant.id)
        {
            true => Ok(()),
            false => Err(Problem::new(
                Code::Unauthorized,
                "this access key was revoked during the request",
            )
            .into()),
        }
    }

    /// Lets `name` change only if `conditions` hold and this key is still in force.
    pub fn condition(&self, name: &str, conditions: Conditions) -> Condition {
        let (caller, name) = (self.clone(), name.to_owned());
        Arc::new(move |object| {
            caller
                .check_in_force()
                .and_then(|()| conditions.allow_change(&name, object))
        })
    }

    pub fn prefix(&self) -> &str {
        self.grant.prefix.as_deref().unwrap_or_default()
    }

    pub fn require_role(&self, needed: Role) -> Result<()> {
        let rule =
            "this access key may only read: get another from `keyroll s3-key create --role write`";
        AccessDenied.unless(self.grant.role >= needed, rule)
    }

    /// Whether the key reaches every name that starts with `name`.
    pub fn reaches(&self, name: &str) -> bool {
        name.starts_with(self.prefix())
    }

    /// Whether it reaches some name that starts with `name`.
    pub fn reaches_into(&self, name: &str) -> bool {
        self.reaches(name) || self.prefix().starts_with(name)
    }

    pub fn require_reach(&self, name: &str) -> Result<()> {
        if self.reaches(name) {
            Ok(())
        } else {
            Err(self.out_of_reach())
        }
    }

    pub fn out_of_reach(&self) -> S3Error {
        AccessDenied.because(format_args!(
            "this access key is held to names that start with \"{}\", where a name is BUCKET/KEY",
            printable(self.prefix())
        ))
    }
}
