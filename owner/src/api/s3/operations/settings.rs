//! A bucket's settings: its CORS rules, and how it is encrypted.

use super::{Call, required};
use crate::{
    api::s3::wire::{
        cors,
        document::Document,
        element::Element,
        error::{ErrorCode::*, Result, not_implemented},
        headers::AES256,
        payload::Unread,
    },
    records::{Attributes, BucketSettings, Encryption},
};

pub const ENCRYPTION_ROOT: &str = "ServerSideEncryptionConfiguration";
const BY_DEFAULT: &str = "ApplyServerSideEncryptionByDefault";
const BLOCKED: &str = "BlockedEncryptionTypes";

pub fn parse_encryption(configuration: Option<Element>) -> Result<Encryption> {
    let configuration = required(configuration)?;
    let rule = configuration.only(&["Rule"])?.required("Rule")?;
    rule.only(&[BY_DEFAULT, "BucketKeyEnabled", BLOCKED])?;
    if let Some(default) = rule.child(BY_DEFAULT)? {
        let key = default
            .only(&["SSEAlgorithm", "KMSMasterKeyID"])?
            .value("KMSMasterKeyID")?;
        if default.required_value("SSEAlgorithm")?.trim() != AES256
            || key.is_some_and(|id| !id.is_empty())
        {
            return Err(not_implemented(format_args!(
                "encryption under a KMS key: ask for {AES256}, which every object has"
            )));
        }
    }
    let blocked_types = match rule.child(BLOCKED)? {
        Some(list) => list.only(&["EncryptionType"])?.values("EncryptionType")?,
        None => Vec::new(),
    };
    MalformedXML.unless(
        blocked_types
            .iter()
            .all(|name| name == "SSE-C" || name == "NONE"),
        "an <EncryptionType> must be SSE-C or NONE",
    )?;
    let bucket_key = rule.value("BucketKeyEnabled")?;
    Ok(Encryption {
        bucket_key: bucket_key.is_some_and(|it| it.trim().eq_ignore_ascii_case("true")),
        blocked_types,
    })
}

impl Call {
    fn settings(&self) -> Result<BucketSettings> {
        Ok(self.objects().settings(&self.target.bucket)?)
    }

    pub(super) async fn change_settings(&self, edit: impl Fn(&mut BucketSettings)) -> Result<()> {
        let caller = self.caller.clone();
        let in_force = move || caller.check_in_force();
        Ok(self
            .objects()
            .change_settings(&self.target.bucket, in_force, edit)
            .await?)
    }

    /// A bucket with no marker would go with its last setting.
    pub(super) async fn remove_setting(&self, edit: impl Fn(&mut BucketSettings)) -> Result<()> {
        self.ensure_marker(Attributes::default()).await?;
        self.change_settings(edit).await
    }

    pub(super) fn cors_rules(&self) -> Result<Document> {
        let rules = self.settings()?.cors;
        let rules =
            rules.ok_or_else(|| NoSuchCORSConfiguration.because("the bucket has no CORS rules"))?;
        Ok(cors::document(&rules))
    }

    pub(super) async fn put_cors_rules(&self, body: Unread) -> Result<()> {
        let payload = body.open(&self.headers, None)?;
        let rules = self
            .read_xml(payload, cors::ROOT, |xml| cors::parse(&required(xml)?))
            .await?;
        self.change_settings(|settings| settings.cors = Some(rules.clone()))
            .await
    }

    /// As at Amazon, a bucket is encrypted whether or not anyone has asked.
    pub(super) fn encryption(&self) -> Result<Document> {
        let Encryption {
            bucket_key,
            blocked_types,
        } = self.settings()?.encryption.unwrap_or_default();
        Ok(Document::new(ENCRYPTION_ROOT, |xml| {
            xml.nest("Rule", |xml| {
                xml.nest(BY_DEFAULT, |xml| xml.text("SSEAlgorithm", AES256));
                xml.text("BucketKeyEnabled", bucket_key);
                if !blocked_types.is_empty() {
                    xml.nest(BLOCKED, |xml| {
                        blocked_types
                            .iter()
                            .for_each(|name| xml.text("EncryptionType", name));
                    });
                }
            });
        }))
    }

    pub(super) async fn put_encryption(&self, body: Unread) -> Result<()> {
        let payload = body.open(&self.headers, None)?;
        let encryption = self
            .read_xml(payload, ENCRYPTION_ROOT, parse_encryption)
            .await?;
        self.change_settings(|settings| settings.encryption = Some(encryption.clone()))
            .await
    }
}
