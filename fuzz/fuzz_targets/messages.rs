//! The messages of both APIs, and the URLs that people type.
#![no_main]

use keyroll_fuzz::{binary, json};
use keyroll_proto::{batch, host_api::*, ids::BlockName, owner_api::*, problem::Problem};
use keyroll_runtime::{text::printable, url::parse_base};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    binary::<StoreInfo>(data);
    binary::<Option<RotationInfo>>(data);
    binary::<Settle>(data);
    binary::<List>(data);
    binary::<Vec<Option<BlockState>>>(data);
    binary::<Vec<BlockState>>(data);
    binary::<Vec<BlockName>>(data);
    binary::<Vec<NameRange>>(data);
    binary::<Begin>(data);
    binary::<Trial>(data);
    binary::<Finish>(data);
    json::<Problem>(data);
    json::<RotationRequest>(data);
    json::<CredentialRequest>(data);
    json::<PassphraseChange>(data);
    json::<Status>(data);
    json::<Page>(data);
    json::<RotationReport>(data);
    json::<VerifyEvent>(data);
    json::<NewApiToken>(data);
    json::<batch::Results>(data);
    let _ = batch::decode_get(data);
    let _ = batch::decode_delete(data);
    let _ = batch::take_answer(&mut data.to_vec().into(), "a");
    if let Ok(objects) = batch::decode_put(data.to_vec().into()) {
        let mut body = Vec::new();
        for (head, content) in &objects {
            batch::append_frame(&mut body, head, content);
        }
        // A head that left out its metadata grows, so the body may pass its limit.
        let again = batch::decode_put(body.into());
        assert!(again == Ok(objects) || again == Err(batch::BatchError::TooLong));
    }
    let text = String::from_utf8_lossy(data);
    assert!(!printable(&text).contains(char::is_control));
    if let Ok(base) = parse_base(&text) {
        assert_eq!(parse_base(&base).ok(), Some(base));
    }
});
