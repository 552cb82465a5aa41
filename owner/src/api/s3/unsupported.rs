//! What becomes of a header or a parameter that its operation does not act on.
//!
//! It is refused if the client would otherwise believe in a protection or an effect that it did not
//! get, and accepted if it asks for what is always so. Anything else is ignored, as at Amazon.
//! The lists follow botocore's model of S3, `data/s3/2006-03-01/service-2.json`.

use std::collections::BTreeSet;

use axum::http::{HeaderMap, Method};
use keyroll_proto::owner_api::Role;
use keyroll_runtime::text::printable;
use parking_lot::Mutex;

use super::{
    routes::{Operation, is_parameter, role_for},
    wire::{
        error::{ErrorCode::InvalidArgument, Result, not_implemented},
        headers::{AES256, ENCRYPTION, OWNER, text},
        target::Query,
    },
};

/// Headers that promise something, by how their names start, each with the values that are true of
/// keyroll. The first that fits is taken.
const PROMISES: &[(&str, &[&str])] = &[
    // Who has access.
    (
        "x-amz-acl",
        &["private", "bucket-owner-full-control", "bucket-owner-read"],
    ),
    ("x-amz-grant-", &[]),
    (
        "x-amz-object-ownership",
        &[
            "BucketOwnerEnforced",
            "BucketOwnerPreferred",
            "ObjectWriter",
        ],
    ),
    ("x-amz-mfa", &[]),
    // Encryption. A bucket key only saves calls to a KMS, so it promises nothing by itself.
    (
        "x-amz-server-side-encryption-bucket-key-enabled",
        &["true", "false"],
    ),
    ("x-amz-server-side-encryption-", &[]),
    (ENCRYPTION, &[AES256]),
    // Locks.
    ("x-amz-bucket-object-lock-enabled", &["false"]),
    ("x-amz-object-lock-legal-hold", &["OFF"]),
    ("x-amz-object-lock-", &[]),
    // Conditions and checks.
    ("if-", &[]),
    ("x-amz-if-", &[]),
    ("x-amz-object-if-", &[]),
    ("x-amz-expected-bucket-owner", &[OWNER]),
    ("x-amz-source-expected-bucket-owner", &[OWNER]),
    ("x-amz-checksum-", &[]),
    // Other effects: a copy, a rename, an append, a redirect, another price.
    ("x-amz-copy-source", &[]),
    ("x-amz-rename-source", &[]),
    ("x-amz-write-offset-bytes", &[]),
    ("content-range", &[]),
    ("x-amz-website-redirect-location", &[]),
    ("x-amz-storage-class", &["STANDARD"]),
];

/// Parameters that name an operation, or the thing that it acts on, whatever their value.
pub const SUBRESOURCES: &[&str] = &[
    "abac",
    "accelerate",
    "acl",
    "analytics",
    "annotation",
    "annotationName",
    "attributes",
    "cors",
    "default-storage-class",
    "delete",
    "encryption",
    "intelligent-tiering",
    "inventory",
    "legal-hold",
    "lifecycle",
    "list-type",
    "location",
    "logging",
    "metadataAnnotationTable",
    "metadataConfiguration",
    "metadataInventoryTable",
    "metadataJournalTable",
    "metadataTable",
    "metrics",
    "notification",
    "object-lock",
    "ownershipControls",
    "part",
    "partNumber",
    "policy",
    "policyStatus",
    "publicAccessBlock",
    "renameObject",
    "replication",
    "requestPayment",
    "restore",
    "retention",
    "select",
    "select-type",
    "session",
    "tagging",
    "torrent",
    "uploadId",
    "uploads",
    "versionId",
    "versioning",
    "versions",
    "website",
];

const MAX_NAMES_LOGGED: usize = 256;
const MAX_LOGGED_NAME_LEN: usize = 64;

/// Refuses a request that asks for more than `operation` does. Returns the names that it ignores.
pub fn check<'a>(
    operation: Operation,
    method: &Method,
    query: &'a Query,
    headers: &'a HeaderMap,
) -> Result<Vec<&'a str>> {
    let mut ignored = Vec::new();
    for (name, value) in query.iter() {
        // An `x-amz-` parameter counts as a header. Any other with `x-` is a label for logs.
        if operation.takes_parameter(name) || name.to_ascii_lowercase().starts_with("x-") {
            continue;
        }
        // Amazon names each new operation by a parameter with no value. Taken for a plain put, such
        // a request would overwrite the object.
        if SUBRESOURCES.contains(&name) || (value.is_empty() && !is_parameter(name)) {
            let name = printable(name);
            return Err(not_implemented(format_args!(
                "?{name} in this {method} request"
            )));
        }
        ignored.push(name);
    }
    let reads_object = matches!(operation, Operation::GetObject | Operation::HeadObject);
    InvalidArgument.unless(
        !(reads_object && headers.contains_key(ENCRYPTION)),
        format_args!("{ENCRYPTION} is for writes: leave it out of a read"),
    )?;
    let changes = role_for(method) == Role::Write;
    for name in headers.keys().map(|name| name.as_str()) {
        let is_amazons = name.starts_with("x-amz-");
        // HTTP lets a server answer a read in full, whatever its conditions.
        if operation.takes_header(name) || !(is_amazons || changes) {
            continue;
        }
        match PROMISES.iter().find(|(start, _)| name.starts_with(start)) {
            Some((_, true_values)) => check_promise(operation, name, true_values, headers)?,
            None if is_amazons => ignored.push(name),
            None => {}
        }
    }
    query.check_version()?;
    Ok(ignored)
}

fn check_promise(
    operation: Operation,
    name: &str,
    true_values: &[&str],
    headers: &HeaderMap,
) -> Result<()> {
    let value = text(headers, name)?.unwrap_or_default();
    match true_values {
        _ if true_values.iter().any(|it| it.eq_ignore_ascii_case(value)) => Ok(()),
        [] => Err(not_implemented(format_args!(
            "the header {name} in {operation:?}"
        ))),
        [usual, ..] => Err(not_implemented(format_args!("any {name} but {usual}"))),
    }
}

/// The names that the log has called ignored, so that it says so once for each.
#[derive(Default)]
pub struct IgnoredNames(Mutex<BTreeSet<String>>);

impl IgnoredNames {
    pub fn log(&self, operation: Operation, names: Vec<&str>) {
        for name in names {
            let name = &name[..name.floor_char_boundary(MAX_LOGGED_NAME_LEN)];
            let mut logged = self.0.lock();
            if logged.len() < MAX_NAMES_LOGGED && logged.insert(name.into()) {
                drop(logged);
                let (operation, name) = (operation.label(), printable(name));
                tracing::info!(operation, %name, "ignoring a header or a parameter of S3 requests");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use axum::http::HeaderName;

    use super::{
        super::wire::{error::ErrorCode, target::Target},
        *,
    };

    /// The names that are ignored in `METHOD BUCKET/KEY?QUERY NAME:VALUE...`.
    fn verdict(request: &str) -> Result<String, ErrorCode> {
        let mut words = request.split(' ');
        let method: Method = words.next().unwrap().parse().unwrap();
        let url = words.next().unwrap();
        let (path, query) = url.split_once('?').unwrap_or((url, ""));
        let headers: HeaderMap = words
            .map(|header| header.split_once(':').unwrap())
            .map(|(name, value)| (name.parse::<HeaderName>().unwrap(), value.parse().unwrap()))
            .collect();
        let query = Query::parse(query).unwrap();
        let operation = Operation::of(&method, &Target::in_path(path), &query, &headers).unwrap();
        let ignored = check(operation, &method, &query, &headers);
        ignored
            .map(|names| names.join(" "))
            .map_err(|error| error.code)
    }

    #[test]
    fn a_false_promise_is_refused() {
        for request in [
            "PUT box/a?unheard-of",
            "PUT box/a?retention=1",
            "PUT box/a?uploadId=1",
            "PUT box/a?annotation&annotationName=b",
            "DELETE box/a?annotationName=b",
            "DELETE box/a?partNumber=1",
            "DELETE box?lifecycle=",
            "PUT box/a x-amz-server-side-encryption:aws:kms",
            "PUT box/a x-amz-server-side-encryption-aws-kms-key-id:AES256",
            "GET box/a x-amz-server-side-encryption-customer-key:k",
            "PUT box/a x-amz-copy-source:box/b x-amz-copy-source-server-side-encryption-customer-key:k",
            "PUT box/a x-amz-object-lock-legal-hold:ON",
            "PUT box/a x-amz-object-lock-event-hold:ON",
            "PUT box/a x-amz-rename-source:box/b",
            "PUT box/a x-amz-checksum-unheard-of:AA==",
            "PUT box/a x-amz-expected-bucket-owner:111122223333",
            "PUT box/a?uploadId=1&partNumber=1 if-match:e",
            "DELETE box/a x-amz-mfa:1",
        ] {
            assert_eq!(
                verdict(request),
                Err(ErrorCode::NotImplemented),
                "{request}"
            );
        }
    }

    #[test]
    fn what_is_true_is_accepted_and_the_rest_is_ignored() {
        for (request, ignored) in [
            (
                "PUT box/a x-amz-server-side-encryption:AES256 x-amz-acl:private",
                "",
            ),
            ("PUT box/a x-amz-object-lock-legal-hold:OFF", ""),
            ("GET box if-none-match:e", ""),
            (
                "GET box?list-type=2&metadata=true&marker=",
                "marker metadata",
            ),
            ("GET box/a?_=1&x-id=GetObject", "_"),
            (
                "PUT box/a x-amz-metadata-directive:REPLACE",
                "x-amz-metadata-directive",
            ),
            (
                "PUT box/a x-amz-copy-source:box/b x-amz-object-annotation-directive:EXCLUDE",
                "x-amz-object-annotation-directive",
            ),
        ] {
            assert_eq!(verdict(request).as_deref(), Ok(ignored), "{request}");
        }
    }
}
