//! What the fuzz targets check of this API's parsers, and the inputs that they start from.

use std::time::{Duration, UNIX_EPOCH};

use axum::http::{Request, request::Parts};
use bytes::Bytes;
use keyroll_proto::secret::SecretText;

use super::{
    access::is_signed_by_v2,
    operations::parse_each_document,
    routes::Operation,
    unsupported,
    wire::{
        checksum,
        chunks::Decoder,
        document::Document,
        element::Element,
        error::Result,
        form::headers_of,
        headers::attributes,
        multipart::{Item, decode_in_pieces},
        policy::{Fields, Policy},
        presigned::add_headers_of_query,
        signature::{Claim, Verified},
        signature_v2,
        target::{Query, Target},
    },
};

/// The one request that [`SECRET`] has signed, from Amazon's API reference. Nothing else may pass.
const SIGNED: &str = "GET /test.txt\nhost:examplebucket.s3.amazonaws.com\nrange:bytes=0-9\n\
    x-amz-content-sha256:e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855\n\
    x-amz-date:20130524T000000Z\n\
    authorization:AWS4-HMAC-SHA256 Credential=K/20130524/us-east-1/s3/aws4_request,\
    SignedHeaders=host;range;x-amz-content-sha256;x-amz-date,\
    Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41";
const SECRET: &str = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";
const SIGNED_AT: Duration = Duration::from_secs(1_369_353_600);

/// The one URL that [`SECRET`] has signed with version 2, from Amazon's user guide.
const SIGNED_V2: &str = "GET /johnsmith/photos/puppy.jpg?AWSAccessKeyId=K&Expires=1175139620\
    &Signature=NpgCjnDzrM%2BWFzoENXmpNDUsSn8%3D";
const SIGNED_V2_AT: Duration = Duration::from_secs(1_175_139_600);

pub const SEEDS: [(&str, &str); 15] = [
    (
        "s3_form",
        "\u{2}--b\r\nContent-Disposition: form-data; name=\"key\"\r\n\r\nup/${filename}\r\n\
         --b\r\nContent-Disposition: form-data; name=acl\r\n\r\nprivate\r\n\
         --b\r\nContent-Disposition: form-data; name=\"file\"; filename=\"a;b\"\r\n\
         Content-Transfer-Encoding: binary\r\n\r\none\r\n-two\r\n--b--\r\n",
    ),
    (
        "s3_form",
        " {\"expiration\":\"2030-01-01T00:00:00.000Z\",\"conditions\":[{\"bucket\":\"box\"},\
         [\"starts-with\",\"$key\",\"\"],[\"content-length-range\",1,\"9\"]]}",
    ),
    (
        "s3_xml",
        "<CORSConfiguration><CORSRule><AllowedOrigin>a*</AllowedOrigin><AllowedMethod>GET</AllowedMethod><MaxAgeSeconds>1</MaxAgeSeconds></CORSRule></CORSConfiguration>",
    ),
    (
        "s3_xml",
        "<ServerSideEncryptionConfiguration><Rule><ApplyServerSideEncryptionByDefault><SSEAlgorithm>AES256</SSEAlgorithm></ApplyServerSideEncryptionByDefault></Rule></ServerSideEncryptionConfiguration>",
    ),
    ("s3_signature_v2", SIGNED_V2),
    (
        "s3_signature_v2",
        "PUT /a%20b?AWSAccessKeyId=K&Expires=1&Signature=AA%3D%3D&x-amz-acl=private&uploadId=1\
         &response-expires=0&tagging\nhost:box.amazonaws.com\ncontent-type:a/b\nx-amz-meta-a:b",
    ),
    ("s3_signature", SIGNED),
    (
        "s3_signature",
        "PUT /box/a?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=K%2F20130524%2Fr%2Fs3%2Faws4_request\
         &X-Amz-Date=20130524T000000Z&X-Amz-Expires=60&X-Amz-SignedHeaders=host&X-Amz-Signature=00\
         &x-amz-meta-a=b&uploadId=1&partNumber=2\nhost:box.amazonaws.com\nx-amz-tagging:a=b",
    ),
    (
        "s3_chunks",
        "\u{3}5\r\nhello\r\n1\r\n!\r\n0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n",
    ),
    (
        "s3_chunks",
        "\u{1}1;chunk-signature=00\r\na\r\n0;chunk-signature=00\r\n\r\n",
    ),
    (
        "s3_xml",
        "<Delete><Quiet>true</Quiet><Object><Key>a&amp;&#13;</Key><ETag>b</ETag></Object></Delete>",
    ),
    (
        "s3_xml",
        "<?xml version=\"1.0\"?><Tagging xmlns=\"x\"><TagSet><Tag><Key><![CDATA[a]]></Key><Value/></Tag></TagSet></Tagging>",
    ),
    (
        "s3_xml",
        "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>\"00\"</ETag><ChecksumSHA1>A</ChecksumSHA1></Part></CompleteMultipartUpload>",
    ),
    (
        "s3_xml",
        "<CreateBucketConfiguration><LocationConstraint>a</LocationConstraint><Tags/></CreateBucketConfiguration>",
    ),
    (
        "s3_xml",
        "<AccessControlPolicy><AccessControlList><Grant><Grantee><ID>keyroll</ID></Grantee><Permission>READ</Permission></Grant></AccessControlList></AccessControlPolicy>",
    ),
];

/// A line of `METHOD URI`, and a line of `NAME:VALUE` for each header.
fn request_of(data: &[u8]) -> Option<Parts> {
    let mut lines = data.split(|&byte| byte == b'\n');
    let (method, uri) = str::from_utf8(lines.next()?).ok()?.split_once(' ')?;
    let mut request = Request::builder().method(method).uri(uri);
    for line in lines.take(128) {
        let colon = line.iter().position(|&byte| byte == b':')?;
        request = request.header(&line[..colon], &line[colon + 1..]);
    }
    Some(request.body(()).ok()?.into_parts().0)
}

fn verify(request: &Parts, query: &Query) -> Result<Verified> {
    Claim::read(&request.headers, query)?.verify(
        request,
        query,
        &SecretText::new(SECRET.into()),
        UNIX_EPOCH + SIGNED_AT,
    )
}

pub fn signature(data: &[u8]) {
    let Some(mut request) = request_of(data) else {
        return;
    };
    let Ok(query) = Query::parse(request.uri.query().unwrap_or_default()) else {
        return;
    };
    if verify(&request, &query).is_ok() {
        assert_eq!(request.method, "GET");
        assert_eq!(
            Target::of(&request, None).unwrap(),
            Target::in_path("test.txt")
        );
        assert!(query.iter().next().is_none());
        assert_eq!(
            request.headers["range"].as_bytes().trim_ascii(),
            b"bytes=0-9"
        );
        assert_eq!(
            request
                .headers
                .keys()
                .filter(|name| name.as_str().starts_with("x-amz-"))
                .count(),
            2
        );
    }
    // What follows a good signature sees the same bytes.
    if let Ok(target) = Target::of(&request, Some("amazonaws.com"))
        && let Ok(operation) = Operation::of(&request.method, &target, &query, &request.headers)
        && add_headers_of_query(&mut request.headers, &query).is_ok()
    {
        drop((
            target.check(),
            unsupported::check(operation, &request.method, &query, &request.headers),
            attributes(&request.headers),
        ));
    }
}

/// Returns whether the signature is right, which it may be only for what [`SIGNED_V2`] asks for.
pub fn signature_v2(data: &[u8]) -> bool {
    let verified = || {
        let mut request = request_of(data)?;
        let query = Query::parse(request.uri.query()?).ok()?;
        let target = Target::of(&request, Some("amazonaws.com")).ok()?;
        let claim = signature_v2::Claim::read(&query).ok()??;
        add_headers_of_query(&mut request.headers, &query).ok()?;
        let (secret, now) = (SecretText::new(SECRET.into()), UNIX_EPOCH + SIGNED_V2_AT);
        claim
            .verify(&request, &target, &query, is_signed_by_v2, &secret, now)
            .ok()?;
        // A bucket's name from the host is checked after the signature.
        target.check().ok()?;
        Some((request, target, query))
    };
    let Some((request, target, query)) = verified() else {
        return false;
    };
    assert_eq!(target, Target::in_path("johnsmith/photos/puppy.jpg"));
    let operation = Operation::of(&request.method, &target, &query, &request.headers);
    assert_eq!(operation.unwrap(), Operation::GetObject);
    assert!(!query.iter().any(|(name, _)| is_signed_by_v2(name)));
    assert!(
        !request
            .headers
            .keys()
            .any(|name| name.as_str().starts_with("x-amz-"))
    );
    true
}

/// The first byte says how the rest is cut up, which must make no difference.
pub fn chunks(data: &[u8]) {
    let Some((&piece_len, body)) = data.split_first() else {
        return;
    };
    let decode = |chain, piece_len: usize| {
        let (mut decoder, mut data) = (Decoder::new(chain), Vec::new());
        for mut piece in body.chunks(piece_len + 1).map(Bytes::copy_from_slice) {
            while let Some(bytes) = decoder.decode(&mut piece).ok()? {
                data.extend_from_slice(&bytes);
            }
        }
        Some((data, decoder.finish().ok()?))
    };
    assert_eq!(decode(None, piece_len.into()), decode(None, body.len()));
    let chain = verify(
        &request_of(SIGNED.as_bytes()).unwrap(),
        &Query::parse("").unwrap(),
    )
    .unwrap();
    assert_eq!(
        decode(Some(chain), piece_len.into()),
        None,
        "a chunk's signature was forged"
    );
}

/// The first byte says how the rest, a form with the boundary `b`, is cut up, which must make no
/// difference. The same bytes are also tried as a policy.
pub fn form(data: &[u8]) {
    let Some((&piece_len, body)) = data.split_first() else {
        return;
    };
    let decoded = decode_in_pieces("b", body, usize::from(piece_len) + 1).ok();
    assert_eq!(decoded, decode_in_pieces("b", body, body.len() + 1).ok());
    let (items, file) = decoded.unwrap_or_default();
    assert!(!file.windows(5).any(|bytes| bytes == b"\r\n--b"));
    let fields = Fields::from_iter(items.into_iter().filter_map(|item| match item {
        Item::Field { name, value } => Some((name, value)),
        _ => None,
    }));
    drop(headers_of(&fields).and_then(|headers| attributes(&headers)));
    drop(
        Policy::parse(&checksum::base64(body)).and_then(|policy| policy.allow(&fields, UNIX_EPOCH)),
    );
}

/// Any text must also come back from a response as it went in. XML has no way to write a NUL.
pub fn xml(data: &[u8]) {
    parse_each_document(data);
    if let Some(text) = str::from_utf8(data)
        .ok()
        .filter(|text| !text.contains('\0'))
    {
        let document = Document::new("Root", |xml| xml.content(text));
        assert_eq!(
            Element::parse(document.0.as_bytes(), "Root").unwrap().text,
            text
        );
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn a_url_of_version_2_holds_for_its_own_request_on_either_kind_of_host() {
        let holds = |request: String| signature_v2(request.as_bytes());
        assert!(holds(SIGNED_V2.into()));
        assert!(holds(
            SIGNED_V2.replace("/johnsmith", "") + "\nhost:johnsmith.amazonaws.com"
        ));
        for addition in [
            "&acl",
            "&attributes",
            "&response-content-type=text/html",
            "&x-amz-copy-source=a/b",
            "\nx-amz-copy-source:a/b",
            "\ncontent-type:text/html",
            "\nhost:other.amazonaws.com",
        ] {
            assert!(!holds(format!("{SIGNED_V2}{addition}")), "{addition}");
        }
    }

    /// `KEYROLL_S3_MUTATIONS` makes the run longer.
    #[test]
    fn the_checks_hold_for_random_edits_of_each_seed() {
        let rounds =
            std::env::var("KEYROLL_S3_MUTATIONS").map_or(300, |rounds| rounds.parse().unwrap());
        let mut random = StdRng::seed_from_u64(1);
        for (target, seed) in SEEDS {
            let check = match target {
                "s3_signature" => signature,
                "s3_signature_v2" => |data: &[u8]| _ = signature_v2(data),
                "s3_chunks" => chunks,
                "s3_form" => form,
                _ => xml,
            };
            for _ in 0..rounds {
                let mut input = seed.as_bytes().to_vec();
                for _ in 0..random.random_range(1..4) {
                    let donor = SEEDS[random.random_range(0..SEEDS.len())].1.as_bytes();
                    let piece = match random.random_range(0..3) {
                        0 => Vec::new(),
                        1 => vec![random.random()],
                        _ => {
                            let start = random.random_range(0..donor.len());
                            donor[start..]
                                .iter()
                                .copied()
                                .take(random.random_range(1..30))
                                .collect()
                        }
                    };
                    let start = random.random_range(0..=input.len());
                    let end = input.len().min(start + random.random_range(0..3));
                    input.splice(start..end, piece);
                }
                check(&input);
            }
        }
    }
}
