//! A bucket's settings, which no request for an object reaches and a recovery brings back.

use crate::{
    harness::{Ask, s3::S3},
    support::*,
};

fn encryption(algorithm: &str) -> String {
    format!(
        "<ServerSideEncryptionConfiguration><Rule><ApplyServerSideEncryptionByDefault>\
         <SSEAlgorithm>{algorithm}</SSEAlgorithm></ApplyServerSideEncryptionByDefault>\
         <BucketKeyEnabled>true</BucketKeyEnabled></Rule></ServerSideEncryptionConfiguration>"
    )
}

fn buckets(s3: &S3) -> Vec<String> {
    s3.request(GET, "", "").ask().ok().elements("Name")
}

#[test]
fn settings_outlast_every_object_a_rotation_and_a_recovery_and_go_with_their_bucket() {
    let (mut store, s3) = serving();
    let setting = |s3: &S3, name| s3.request(GET, "box", name).ask();
    assert_eq!(
        setting(&s3, "encryption").ok().element("SSEAlgorithm"),
        "AES256"
    );
    let encrypt = |algorithm| {
        s3.request(PUT, "box", "encryption")
            .body(encryption(algorithm))
            .ask()
    };
    encrypt("aws:kms").fails_as(501, "NotImplemented");
    let part_of_bucket = store.s3("--role write --prefix box/a");
    part_of_bucket
        .request(PUT, "box", "cors")
        .body(CORS_RULES)
        .ask()
        .fails_as(403, "AccessDenied");
    s3.request(PUT, "box", "cors").body(CORS_RULES).ask().ok();
    encrypt("AES256").ok();

    let last_name = char::MAX.to_string().repeat(272);
    let reserved = format!("{last_name}box");
    store.api().put(&reserved, b"x").has_status(400);
    store.api().delete(&reserved).has_status(400);
    store.api().put(&last_name, b"x").ok();
    assert_eq!(store.names(), ["box/", &last_name]);
    for name in store.names() {
        store.api().delete(&name).ok();
    }
    assert_eq!(store.api().status().objects, 0);
    store.api().rotate();
    store.lose_owner();
    store.recover();

    let s3 = store.s3("--role write");
    assert_eq!(
        (buckets(&s3), store.names()),
        (vec!["box".to_owned()], Vec::new())
    );
    assert_eq!(
        setting(&s3, "cors").ok().element("AllowedOrigin"),
        "https://*.example.org"
    );
    assert_eq!(
        setting(&s3, "encryption").ok().element("BucketKeyEnabled"),
        "true"
    );
    s3.delete("box").ok();
    assert!(buckets(&s3).is_empty());
    s3.create_bucket("box").ok();
    setting(&s3, "cors").fails_as(404, "NoSuchCORSConfiguration");
}
