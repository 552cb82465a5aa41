//! Who has signed a request, and which names their key reaches.

use std::{net::IpAddr, sync::Arc, time::SystemTime};

use axum::http::request::Parts;
use keyroll_proto::{
    limits::MAX_FAILED_LOGINS,
    owner_api::Role,
    problem::{Code, Problem},
    secret::SecretText,
};
use keyroll_runtime::text::printable;

use super::{
    S3Api,
    routes::overridden_header,
    unsupported::SUBRESOURCES,
    wire::{
        conditions::Conditions,
        error::{ErrorCode::*, Result, S3Error},
        presigned::add_headers_of_query,
        signature::{Claim, Verified},
        signature_v2,
        target::{Query, Target},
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

/// The parameters that a signature of version 2 must cover, so that none can be added to its URL.
pub fn is_signed_by_v2(parameter: &str) -> bool {
    SUBRESOURCES.contains(&parameter) || overridden_header(parameter).is_some()
}

impl Caller {
    /// Checks the signature in a request's headers or URL, and adds the URL's `x-amz-*` parameters
    /// to the headers. It reads nothing of the body.
    pub fn authenticate(
        api: &S3Api,
        request: &mut Parts,
        target: &Target,
        query: &Query,
        address: Option<IpAddr>,
    ) -> Result<(Self, Option<Verified>)> {
        let now = SystemTime::now();
        let Some(claim) = signature_v2::Claim::read(query)? else {
            let claim = Claim::read(&request.headers, query)?;
            let verify = |secret: &_| claim.verify(request, query, secret, now).map(Some);
            let found = Self::identify(api, claim.key_id, claim.region, address, verify)?;
            add_headers_of_query(&mut request.headers, query)?;
            return Ok(found);
        };
        api.allow_signature_v2()?;
        add_headers_of_query(&mut request.headers, query)?;
        Self::identify(api, claim.key_id, signature_v2::REGION, address, |secret| {
            claim.verify(request, target, query, is_signed_by_v2, secret, now)?;
            Ok(None)
        })
    }

    /// The holder of the key `key_id`, if `verify` finds that its secret has made the signature.
    pub fn identify<T>(
        api: &S3Api,
        key_id: &str,
        region: &str,
        address: Option<IpAddr>,
        verify: impl FnOnce(&SecretText) -> Result<T>,
    ) -> Result<(Self, T)> {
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
            .find(|key| key.grant.id == key_id)
            .ok_or_else(unknown)?;
        let verified = verify(&key.secret()).map_err(failed)?;
        InvalidAccessKeyId.unless(
            !key.grant.has_expired(),
            "this access key has expired: get a new one from `keyroll s3-key create`",
        )?;
        let caller = Self {
            keyring: api.keyring.clone(),
            grant: key.grant.clone(),
            region: region.into(),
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
        )).logged_as("the request is outside its access key's prefix")
    }
}
