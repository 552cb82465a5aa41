//! A real host on loopback, and clients that reach it over mutual TLS.

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use bytes::Bytes;
use keyroll_crypto::SchemeKind;
use keyroll_proto::{
    block, codec,
    host_api::{self, BlockState, List, RotationInfo, StoreInfo, SweepPhase},
    ids::BlockName,
    problem::Problem,
    tls::{self, HostTrust, Identity},
    token::TokenDigest,
};
use reqwest::Method;
use serde::{Serialize, de::DeserializeOwned};
use tempfile::TempDir;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::keys::{Keys, Sample};
use crate::{Host, Options};

const PATIENCE: Duration = Duration::from_secs(120);

pub struct Served {
    pub keys: Keys,
    pub dir: PathBuf,
    pub scratch: TempDir,
    running: Option<(String, CancellationToken, JoinHandle<()>)>,
}

impl Served {
    pub async fn new(options: Options) -> Self {
        let mut keys = Keys::new(SchemeKind::OneWay);
        let scratch = TempDir::new().unwrap();
        let dir = scratch.path().join("host");
        crate::create(&dir, &keys.authority.enroll().unwrap(), &keys.genesis()).unwrap();
        let mut served = Self {
            keys,
            dir: dir.clone(),
            scratch,
            running: None,
        };
        served.start(&dir, options).await;
        served
    }

    /// Serves `dir` in place of whatever was served.
    pub async fn start(&mut self, dir: &Path, options: Options) {
        self.stop().await;
        let host = Host::start(dir, "127.0.0.1:0", options).await.unwrap();
        let (url, stop) = (
            format!("https://{}", host.address()),
            CancellationToken::new(),
        );
        let serving = host.serve(stop.clone());
        let task = tokio::spawn(async { serving.await.unwrap() });
        self.running = Some((url, stop, task));
        self.dir = dir.to_owned();
    }

    pub async fn stop(&mut self) {
        if let Some((_, stop, task)) = self.running.take() {
            stop.cancel();
            task.await.unwrap();
        }
    }

    pub fn client(&self, identity: &Identity) -> Client {
        let trust = HostTrust {
            authority: self.keys.authority.pin(),
            hosts: Vec::new(),
        };
        let tls = tls::host_client(identity, &trust, |_| {}).unwrap();
        let http = reqwest::Client::builder().no_proxy().timeout(PATIENCE);
        Client {
            http: http.tls_backend_preconfigured(tls).build().unwrap(),
            url: self.running.as_ref().unwrap().0.clone(),
        }
    }

    pub fn owner(&self) -> Client {
        self.client(&self.keys.owner)
    }

    pub async fn fill(&self, of_each: usize) -> Vec<Sample> {
        let samples = self.keys.mix(of_each);
        self.owner().put(&samples, 0).await.unwrap();
        samples
    }

    pub async fn begin(&mut self) -> TokenDigest {
        let (owner, begin) = (self.owner(), self.keys.begin());
        owner
            .send(Method::PUT, host_api::ROTATION, &begin)
            .await
            .unwrap();
        begin.token.digest()
    }

    /// Waits for the sweep, and finishes.
    pub async fn finish(&mut self) {
        let owner = self.owner();
        owner.wait_for(|it| it.phase == SweepPhase::Swept).await;
        let finish = self.keys.finish();
        owner.post(host_api::FINISH, &finish).await.unwrap();
    }

    /// Asserts that the host has these blocks under the newest key, and no others.
    pub async fn assert_holds(&self, samples: &[Sample]) {
        let owner = self.owner();
        assert_eq!(owner.list().await.len(), samples.len());
        for sample in samples {
            let bytes = owner.get(sample.name).await.unwrap();
            self.keys.assert_current(sample, &bytes);
        }
    }
}

pub struct Client {
    http: reqwest::Client,
    url: String,
}

pub type Answer = Result<Bytes, Problem>;

impl Client {
    pub async fn try_call(
        &self,
        method: Method,
        path: &str,
        body: Bytes,
    ) -> reqwest::Result<Answer> {
        let request = self.http.request(method, format!("{}{path}", self.url));
        let response = request.body(body).send().await?;
        Ok(match response.status().is_success() {
            true => Ok(response.bytes().await?),
            false => Err(response.json().await?),
        })
    }

    pub async fn call(&self, method: Method, path: &str, body: impl Into<Bytes>) -> Answer {
        self.try_call(method, path, body.into()).await.unwrap()
    }

    pub async fn send(&self, method: Method, path: &str, message: &impl Serialize) -> Answer {
        self.call(method, path, codec::encode(message)).await
    }

    pub async fn post(&self, path: &str, message: &impl Serialize) -> Answer {
        self.send(Method::POST, path, message).await
    }

    pub async fn put(&self, samples: &[Sample], stamp: u64) -> Answer {
        let blocks = Vec::from_iter(samples.iter().map(|sample| sample.bytes.clone()));
        let path = format!("{}?stamp={stamp}", host_api::BLOCKS);
        let batch = block::batch_parts(&blocks).concat();
        self.call(Method::POST, &path, batch).await
    }

    pub async fn get(&self, name: BlockName) -> Answer {
        self.call(Method::GET, &name.path(), "").await
    }

    pub async fn delete(&self, name: BlockName) {
        self.call(Method::DELETE, &name.path(), "").await.unwrap();
    }

    pub async fn info(&self) -> StoreInfo {
        decoded(self.call(Method::GET, host_api::STORE, "").await)
    }

    pub async fn list(&self) -> Vec<BlockState> {
        let all = List {
            after: None,
            limit: u32::MAX,
        };
        decoded(self.post(host_api::LIST, &all).await)
    }

    pub async fn wait_for(&self, reached: impl Fn(&RotationInfo) -> bool) -> RotationInfo {
        let path = format!("{}?wait_ms=20", host_api::ROTATION);
        let deadline = Instant::now() + PATIENCE;
        loop {
            let progress: Option<_> = decoded(self.call(Method::GET, &path, "").await);
            let progress = progress.expect("no rotation is under way");
            if reached(&progress) {
                return progress;
            }
            assert!(Instant::now() < deadline, "stuck at {progress:?}");
        }
    }
}

#[track_caller]
pub fn decoded<T: DeserializeOwned>(answer: Answer) -> T {
    codec::decode("reply", &answer.unwrap()).unwrap()
}
