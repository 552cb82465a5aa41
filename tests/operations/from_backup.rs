//! `restore`: objects come back from a backup as S3 clients knew them.

use serde_json::{Value, json};

use crate::harness::*;

const RESTORE: &str = "restore --from backup --recovery-kit kit --json";
const HEADERS: [&str; 7] = [
    "etag",
    "content-type",
    "content-encoding",
    "x-amz-meta-shape",
    "x-amz-checksum-crc32",
    "x-amz-mp-parts-count",
    "x-amz-tagging-count",
];

#[test]
fn objects_come_back_with_all_that_describes_them_and_replace_nothing_unasked() {
    let mut store = Store::init(Scheme::Compact).with_s3().started();
    let s3 = store.s3("--role write");
    store.put("data/empty", 0);
    let older = store.put("data/changed", 10);
    let put = s3.request(Method::PUT, "data/tagged", "").body("123456789");
    let put = put
        .header("content-type", "text/css")
        .header("content-encoding", "gzip");
    let put = put
        .header("x-amz-meta-shape", "round")
        .header("x-amz-checksum-crc32", "y/Q5Jg==");
    put.ask().ok();
    s3.put_tags("data/tagged", &[("kind", "sample")]).ok();
    let id = s3.open_upload("data/joined").element("UploadId");
    let part = s3
        .put_part("data/joined", &id, 2, &content("part", 2 * BLOCK))
        .ok();
    s3.complete("data/joined", &id, &[(2, part.header("etag"))])
        .ok();

    let seen = || {
        [
            ("data/tagged", ""),
            ("data/joined", "partNumber=1"),
            ("data/empty", ""),
        ]
        .map(|(name, query)| {
            let request = s3.request(Method::GET, name, query);
            let answer = request.header("x-amz-checksum-mode", "ENABLED").ask().ok();
            (
                HEADERS.map(|it| answer.headers.get(it).cloned()),
                s3.tags(name),
                answer.body,
            )
        })
    };
    let before = seen();
    assert!((0..HEADERS.len()).all(|n| before.iter().any(|it| it.0[n].is_some())));
    store.run("host backup --dir host backup").ok();
    let gone = ["data/empty", "data/joined", "data/tagged"];
    for name in gone {
        s3.delete(name).ok();
    }
    let newer = store.put("data/changed", 20);

    let planned: Value = store.run(&format!("{RESTORE} --dry-run")).ok().json();
    assert_eq!(planned["restored"], json!(gone));
    assert!(!s3.get(gone[0]).is_ok());
    let report: Value = store.run(RESTORE).ok().json();
    assert_eq!(report["restored"], json!(gone));
    assert_eq!(seen(), before);
    s3.get("data/changed").holds(&newer);
    store
        .run(&format!("{RESTORE} --prefix data/ch --overwrite"))
        .ok();
    s3.get("data/changed").holds(&older);

    // The owner itself refuses a name that is taken, and bytes that are not the stated ones.
    let send = |head: Value| {
        let route = format!("/v1/restores?head_len={}", head.to_string().len());
        store
            .api()
            .request(Method::PUT, &route)
            .body(format!("{head}abc"))
            .ask()
    };
    send(json!({ "name": "data/changed", "size": 3 })).has_status(412);
    send(json!({ "name": "new", "size": 4 })).refused(Code::BadRequest, "too few");
    send(json!({ "name": "new", "size": 3, "md5": "0".repeat(32) }))
        .refused(Code::BadRequest, "MD5");
}
