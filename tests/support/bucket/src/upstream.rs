//! The server behind the front: `s3s-fs` in this process, or another one on this machine.

use std::{
    fs,
    hash::{BuildHasher, RandomState},
};

use bytes::Bytes;
use hyper::{Method, Request, Response, StatusCode, Uri, header};
use object_store::aws::{AwsAuthorizer, AwsCredential};
use s3s::{
    auth::SimpleAuth,
    service::{S3Service, S3ServiceBuilder},
};
use s3s_fs::FileSystem;
use tempfile::TempDir;
use tokio::sync::{Mutex, RwLock};

use crate::external::{External, FrontMode, collected};

const KEY_LOCKS: usize = 1024;

pub struct Upstream {
    pub bucket: String,
    pub credential: AwsCredential,
    server: Server,
    /// Taken alone by a delete.
    all_keys: RwLock<()>,
    each_key: Vec<Mutex<()>>,
    hasher: RandomState,
}

enum Server {
    /// `s3s-fs` checks a condition and then writes, with no lock, and keeps an ETag in a second file.
    Files {
        service: S3Service,
        _root: TempDir,
    },
    External(External),
}

impl Upstream {
    pub fn from_env() -> Self {
        if let Some(server) = External::from_env() {
            let (bucket, credential) = (
                server.bucket.clone(),
                credential_of(&server.key, &server.secret),
            );
            return Self::new(bucket, credential, Server::External(server));
        }
        let (bucket, key, secret) = ("bucket", "test-key", "test-secret-5f1c9a");
        let root = TempDir::with_prefix("keyroll-bucket-").unwrap();
        fs::create_dir(root.path().join(bucket)).unwrap();
        let mut service = S3ServiceBuilder::new(FileSystem::new(&root).unwrap());
        service.set_auth(SimpleAuth::from_single(key, secret));
        let server = Server::Files {
            service: service.build(),
            _root: root,
        };
        Self::new(bucket.into(), credential_of(key, secret), server)
    }

    fn new(bucket: String, credential: AwsCredential, server: Server) -> Self {
        Self {
            bucket,
            credential,
            server,
            all_keys: RwLock::default(),
            each_key: (0..KEY_LOCKS).map(|_| Mutex::default()).collect(),
            hasher: RandomState::new(),
        }
    }

    pub fn external(&self) -> Option<&External> {
        match &self.server {
            Server::Files { .. } => None,
            Server::External(server) => Some(server),
        }
    }

    pub async fn forward(&self, mut request: Request<Bytes>) -> Response<Bytes> {
        let target = request.uri().path_and_query().unwrap().to_string();
        *request.uri_mut() = target.parse().unwrap();
        let reply = match &self.server {
            Server::Files { service, .. } => {
                let _turn = self.lock_key_of(&request).await;
                match service.call(request.map(Into::into)).await {
                    Ok(reply) => collected(reply).await,
                    Err(_) => None,
                }
            }
            Server::External(server) if server.front == FrontMode::Strict => {
                let _turn = self.lock_key_of(&request).await;
                self.require_key_for_if_match(server, request).await
            }
            Server::External(server) => server.send(request).await,
        };
        let mut reply = reply.unwrap_or_else(|| refusal(502, "BadGateway"));
        reply.headers_mut().remove(header::TRANSFER_ENCODING);
        reply
    }

    async fn lock_key_of<'a>(&'a self, request: &Request<Bytes>) -> impl Sized + use<'a> {
        let slot = self.hasher.hash_one(request.uri().to_string()) as usize % KEY_LOCKS;
        match *request.method() {
            Method::POST | Method::DELETE => Ok(self.all_keys.write().await),
            _ => Err((self.all_keys.read().await, self.each_key[slot].lock().await)),
        }
    }

    async fn require_key_for_if_match(
        &self,
        server: &External,
        request: Request<Bytes>,
    ) -> Option<Response<Bytes>> {
        if request.method() == Method::PUT && request.headers().contains_key(header::IF_MATCH) {
            let look = Request::head(request.uri()).body(Bytes::new()).unwrap();
            if server.send(self.sign(look)).await?.status() == StatusCode::NOT_FOUND {
                return Some(refusal(404, "NoSuchKey"));
            }
        }
        server.send(request).await
    }

    /// Replaces the signature of a request that was made or changed here.
    pub fn sign(&self, request: Request<Bytes>) -> Request<Bytes> {
        let (mut head, body) = request.into_parts();
        let target = head.uri.path_and_query().unwrap();
        head.uri = Uri::try_from(format!("http://localhost{target}")).unwrap();
        head.headers.remove(header::AUTHORIZATION);
        head.headers
            .insert(header::CONTENT_LENGTH, body.len().into());
        let mut request = Request::from_parts(head, body.clone().into());
        AwsAuthorizer::new(&self.credential, "s3", "us-east-1")
            .try_authorize(&mut request, None)
            .unwrap();
        // The signer leaves this one to the client.
        (request.headers_mut()).insert(header::HOST, "localhost".parse().unwrap());
        request.map(|_| body)
    }

    /// `target` follows the bucket's name. `None` if it is not found.
    pub async fn ask(&self, method: Method, target: &str, body: Bytes) -> Option<Bytes> {
        let uri = format!("/{}{target}", self.bucket);
        let request = Request::builder().method(method).uri(uri);
        let reply = self.forward(self.sign(request.body(body).unwrap())).await;
        if reply.status() == StatusCode::NOT_FOUND {
            return None;
        }
        assert!(reply.status().is_success(), "{reply:?}");
        Some(reply.into_body())
    }

    pub async fn list(&self, prefix: &str) -> Vec<String> {
        let mut keys: Vec<String> = Vec::new();
        loop {
            let after = keys.last().map_or("", String::as_str);
            let query = format!("?list-type=2&prefix={prefix}&start-after={prefix}{after}");
            let query = query.replace('/', "%2F");
            let page = self.ask(Method::GET, &query, Bytes::new()).await.unwrap();
            let page = keys_in(&page);
            if page.is_empty() {
                return keys;
            }
            keys.extend(page.iter().map(|key| key[prefix.len()..].to_owned()));
        }
    }
}

fn credential_of(key: &str, secret: &str) -> AwsCredential {
    AwsCredential {
        key_id: key.into(),
        secret_key: secret.into(),
        token: None,
    }
}

/// The keys in a listing or in a batch of deletes.
pub fn keys_in(xml: &[u8]) -> Vec<String> {
    let xml = String::from_utf8_lossy(xml);
    let keys = xml.split("<Key>").filter_map(|it| it.split_once("</Key>"));
    keys.map(|(key, _)| key.to_owned()).collect()
}

pub fn refusal(status: u16, code: &str) -> Response<Bytes> {
    let body = format!("<Error><Code>{code}</Code></Error>");
    (Response::builder().status(status).body(body.into())).unwrap()
}
