//! The calls that look after a store: status, rotations, verification, tokens and secrets.

use std::time::Duration;

use keyroll_proto::{
    clock::ClockChange,
    owner_api::{
        self as api, CredentialInfo, CredentialRequest, DamagedObject, KitDraft, NewApiToken,
        PassphraseChange, RotationRecord, RotationReport, RotationRequest, RotationTicket, Status,
        VerifyEvent, VerifySummary,
    },
};
use reqwest::Method;

use super::{Client, Error, MAX_REPLY_LEN, escaped};

impl Client {
    pub async fn status(&self) -> Result<Status, Error> {
        self.call(self.request(Method::GET, api::STATUS)).await
    }

    pub async fn start_rotation(&self, request: &RotationRequest) -> Result<RotationTicket, Error> {
        self.call(self.json_request(Method::POST, api::ROTATIONS, request))
            .await
    }

    pub async fn rotation(&self, epoch: u64, wait: Duration) -> Result<RotationReport, Error> {
        let route = format!("{}/{epoch}?wait_ms={}", api::ROTATIONS, wait.as_millis());
        self.call(self.request(Method::GET, &route)).await
    }

    pub async fn history(&self) -> Result<Vec<RotationRecord>, Error> {
        self.call(self.request(Method::GET, api::ROTATIONS)).await
    }

    /// Follows the verification or reconciliation at `route`. `on_progress` gets the blocks done
    /// and their total.
    pub async fn verify(
        &self,
        route: &str,
        mut on_progress: impl FnMut(u64, u64),
        mut on_damage: impl FnMut(DamagedObject),
    ) -> Result<VerifySummary, Error> {
        let mut response = self.send(self.request(Method::POST, route)).await?;
        let mut line = Vec::new();
        while let Some(chunk) = self.patiently(response.chunk()).await? {
            for piece in chunk.split_inclusive(|&byte| byte == b'\n') {
                line.extend_from_slice(piece);
                if line.len() > MAX_REPLY_LEN {
                    return Err(self.malformed("a line is too long"));
                }
                if !line.ends_with(b"\n") {
                    continue;
                }
                match serde_json::from_slice(&line).map_err(|error| self.malformed(error))? {
                    VerifyEvent::Progress {
                        blocks_done,
                        blocks_total,
                    } => on_progress(blocks_done, blocks_total),
                    VerifyEvent::Damaged(object) => on_damage(object),
                    VerifyEvent::Done(summary) => return Ok(summary),
                    VerifyEvent::Failed { problem } => return Err(Error::Refused(problem)),
                }
                line.clear();
            }
        }
        Err(self.disconnected("the verification ended without a result"))
    }

    pub async fn create_token(&self, request: &CredentialRequest) -> Result<NewApiToken, Error> {
        self.call(self.json_request(Method::POST, api::TOKENS, request))
            .await
    }

    pub async fn tokens(&self) -> Result<Vec<CredentialInfo>, Error> {
        self.call(self.request(Method::GET, api::TOKENS)).await
    }

    /// Revokes one of the credentials at `route`. Returns whether the host's bundle has that too.
    pub async fn revoke(&self, route: &str, id: &str) -> Result<bool, Error> {
        let route = format!("{route}/{}", escaped(id));
        let response = self.send(self.request(Method::DELETE, &route)).await?;
        let bundle = response.headers().get(api::BUNDLE_HEADER);
        Ok(bundle.is_none_or(|value| value != api::BUNDLE_PENDING))
    }

    pub async fn change_passphrase(&self, change: &PassphraseChange) -> Result<(), Error> {
        let request = self.json_request(Method::PUT, api::PASSPHRASE, change);
        self.send(request).await.map(drop)
    }

    pub async fn set_clock(&self, route: &str) -> Result<ClockChange, Error> {
        self.call(self.request(Method::POST, route)).await
    }

    pub async fn draft_kit(&self) -> Result<KitDraft, Error> {
        self.call(self.request(Method::POST, api::KIT_DRAFTS)).await
    }
}
