//! What a browser does: preflights, requests from another origin, and uploads by a form.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use crate::{
    harness::{
        Answer, Ask, Method,
        s3::{S3, S3Request},
    },
    support::*,
};

const ALLOWED: &str = "access-control-allow-origin";

/// A form for the bucket `box`, whose policy allows keys under `up/` and what `conditions` add.
struct Form {
    request: S3Request,
    fields: Vec<(&'static str, String)>,
}

impl Form {
    fn policy(mut conditions: Vec<Value>) -> String {
        conditions.extend([
            json!({"bucket": "box"}),
            json!(["starts-with", "$key", "up/"]),
        ]);
        let expiration = humantime::format_rfc3339(SystemTime::now() + Duration::from_secs(600));
        let policy = json!({"expiration": expiration.to_string(), "conditions": conditions});
        base64(policy.to_string().as_bytes())
    }

    fn signed(s3: &S3, conditions: &[Value]) -> Self {
        let request = s3.request(POST, "box", "");
        let mut fields = request.signer_fields().to_vec();
        let named = fields.iter().map(|(name, value)| json!({*name: value}));
        let policy = Self::policy(named.chain(conditions.iter().cloned()).collect());
        fields.extend([
            ("x-amz-signature", request.sign_text(&policy)),
            ("policy", policy),
        ]);
        Self { request, fields }.with("key", "up/${filename}")
    }

    fn signed_v2(s3: &S3) -> Self {
        let policy = Self::policy(Vec::new());
        let fields = vec![
            ("AWSAccessKeyId", s3.key_id.clone()),
            ("signature", s3.sign_v2(&policy)),
            ("policy", policy),
        ];
        Self {
            request: s3.request(POST, "box", ""),
            fields,
        }
        .with("key", "up/${filename}")
    }

    fn with(mut self, name: &'static str, value: &str) -> Self {
        self.fields.retain(|(other, _)| *other != name);
        self.fields.push((name, value.into()));
        self
    }

    fn request(self, file: &[u8]) -> S3Request {
        let start = "--edge\r\nContent-Disposition: form-data; name=";
        let fields = self
            .fields
            .iter()
            .map(|(name, value)| format!("{start}\"{name}\"\r\n\r\n{value}\r\n"));
        let head = format!(
            "{}{start}\"file\"; filename=\"C:\\a b.txt\"\r\n\r\n",
            String::from_iter(fields)
        );
        self.request
            .header("content-type", "multipart/form-data; boundary=edge")
            .body([head.as_bytes(), file, b"\r\n--edge--\r\n"].concat())
    }

    fn post(self, file: &[u8]) -> Answer {
        self.request(file).unsigned().ask()
    }
}

#[test]
fn a_form_stores_its_file_with_the_attributes_in_its_fields() {
    let (_store, s3) = serving();
    let fields = [
        ("Content-Type", "text/plain"),
        ("x-amz-meta-from", "a form"),
        ("success_action_status", "201"),
        (
            "tagging",
            "<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>",
        ),
    ];
    let form = Form::signed(&s3, &fields.map(|(name, value)| json!({name: value})));
    let form = fields
        .iter()
        .fold(form, |form, (name, value)| form.with(name, value));
    let file = b"\r\n--edg".repeat(50_000);
    let created = form.post(&file).has_status(201);
    assert_eq!(created.element("ETag"), etag(&file));
    assert!(created.element("Location").ends_with("/box/up/a%20b.txt"));
    let stored = s3.get("box/up/a b.txt").ok();
    assert_eq!(
        [
            stored.header("content-type"),
            stored.header("x-amz-meta-from")
        ],
        ["text/plain", "a form"]
    );
    assert!(stored.body == file);
    assert_eq!(s3.tags("box/up/a b.txt"), [("k".into(), "v".into())]);

    Form::signed_v2(&s3).post(b"old").has_status(204);
    s3.get("box/up/a b.txt").holds(b"old");
}

#[test]
fn a_form_stores_nothing_that_its_policy_or_its_key_does_not_allow() {
    let (store, s3) = serving_with("--block-size 64KiB --s3-no-signature-v2");
    let form = || {
        Form::signed(
            &s3,
            &[
                json!(["content-length-range", 2, 300_000]),
                json!(["starts-with", "$acl", ""]),
            ],
        )
    };
    let other_policy = Form::policy(Vec::new());
    let (reader, elsewhere) = (
        store.s3("--role read"),
        store.s3("--role write --prefix box/down/"),
    );
    for (form, len, status, code) in [
        (form(), 1, 400, "EntityTooSmall"),
        (form(), 300_001, 400, "EntityTooLarge"),
        (form().with("key", "down/a"), 2, 403, "AccessDenied"),
        (form().with("x-amz-meta-a", "b"), 2, 403, "AccessDenied"),
        (
            form().with("policy", &other_policy),
            2,
            403,
            "SignatureDoesNotMatch",
        ),
        (form().with("acl", "public-read"), 2, 501, "NotImplemented"),
        (
            form().with("x-amz-checksum-crc32", &crc32(b"no")),
            2,
            400,
            "BadDigest",
        ),
        (Form::signed(&reader, &[]), 2, 403, "AccessDenied"),
        (Form::signed(&elsewhere, &[]), 2, 403, "AccessDenied"),
        (Form::signed_v2(&s3), 2, 400, "InvalidRequest"),
    ] {
        form.post(&vec![b'x'; len]).fails_as(status, code);
    }
    let cut = form()
        .request(&[b'x'; 99])
        .with_body_changed(|body| body.truncate(body.len() - 20));
    cut.unsigned().ask().fails_as(400, "IncompleteBody");
    assert_eq!(store.names(), ["box/"]);
    form().post(&vec![b'x'; 300_000]).has_status(204);
}

#[test]
fn cors_rules_decide_preflights_and_what_a_page_may_read_and_grant_no_access() {
    let (_store, s3) = serving();
    let preflight = |bucket: &str, origin, method| {
        let request = s3
            .request(Method::OPTIONS, &format!("{bucket}/a"), "")
            .header("origin", origin);
        let request = request.header("access-control-request-method", method);
        request
            .header("access-control-request-headers", "content-type")
            .unsigned()
            .ask()
    };
    preflight("box", ORIGIN, "PUT").fails_as(403, "AccessForbidden");
    s3.request(PUT, "box", "cors").body(CORS_RULES).ask().ok();
    let allowed = preflight("box", ORIGIN, "PUT").ok();
    assert_eq!(
        [
            allowed.header(ALLOWED),
            allowed.header("access-control-allow-headers")
        ],
        [ORIGIN, "content-type"]
    );
    for (bucket, origin, method) in [
        ("box", ORIGIN, "DELETE"),
        ("box", "https://example.net", "PUT"),
        ("absent", ORIGIN, "PUT"),
    ] {
        let refused = preflight(bucket, origin, method).fails_as(403, "AccessForbidden");
        assert!(!refused.headers.contains_key(ALLOWED));
    }

    let put = |origin| {
        s3.request(PUT, "box/a", "")
            .header("origin", origin)
            .body("x")
    };
    let stored = put(ORIGIN).ask().ok();
    assert_eq!(
        [
            stored.header(ALLOWED),
            stored.header("access-control-expose-headers")
        ],
        [ORIGIN, "ETag"]
    );
    assert!(stored.header("vary").contains("Origin"));
    assert!(
        !put("https://example.net")
            .ask()
            .ok()
            .headers
            .contains_key(ALLOWED)
    );
    let unsigned = put(ORIGIN).unsigned().ask().fails_as(403, "AccessDenied");
    assert_eq!(unsigned.header(ALLOWED), ORIGIN);
}
