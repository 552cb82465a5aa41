//! The signature check and the chunk decoder, against the worked examples of Amazon's API reference.

use std::time::{Duration, SystemTime};

use axum::http::Request;
use bytes::Bytes;
use keyroll_proto::secret::SecretText;

use super::wire::{
    chunks::{Decoder, Trailers},
    error::{ErrorCode, Result},
    signature::{Claim, Verified},
    target::Query,
};

const SECRET: &str = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";
const CREDENTIAL: &str = "AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request";
const DATE: (&str, &str) = ("x-amz-date", "20130524T000000Z");
const HOST: (&str, &str) = ("host", "examplebucket.s3.amazonaws.com");

fn at(seconds: u64) -> SystemTime {
    humantime::parse_rfc3339("2013-05-24T00:00:00Z").unwrap() + Duration::from_secs(seconds)
}

/// `headers` are in order, and all signed. Without a `signature`, the URL has one.
fn verify(
    line: &str,
    headers: &[(&str, &str)],
    signature: Option<&str>,
    now: SystemTime,
) -> Result<Verified> {
    let (method, uri) = line.split_once(' ').unwrap();
    let mut request = Request::builder().method(method).uri(uri);
    for (name, value) in headers {
        request = request.header(*name, *value);
    }
    if let Some(signature) = signature {
        let names = Vec::from_iter(headers.iter().map(|(name, _)| *name)).join(";");
        let value = format!(
            "AWS4-HMAC-SHA256 Credential={CREDENTIAL},SignedHeaders={names},Signature={signature}"
        );
        request = request.header("authorization", value);
    }
    let (request, ()) = request.body(()).unwrap().into_parts();
    let query = Query::parse(request.uri.query().unwrap_or_default())?;
    Claim::read(&request.headers, &query)?.verify(
        &request,
        &query,
        &SecretText::new(SECRET.into()),
        now,
    )
}

fn refusal<T>(result: Result<T>) -> Option<ErrorCode> {
    result.err().map(|error| error.code)
}

#[test]
fn a_signed_header_holds_for_its_request_and_a_quarter_of_an_hour() {
    let hash = (
        "x-amz-content-sha256",
        "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855",
    );
    let signature = Some("f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41");
    let check = |line, range, seconds| {
        refusal(verify(
            line,
            &[HOST, ("range", range), hash, DATE],
            signature,
            at(seconds),
        ))
    };
    assert_eq!(check("GET /test.txt", "bytes=0-9", 900), None);
    assert_eq!(check("GET /test%2Etxt", "bytes=0-9", 0), None);
    assert_eq!(
        check("GET /test.txt", "bytes=0-9", 901),
        Some(ErrorCode::RequestTimeTooSkewed)
    );
    for (line, range) in [
        ("PUT /test.txt", "bytes=0-9"),
        ("GET //test.txt", "bytes=0-9"),
        ("GET /test.txt?acl", "bytes=0-9"),
        ("GET /test.txt", "bytes=0-8"),
    ] {
        assert_eq!(
            check(line, range, 0),
            Some(ErrorCode::SignatureDoesNotMatch)
        );
    }
}

#[test]
fn a_presigned_url_holds_until_it_expires() {
    let line = format!(
        "GET /test.txt?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={CREDENTIAL}&X-Amz-Date=20130524T000000Z\
         &X-Amz-Expires=86400&X-Amz-SignedHeaders=host\
         &X-Amz-Signature=aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404"
    );
    assert_eq!(refusal(verify(&line, &[HOST], None, at(86_400))), None);
    assert_eq!(
        refusal(verify(&line, &[HOST], None, at(86_401))),
        Some(ErrorCode::AccessDenied)
    );
}

fn decode(body: &[u8], piece_len: usize) -> Result<(Vec<u8>, Trailers)> {
    let headers = [
        ("content-encoding", "aws-chunked"),
        ("host", "s3.amazonaws.com"),
        (
            "x-amz-content-sha256",
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
        ),
        DATE,
        ("x-amz-decoded-content-length", "66560"),
        ("x-amz-storage-class", "REDUCED_REDUNDANCY"),
        ("x-amz-trailer", "x-amz-checksum-crc32c"),
    ];
    let seed = Some("106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e");
    let mut decoder = Decoder::new(Some(verify(
        "PUT /examplebucket/chunkObject.txt",
        &headers,
        seed,
        at(0),
    )?));
    let mut data = Vec::new();
    for mut piece in body.chunks(piece_len).map(Bytes::copy_from_slice) {
        while let Some(bytes) = decoder.decode(&mut piece)? {
            data.extend_from_slice(&bytes);
        }
    }
    Ok((data, decoder.finish()?))
}

#[test]
fn signed_chunks_decode_however_they_arrive_and_only_in_their_order() {
    let chunk = |len, signature| {
        format!(
            "{len:x};chunk-signature={signature}\r\n{}\r\n",
            "a".repeat(len)
        )
    };
    let first = chunk(
        65536,
        "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
    );
    let second = chunk(
        1024,
        "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
    );
    let end = "0;chunk-signature=2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992\r\n\
        x-amz-checksum-crc32c:sOO8/Q==\r\n\
        x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n\r\n";
    let whole = format!("{first}{second}{end}");
    for piece_len in [1, 7, whole.len()] {
        let (data, trailers) = decode(whole.as_bytes(), piece_len).unwrap();
        assert!(data == [b'a'; 66560]);
        assert_eq!(
            trailers,
            [("x-amz-checksum-crc32c".into(), "sOO8/Q==".into())]
        );
    }
    for body in [
        format!("{second}{first}{end}"),
        format!("{first}{end}"),
        whole.replace("sOO8", "sOO9"),
    ] {
        assert_eq!(
            refusal(decode(body.as_bytes(), 999)),
            Some(ErrorCode::SignatureDoesNotMatch)
        );
    }
    assert_eq!(
        refusal(decode(first.as_bytes(), 999)),
        Some(ErrorCode::IncompleteBody)
    );
    assert_eq!(
        refusal(decode(&[b'0'; 5000], 999)),
        Some(ErrorCode::InvalidRequest)
    );
}
