//! Encodes each call to the host, and checks the shape of its reply.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use hyper::http::Method;
use keyroll_proto::{
    block,
    bundle::SealedBundle,
    codec,
    host_api::{
        self as api, Begin, BlockState, Claim, Features, Finish, Guard, List, NameRange,
        RotationInfo, Settle, StoreInfo, Trial,
    },
    ids::{BlockName, Pin},
    limits::{HOST_CALL_TIMEOUT, MAX_BLOCK_LEN, MAX_BLOCKS_PER_CALL, MAX_BUNDLE_LEN},
    problem::Code,
    tls::{HostTrust, Identity},
    token::TokenDigest,
};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    Fetched, Host, HostError, Result,
    call::{Call, MAX_MESSAGE_LEN, Reply},
    link::Caller,
    transport::Transport,
};

/// The host as it is reached over the network.
pub struct HttpHost {
    transport: Transport,
}

fn message(method: Method, path: impl Into<String>, body: &impl Serialize) -> Call {
    // The encoding is wiped after use, since the message may hold an update token.
    Call::new(method, path, MAX_MESSAGE_LEN)
        .body(vec![Bytes::from_owner(codec::encode_secret(body))])
}

fn decode<T: DeserializeOwned>(reply: &[u8]) -> Result<T> {
    codec::decode("reply", reply).map_err(|error| HostError::Fault(error.to_string()))
}

/// The owner counts on from the host's counters, so they must leave room.
fn decode_info(Reply { body, headers }: Reply) -> Result<StoreInfo> {
    let mut info: StoreInfo = decode(&body)?;
    info.features = Features::from_headers(|name| Some(headers.get(name)?.as_bytes()))
        .ok_or_else(|| HostError::Fault("its term or its features are malformed".into()))?;
    match info.sequence.max(info.bundle_revision) <= u64::MAX / 2 {
        true => Ok(info),
        false => Err(HostError::Fault(
            "one of its counters is out of range".into(),
        )),
    }
}

fn one_for_each<T>(answers: Vec<T>, questions: usize) -> Result<Vec<T>> {
    match answers.len() == questions {
        true => Ok(answers),
        false => Err(HostError::Fault(format!(
            "it gave {} answers to {questions} questions",
            answers.len()
        ))),
    }
}

impl HttpHost {
    pub fn for_owner(url: &str, identities: &[(&Identity, &HostTrust)]) -> Result<Self> {
        Self::new(url, Caller::Owner, identities, HOST_CALL_TIMEOUT)
    }

    pub fn for_kit(url: &str, identity: &Identity, trust: &HostTrust) -> Result<Self> {
        Self::new(url, Caller::Kit, &[(identity, trust)], HOST_CALL_TIMEOUT)
    }

    pub(super) fn new(
        url: &str,
        caller: Caller,
        identities: &[(&Identity, &HostTrust)],
        stall_timeout: Duration,
    ) -> Result<Self> {
        let transport = Transport::new(url, caller, stall_timeout);
        transport.use_identities(identities)?;
        Ok(Self { transport })
    }

    async fn send(&self, call: Call) -> Result<Bytes> {
        Ok(self.transport.send(&call, || ()).await?.body)
    }

    async fn ask_for_info(&self, call: Call) -> Result<StoreInfo> {
        decode_info(self.transport.send(&call, || ()).await?)
    }

    /// Sends a message that changes nothing, and decodes the reply.
    async fn ask<T: DeserializeOwned>(
        &self,
        route: &str,
        body: &(impl Serialize + Sync),
    ) -> Result<T> {
        decode(&self.send(message(Method::POST, route, body)).await?)
    }

    /// Makes a call that changes the store, and has no reply.
    async fn change(
        &self,
        method: Method,
        route: &str,
        guard: Guard,
        body: &(impl Serialize + Sync),
    ) -> Result<()> {
        let call = message(method, format!("{route}?{guard}"), body);
        self.send(call).await.map(drop)
    }
}

#[async_trait]
impl Host for HttpHost {
    fn url(&self) -> &str {
        self.transport.url()
    }

    fn hosts_down(&self) -> Vec<String> {
        let down = self.transport.roster.all().iter().filter(|it| !it.is_up());
        down.map(|host| host.url.clone()).collect()
    }

    fn hosts_seen(&self) -> Vec<Pin> {
        self.transport.hosts_seen()
    }

    fn use_identities(&self, identities: &[(&Identity, &HostTrust)]) -> Result<()> {
        self.transport.use_identities(identities)
    }

    async fn info(&self) -> Result<StoreInfo> {
        self.ask_for_info(Call::new(Method::GET, api::STORE, MAX_MESSAGE_LEN))
            .await
    }

    async fn probe(&self) -> Result<StoreInfo> {
        self.ask_for_info(Call::new(Method::GET, api::STORE, MAX_MESSAGE_LEN).fail_fast())
            .await
    }

    async fn claim(&self, read: Guard, claim: &Claim) -> Result<()> {
        self.change(Method::PUT, api::TERM, read, claim).await
    }

    async fn bundle(&self) -> Result<SealedBundle> {
        self.send(Call::new(Method::GET, api::BUNDLE, MAX_BUNDLE_LEN))
            .await
            .map(SealedBundle)
    }

    async fn set_bundle(&self, guard: Guard, bundle: SealedBundle) -> Result<()> {
        let path = format!("{}?{guard}", api::BUNDLE);
        self.send(Call::new(Method::PUT, path, MAX_MESSAGE_LEN).body(vec![bundle.0]))
            .await
            .map(drop)
    }

    async fn set_owner(&self, owner: Pin) -> Result<()> {
        self.send(message(Method::PUT, api::OWNER, &owner))
            .await
            .map(drop)
    }

    async fn put(
        &self,
        guard: Guard,
        blocks: &[Bytes],
        stamp: u64,
        shrinks: bool,
        on_doubt: &(dyn Fn() + Sync),
    ) -> Result<()> {
        let shrinks = if shrinks { "&shrinks=true" } else { "" };
        let path = format!("{}?stamp={stamp}{shrinks}&{guard}", api::BLOCKS);
        let call = Call::new(Method::POST, path, MAX_MESSAGE_LEN).body(block::batch_parts(blocks));
        self.transport
            .send(&call.uploading(), on_doubt)
            .await
            .map(drop)
    }

    async fn fetch(&self, name: BlockName, max_len: usize) -> Result<Fetched> {
        let call = Call::new(Method::GET, name.path(), max_len).downloading();
        match self.send(call).await {
            Err(error) if error.is_refusal(Code::NotFound) => Ok(Fetched::Absent),
            Err(error) if error.is_refusal(Code::Damaged) => Ok(Fetched::Damaged),
            Err(HostError::ReplyTooLong) => Ok(Fetched::TooLong),
            other => other.map(Fetched::Bytes),
        }
    }

    async fn settle(&self, guard: Guard, settle: &Settle, stored: &[BlockName]) -> Result<()> {
        // A host that knows no terms takes nothing after the message.
        match guard.term {
            Some(_) => {
                self.change(Method::POST, api::SETTLE, guard, &(settle, stored))
                    .await
            }
            None => self.change(Method::POST, api::SETTLE, guard, settle).await,
        }
    }

    async fn list(&self, after: Option<BlockName>, limit: usize) -> Result<Vec<BlockState>> {
        let request = List {
            after,
            limit: limit.min(MAX_BLOCKS_PER_CALL) as u32,
        };
        let page: Vec<BlockState> = self.ask(api::LIST, &request).await?;
        let names = after.into_iter().chain(page.iter().map(|state| state.name));
        if page.len() > limit || !names.is_sorted_by(|a, b| a < b) {
            return Err(HostError::Fault(
                "its listing is out of order or too long".into(),
            ));
        }
        Ok(page)
    }

    async fn locate(&self, names: &[BlockName]) -> Result<Vec<Option<BlockState>>> {
        one_for_each(self.ask(api::LOCATE, &names).await?, names.len())
    }

    async fn digests(&self, ranges: &[NameRange]) -> Result<Vec<[u8; 32]>> {
        one_for_each(self.ask(api::DIGESTS, &ranges).await?, ranges.len())
    }

    async fn begin(&self, guard: Guard, begin: &Begin) -> Result<()> {
        self.change(Method::PUT, api::ROTATION, guard, begin).await
    }

    async fn trial(&self, token: TokenDigest, name: BlockName) -> Result<Vec<Bytes>> {
        let blocks = vec![name];
        let mut call = message(Method::POST, api::TRIAL, &Trial { token, blocks });
        call.max_reply = MAX_BLOCK_LEN + size_of::<u32>();
        let only_block = |reply| {
            let blocks =
                block::split_batch(reply).map_err(|error| HostError::Fault(error.to_string()))?;
            Ok(one_for_each(blocks, 1)?.remove(0))
        };
        let replies = self.transport.send_to_each(&call).await?;
        replies.into_iter().map(only_block).collect()
    }

    async fn sweep(&self, guard: Guard, token: TokenDigest) -> Result<()> {
        self.change(Method::POST, api::SWEEP, guard, &token).await
    }

    async fn set_aside(&self, guard: Guard, token: TokenDigest) -> Result<()> {
        self.change(Method::POST, api::SET_ASIDE, guard, &token)
            .await
    }

    async fn follow(&self, wait: Duration) -> Result<Option<RotationInfo>> {
        let path = format!("{}?wait_ms={}", api::ROTATION, wait.as_millis());
        decode(
            &self
                .send(Call::new(Method::GET, path, MAX_MESSAGE_LEN))
                .await?,
        )
    }

    async fn finish(&self, guard: Guard, finish: &Finish) -> Result<()> {
        self.change(Method::POST, api::FINISH, guard, finish).await
    }
}
