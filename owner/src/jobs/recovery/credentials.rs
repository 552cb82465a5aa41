//! Brings back the credentials in a bundle, and only those that the admin has been shown.
//!
//! The host may offer an older bundle, with credentials that were revoked since. And a thief of
//! the keyring knows the S3 keys and the certificate's key, and can seal a bundle of their own.

use keyroll_proto::{owner_api::CredentialInfo, problem::Code, tls::ApiCertificate};
use serde::Serialize;

use crate::{
    jobs::error::{JobError, Result},
    keys::Credentials,
};

/// The credentials in a bundle, without their secrets.
#[derive(Clone, Debug, Serialize)]
pub struct CredentialList {
    pub api_tokens: Vec<CredentialInfo>,
    pub s3_keys: Vec<CredentialInfo>,
    #[serde(skip)]
    digest: [u8; 32],
}

impl CredentialList {
    pub(super) fn of(credentials: &Credentials) -> Self {
        Self {
            api_tokens: Vec::from_iter(credentials.api_tokens.iter().map(|it| it.grant.info())),
            s3_keys: Vec::from_iter(credentials.s3_keys.iter().map(|it| it.grant.info())),
            digest: Credentials::digest(Some(credentials)),
        }
    }

    pub(super) fn ids(&self) -> Vec<String> {
        let all = self.api_tokens.iter().chain(&self.s3_keys);
        all.map(|info| info.id.clone()).collect()
    }
}

/// What the new owner starts with: the bundle's credentials if they are the `approved` ones, or
/// none. The certificate is replaced if `api_names` are not its own. Also returns whether it is kept.
pub(super) fn choose(
    in_bundle: Option<Credentials>,
    approved: Option<&CredentialList>,
    api_names: &[String],
) -> Result<(Credentials, bool)> {
    let Some(approved) = approved else {
        let fresh = Credentials {
            api_certificate: ApiCertificate::generate(api_names)?,
            api_tokens: Vec::new(),
            s3_keys: Vec::new(),
        };
        return Ok((fresh, false));
    };
    let Some(mut kept) = in_bundle.filter(|it| Credentials::digest(Some(it)) == approved.digest)
    else {
        return Err(JobError::refused(
            Code::Conflict,
            "the credentials in the host's bundle have changed since they were listed: run the \
             same `keyroll recover` again, and check the new list",
        ));
    };
    let renamed = kept.api_certificate.renamed(api_names)?;
    let keeps_certificate = renamed.is_none();
    kept.api_certificate = renamed.unwrap_or(kept.api_certificate);
    Ok((kept, keeps_certificate))
}

#[cfg(test)]
mod tests {
    use keyroll_proto::owner_api::{CredentialRequest, Role};

    use super::*;
    use crate::keys::ApiToken;

    #[test]
    fn only_what_was_listed_is_revived() {
        let names = ["store.example".to_owned()];
        let (listed, _) = choose(None, None, &names).unwrap();
        let approved = CredentialList::of(&listed);
        let keeps_certificate = |found: &Credentials, names: &[String]| {
            choose(Some(found.clone()), Some(&approved), names)
                .map(|(_, kept)| kept)
                .ok()
        };
        assert_eq!(keeps_certificate(&listed, &[]), Some(true));
        assert_eq!(keeps_certificate(&listed, &names), Some(true));
        assert_eq!(
            keeps_certificate(&listed, &["other.example".into()]),
            Some(false)
        );

        let mut swapped = listed.clone();
        let request = CredentialRequest {
            role: Role::Admin,
            expires_in_seconds: None,
            prefix: None,
        };
        swapped.api_tokens.push(ApiToken::issue(request).0);
        assert_eq!(keeps_certificate(&swapped, &[]), None);
        assert!(choose(None, Some(&approved), &[]).is_err());
    }
}
