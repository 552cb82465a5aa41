//! An S3 server on loopback for tests and benchmarks, with delays and faults on demand.
//!
//! Each request passes a front of ours, and goes on to `s3s-fs` in a temporary folder. With
//! `KEYROLL_TEST_S3` it goes on to another server instead: see `docs/design/testing.md`.

mod external;
mod front;
mod link;
mod upstream;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{Arc, LazyLock},
    time::Duration,
};

use bytes::Bytes;
pub use hyper::Method;
use keyroll_proto::tls::{ApiCertificate, api_server};
use tokio::{
    net::TcpListener,
    runtime::{Builder, Runtime},
    task::JoinHandle,
};

pub use self::front::{Act, Call, Gate, Served};
use self::{external::FrontMode, front::Front, upstream::Upstream};

pub static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().enable_all().build().unwrap());

/// A prefix of its own in a bucket. Keys are given and returned without that prefix.
pub struct TestBucket {
    front: Arc<Front>,
    address: SocketAddr,
    listening: JoinHandle<()>,
}

impl TestBucket {
    pub fn start() -> Self {
        Self::start_at(([127, 0, 0, 1], 0).into())
    }

    pub fn start_at(address: SocketAddr) -> Self {
        let prefix = format!("test-{:016x}/", rand::random::<u64>());
        let front = Arc::new(Front::new(Upstream::from_env(), prefix));
        let listener = RUNTIME.block_on(TcpListener::bind(address)).unwrap();
        Self {
            address: listener.local_addr().unwrap(),
            listening: RUNTIME.spawn(front.clone().serve(listener)),
            front,
        }
    }

    pub fn url(&self) -> String {
        let prefix = self.front.prefix.trim_end_matches('/');
        format!("s3://{}/{prefix}", self.front.upstream.bucket)
    }

    /// The `AWS_*` variables that lead here. The endpoint comes first.
    pub fn variables(&self) -> Vec<(String, String)> {
        let upstream = &self.front.upstream;
        let direct = (upstream.external()).filter(|server| server.front == FrontMode::Off);
        let front = format!("http://{}", self.address);
        let endpoint = direct.map_or(front, |server| server.endpoint.clone());
        let ca_file = direct.and_then(|server| server.ca_file.clone());
        let variables = [
            ("AWS_ENDPOINT_URL", endpoint),
            ("AWS_ACCESS_KEY_ID", upstream.credential.key_id.clone()),
            (
                "AWS_SECRET_ACCESS_KEY",
                upstream.credential.secret_key.clone(),
            ),
        ];
        (variables.into_iter())
            .chain(ca_file.map(|file| ("AWS_CA_BUNDLE", file)))
            .map(|(name, value)| (name.to_owned(), value))
            .collect()
    }

    /// A test that relies on the front must not pass by going around it.
    fn front_in_use(&self) -> &Front {
        let server = self.front.upstream.external();
        assert!(
            server.is_none_or(|server| server.front != FrontMode::Off),
            "this test needs the front: unset KEYROLL_TEST_S3_FRONT"
        );
        &self.front
    }

    /// Lets `rule` decide the fate of each request from now on.
    pub fn intercept(&self, rule: impl FnMut(&mut Call) -> Act + Send + 'static) {
        *self.front_in_use().rule.lock() = Box::new(rule);
    }

    /// Refuses each request that `matches` with this status and code.
    pub fn refuse(
        &self,
        status: u16,
        code: &'static str,
        matches: impl Fn(&Call) -> bool + Send + 'static,
    ) {
        self.intercept(move |call| match matches(call) {
            true => Act::Refuse(status, code),
            false => Act::Pass,
        });
    }

    pub fn behave(&self) {
        self.intercept(|_| Act::Pass);
    }

    /// Holds back the first request that `matches`, as a stalled host or network would.
    pub fn hold_first(&self, matches: impl Fn(&Call) -> bool + Send + 'static) -> Gate {
        let gate = Gate::default();
        let mut unused = Some(gate.clone());
        self.intercept(move |call| match unused.take_if(|_| matches(call)) {
            Some(gate) => Act::Hold(gate),
            None => Act::Pass,
        });
        gate
    }

    /// Another endpoint for this bucket, behind a link of that speed in each direction.
    pub fn behind_link(&self, bytes_per_second: u32) -> String {
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        RUNTIME.spawn(link::relay(listener, self.address, bytes_per_second));
        endpoint
    }

    /// Another endpoint for this bucket, with TLS, and its certificate in PEM.
    pub fn behind_tls(&self) -> (String, String) {
        let certificate = ApiCertificate::generate(&[]).unwrap();
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let endpoint = format!("https://{}", listener.local_addr().unwrap());
        let tls = api_server(&certificate).unwrap().into();
        RUNTIME.spawn(link::relay_tls(listener, self.address, tls));
        (endpoint, certificate.certificate_pem())
    }

    pub fn delay_each_request(&self, delay: Duration) {
        *self.front_in_use().delay.lock() = delay;
    }

    /// The requests that were answered since the last call.
    pub fn take_log(&self) -> Vec<Served> {
        std::mem::take(&mut self.front_in_use().log.lock())
    }

    pub fn keys(&self) -> Vec<String> {
        RUNTIME.block_on(self.front.upstream.list(&self.front.prefix))
    }

    pub fn get(&self, key: &str) -> Option<Vec<u8>> {
        self.ask(Method::GET, key, Bytes::new()).map(Into::into)
    }

    pub fn put(&self, key: &str, bytes: &[u8]) {
        (self.ask(Method::PUT, key, Bytes::copy_from_slice(bytes))).unwrap();
    }

    pub fn delete(&self, key: &str) {
        self.ask(Method::DELETE, key, Bytes::new());
    }

    pub fn contents(&self) -> BTreeMap<String, Vec<u8>> {
        let with_bytes = |key: String| Some((key.clone(), self.get(&key)?));
        self.keys().into_iter().filter_map(with_bytes).collect()
    }

    fn ask(&self, method: Method, key: &str, body: Bytes) -> Option<Bytes> {
        let target = format!("/{}{key}", self.front.prefix);
        RUNTIME.block_on(self.front.upstream.ask(method, &target, body))
    }
}

impl Drop for TestBucket {
    fn drop(&mut self) {
        self.listening.abort();
        if self.front.upstream.external().is_some() && !std::thread::panicking() {
            self.keys().iter().for_each(|key| self.delete(key));
        }
    }
}
