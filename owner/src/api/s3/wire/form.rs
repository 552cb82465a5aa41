//! A browser's form, up to the start of its file: who has signed it, and the put that it stands for.

use std::time::SystemTime;

use axum::{
    body::Body,
    http::{HeaderMap, HeaderName, HeaderValue, header::CONTENT_TYPE},
};
use bytes::Bytes;
use keyroll_proto::{
    limits::{IDLE_TIMEOUT, MAX_S3_FORM_LEN},
    secret::SecretText,
};
use keyroll_runtime::text::printable;
use tokio::time::timeout;

use super::{
    error::{ErrorCode::*, Result},
    headers::text,
    multipart::{Decoder, Item},
    payload::{FormFile, next_bytes},
    policy::{Fields, Policy},
    signature::{self, PolicyClaim},
    signature_v2,
};

const FILE_NAME_VARIABLE: &str = "${filename}";
const V4_FIELDS: [&str; 4] = [
    "x-amz-algorithm",
    "x-amz-credential",
    "x-amz-date",
    "x-amz-signature",
];
const V2_FIELDS: [&str; 2] = ["awsaccesskeyid", "signature"];

/// None of it is checked yet.
pub struct Form {
    fields: Fields,
    file_name: String,
    body: Body,
    decoder: Decoder,
}

/// What a form says about who has signed its policy.
pub enum Signer<'a> {
    V2 { key_id: &'a str, signature: &'a str },
    V4(PolicyClaim<'a>),
}

/// A form that its policy allows.
pub struct Allowed {
    pub key: String,
    pub fields: Fields,
    pub file: FormFile,
}

impl Form {
    /// Reads the fields, which are all that a client may send before it has shown a signature.
    pub async fn read(headers: &HeaderMap, mut body: Body) -> Result<Self> {
        let mut decoder = Decoder::new(text(headers, CONTENT_TYPE.as_str())?.unwrap_or_default())?;
        let (mut fields, mut input) = (Fields::new(), Bytes::new());
        let up_to_file = async {
            loop {
                match decoder.decode(&mut input)? {
                    Some(Item::File { name }) => return Result::<_>::Ok(name),
                    Some(Item::Field { name, value }) => InvalidArgument.unless(
                        fields.insert(name.clone(), value).is_none(),
                        format_args!(
                            "the form has the field {:.64} twice",
                            printable(&name).to_string()
                        ),
                    )?,
                    Some(Item::Data(_)) | None => {
                        let no_file = || {
                            InvalidArgument
                                .because("the form needs a field named `file`, as its last")
                        };
                        input = next_bytes(&mut body).await?.ok_or_else(no_file)?;
                    }
                }
            }
        };
        let late =
            |_| RequestTimeout.because("the form's fields took too long to arrive: send it again");
        let file_name = timeout(IDLE_TIMEOUT, up_to_file).await.map_err(late)??;
        Ok(Self {
            fields,
            file_name,
            body,
            decoder,
        })
    }

    fn field(&self, name: &str) -> Option<&str> {
        self.fields.get(name).map(String::as_str)
    }

    pub fn signer(&self) -> Result<Signer<'_>> {
        let (v4, v2) = (
            V4_FIELDS.map(|name| self.field(name)),
            V2_FIELDS.map(|name| self.field(name)),
        );
        match (self.field("policy"), v4, v2) {
            (
                Some(_),
                [
                    Some(algorithm),
                    Some(credential),
                    Some(date),
                    Some(signature),
                ],
                _,
            ) => PolicyClaim::read(algorithm, credential, date, signature).map(Signer::V4),
            (Some(_), _, [Some(key_id), Some(signature)]) => Ok(Signer::V2 { key_id, signature }),
            (None, [None, None, None, None], [None, None]) => Err(signature::unsigned()),
            _ => Err(InvalidArgument.because(format_args!(
                "before its file, the form needs a policy and the fields {}",
                V4_FIELDS.join(", ")
            ))),
        }
    }

    pub fn verify(&self, signer: &Signer<'_>, secret: &SecretText) -> Result<()> {
        let policy = self.field("policy").unwrap_or_default();
        let is_signed = match signer {
            Signer::V2 { signature, .. } => {
                signature_v2::is_signature_of(policy.as_bytes(), secret, signature)
            }
            Signer::V4(claim) => claim.signs(policy, secret),
        };
        SignatureDoesNotMatch.unless(
            is_signed,
            "the signature is not that of the form's policy and this key: check the secret key",
        )
    }

    /// Holds a form that was sent to `bucket` against its policy, whose signature has been verified.
    pub fn check_policy(self, bucket: &str, now: SystemTime) -> Result<Allowed> {
        let policy = Policy::parse(self.field("policy").unwrap_or_default())?;
        let Self {
            mut fields,
            file_name,
            body,
            decoder,
        } = self;
        // Some browsers send the file's whole path.
        let file_name = file_name.rsplit(['/', '\\']).next().unwrap_or_default();
        let uses: usize = fields
            .values()
            .map(|value| value.matches(FILE_NAME_VARIABLE).count())
            .sum();
        InvalidArgument.unless(
            uses * file_name.len() <= MAX_S3_FORM_LEN,
            format_args!("the form's fields are too long with its {FILE_NAME_VARIABLE} filled in"),
        )?;
        for value in fields.values_mut() {
            *value = value.replace(FILE_NAME_VARIABLE, file_name);
        }
        let key = fields.get("key").filter(|key| !key.is_empty()).cloned();
        let key =
            key.ok_or_else(|| InvalidArgument.because("before its file, the form needs a `key`"))?;
        let named = fields.insert("bucket".into(), bucket.into());
        AccessDenied.unless(
            named.is_none_or(|named| named == bucket),
            "the form is for another bucket",
        )?;
        policy.allow(&fields, now)?;
        let file = FormFile {
            body,
            decoder,
            lengths: policy.lengths,
        };
        Ok(Allowed { key, fields, file })
    }
}

impl Signer<'_> {
    /// The id of the key, and the region.
    pub fn credential(&self) -> (&str, &str) {
        match self {
            Self::V2 { key_id, .. } => (key_id, signature_v2::REGION),
            Self::V4(claim) => (claim.key_id, claim.region),
        }
    }
}

/// The headers of the put that a form stands for. A field that was left empty asks for nothing.
pub fn headers_of(fields: &Fields) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for (field, value) in fields.iter().filter(|(_, value)| !value.is_empty()) {
        let name = match field.as_str() {
            "acl" => "x-amz-acl",
            name if V4_FIELDS.contains(&name) => continue,
            name @ ("cache-control" | "expires") => name,
            name if ["x-amz-", "content-", "if-"]
                .iter()
                .any(|it| name.starts_with(it)) =>
            {
                name
            }
            _ => continue,
        };
        let header = HeaderName::try_from(name)
            .ok()
            .zip(HeaderValue::from_bytes(value.as_bytes()).ok());
        let (name, value) = header.ok_or_else(|| {
            InvalidArgument.because(format_args!(
                "the form's {} must be valid as a header",
                printable(field)
            ))
        })?;
        headers.append(name, value);
    }
    Ok(headers)
}
