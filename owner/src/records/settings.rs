//! A bucket's settings, and the reserved name under which the catalog keeps them.
//!
//! They are an entry with no bytes and one item of metadata for each setting. So they are committed,
//! packed, re-keyed and recovered as an object is, and reading them takes no call to the host.

use std::{borrow::Cow, sync::LazyLock};

use keyroll_proto::{codec::FormatError, limits::MAX_NAME_LEN};
use serde::{Deserialize, Serialize};

use super::description::Attributes;

/// The last of all names that an object can have. What extends it is too long to be an object's name,
/// in a store of any age, and sorts after all of them.
static RESERVED: LazyLock<String> = LazyLock::new(|| {
    const { assert!(MAX_NAME_LEN.is_multiple_of(char::MAX.len_utf8())) };
    char::MAX
        .to_string()
        .repeat(MAX_NAME_LEN / char::MAX.len_utf8())
});

/// The name of a bucket's settings among those of the objects.
pub fn settings_name(bucket: &str) -> String {
    [&RESERVED, bucket].concat()
}

/// The bucket whose settings have this name, or `None` for an object's.
pub fn bucket_of_settings(name: &str) -> Option<&str> {
    name.strip_prefix(&*RESERVED)
        .filter(|bucket| !bucket.is_empty())
}

/// What a report calls an object, or a bucket's settings.
pub fn shown_name(name: &str) -> Cow<'_, str> {
    match bucket_of_settings(name) {
        Some(bucket) => format!("settings of bucket {bucket}").into(),
        None => name.into(),
    }
}

/// Each field is stored under its name, as JSON, and only if it is set. So a new one leaves what is
/// stored as it is. An unknown one is an error, since it might be a protection.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BucketSettings {
    pub cors: Option<Vec<CorsRule>>,
    pub encryption: Option<Encryption>,
}

/// What pages from some origins may ask of a bucket. An origin or a header may hold one `*`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CorsRule {
    pub id: Option<String>,
    pub origins: Vec<String>,
    pub methods: Vec<String>,
    pub headers: Vec<String>,
    pub expose_headers: Vec<String>,
    pub max_age_seconds: Option<u32>,
}

/// What a client has said about encryption, kept so that it reads the same back. It changes nothing:
/// every object is encrypted, and a customer's key is always refused.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Encryption {
    pub bucket_key: bool,
    pub blocked_types: Vec<String>,
}

impl BucketSettings {
    pub fn to_attributes(&self) -> Attributes {
        let Ok(serde_json::Value::Object(fields)) = serde_json::to_value(self) else {
            unreachable!("a struct of strings and numbers is a JSON object");
        };
        let set = fields.into_iter().filter(|(_, value)| !value.is_null());
        let mut metadata: Vec<_> = set.map(|(key, value)| (key, value.to_string())).collect();
        metadata.sort_unstable();
        Attributes {
            metadata,
            ..Attributes::default()
        }
    }

    pub fn from_attributes(attributes: &Attributes) -> Result<Self, FormatError> {
        let field = |(key, json): &(String, String)| Ok((key.clone(), serde_json::from_str(json)?));
        let fields: serde_json::Result<_> = attributes.metadata.iter().map(field).collect();
        fields
            .and_then(|fields| serde_json::from_value(serde_json::Value::Object(fields)))
            .map_err(|_| {
                FormatError::malformed(
                    "bucket's settings",
                    "this release does not know one of them",
                )
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reserved_names_come_after_the_last_name_of_an_object() {
        let last = char::MAX.to_string().repeat(MAX_NAME_LEN / 4);
        assert_eq!(
            (last.len(), bucket_of_settings(&last)),
            (MAX_NAME_LEN, None)
        );
        assert!(settings_name("0") > last);
        assert_eq!(bucket_of_settings(&settings_name("box")), Some("box"));
    }

    #[test]
    fn a_setting_may_be_absent_but_not_unknown() {
        let mut attributes = BucketSettings::default().to_attributes();
        assert_eq!(attributes, Attributes::default());
        assert_eq!(
            BucketSettings::from_attributes(&attributes),
            Ok(BucketSettings::default())
        );
        attributes.metadata.push(("lock".into(), "true".into()));
        assert!(BucketSettings::from_attributes(&attributes).is_err());
    }
}
