//! The ten checksums of S3: their names, how each is computed, and how those of parts add up.

use std::hash::Hasher as _;

use axum::http::HeaderMap;
use base64ct::{Base64, Encoding};
use crc_fast::CrcAlgorithm;
use keyroll_runtime::text::printable;
use md5::Digest;
use ring::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256, SHA512};
use twox_hash::{XxHash3_64, XxHash3_128};

use super::{
    document::Xml,
    error::{ErrorCode::InvalidRequest, Result, not_implemented},
    headers::{set, text},
};
use crate::records::{Checksum, ChecksumAlgorithm, ChecksumAlgorithm::*, Digests};

pub const ALGORITHMS: [ChecksumAlgorithm; 10] = [
    Crc32, Crc32c, Crc64Nvme, Sha1, Sha256, Sha512, Md5, XxHash64, XxHash3, XxHash128,
];
pub const ALGORITHM_HEADER: &str = "x-amz-checksum-algorithm";
pub const MODE_HEADER: &str = "x-amz-checksum-mode";
pub const TYPE_HEADER: &str = "x-amz-checksum-type";

/// What an algorithm is called as a value, as a header and as an XML element.
pub struct Names {
    pub value: &'static str,
    pub header: &'static str,
    pub element: &'static str,
}

pub fn names(algorithm: ChecksumAlgorithm) -> Names {
    let (value, header, element) = match algorithm {
        Crc32 => ("CRC32", "x-amz-checksum-crc32", "ChecksumCRC32"),
        Crc32c => ("CRC32C", "x-amz-checksum-crc32c", "ChecksumCRC32C"),
        Crc64Nvme => ("CRC64NVME", "x-amz-checksum-crc64nvme", "ChecksumCRC64NVME"),
        Sha1 => ("SHA1", "x-amz-checksum-sha1", "ChecksumSHA1"),
        Sha256 => ("SHA256", "x-amz-checksum-sha256", "ChecksumSHA256"),
        Sha512 => ("SHA512", "x-amz-checksum-sha512", "ChecksumSHA512"),
        Md5 => ("MD5", "x-amz-checksum-md5", "ChecksumMD5"),
        XxHash64 => ("XXHASH64", "x-amz-checksum-xxhash64", "ChecksumXXHASH64"),
        XxHash3 => ("XXHASH3", "x-amz-checksum-xxhash3", "ChecksumXXHASH3"),
        XxHash128 => ("XXHASH128", "x-amz-checksum-xxhash128", "ChecksumXXHASH128"),
    };
    Names {
        value,
        header,
        element,
    }
}

pub fn of_header(name: &str) -> Option<ChecksumAlgorithm> {
    ALGORITHMS
        .into_iter()
        .find(|&algorithm| names(algorithm).header.eq_ignore_ascii_case(name))
}

/// The algorithm that `header` names.
pub fn requested(headers: &HeaderMap, header: &str) -> Result<Option<ChecksumAlgorithm>> {
    let find = |value: &str| {
        let found = ALGORITHMS
            .into_iter()
            .find(|&algorithm| names(algorithm).value.eq_ignore_ascii_case(value));
        found.ok_or_else(|| not_implemented(format_args!("the checksum {}", printable(value))))
    };
    text(headers, header)?.map(find).transpose()
}

/// The checksum that a request's headers state, in Base64.
pub fn stated(headers: &HeaderMap) -> Result<Option<(ChecksumAlgorithm, String)>> {
    let mut found = None;
    for algorithm in ALGORITHMS {
        if let Some(value) = text(headers, names(algorithm).header)? {
            let is_first = found.replace((algorithm, value.to_owned())).is_none();
            InvalidRequest.unless(is_first, "a request may state only one x-amz-checksum")?;
        }
    }
    Ok(found)
}

/// Whether `value`, in Base64, is the checksum of no bytes.
pub fn is_of_nothing(algorithm: ChecksumAlgorithm, value: &str) -> bool {
    base64(&Hasher::new(algorithm).finish()) == value
}

/// Whether the request asks for a checksum of the parts' checksums.
pub fn wants_composite(headers: &HeaderMap) -> Result<Option<bool>> {
    match text(headers, TYPE_HEADER)? {
        None => Ok(None),
        Some(name) if name.eq_ignore_ascii_case("COMPOSITE") => Ok(Some(true)),
        Some(name) if name.eq_ignore_ascii_case("FULL_OBJECT") => Ok(Some(false)),
        Some(_) => Err(InvalidRequest.because(format_args!(
            "{TYPE_HEADER} must be COMPOSITE or FULL_OBJECT"
        ))),
    }
}

pub fn type_name(composite: bool) -> &'static str {
    if composite {
        "COMPOSITE"
    } else {
        "FULL_OBJECT"
    }
}

pub fn base64(value: &[u8]) -> String {
    Base64::encode_string(value)
}

/// An object's checksum as clients see it. A composite one ends in the number of parts.
pub fn display(checksum: &Checksum, parts: u32) -> String {
    match checksum.composite {
        true => format!("{}-{parts}", base64(&checksum.value)),
        false => base64(&checksum.value),
    }
}

pub fn add_headers(headers: &mut HeaderMap, digests: &Digests) {
    if let Some(checksum) = &digests.checksum {
        set(
            headers,
            names(checksum.algorithm).header,
            &display(checksum, digests.parts),
        );
        set(headers, TYPE_HEADER, type_name(checksum.composite));
    }
}

pub fn add_elements(xml: &mut Xml, digests: &Digests) {
    if let Some(checksum) = &digests.checksum {
        xml.text(
            names(checksum.algorithm).element,
            display(checksum, digests.parts),
        );
        xml.text("ChecksumType", type_name(checksum.composite));
    }
}

pub fn add_part_element(xml: &mut Xml, digests: &Digests) {
    if let Some(checksum) = &digests.checksum {
        xml.text(names(checksum.algorithm).element, base64(&checksum.value));
    }
}

/// A CRC and its length in bytes.
fn crc(algorithm: ChecksumAlgorithm) -> Option<(CrcAlgorithm, usize)> {
    match algorithm {
        Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
        Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
        Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
        Sha1 | Sha256 | Sha512 | Md5 | XxHash64 | XxHash3 | XxHash128 => None,
    }
}

pub fn is_crc(algorithm: ChecksumAlgorithm) -> bool {
    crc(algorithm).is_some()
}

/// The checksum of an object, from the checksum and size of each part. Only a CRC gives that of
/// the bytes themselves, so any other is composite.
pub fn combine(algorithm: ChecksumAlgorithm, composite: bool, parts: &[(&[u8], u64)]) -> Checksum {
    let Some((crc, len)) = crc(algorithm).filter(|_| !composite) else {
        let mut hasher = Hasher::new(algorithm);
        parts.iter().for_each(|(value, _)| hasher.update(value));
        return Checksum {
            algorithm,
            value: hasher.finish(),
            composite: true,
        };
    };
    let number = |value: &[u8]| {
        value
            .iter()
            .fold(0, |number, &byte| number << 8 | u64::from(byte))
    };
    let filled = parts.iter().filter(|(_, size)| *size > 0);
    let whole = filled.fold(0, |whole, (value, size)| {
        crc_fast::checksum_combine(crc, whole, number(value), *size)
    });
    Checksum {
        algorithm,
        value: whole.to_be_bytes()[8 - len..].to_vec(),
        composite,
    }
}

enum Hasher {
    Crc {
        digest: Box<crc_fast::Digest>,
        len: usize,
    },
    Sha(Box<Context>),
    Md5(md5::Md5),
    XxHash64(twox_hash::XxHash64),
    XxHash3(Box<XxHash3_64>),
    XxHash128(Box<XxHash3_128>),
}

impl Hasher {
    fn new(algorithm: ChecksumAlgorithm) -> Self {
        match (crc(algorithm), algorithm) {
            (Some((crc, len)), _) => Self::Crc {
                digest: crc_fast::Digest::new(crc).into(),
                len,
            },
            (_, Md5) => Self::Md5(md5::Md5::new()),
            (_, XxHash64) => Self::XxHash64(twox_hash::XxHash64::with_seed(0)),
            (_, XxHash3) => Self::XxHash3(XxHash3_64::new().into()),
            (_, XxHash128) => Self::XxHash128(XxHash3_128::new().into()),
            (_, Sha1) => Self::Sha(Context::new(&SHA1_FOR_LEGACY_USE_ONLY).into()),
            (_, Sha512) => Self::Sha(Context::new(&SHA512).into()),
            _ => Self::Sha(Context::new(&SHA256).into()),
        }
    }

    fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc { digest, .. } => crc_fast::Digest::update(digest, bytes),
            Self::Sha(context) => context.update(bytes),
            Self::Md5(hasher) => hasher.update(bytes),
            Self::XxHash64(hasher) => hasher.write(bytes),
            Self::XxHash3(hasher) => hasher.write(bytes),
            Self::XxHash128(hasher) => hasher.write(bytes),
        }
    }

    fn finish(self) -> Vec<u8> {
        match self {
            Self::Crc { digest, len } => {
                crc_fast::Digest::finalize(&digest).to_be_bytes()[8 - len..].to_vec()
            }
            Self::Sha(context) => context.finish().as_ref().to_vec(),
            Self::Md5(hasher) => hasher.finalize().to_vec(),
            Self::XxHash64(hasher) => hasher.finish().to_be_bytes().to_vec(),
            Self::XxHash3(hasher) => hasher.finish().to_be_bytes().to_vec(),
            Self::XxHash128(hasher) => hasher.finish_128().to_be_bytes().to_vec(),
        }
    }
}

/// Computes what is stored with an object or a part: its MD5, and a checksum if one is wanted.
pub struct Digester {
    md5: md5::Md5,
    checksum: Option<(ChecksumAlgorithm, Hasher)>,
}

impl Digester {
    pub fn new(algorithm: Option<ChecksumAlgorithm>) -> Self {
        Self {
            md5: md5::Md5::new(),
            checksum: algorithm.map(|algorithm| (algorithm, Hasher::new(algorithm))),
        }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        if let Some((_, hasher)) = &mut self.checksum {
            hasher.update(bytes);
        }
    }

    pub fn finish(self) -> Digests {
        let checksum = |(algorithm, hasher): (_, Hasher)| Checksum {
            algorithm,
            value: hasher.finish(),
            composite: false,
        };
        Digests {
            md5: Some(self.md5.finalize().into()),
            checksum: self.checksum.map(checksum),
            parts: 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(algorithm: ChecksumAlgorithm, bytes: &[u8]) -> Vec<u8> {
        let mut digester = Digester::new(Some(algorithm));
        digester.update(bytes);
        digester.finish().checksum.unwrap().value
    }

    #[test]
    fn each_algorithm_gives_its_check_value() {
        let values = ALGORITHMS.map(|algorithm| hex::encode(of(algorithm, b"123456789")));
        assert_eq!(values[..3], ["cbf43926", "e3069283", "ae8b14860a799888"]);
        assert_eq!(values[3], "f7c3bc1d808e04732adf679965ccc34ca7ae3441");
        assert_eq!(
            values[4],
            "15e2b0d3c33891ebb0f1ef609ec419420c20e320ce94c65fbc8c3312448eb225"
        );
        assert!(
            values[5].len() == 128 && values[5].starts_with("d9e6762dd1c8eaf6d61b3c6192fc408d")
        );
        assert_eq!(values[6], "25f9e794323b453885f5181f1b624d0b");
        // As the AWS CRT computes them.
        assert_eq!(
            values[7..],
            [
                "8cb841db40e6ae83",
                "72dcb18b67a17dff",
                "33119477ede5dcd5e9716427681d5860"
            ]
        );
    }

    #[test]
    fn the_crcs_of_parts_add_up_to_that_of_the_whole() {
        for algorithm in [Crc32, Crc32c, Crc64Nvme] {
            let parts = ["1234", "56789", ""]
                .map(|part| (of(algorithm, part.as_bytes()), part.len() as u64));
            let parts = parts.each_ref().map(|(value, size)| (&value[..], *size));
            assert_eq!(
                combine(algorithm, false, &parts).value,
                of(algorithm, b"123456789")
            );
        }
    }
}
