//! Another S3 server of this machine, as the `KEYROLL_TEST_S3*` variables describe it.

use std::{env, fs, net::SocketAddr};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::{Request, Response};
use keyroll_proto::tls::api_client;
use reqwest::{Client, redirect};

pub struct External {
    /// `http://` or `https://`, and an address on loopback.
    pub endpoint: String,
    pub key: String,
    pub secret: String,
    pub bucket: String,
    pub ca_file: Option<String>,
    pub front: FrontMode,
    client: Client,
}

/// What the front does for the server, besides the faults that a test asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FrontMode {
    /// Hosts speak to the server itself, and no test can make a fault.
    Off,
    Plain,
    /// It sends one request for a key at a time, and refuses `If-Match` on a key that is absent.
    Strict,
}

impl External {
    pub fn from_env() -> Option<Self> {
        let url = env::var("KEYROLL_TEST_S3").ok()?;
        let front = match env::var("KEYROLL_TEST_S3_FRONT").as_deref() {
            Ok("off") => FrontMode::Off,
            Ok("plain") | Err(_) => FrontMode::Plain,
            Ok("strict") => FrontMode::Strict,
            Ok(_) => panic!("KEYROLL_TEST_S3_FRONT is off, plain or strict"),
        };
        let server = Self::new(&url, env::var("KEYROLL_TEST_S3_CA").ok(), front);
        Some(server.expect("KEYROLL_TEST_S3 has the form https://KEY:SECRET@127.0.0.1:PORT/BUCKET"))
    }

    fn new(url: &str, ca_file: Option<String>, front: FrontMode) -> Option<Self> {
        let (scheme, rest) = url.split_once("://")?;
        let (credential, rest) = rest.rsplit_once('@')?;
        let ((key, secret), (address, bucket)) =
            credential.split_once(':').zip(rest.split_once('/'))?;
        let address: SocketAddr = address.parse().ok()?;
        let read = |file| fs::read_to_string(file).expect("KEYROLL_TEST_S3_CA names a file");
        let pem = ca_file.as_ref().map(read);
        let client = Client::builder()
            .tls_backend_preconfigured(api_client(pem.as_deref()).unwrap())
            .redirect(redirect::Policy::none())
            .no_proxy();
        (matches!(scheme, "http" | "https") && address.ip().is_loopback()).then(|| Self {
            endpoint: format!("{scheme}://{address}"),
            key: key.into(),
            secret: secret.into(),
            bucket: bucket.into(),
            ca_file,
            front,
            client: client.build().unwrap(),
        })
    }

    /// Keeps the request's `Host`, which its signature covers. `None` if there is no answer.
    pub async fn send(&self, request: Request<Bytes>) -> Option<Response<Bytes>> {
        let (head, body) = request.into_parts();
        let url = format!("{}{}", self.endpoint, head.uri.path_and_query()?);
        let request = self.client.request(head.method, url).headers(head.headers);
        collected(Response::from(request.body(body).send().await.ok()?)).await
    }
}

pub async fn collected(reply: Response<impl BodyExt<Data = Bytes>>) -> Option<Response<Bytes>> {
    let (head, body) = reply.into_parts();
    let body = body.collect().await.ok()?.to_bytes();
    Some(Response::from_parts(head, body))
}
