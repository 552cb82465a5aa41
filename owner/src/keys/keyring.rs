//! What the keyring holds: every secret of the owner, and the state that must change with them.

use keyroll_proto::{
    limits::MAX_HISTORY_LEN,
    secret,
    tls::{ApiCertificate, Identity},
};
use serde::{Deserialize, Serialize};

use super::{
    credentials::{ApiToken, Bundled, Credentials, Grant, S3Key},
    history::{OldKey, PastRotation},
    key_set::KeySet,
    kit::KitPublic,
};
use crate::{clock::Timestamp, records::Needed};

/// The keyring in memory. [`super::stored`] has its bytes, which include the types below.
#[derive(Clone)]
pub struct Keyring {
    pub keys: KeySet,
    pub identity: Identity,
    pub kit: KitPublic,
    pub api_certificate: ApiCertificate,
    pub api_tokens: Vec<ApiToken>,
    pub s3_keys: Vec<S3Key>,
    /// Present exactly while `keys` has a next key.
    pub pending: Option<Pending>,
    /// A rotation to start when the pending one ends.
    pub queued: Option<RotationPlan>,
    pub history: Vec<PastRotation>,
    /// The credentials that the host's bundle is known to hold.
    pub bundled: Option<Bundled>,
}

/// What a rotation was asked to do.
#[derive(Clone, Serialize, Deserialize)]
pub struct RotationPlan {
    pub requested_by: String,
    pub verify_all: bool,
    pub new_kit: Option<KitPublic>,
    /// Write again every block that dates from the time of parameter set 1.
    pub rewrite_set_1: bool,
}

/// A rotation that has its new key, and has not ended.
#[derive(Clone, Serialize, Deserialize)]
pub struct Pending {
    pub plan: RotationPlan,
    pub started: Timestamp,
    /// What the host pins once the rotation has begun.
    #[serde(with = "secret::stored")]
    pub identity: Identity,
}

impl Keyring {
    pub fn new(keys: KeySet, kit: KitPublic, api_certificate: ApiCertificate) -> Self {
        Self {
            keys,
            identity: Identity::random(),
            kit,
            api_certificate,
            api_tokens: Vec::new(),
            s3_keys: Vec::new(),
            pending: None,
            queued: None,
            history: Vec::new(),
            bundled: None,
        }
    }

    pub fn epoch(&self) -> u64 {
        self.keys.current().name.epoch
    }

    pub fn newest_epoch(&self) -> u64 {
        self.keys.newest().name.epoch
    }

    /// While a rotation is pending the host may know either identity, so both are offered.
    pub fn identities(&self) -> Vec<(&Identity, &keyroll_proto::tls::HostTrust)> {
        let mut identities = vec![(&self.identity, &self.kit.trust)];
        if self.pending.is_some() {
            identities.push((self.newest_identity(), &self.newest_kit().trust));
        }
        identities
    }

    pub fn newest_identity(&self) -> &Identity {
        self.pending
            .as_ref()
            .map_or(&self.identity, |pending| &pending.identity)
    }

    pub fn newest_kit(&self) -> &KitPublic {
        self.pending
            .as_ref()
            .and_then(|pending| pending.plan.new_kit.as_ref())
            .unwrap_or(&self.kit)
    }

    /// Those of all API tokens and S3 keys.
    pub fn grants(&self) -> impl Iterator<Item = &Grant> {
        let tokens = self.api_tokens.iter().map(|token| &token.grant);
        tokens.chain(self.s3_keys.iter().map(|key| &key.grant))
    }

    /// What a bundle holds of them: nothing while a new kit waits its turn, since the bundle is
    /// still sealed to the old kit, which may be stolen.
    pub fn credentials_for_bundle(&self) -> Option<Credentials> {
        let awaits_new_kit = self.queued.iter().any(|order| order.new_kit.is_some());
        (!awaits_new_kit).then(|| Credentials {
            api_certificate: self.api_certificate.clone(),
            api_tokens: self.api_tokens.clone(),
            s3_keys: self.s3_keys.clone(),
        })
    }

    /// Names the credentials in a bundle of this keyring, which has `revision`.
    pub fn bundled_in(&self, revision: u64) -> Bundled {
        let digest = Credentials::digest(self.credentials_for_bundle().as_ref());
        Bundled { digest, revision }
    }

    /// Forgets what the host's bundle holds if the credentials have changed since. Changing them
    /// back does not restore that knowledge: a bundle from in between may have reached the host.
    pub(super) fn forget_stale_bundle(&mut self) {
        self.bundled = self
            .bundled
            .filter(|it| *it == self.bundled_in(it.revision));
    }

    /// Whether the host is known to have the present credentials. `revision` is that of its
    /// bundle if it has been asked, which shows a host that was restored from a backup.
    pub fn is_bundled(&self, revision: Option<u64>) -> bool {
        self.bundled
            .is_some_and(|bundled| revision.is_none_or(|found| found >= bundled.revision))
    }

    /// Makes the expiry of these credentials final.
    pub fn lapse(&mut self, ids: &[String]) {
        let tokens = self.api_tokens.iter_mut().map(|token| &mut token.grant);
        for grant in tokens.chain(self.s3_keys.iter_mut().map(|key| &mut key.grant)) {
            grant.lapsed |= ids.contains(&grant.id);
        }
    }

    pub fn is_rotation_due(&self) -> bool {
        self.pending.is_some() || self.queued.is_some()
    }

    /// The epoch that the store will be in when all that has been asked for is done.
    pub fn last_due_epoch(&self) -> u64 {
        self.newest_epoch() + u64::from(self.queued.is_some())
    }

    /// The last step of a rotation: drops the old identity, and each key and root that is not `needed`.
    pub fn conclude(&mut self, past: PastRotation, needed: &Needed) {
        (self.identity, self.kit) = (self.newest_identity().clone(), self.newest_kit().clone());
        self.pending = None;
        self.keys.advance();
        self.keys.keep_only(needed);
        self.note_destroyed_keys(past.finished);
        self.history.push(past);
        self.history
            .drain(..self.history.len().saturating_sub(MAX_HISTORY_LEN));
    }

    /// Drops the retained keys that are not `needed`, as of `now`. Returns whether any went.
    pub fn release_keys(&mut self, needed: &Needed, now: Timestamp) -> bool {
        let has_dropped = self.keys.release_keys(needed);
        self.note_destroyed_keys(now);
        has_dropped
    }

    fn note_destroyed_keys(&mut self, now: Timestamp) {
        for past in &mut self.history {
            if past.old_key == OldKey::Retained && !self.keys.has_key_before(past.epoch) {
                past.old_key = OldKey::DestroyedLater(Some(now));
            }
        }
    }

    /// Step 1 of a rotation: the new key, root and identity, beside the old ones.
    pub fn prepare(&mut self, plan: RotationPlan) {
        self.keys.prepare();
        self.pending = Some(Pending {
            plan,
            started: Timestamp::now(),
            identity: Identity::random(),
        });
    }
}

impl RotationPlan {
    /// A plain rotation.
    pub fn by(requested_by: impl Into<String>) -> Self {
        Self {
            requested_by: requested_by.into(),
            verify_all: false,
            new_kit: None,
            rewrite_set_1: false,
        }
    }

    pub fn join(&mut self, other: Self) {
        self.verify_all |= other.verify_all;
        self.rewrite_set_1 |= other.rewrite_set_1;
        self.new_kit = self.new_kit.take().or(other.new_kit);
    }
}
