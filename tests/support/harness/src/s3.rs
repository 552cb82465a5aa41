//! A small S3 client, which signs with code of its own so that it checks the owner's.

use std::{
    collections::BTreeMap,
    iter,
    net::{SocketAddr, TcpStream},
    time::SystemTime,
};

use base64ct::{Base64, Encoding};
use keyroll_proto::tls::api_client;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Client, Method, RequestBuilder};
use ring::{digest, hmac};
use rustls::{ClientConnection, StreamOwned};

use super::{
    Answer, Ask, Store,
    api::{begin_request, client},
};

/// Each part but the last needs this many bytes.
pub const MIN_PART: usize = 5 << 20;
const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');

pub fn sha256(bytes: &[u8]) -> String {
    hex::encode(digest::digest(&digest::SHA256, bytes))
}

impl Store {
    /// Makes the owner serve the S3 API from its next start.
    pub fn with_s3(mut self) -> Self {
        self.owner.flags += &format!(" --s3-listen {}", self.s3_port.address());
        self
    }

    /// A client with a new key. `flags` are those of `s3-key create`.
    #[track_caller]
    pub fn s3(&self, flags: &str) -> S3 {
        let key: serde_json::Value = self
            .run(&format!("s3-key create --json {flags}"))
            .ok()
            .json();
        let certificate = self.certificate();
        S3 {
            http: client(api_client(Some(&certificate)).unwrap())
                .build()
                .unwrap(),
            certificate,
            address: self.s3_port.address(),
            scheme: if self.owner.flags.contains("--s3-plain-http") {
                "http"
            } else {
                "https"
            },
            key_id: key["access_key_id"].as_str().unwrap().into(),
            secret: key["secret_access_key"].as_str().unwrap().into(),
        }
    }
}

/// Its methods take names as the native API has them: `BUCKET/KEY`.
#[derive(Clone)]
pub struct S3 {
    http: Client,
    certificate: String,
    address: SocketAddr,
    scheme: &'static str,
    pub key_id: String,
    pub secret: String,
}

impl S3 {
    /// `query` is like `a&b=c`, and not yet percent-encoded.
    pub fn request(&self, method: Method, name: &str, query: &str) -> S3Request {
        let request = S3Request {
            s3: self.clone(),
            method,
            path: format!("/{}", utf8_percent_encode(name, IN_PATH)),
            query: BTreeMap::new(),
            headers: BTreeMap::from([("host".into(), self.address.to_string())]),
            body: Vec::new(),
            time: SystemTime::now(),
        };
        let pairs = query.split('&').filter(|pair| !pair.is_empty());
        pairs.fold(request, |request, pair| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            request.parameter(name, value)
        })
    }

    pub fn sign_v2(&self, text: &str) -> String {
        let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, self.secret.as_bytes());
        Base64::encode_string(hmac::sign(&key, text.as_bytes()).as_ref())
    }

    pub fn create_bucket(&self, bucket: &str) -> Answer {
        self.request(Method::PUT, bucket, "").ask()
    }

    pub fn put(&self, name: &str, bytes: &[u8]) -> Answer {
        self.request(Method::PUT, name, "").body(bytes).ask()
    }

    pub fn get(&self, name: &str) -> Answer {
        self.request(Method::GET, name, "").ask()
    }

    pub fn delete(&self, name: &str) -> Answer {
        self.request(Method::DELETE, name, "").ask()
    }

    pub fn copy(&self, from: &str, to: &str) -> Answer {
        self.request(Method::PUT, to, "")
            .copying(from)
            .ask()
            .settled()
    }

    /// Neither keys nor values are escaped.
    pub fn put_tags(&self, name: &str, tags: &[(&str, &str)]) -> Answer {
        let tag = |(key, value): &(&str, &str)| {
            format!("<Tag><Key>{key}</Key><Value>{value}</Value></Tag>")
        };
        let xml = format!(
            "<Tagging><TagSet>{}</TagSet></Tagging>",
            tags.iter().map(tag).collect::<String>()
        );
        self.request(Method::PUT, name, "tagging").body(xml).ask()
    }

    #[track_caller]
    pub fn tags(&self, name: &str) -> Vec<(String, String)> {
        let answer = self.request(Method::GET, name, "tagging").ask().ok();
        iter::zip(answer.elements("Key"), answer.elements("Value")).collect()
    }

    /// The upload's id is the answer's `element("UploadId")`.
    pub fn open_upload(&self, name: &str) -> Answer {
        self.request(Method::POST, name, "uploads").ask()
    }

    pub fn part(&self, name: &str, id: &str, number: u32) -> S3Request {
        self.request(
            Method::PUT,
            name,
            &format!("uploadId={id}&partNumber={number}"),
        )
    }

    /// The part's ETag is the answer's `header("etag")`.
    pub fn put_part(&self, name: &str, id: &str, number: u32, bytes: &[u8]) -> Answer {
        self.part(name, id, number).body(bytes).ask()
    }

    pub fn completion(&self, name: &str, id: &str, parts: &[(u32, impl AsRef<str>)]) -> S3Request {
        let parts = parts.iter().map(|(number, etag)| {
            format!(
                "<Part><PartNumber>{number}</PartNumber><ETag>{}</ETag></Part>",
                etag.as_ref()
            )
        });
        let xml = format!(
            "<CompleteMultipartUpload>{}</CompleteMultipartUpload>",
            parts.collect::<String>()
        );
        self.request(Method::POST, name, &format!("uploadId={id}"))
            .body(xml)
    }

    pub fn complete(&self, name: &str, id: &str, parts: &[(u32, impl AsRef<str>)]) -> Answer {
        self.completion(name, id, parts).ask().settled()
    }

    pub fn abort(&self, name: &str, id: &str) -> Answer {
        self.request(Method::DELETE, name, &format!("uploadId={id}"))
            .ask()
    }

    /// The key and the id of each of a bucket's first 1,000 open uploads.
    #[track_caller]
    pub fn uploads(&self, bucket: &str) -> Vec<(String, String)> {
        let answer = self.request(Method::GET, bucket, "uploads").ask().ok();
        iter::zip(answer.elements("Key"), answer.elements("UploadId")).collect()
    }
}

#[derive(Clone)]
pub struct S3Request {
    s3: S3,
    method: Method,
    path: String,
    query: BTreeMap<String, String>,
    headers: BTreeMap<String, String>,
    body: Vec<u8>,
    time: SystemTime,
}

impl S3Request {
    pub fn parameter(mut self, name: &str, value: &str) -> Self {
        let [name, value] =
            [name, value].map(|text| utf8_percent_encode(text, IN_QUERY).to_string());
        self.query.insert(name, value);
        self
    }

    /// `name` is in lower case. Each header is signed.
    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.insert(name.into(), value.to_string());
        self
    }

    pub fn copying(self, source: &str) -> Self {
        self.header("x-amz-copy-source", utf8_percent_encode(source, IN_PATH))
    }

    pub fn body(self, bytes: impl Into<Vec<u8>>) -> Self {
        Self {
            body: bytes.into(),
            ..self
        }
    }

    pub fn dated(self, time: SystemTime) -> Self {
        Self { time, ..self }
    }

    /// Sends `data` as `aws-chunked`. `mode` follows `STREAMING-`, and `trailer` is `NAME:VALUE` or
    /// empty. Add other headers before this, and nothing after it but a changed body.
    pub fn chunked(mut self, mode: &str, data: &[u8], chunk_len: usize, trailer: &str) -> Self {
        self = self
            .header("x-amz-content-sha256", format!("STREAMING-{mode}"))
            .header("content-encoding", "aws-chunked");
        self.headers
            .entry("x-amz-decoded-content-length".into())
            .or_insert(data.len().to_string());
        if let Some((name, _)) = trailer.split_once(':') {
            self.headers
                .entry("x-amz-trailer".into())
                .or_insert(name.into());
        }
        let (is_signed, mut body) = (mode.starts_with("AWS4"), Vec::new());
        let mut signature = self.with_date().signature();
        for chunk in data.chunks(chunk_len).chain([&[][..]]) {
            signature = self.sign(
                "-PAYLOAD",
                &format!("{signature}\n{}\n{}", sha256(b""), sha256(chunk)),
            );
            let extension = if is_signed {
                format!(";chunk-signature={signature}")
            } else {
                String::new()
            };
            body.extend(format!("{:x}{extension}\r\n", chunk.len()).bytes());
            if !chunk.is_empty() {
                body.extend([chunk, b"\r\n"].concat());
            }
        }
        if !trailer.is_empty() {
            body.extend(format!("{trailer}\r\n").bytes());
            if is_signed {
                let signature = self.sign(
                    "-TRAILER",
                    &format!("{signature}\n{}", sha256(format!("{trailer}\n").as_bytes())),
                );
                body.extend(format!("x-amz-trailer-signature:{signature}\r\n").bytes());
            }
        }
        self.body([&body[..], b"\r\n"].concat())
    }

    pub fn with_body_changed(mut self, change: impl FnOnce(&mut Vec<u8>)) -> Self {
        change(&mut self.body);
        self
    }

    fn stamp(&self) -> String {
        humantime::format_rfc3339_seconds(self.time)
            .to_string()
            .replace(['-', ':'], "")
    }

    fn scope(&self) -> String {
        format!("{}/us-east-1/s3/aws4_request", &self.stamp()[..8])
    }

    fn credential(&self) -> String {
        format!("{}/{}", self.s3.key_id, self.scope())
    }

    fn sign(&self, kind: &str, subject: &str) -> String {
        let (scope, stamp) = (self.scope(), self.stamp());
        self.sign_text(&format!(
            "AWS4-HMAC-SHA256{kind}\n{stamp}\n{scope}\n{subject}"
        ))
    }

    /// The fields with which a form names its signer, for version 4.
    pub fn signer_fields(&self) -> [(&'static str, String); 3] {
        [
            ("x-amz-algorithm", "AWS4-HMAC-SHA256".into()),
            ("x-amz-credential", self.credential()),
            ("x-amz-date", self.stamp()),
        ]
    }

    pub fn sign_text(&self, text: &str) -> String {
        let mac = |key: Vec<u8>, text: &str| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), text.as_bytes())
                .as_ref()
                .to_vec()
        };
        let key = self
            .scope()
            .split('/')
            .fold(format!("AWS4{}", self.s3.secret).into_bytes(), mac);
        hex::encode(mac(key, text))
    }

    fn query_string(&self) -> String {
        Vec::from_iter(
            self.query
                .iter()
                .map(|(name, value)| format!("{name}={value}")),
        )
        .join("&")
    }

    fn signed_headers(&self) -> String {
        Vec::from_iter(self.headers.keys().map(String::as_str)).join(";")
    }

    fn signature(&self) -> String {
        let headers: String = self
            .headers
            .iter()
            .map(|(name, value)| format!("{name}:{value}\n"))
            .collect();
        let hash = self
            .headers
            .get("x-amz-content-sha256")
            .map_or("UNSIGNED-PAYLOAD", String::as_str);
        let lines = [
            self.method.as_str(),
            &self.path,
            &self.query_string(),
            &headers,
            &self.signed_headers(),
            hash,
        ];
        self.sign("", &sha256(lines.join("\n").as_bytes()))
    }

    fn with_date(&self) -> Self {
        self.clone().header("x-amz-date", self.stamp())
    }

    fn authorized(mut self) -> Self {
        self.headers
            .entry("x-amz-content-sha256".into())
            .or_insert_with(|| sha256(&self.body));
        let dated = self.with_date();
        let (credential, names) = (self.credential(), dated.signed_headers());
        let value = format!(
            "AWS4-HMAC-SHA256 Credential={credential}, SignedHeaders={names}, Signature={}",
            dated.signature()
        );
        dated.header("authorization", value)
    }

    pub fn unsigned(self) -> RequestBuilder {
        let url = format!(
            "{}://{}{}?{}",
            self.s3.scheme,
            self.s3.address,
            self.path,
            self.query_string()
        );
        let mut request = self.s3.http.request(self.method.clone(), url);
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        match self.method {
            Method::PUT | Method::POST => request
                .header("content-length", self.body.len())
                .body(self.body),
            _ => request,
        }
    }

    /// What is added to the result is not signed.
    pub fn signed(self) -> RequestBuilder {
        self.authorized().unsigned()
    }

    /// Signs it in its URL. What is added to the result is not signed.
    pub fn presigned(self, seconds: u64) -> Self {
        let (credential, stamp, names) = (self.credential(), self.stamp(), self.signed_headers());
        let request = self
            .parameter("X-Amz-Algorithm", "AWS4-HMAC-SHA256")
            .parameter("X-Amz-Credential", &credential)
            .parameter("X-Amz-Date", &stamp)
            .parameter("X-Amz-Expires", &seconds.to_string())
            .parameter("X-Amz-SignedHeaders", &names);
        let signature = request.signature();
        request.parameter("X-Amz-Signature", &signature)
    }

    /// Signs it in its URL with version 2, until `seconds` after its date. All parameters are signed.
    pub fn presigned_v2(self, seconds: u64) -> Self {
        let now = self.time.duration_since(SystemTime::UNIX_EPOCH).unwrap();
        let expires = (now.as_secs() + seconds).to_string();
        let content_type = self.headers.get("content-type").map_or("", String::as_str);
        let resource = format!("{}?{}", self.path, self.query_string());
        let resource = resource.trim_end_matches(['?', '=']);
        let signature = self.s3.sign_v2(&format!(
            "{}\n\n{content_type}\n{expires}\n{resource}",
            self.method
        ));
        let key_id = self.s3.key_id.clone();
        self.parameter("AWSAccessKeyId", &key_id)
            .parameter("Expires", &expires)
            .parameter("Signature", &signature)
    }

    /// Sends the signed line and headers, as they are, and leaves the body to the caller.
    pub fn begin(self) -> StreamOwned<ClientConnection, TcpStream> {
        let request = self.authorized();
        let headers: String = request
            .headers
            .iter()
            .map(|(name, value)| format!("{name}: {value}\r\n"))
            .collect();
        let start = format!(
            "{} {}?{} HTTP/1.1\r\n{headers}\r\n",
            request.method,
            request.path,
            request.query_string()
        );
        begin_request(request.s3.address, &request.s3.certificate, &start)
    }
}

impl Ask for S3Request {
    fn ask(self) -> Answer {
        self.signed().ask()
    }
}
