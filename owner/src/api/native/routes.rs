//! Every operation of the API: its handler, who may call it, and what it takes and returns.

use std::sync::{Arc, LazyLock};

use axum::{
    handler::Handler,
    http::{Method, header::CONTENT_TYPE},
};
use keyroll_proto::{
    batch,
    limits::{MAX_CONTENT_TYPE_LEN, MAX_NAME_LEN, MAX_PAGE_LEN},
    owner_api::*,
    repair::{self, REPAIRS},
};
use keyroll_runtime::metrics::MEDIA_TYPE;
use serde_json::{Value, json};

use super::{
    Api, admin, batches, clock, metrics, objects,
    openapi::{self, Access, Operation, Schemas, frames},
    repairs, restores, s3_keys, status, tokens, verifications,
};

const READ: Access = Access::ApiToken(Role::Read);
const WRITE: Access = Access::ApiToken(Role::Write);
const ADMIN: Access = Access::ApiToken(Role::Admin);
const VALIDATORS: [&str; 2] = ["ETag", "Last-Modified"];

/// The OpenAPI document.
static DOCUMENT: LazyLock<String> = LazyLock::new(|| {
    let mut schemas = Schemas::default();
    let operations = all(&mut schemas);
    format!("{:#}\n", openapi::document(&operations, schemas))
});

pub fn all(schemas: &mut Schemas) -> Vec<Operation> {
    let mut all = vec![listing(schemas)];
    all.extend(one_object(schemas, Naming::InPath));
    all.extend(one_object(schemas, Naming::InQuery));
    all.extend(many_objects(schemas));
    all.extend(rotations(schemas));
    all.extend(mending(schemas));
    all.extend(secrets(schemas));
    all.extend(s3_keys::operations(schemas));
    all.extend(restores::operations(schemas));
    all.extend(clock::operations(schemas));
    all.extend(about(schemas));
    all.extend(monitoring());
    all
}

fn text() -> Value {
    json!({ "type": "string" })
}

fn number() -> Value {
    json!({ "type": "integer", "minimum": 0, "maximum": u64::MAX })
}

fn listing(schemas: &mut Schemas) -> Operation {
    let limit = json!({ "type": "integer", "minimum": 1, "maximum": MAX_PAGE_LEN });
    Operation::new("list_objects", Method::GET, OBJECTS, READ, objects::list)
        .summary("List objects, in the order of their names' bytes")
        .parameter("query", "prefix", text(), "What the names start with.")
        .parameter("query", "after", text(), "The `next` of the last page.")
        .parameter("query", "limit", limit, "Objects in the page, at most.")
        .json(200, "A page.", schemas.sent::<Page>())
}

#[derive(Clone, Copy)]
enum Naming {
    InPath,
    InQuery,
}

impl Naming {
    /// What the operations on one object share.
    fn operation<T: 'static>(
        self,
        [id_in_path, id_in_query]: [&'static str; 2],
        method: Method,
        access: Access,
        handler: impl Handler<T, Arc<Api>>,
    ) -> Operation {
        let (id, path, place) = match self {
            Self::InPath => (id_in_path, format!("{OBJECTS}/{{*name}}"), "path"),
            Self::InQuery => (id_in_query, OBJECT.into(), "query"),
        };
        let name = json!({ "type": "string", "minLength": 1, "maxLength": MAX_NAME_LEN });
        let about = "Kept byte for byte. Clients drop `.` and `..` from a path, not from a query.";
        Operation::new(id, method, path, access, handler)
            .required(place, "name", name, about)
            .parameter("header", "If-Match", text(), "ETags, or `*`.")
            .parameter("header", "If-None-Match", text(), "ETags, or `*`.")
            .parameter("header", "If-Unmodified-Since", text(), "An HTTP date.")
            .problems(&[404, 409, 412, 502, 507])
    }
}

fn one_object(schemas: &mut Schemas, naming: Naming) -> [Operation; 3] {
    let (info, bytes) = (schemas.sent::<ObjectInfo>(), json!({}));
    let upload = json!({ "type": "string", "format": "binary" });
    let put = ["put_object", "put_object_by_query"];
    let get = ["get_object", "get_object_by_query"];
    let delete = ["delete_object", "delete_object_by_query"];
    [
        naming
            .operation(put, Method::PUT, WRITE, objects::put)
            .summary(&format!(
                "Store an object, with its `Content-Type` of up to {MAX_CONTENT_TYPE_LEN} bytes, its \
                 `Cache-Control`, `Content-Disposition`, `Content-Encoding`, `Content-Language` and \
                 `Expires`, and its `{METADATA_HEADER_PREFIX}*` headers. A `Content-MD5` or \
                 `Content-Digest` is checked first. `x-keyroll-compute: md5` \
                 has the owner work out an MD5"
            ))
            .body("application/octet-stream", upload, false)
            .json(201, "It is stored under a new name.", info.clone())
            .json(200, "It has replaced an object.", info)
            .headers(&[200, 201], &VALIDATORS),
        naming
            .operation(get, Method::GET, READ, objects::get)
            .summary("Read an object")
            .parameter("header", "Range", text(), "One range of bytes.")
            .parameter("header", "If-Range", text(), "An ETag.")
            .parameter("header", "If-Modified-Since", text(), "An HTTP date.")
            .content(200, "The object.", "*/*", bytes.clone())
            .content(206, "The range.", "*/*", bytes)
            .empty(304, "The caller's copy is current.")
            .problems(&[416])
            .headers(&[200, 206, 304], &VALIDATORS)
            .headers(&[206, 416], &["Content-Range"]),
        naming
            .operation(delete, Method::DELETE, WRITE, objects::delete)
            .summary("Remove an object")
            .empty(204, "It is gone for good."),
    ]
}

fn many_objects(schemas: &mut Schemas) -> [Operation; 3] {
    use Method as M;
    let results = schemas.sent::<batch::Results>();
    let each = "A result for each object, in the order of the request.";
    [
        Operation::new("put_batch", M::POST, batch::PUT, WRITE, batches::put)
            .summary("Store many small objects")
            .body(
                batch::CONTENT_TYPE,
                frames(schemas.received::<batch::PutHead>()),
                false,
            )
            .json(200, each, results.clone()),
        Operation::new("get_batch", M::POST, batch::GET, READ, batches::get)
            .summary("Read many small objects")
            .json_body(schemas.received::<batch::GetRequest>(), true)
            .content(
                200,
                "A frame for each name.",
                batch::CONTENT_TYPE,
                frames(schemas.sent::<batch::GetHead>()),
            ),
        Operation::new(
            "delete_batch",
            M::POST,
            batch::DELETE,
            WRITE,
            batches::delete,
        )
        .summary("Remove many objects")
        .json_body(schemas.received::<batch::DeleteRequest>(), true)
        .json(200, each, results),
    ]
}

fn rotations(schemas: &mut Schemas) -> [Operation; 5] {
    use Method as M;
    let one = format!("{ROTATIONS}/{{epoch}}");
    let wait = "Milliseconds to hold the answer back while it runs; at most 10 seconds count.";
    let flag = json!({ "type": "boolean" });
    let events = "One `VerifyEvent` on each line, ending in `done` or `failed`.";
    let lines = json!({ "type": "string", "x-item-schema": schemas.sent::<VerifyEvent>() });
    [
        Operation::new("rotate", M::POST, ROTATIONS, ADMIN, admin::start_rotation)
            .summary("Start a rotation, or join the one under way")
            .json_body(schemas.received::<RotationRequest>(), false)
            .json(
                202,
                "The owner will do it.",
                schemas.sent::<RotationTicket>(),
            )
            .headers(&[202], &["Location"])
            .problems(&[409, 502, 507]),
        Operation::new("list_rotations", M::GET, ROTATIONS, ADMIN, admin::history)
            .summary("List past rotations")
            .json(200, "Oldest first.", schemas.sent::<Vec<RotationRecord>>()),
        Operation::new("get_rotation", M::GET, one, ADMIN, admin::follow_rotation)
            .summary("Follow a rotation")
            .parameter("path", "epoch", number(), "The epoch that it leads to.")
            .parameter("query", "wait_ms", number(), wait)
            .json(200, "How it stands.", schemas.sent::<RotationReport>())
            .problems(&[404]),
        Operation::new(
            "verify",
            M::POST,
            VERIFICATIONS,
            ADMIN,
            verifications::verify,
        )
        .summary("Check that the host holds every object")
        .parameter("query", "all", flag, "Open every block.")
        .content(200, events, "application/x-ndjson", lines.clone()),
        Operation::new(
            "reconcile",
            M::POST,
            RECONCILIATIONS,
            ADMIN,
            verifications::reconcile,
        )
        .summary("Go on with a host that has gone back, and remove what belongs to no object")
        .content(200, events, "application/x-ndjson", lines),
    ]
}

fn mending(schemas: &mut Schemas) -> [Operation; 3] {
    use Method as M;
    let parts = schemas.received::<Vec<repair::Part>>();
    let upload = json!({ "type": "string", "format": "binary", "x-parts-schema": parts });
    let parts_len =
        "Bytes of JSON before the content, which list the parts that it was uploaded in.";
    let heads = frames(schemas.received::<repair::RepairHead>());
    [
        Operation::new("list_damaged", M::GET, REPAIRS, ADMIN, repairs::list)
            .summary("List the objects that are known to be damaged")
            .parameter("query", "after", text(), "The `next` of the last page.")
            .json(200, "A page.", schemas.sent::<repair::DamagePage>()),
        Operation::new("repair_object", M::PUT, REPAIRS, ADMIN, repairs::one)
            .summary(
                "Mend a damaged object with its own bytes, and keep its ETag, date and attributes",
            )
            .required("query", "name", text(), "The object.")
            .required("query", "etag", text(), "That of its damaged version.")
            .parameter("query", "parts_len", number(), parts_len)
            .body("application/octet-stream", upload, false)
            .json(200, "It is mended.", schemas.sent::<ObjectInfo>())
            .problems(&[404, 409, 412, 502, 507]),
        Operation::new("repair_batch", M::POST, REPAIRS, ADMIN, repairs::many)
            .summary("Mend many small objects")
            .body(batch::CONTENT_TYPE, heads, false)
            .json(
                200,
                "A result for each object.",
                schemas.sent::<batch::Results>(),
            ),
    ]
}

fn secrets(schemas: &mut Schemas) -> [Operation; 5] {
    use Access::Local;
    use Method as M;
    let one = format!("{TOKENS}/{{id}}");
    let change = admin::change_passphrase;
    [
        Operation::new("create_token", M::POST, TOKENS, ADMIN, tokens::create)
            .summary("Make an API token")
            .json_body(schemas.received::<CredentialRequest>(), true)
            .json(201, "The token, this once.", schemas.sent::<NewApiToken>())
            .headers(&[201], &[BUNDLE_HEADER])
            .problems(&[409, 507]),
        Operation::new("list_tokens", M::GET, TOKENS, ADMIN, tokens::list)
            .summary("List the API tokens")
            .json(200, "Oldest first.", schemas.sent::<Vec<CredentialInfo>>()),
        Operation::new("revoke_token", M::DELETE, one, ADMIN, tokens::revoke)
            .summary("Revoke an API token")
            .parameter("path", "id", text(), "The token's id.")
            .empty(204, "It is revoked.")
            .headers(&[204], &[BUNDLE_HEADER])
            .problems(&[404, 507]),
        Operation::new("change_passphrase", M::PUT, PASSPHRASE, Local, change)
            .summary("Seal the keys under a new passphrase")
            .json_body(schemas.received::<PassphraseChange>(), true)
            .empty(204, "It is in force.")
            .problems(&[507]),
        Operation::new("draft_kit", M::POST, KIT_DRAFTS, Local, admin::draft_kit)
            .summary("Make a recovery kit for a rotation to install")
            .json(200, "The kit.", schemas.sent::<KitDraft>())
            .problems(&[409, 502]),
    ]
}

fn about(schemas: &mut Schemas) -> [Operation; 2] {
    let document = async || ([(CONTENT_TYPE, "application/json")], DOCUMENT.as_str());
    [
        Operation::new("get_status", Method::GET, STATUS, READ, status::status)
            .summary("Show the store, the host and any rotation under way")
            .json(200, "The status.", schemas.sent::<Status>()),
        Operation::new(
            "get_openapi",
            Method::GET,
            OPENAPI,
            Access::Anyone,
            document,
        )
        .summary("Describe the API")
        .json(200, "This document.", json!({ "type": "object" })),
    ]
}

/// These are also served on the metrics port.
pub fn monitoring() -> [Operation; 3] {
    use Access::Anyone;
    [
        Operation::new("get_health", Method::GET, HEALTH, Anyone, async || "ok\n")
            .summary("Say that the daemon is alive")
            .content(200, "It is.", "text/plain", text()),
        Operation::new("get_readiness", Method::GET, READY, Anyone, status::ready)
            .summary("Say whether the host can be used")
            .content(200, "It can.", "text/plain", text()),
        Operation::new("get_metrics", Method::GET, METRICS, Anyone, metrics::scrape)
            .summary("Report to Prometheus")
            .content(200, "The metrics.", MEDIA_TYPE, text()),
    ]
}
